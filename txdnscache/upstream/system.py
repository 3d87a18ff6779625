"""What the system's own resolver would use."""

from pathlib import Path

from txdnscache.config.files import read_text
from txdnscache.config.values import Address, Server
from txdnscache.errors import ConfigError

RESOLV_CONF = Path("/etc/resolv.conf")
HOSTS = Path("/etc/hosts")
PORT = 53


def name_servers() -> list[Server]:
    """The servers in resolv.conf. Raises ConfigError."""
    lines = _words(read_text(RESOLV_CONF))
    found = _addresses([words[1] for words in lines if words[0] == "nameserver"])
    if not found:
        raise ConfigError(f"{RESOLV_CONF} names no server")
    return [Server(f"[{host}]:{PORT}" if ":" in host else f"{host}:{PORT}") for host in found]


def known_addresses(name: str) -> list[str]:
    """The addresses that the hosts file gives a name."""
    try:
        lines = _words(read_text(HOSTS).lower())
    except ConfigError:
        return []
    return _addresses([words[0] for words in lines if name.removesuffix(".") in words[1:]])


def _words(text: str) -> list[list[str]]:
    lines = (line.replace(";", "#").partition("#")[0].split() for line in text.splitlines())
    return [words for words in lines if len(words) > 1]


def _addresses(words: list[str]) -> list[str]:
    """Those that are addresses; the C library skips the others too."""
    found: dict[str, None] = {}
    for word in words:
        try:
            found[Address(word)] = None
        except ValueError:
            continue
    return list(found)
