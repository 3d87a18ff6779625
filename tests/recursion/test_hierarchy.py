"""The whole server, resolving from a tree of NSD servers."""

import dns.rcode
from twisted.trial.unittest import SynchronousTestCase

from tests.support.hierarchy import LAME, ROOT, SECOND, TLD, WILDCARD, Hierarchy
from tests.support.lab import Lab, forwarding_to, zone


def data(response):
    return [rdata.to_text() for rrset in response.answer for rdata in rrset]


class HierarchyTests(SynchronousTestCase):
    def setUp(self):
        self.lab = Lab(self)
        self.tree = Hierarchy(self.lab)

    def test_names_resolve_from_the_root(self):
        server = self.lab.serve(self.tree.settings)
        for name, expected in {
            "www.one.lab": ["192.0.2.1"],
            "a.b.c.deep.one.lab": ["192.0.2.4"],
            "x.y.wild.one.lab": [WILDCARD],
            "alias.two.lab": ["www.one.lab.", "192.0.2.1"],
            "www.tree.two.lab": ["one.lab.", "www.one.lab.", "192.0.2.1"],
            "www.glueless.lab": ["192.0.2.3"],
            **{f"n{number}.lame.lab": [WILDCARD] for number in range(5)},
        }.items():
            response = server.ask(name)
            self.assertEqual((data(response), response.authority), (expected, []), name)
        for name in "dangling.two.lab", "gone.lab", "www.nowhere":
            self.assertEqual(server.ask(name).rcode(), dns.rcode.NXDOMAIN)
        self.assertEqual(len(data(server.ask("big.one.lab", "TXT", tcp=True))), 15)
        server.wait_for(f"{LAME} is lame for lame.lab.: it says REFUSED")

        self.tree.servers[ROOT].stop()
        self.tree.servers[TLD].stop()
        self.assertEqual(data(server.ask("www.two.lab")), ["192.0.2.2"])

    def test_a_stub_beside_a_forwarder(self):
        upstream = self.lab.nsd({"one.lab.": zone("one.lab.", "www A 192.0.2.77")})
        stub = f'[recursion]\nport = {self.tree.port}\nstubs = {{ "two.lab" = ["{SECOND}"] }}\n'
        server = self.lab.serve(forwarding_to(upstream, more=f'{stub}roots = ["{ROOT}"]\n'))
        self.assertEqual(data(server.ask("alias.two.lab")), ["www.one.lab.", "192.0.2.77"])
