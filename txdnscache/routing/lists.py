"""Lists of domains, in the forms in which people download them."""

import re
from collections.abc import Sequence
from functools import lru_cache, partial
from ipaddress import ip_address
from pathlib import Path

from txdnscache.config.files import read_entries
from txdnscache.config.values import host_name

# Not a set: the garbage collector would walk all of that, and skips a dict of such plain things.
DomainList = dict[bytes, None]

MAX_BAD_SHARE = 0.5  # of a file's lines; with more, it is not a list of domains at all

_ADBLOCK_HEADER = re.compile(r"\[(adblock|ublock|adguard|autoproxy)", re.IGNORECASE)
_ADBLOCK_RULE = re.compile(r"\|\|(.+)\^\|?(?:\$(?:important|all))?")
# What a hosts file says about the machine itself, above the names that it is there to list.
_BOILERPLATE = re.compile(
    r"(localhost[46]?(\.localdomain[46]?)?|local|broadcasthost|ip6-[a-z]+|[\d.]+)\.?", re.IGNORECASE
)


def load_domains(paths: Sequence[Path]) -> DomainList:
    """The domains in these files, as wire names. Blocks. Raises ConfigError."""
    domains: DomainList = {}
    for path in paths:
        read_entries(path, partial(_take, domains), MAX_BAD_SHARE)
    return domains


def _take(domains: DomainList, words: list[str]) -> None:
    if len(words) > 1 and _is_address(words[0]):
        words = [word for word in words[1:] if not _BOILERPLATE.fullmatch(word)]
    elif words[0][0] == "[" and _ADBLOCK_HEADER.match(words[0]):
        return
    elif len(words) > 1 and not all("." in word.rstrip(".") for word in words):
        # Prose, such as a web server's "Not Found", would pass for top-level domains.
        raise ValueError(f"{' '.join(words)!r} is neither domains nor an address and its names")
    if len(words) == 1:
        domains[_domain(words[0])] = None
    else:
        domains.update(dict.fromkeys(map(_domain, words)))


def _domain(word: str) -> bytes:
    if word[0] in "|*.":
        rule = _ADBLOCK_RULE.fullmatch(word)
        word = (rule[1] if rule else word).removeprefix("*.").removeprefix(".") or word
    if word[-1].isdigit() and _is_address(word):
        raise ValueError(f"{word!r} is an address, not a domain")
    return host_name(word)


@lru_cache(maxsize=16)  # a hosts file repeats one address on every line
def _is_address(word: str) -> bool:
    if not (word[0].isdigit() or ":" in word):
        return False
    try:
        ip_address(word)
    except ValueError:
        return word == "0"  # short for 0.0.0.0 in some lists
    return True
