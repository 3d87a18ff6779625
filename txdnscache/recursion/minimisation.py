"""QNAME minimisation (RFC 9156): a zone's servers hear no more of a name than they need."""

from txdnscache.wire import names

MAX_PROBES = 10  # for one name; this and the next are the values of RFC 9156 2.3
SINGLE_STEPS = 4


def next_name(name: bytes, known: bytes, probes: int) -> bytes:
    """What to ask about, now that `known` has been reached with so many probes."""
    ahead = [suffix for suffix in names.suffixes(name) if len(suffix) > len(known)]
    if not ahead or probes >= MAX_PROBES:
        return name
    step = 1 if probes < SINGLE_STEPS else max(1, len(ahead) // (MAX_PROBES - probes))
    return ahead[-step]
