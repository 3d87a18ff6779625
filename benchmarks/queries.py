"""The names that are asked for, and their zone. Every server gets the same sequences."""

import struct
from collections.abc import Iterable
from itertools import accumulate
from random import Random

from tests.support.lab import zone

ORIGIN = "example."
NEW, NEW_ADDRESS = "new.example.", "192.0.2.1"  # any name below it has this one address
LARGE = "large.example."  # has 3 KB of TXT
TTL = 86400
SITES = 1000

Question = tuple[str, str]

_TYPES = {"A": 1, "MX": 15, "TXT": 16, "AAAA": 28, "HTTPS": 65}
_OPT = b"\0\0\x29\x04\xd0\0\0\0\0"

# Each site's records, and its questions with how often they are asked.
_RECORDS = (
    "{site} A 198.51.100.{n}",
    "{site} AAAA 2001:db8::{n}",
    "{site} MX 10 mail.{site}",
    '{site} TXT "v=spf1 ip4:198.51.100.{n} -all"',
    "{site} HTTPS 1 . alpn=h2,h3",
    "www.{site} CNAME edge.{site}",
    "edge.{site} A 203.0.113.{n}",
    "edge.{site} A 192.0.2.{n}",
    "edge.{site} AAAA 2001:db8:1::{n}",
    "api.{site} A 198.51.100.{n}",
)
_QUESTIONS = {
    ("", "A"): 5,
    ("api.", "A"): 3,
    ("www.", "A"): 4,
    ("", "AAAA"): 2,
    ("www.", "AAAA"): 2,
    ("", "HTTPS"): 2,
    ("", "MX"): 1,
    ("", "TXT"): 1,
}


def zone_text() -> str:
    lines = [
        record.format(site=f"site{site}", n=site % 250 + 1)
        for site in range(SITES)
        for record in _RECORDS
    ]
    lines += [f'{LARGE} TXT "{number} {"x" * 200}"' for number in range(14)]
    return zone(ORIGIN, f"$TTL {TTL}", "ns A 127.0.0.1", f"*.{NEW} A {NEW_ADDRESS}", *lines)


def known() -> list[Question]:
    """Every question about the sites."""
    return [
        (f"{host}site{site}.{ORIGIN}", type) for site in range(SITES) for host, type in _QUESTIONS
    ]


def new(count: int, start: int = 0, domain: str = NEW) -> list[Question]:
    """Distinct names with one address each."""
    return [(f"host{number:07}.{domain}", "A") for number in range(start, start + count)]


def popular(count: int, skew: float = 0) -> list[Question]:
    """Draws from `known`. A site's share goes with its rank to the power of -`skew` (Zipf)."""
    weights = (share / rank**skew for rank in range(1, SITES + 1) for share in _QUESTIONS.values())
    return Random(0).choices(known(), cum_weights=list(accumulate(weights)), k=count)


def mixed(count: int, start: int) -> list[Question]:
    """Nine parts of popular names to one part of new ones."""
    questions = popular(count - count // 10, skew=1) + new(count // 10, start)
    Random(0).shuffle(questions)
    return questions


def stream(questions: Iterable[Question]) -> bytes:
    """Messages for `dnsperf -B`: a third each without EDNS, with it, and with a cookie too.

    One name in four is in mixed case.
    """
    random, messages = Random(0), []
    endings = [b"", _OPT + b"\0\0", _OPT + b"\0\x0c\0\x0a\0\x08" + random.randbytes(8)]
    for name, type in questions:
        if random.random() < 0.25:
            name = "".join(char.upper() if random.getrandbits(1) else char for char in name)
        wire = b"".join(bytes([len(label)]) + label for label in name.encode().split(b"."))
        ending = random.choice(endings)
        head = struct.pack("!7H", 16 + len(wire) + len(ending), 0, 0x100, 1, 0, 0, bool(ending))
        messages.append(head + wire + struct.pack("!HH", _TYPES[type], 1) + ending)
    return b"".join(messages)
