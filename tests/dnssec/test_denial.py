"""Whatever genuine records a forger picks from a zone, they prove nothing false."""

from base64 import b32hexencode
from hashlib import sha1
from itertools import product
from random import Random

import dns.name
import dns.rdata
from twisted.trial.unittest import SynchronousTestCase

from txdnscache.dnssec.denial import read_denial
from txdnscache.dnssec.verdicts import Bogus
from txdnscache.wire import rrtype
from txdnscache.wire.budget import Budget
from txdnscache.wire.records import Record

APEX = dns.name.from_text("lab.")
NAMES = [
    dns.name.Name(labels) + APEX for depth in (1, 2, 3) for labels in product("*ab", repeat=depth)
]


class RandomZone:
    def __init__(self, random):
        self.types = {APEX: {"SOA", "NS"}}
        for name in sorted(random.sample(NAMES, 7), key=len):
            kinds = ["A", "TXT", "CNAME"] + ["NS", "NS DS", "DNAME"] * (not name.is_wild())
            if not self.hides(name):
                self.types[name] = set(random.choice(kinds).split())
        for name in list(self.types):
            while name != APEX:
                self.types.setdefault(name := name.parent(), set())

    def hides(self, name):
        ends = [n for n, types in self.types.items() if n != APEX and types & {"NS", "DNAME"}]
        return any(name != end and name.is_subdomain(end) for end in ends)

    def truth(self, name, type):
        """What the zone says: "NXDOMAIN", "NODATA", or None for anything else."""
        if self.hides(name):
            return None
        if name not in self.types:
            while name not in self.types:
                name = name.parent()
            name = dns.name.from_text("*", name)
            if name not in self.types:
                return "NXDOMAIN"
        referral = "NS" in self.types[name] and type != "DS"
        return None if referral or self.types[name] & {type, "CNAME"} else "NODATA"

    def nsec(self):
        owners = sorted(name for name, types in self.types.items() if types)
        for name, following in zip(owners, owners[1:] + owners[:1], strict=True):
            yield self._record(name, "NSEC", following, name)

    def nsec3(self):
        hashes = sorted((b32hexencode(sha1(n.to_wire()).digest()).decode(), n) for n in self.types)
        for (start, name), (end, _) in zip(hashes, hashes[1:] + hashes[:1], strict=True):
            yield self._record(dns.name.from_text(start, APEX), "NSEC3", f"1 0 0 - {end}", name)

    def _record(self, owner, type, head, name):
        data = dns.rdata.from_text("IN", type, f"{head} {' '.join(self.types[name])}")
        return Record(owner.to_digestable(), data.rdtype, 300, data.to_wire())


def holds(prove, *claim):
    try:
        return prove(*claim).secure
    except Bogus:
        return False


class DenialTests(SynchronousTestCase):
    def test_the_whole_chain_proves_just_what_is_true_and_its_parts_no_more(self):
        random = Random(0)
        for _ in range(10):
            zone = RandomZone(random)
            for whole in list(zone.nsec()), list(zone.nsec3()):
                part = [record for record in whole if random.random() < 0.6]
                for records in whole, part:
                    denial = read_denial(APEX.to_wire(), records, Budget())
                    for name, type in product(NAMES, ("A", "DS")):
                        wire, truth = name.to_wire(), zone.truth(name, type)
                        proven = ["NXDOMAIN"] * holds(denial.no_name, wire)
                        proven += ["NODATA"] * holds(denial.no_data, wire, getattr(rrtype, type))
                        if proven or records is whole:
                            self.assertEqual(proven, [truth] * bool(truth), (name, zone.types))
