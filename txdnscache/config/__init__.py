"""The configuration: its schema, and reading it from TOML."""

from txdnscache.config.loading import load_config, parse_config
from txdnscache.config.schema import Config

__all__ = ["Config", "load_config", "parse_config"]
