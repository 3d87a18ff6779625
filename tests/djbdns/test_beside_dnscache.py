"""Debian's dnscache and ours, on one service directory and one NSD hierarchy."""

from functools import partial

import dns.exception
import dns.flags
import dns.message
import dns.query
import dns.rcode

from tests.djbdns.site import SiteTestCase
from tests.support.lab import ROOT, program, zone
from tests.support.rig import texts

HIERARCHY = {
    "127.0.1.1": {
        ".": [
            *("example. NS ns.example.", "ns.example. A 127.0.1.2"),
            *("glueless. NS other.example.", "lame. NS ns.example."),
            *("brief. NS ns.brief.", "ns.brief. 0 A 127.0.1.3"),
            *("corp. NS ns.example.", "1.0.0.10.in-addr.arpa. PTR gateway.example."),
            *("x.invalid. A 192.0.2.8", "x.localhost. A 192.0.2.8"),
        ]
    },
    "127.0.1.2": {
        "example.": [
            *("ns A 127.0.1.2", "other A 127.0.1.3", "www A 192.0.2.1", "www AAAA 2001:db8::1"),
            *("alias CNAME www", "far CNAME www.glueless.", "inside CNAME www.corp."),
            *("dangling CNAME nowhere", "loop CNAME loop", "home CNAME localhost."),
            *("@ MX 10 www", "srv SRV 1 2 3 www", r"odd TYPE65280 \# 3 c00c00"),
            *("a.b.deep A 192.0.2.2", "*.wild TXT any", "zero 0 A 192.0.2.3"),
            "long 2000000 A 192.0.2.4",
            *[f'big TXT "{number:0100}"' for number in range(8)],
        ],
        "corp.": ["www A 192.0.2.66"],
    },
    "127.0.1.3": {"glueless.": ["www A 192.0.2.5"], "brief.": ["www A 192.0.2.6"]},
    "127.0.1.4": {"corp.": ["www A 10.0.0.1", "out CNAME www.example."]},
}

SAME = """
    www.example A, WWW.Example AAAA, www.example MX, absent.example A, absent A, example MX,
    example SOA, alias.example A, alias.example CNAME, far.example A, inside.example A,
    dangling.example A, home.example A, srv.example SRV, odd.example TYPE65280, deep.example A,
    a.b.deep.example A, x.wild.example TXT, zero.example A, big.example TXT, www.glueless A,
    www.corp A, out.corp A, absent.corp A, www.example AXFR,
    1.0.0.10.in-addr.arpa PTR, localhost A, localhost MX, 192.0.2.7 A, 1.0.0.127.in-addr.arpa PTR,
    example NS
"""

# What ours gives, and the words with which the manual owns up to it.
DIFFERENT = {
    "long.example A": ("long.example. 1209600 A 192.0.2.4", "14 days"),
    "www.example ANY": ('www.example. 86400 HINFO "RFC8482" ""', "RFC8482"),
    "x.localhost A": ("x.localhost. 1209600 A 127.0.0.1", "Built-in names"),
    "x.invalid A": ("NXDOMAIN", "Built-in names"),
    "www.lame A": ("SERVFAIL", "A lookup that cannot succeed"),
    "loop.example A": ("SERVFAIL", "A lookup that cannot succeed"),
}


def outcome(server, question, tcp=False, patience=10):
    """The reply without its SOA, and with TTLs blurred, as the two count down separately."""
    message = dns.message.make_query(*question.split())
    try:
        send = dns.query.tcp if tcp else partial(dns.query.udp, raise_on_truncation=True)
        reply = send(
            message, server.host, 0.1 if "AXFR" in question else patience, one_rr_per_rrset=True
        )
    except (dns.exception.Timeout, EOFError):
        return ["silence"]
    except dns.message.Truncated as truncated:
        return ["truncated", *truncated.message().answer]
    assert not reply.additional and all(rrset.rdtype == 6 for rrset in reply.authority), reply
    for rrset in reply.answer:
        built_in = rrset.name.labels[0] in (b"localhost", b"192") or b"127" in rrset.name.labels
        rrset.ttl = 1 if built_in else -(-rrset.ttl // 100) * 100
    code, flags = dns.rcode.to_text(reply.rcode()), dns.flags.to_text(reply.flags)
    return [code, flags, *sorted(texts(reply))]


class ComparisonTests(SiteTestCase):
    def setUp(self):
        super().setUp()
        self.dnscache = program("dnscache")
        for host, zones in HIERARCHY.items():
            texts = {origin: zone(origin, *lines) for origin, lines in zones.items()}
            self.lab.nsd(texts, host, 53)
        self.lab.write("root/servers/corp", "127.0.1.4\n").chmod(0o644)
        (self.root / "servers/@").chmod(0o644)

    def pair(self, host, **variables):
        ours = self.serve(IP=f"{host}1", **variables)
        return ours, self.serve(command=[self.dnscache], IP=f"{host}2", **variables)

    def compare(self, ours, theirs):
        outcomes = [
            (question, outcome(ours, question, tcp), outcome(theirs, question, tcp))
            for question in SAME.split(",")
            for tcp in (False, True)
        ]
        self.assertEqual([each for each in outcomes if each[1] != each[2]], [])

    def test_replies_differ_only_as_the_manual_says(self):
        ours, theirs = self.pair("127.0.0.1")
        self.compare(ours, theirs)
        for server in (ours, theirs):  # its only glue has TTL 0
            self.assertIn("SERVFAIL", outcome(server, "www.brief A"))
        manual = (ROOT / "docs/dnscache.md").read_text()
        for question, (expected, words) in DIFFERENT.items():
            self.assertIn(expected, outcome(ours, question))
            self.assertNotIn(expected, outcome(theirs, question, patience=0.3))
            self.assertIn(words, manual)

        self.lab.write("root/servers/@", theirs.host)
        self.lab.write("root/servers/corp", theirs.host)
        self.compare(*self.pair("127.0.0.2", FORWARDONLY="1", HIDETTL="1"))
