"""Trust anchors: the built-in ones, and those of the configuration."""

from collections.abc import Iterator

import dns.exception
import dns.rdata
from twisted.logger import Logger

from txdnscache.config.files import read_text
from txdnscache.config.schema import DNSSECConfig
from txdnscache.dnssec.keys import Digest, Key
from txdnscache.wire import names

# The digests of KSK-2017 and KSK-2024, as IANA publishes them.
ROOT_ANCHORS = (
    ". DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D",
    ". DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16",
)

# A zone may have an empty tuple: its anchors were all damaged, so nothing in it validates.
Anchors = dict[bytes, tuple[Digest, ...]]

_log = Logger(namespace="txdnscache")


def load_anchors(config: DNSSECConfig, builtin_roots: bool) -> Anchors:
    """The anchors in force, in a fixed order. Those that cannot be used are logged."""
    entries = [
        entry
        for number, anchor in enumerate(config.trust_anchors or ())
        for entry in _entries(anchor, f"dnssec.trust_anchors[{number}], line ")
    ]
    if path := config.trust_anchor_file:
        from_file = list(_entries(read_text(path), f"{path}:"))
        if not from_file:
            _log.warn("{path} holds no trust anchor", path=path)
        entries += from_file
    found: dict[bytes, set[Digest]] = {}
    for place, words in entries:
        if problem := _add(found, words):
            template = "{place}: this trust anchor cannot be used: {problem}"
            _log.warn(template, place=place, problem=problem)
    if builtin_roots and config.trust_anchors is None and names.ROOT not in found:
        for anchor in ROOT_ANCHORS:
            _add(found, anchor.split())
    wanted = sorted(found.keys() - set(config.insecure))  # RFC 7646 3
    return {zone: tuple(sorted(found[zone])) for zone in wanted}


def _entries(text: str, place: str) -> Iterator[tuple[str, list[str]]]:
    """The words of each record in zone-file format, and where it starts."""
    words: list[str] = []
    depth, start, owner = 0, 0, ""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition(";")[0]
        new = line.replace("(", " ").replace(")", " ").split()
        if new and not words:
            start = number
            inherits = owner and line[0].isspace() and not new[0].endswith(".")
            words = [owner] if inherits else []
        words += new
        depth += line.count("(") - line.count(")")
        if words and depth <= 0:
            if words[0].upper() != "$TTL":
                owner = words[0]
                yield f"{place}{start}", words
            words, depth = [], 0
    if words:
        yield f"{place}{start}", words


def _add(found: dict[bytes, set[Digest]], words: list[str]) -> str | None:
    """Add an anchor, or say what is wrong with it."""
    at = next((at for at, word in enumerate(words[1:4], 1) if word.upper() in ("DS", "DNSKEY")), 0)
    if not at:
        return "it is not a DS or DNSKEY record"
    try:
        zone = names.from_text(words[0])
    except ValueError as error:
        return str(error)
    try:
        data = dns.rdata.from_text("IN", words[at], " ".join(words[at + 1 :])).to_digestable()
    except (dns.exception.DNSException, ValueError) as error:
        found.setdefault(zone, set())  # a slip of the pen must not turn validation off
        return f"{error} (without another anchor, names under {names.to_text(zone)} fail)"
    if words[at].upper() == "DS":
        digest = Digest.read(data)
    elif (key := Key.read(data)).signs_zones:
        digest = Digest.of(zone, key)
    else:
        found.setdefault(zone, set())
        return "it is not a zone key, or is revoked"
    if digest.unsupported:
        return digest.unsupported.text
    found.setdefault(zone, set()).add(digest)
    return None
