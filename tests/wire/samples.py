"""Sound messages, for property tests and fuzzers to damage."""

import dns.edns
import dns.message
import dns.rrset

RDATA = [
    "A 192.0.2.1",
    "AAAA 2001:db8::1",
    "NS ns.example.",
    "CNAME cdn.example.",
    "DNAME example.net.",
    "PTR Host.Example.",
    "SOA ns.example. admin.example. 1 3600 600 86400 30",
    "MX 10 mail.example.",
    'TXT "one" "t\\000o"',
    "SRV 1 2 443 www.example.",
    'NAPTR 1 2 "u" "E2U+sip" "!^.*$!sip:a@example!" www.example.',
    "RP admin.example. txt.example.",
    "AFSDB 1 afs.example.",
    "HTTPS 1 www.example. alpn=h2 ipv4hint=192.0.2.1",
    'CAA 0 issue "ca.example"',
    "DS 1 13 2 " + "ab" * 32,
    "NSEC z.example. A RRSIG NSEC",
    "RRSIG A 13 2 300 20300101000000 20200101000000 1 example. AAAA",
    "TYPE65280 \\# 4 c00cc00c",
]

OPTIONS = [
    dns.edns.ECSOption("198.51.100.0", 24),
    dns.edns.ECSOption("fd00::", 56),
    dns.edns.EDEOption(3, "stale"),
    dns.edns.GenericOption(10, b"a cookie"),
    dns.edns.GenericOption(12, bytes(8)),
]


def reply(name, type, *sections, options=None, code=0):
    """A reply's bytes. Each section is a list of "OWNER TTL TYPE DATA"."""
    message = dns.message.make_response(dns.message.make_query(name, type, id=1))
    if options is not None:
        message.use_edns(0, options=options)
    message.set_rcode(code)
    for section, lines in zip(message.sections[1:], sections, strict=False):
        for line in lines:
            owner, ttl, kind, data = line.split(None, 3)
            section.append(dns.rrset.from_text(owner, int(ttl), "IN", kind, data))
    return message.to_wire()


def queries():
    variants = [{}, {"want_dnssec": True}, {"use_edns": 1}, {"options": OPTIONS}]
    variants += [{"options": [option]} for option in OPTIONS]
    return [dns.message.make_query("wWw.example", "A", id=1, **each).to_wire() for each in variants]


def replies():
    address = ["www.example. 300 A 192.0.2.1", "www.example. 300 A 192.0.2.2"]
    servers, glue = ["example. 60 NS ns.example."], ["ns.example. 60 AAAA ::"]
    denial = [f"example. 60 {data}" for data in RDATA if data.startswith(("SOA", "NSEC", "RRSIG"))]
    return [
        *(reply("www.example", data.split()[0], [f"www.example. 300 {data}"]) for data in RDATA),
        *(reply("www.example", "A", address, options=[option]) for option in OPTIONS),
        reply("www.example", "A", address, servers, glue, options=[]),
        reply("www.example", "A", ["www.example. 9 CNAME x.example."], denial, code=3),
        reply("www.example", "A", ["example. 9 DNAME test.", "www.test. 5 A 192.0.2.1"]),
    ]
