"""A zone with one of everything."""

from tests.support.lab import zone

LONG = ".".join(["x" * 60] * 4)

ZONE = zone(
    "home.arpa.",
    "nas A 10.0.0.5",
    "    A 10.0.0.6",
    "    IN 60 TXT ( one ; a comment",
    '        "two; three" )',
    "www CNAME nas",
    "web CNAME WWW",
    "gone CNAME nothing",
    "out CNAME www.example.",
    "down CNAME www.sub",
    "mail MX 10 mail.example.",
    "a.b.c 1h AAAA fd00::1",
    "*.wild A 10.0.0.7",
    "own.wild TXT own",
    "x.empty.wild A 10.0.0.8",
    "*.alias CNAME nas",
    "x.*.bare A 10.0.0.9",
    "dot\\.ted TYPE65280 \\# 2 c00c",
    "sub NS ns.sub",
    "sub DS 1 13 2 " + "ab" * 32,
    "ns.sub A 10.0.0.53",
    "plain NS ns.example.",
    "old DNAME wild",
    f"long DNAME {LONG}.",
)
