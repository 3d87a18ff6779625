"""Hosts files: addresses by name, and names by address."""

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import ip_address
from pathlib import Path

from txdnscache.config.files import read_entries
from txdnscache.config.values import host_name
from txdnscache.wire import names, rrtype
from txdnscache.wire.records import Record

TTL = 300
MAX_NAME_SIZE = 6000  # bytes of entries for one name: 1,000 IPv4 addresses, or 334 IPv6 ones
MAX_BAD_SHARE = 0.01  # of a file's lines: junk passes in a download, a slip in a short file fails

# Each name's records are one string of these: type, length, data. The garbage collector skips a
# dict of bytes, and all the names that a block list gives one address share a single value.
Hosts = dict[bytes, bytes]


def load_hosts(paths: Sequence[Path]) -> Hosts:
    """Blocks. Raises ConfigError."""
    hosts: Hosts = {}

    def take(words: list[str]) -> None:
        entry, reverse = _address(words[0])
        found = [host_name(word) for word in words[1:]]
        if not found:
            raise ValueError(f"{words[0]} has no name after it")
        if not entry:
            return
        for name in found:
            known = hosts.setdefault(name, entry)
            if known is not entry and not (entry in known and entry in _split(known)):
                if len(known) >= MAX_NAME_SIZE:
                    raise ValueError(f"{names.to_text(name)} has too many addresses")
                hosts[name] = known + entry
        if reverse and reverse not in hosts:  # the first name is the canonical one
            hosts[reverse] = _pack(rrtype.PTR, found[0])

    for path in paths:
        read_entries(path, take, MAX_BAD_SHARE)
    return hosts


def host_records(hosts: Hosts, name: bytes) -> list[Record]:
    return [Record(name, entry[0], TTL, entry[2:]) for entry in _split(hosts[name])]


@lru_cache(maxsize=16)  # a block list repeats one address on every line
def _address(text: str) -> tuple[bytes, bytes]:
    """An address's entry and its reverse name; either is empty if it should not be served."""
    try:
        address = ip_address("0.0.0.0" if text == "0" else text)
    except ValueError:
        raise ValueError(f"{text!r} is not an IP address") from None
    if "%" in text:  # DNS cannot carry the interface, without which the address means nothing
        return b"", b""
    entry = _pack(rrtype.A if address.version == 4 else rrtype.AAAA, address.packed)
    if address.is_unspecified:
        return entry, b""
    if address.version == 4:
        return entry, names.from_text(address.reverse_pointer)
    # Some versions of `reverse_pointer` get IPv4-mapped addresses wrong.
    return entry, names.from_text(".".join(address.packed.hex()[::-1]) + ".ip6.arpa")


def _pack(type: int, data: bytes) -> bytes:
    return bytes([type, len(data)]) + data


def _split(packed: bytes) -> list[bytes]:
    entries, start = [], 0
    while start < len(packed):
        end = start + 2 + packed[start + 1]
        entries.append(packed[start:end])
        start = end
    return entries
