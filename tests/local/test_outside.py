"""Local data as clients see it, beside NSD with the same zone."""

import dns.flags
from twisted.trial.unittest import SynchronousTestCase

from tests.local.samples import ZONE
from tests.support.lab import Lab, forwarding_to, program, zone

NAMES = (
    *("", "nas.", "NAS.", "no.", "no.nas.", "www.", "web.", "gone.", "out.", "down.", "mail."),
    *("c.", "b.c.", "a.b.c.", "wild.", "*.wild.", "a.wild.", "a.b.wild.", "own.wild."),
    *("a.own.wild.", "empty.wild.", "y.empty.wild.", "a.alias.", "a.bare.", "dot\\.ted."),
    *("sub.", "ns.sub.", "a.b.sub.", "plain.", "old.", "a.old.", "own.old.", "a.long."),
    "y" * 20 + ".long.",
)
TYPES = ("A", "AAAA", "TXT", "MX", "NS", "SOA", "CNAME", "DNAME", "DS", "TYPE65280")


def essence(reply, type):
    """A reply without the name servers and addresses that NSD volunteers beside data."""
    sections = reply.sections[1:]
    if any(rrset.rdtype == type for rrset in reply.answer) or reply.rcode() == 6:
        sections = [reply.answer]
    texts = [[sorted(rrset.to_text().lower().split("\n")) for rrset in part] for part in sections]
    return reply.rcode(), reply.flags & dns.flags.AA, texts


class OutsideTests(SynchronousTestCase):
    def setUp(self):
        self.lab = Lab(self)
        public = zone("example.", "www A 192.0.2.1")
        self.upstream = self.lab.nsd({"example.": public})
        self.lab.write("home.zone", ZONE)
        self.lab.write("hosts", "10.0.0.9 drucker.lan bücher.lan\r\n".encode("utf-16"))
        settings = '[local]\nzone_files = { "home.arpa" = "home.zone" }\nhosts_files = ["hosts"]'
        self.server = self.lab.serve(forwarding_to(self.upstream, more=settings))

    def test_without_recursion_we_answer_as_nsd_does(self):
        peer = self.lab.nsd({"home.arpa.": ZONE})
        ours, theirs = {}, {}
        for server, seen in ((self.server, ours), (peer, theirs)):
            for question in ((f"{name}home.arpa.", type) for name in NAMES for type in TYPES):
                reply = server.ask(*question, flags=0)
                seen[question] = essence(reply, reply.question[0].rdtype)
        self.assertEqual({q: (ours[q], theirs[q]) for q in ours if ours[q] != theirs[q]}, {})

    def test_dig_gets_every_kind_of_local_answer(self):
        for question, expected in {
            "out.home.arpa": ["www.example.", "192.0.2.1"],
            "+tcp out.home.arpa": ["www.example.", "192.0.2.1"],
            "+norecurse out.home.arpa": ["www.example."],
            "xn--bcher-kva.lan": ["10.0.0.9"],
            "-x 10.0.0.9": ["drucker.lan."],
            "localhost AAAA": ["::1"],
        }.items():
            dig = [program("dig"), "@127.0.0.1", "-p", self.server.port, "+short"]
            self.assertEqual(self.lab.run(*dig, *question.split()).stdout.split(), expected)
