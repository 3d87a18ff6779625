"""The exceptions of this package. A negative or failed DNS answer is a value, not one of these."""

import importlib
from types import ModuleType


class Error(Exception):
    """The root of this package's exceptions."""


class ConfigError(Error):
    """The server cannot run as configured. The message is one line that names the cause."""


class WireError(Error):
    """A message or a stored entry is malformed."""


class TransportError(Error):
    """A server could not be asked, or did not reply properly."""


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import a module that needs an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ConfigError(
            f"{feature} needs {error.name}: pip install 'txdnscache[{extra}]'"
        ) from error
