"""`txdnscache explain`."""

from tests.admin.base import AdminCase
from tests.support.lab import forwarding_to, free_port
from tests.support.messages import SOA
from tests.support.rig import ip
from tests.support.scripted import ScriptedServer, an_address, reply
from txdnscache.admin import explain
from txdnscache.wire import rcode


class ExplainTests(AdminCase):
    def assertTells(self, shown, *parts):
        """That these come in this order."""
        rest = shown
        for part in parts:
            self.assertIn(part, rest, shown)
            rest = rest.partition(part)[2]

    async def test_a_miss_shows_the_rule_each_server_what_was_dropped_and_the_reply(self):
        dead = f"127.0.0.1:{free_port()}"
        self.upstream.respond = lambda message: reply(
            message, "www.example. 300 A 192.0.2.1", "bank.test. 300 A 192.0.2.66"
        )
        rule = '[[rule]]\ndomains = ["example"]'
        self.serve(forwarding_to(dead, self.upstream, more=rule) + 'select = "ordered"')
        self.assertTells(
            await self.text("explain", "www.example"),
            "www.example. A, asked by 127.0.0.1",
            'rule 1 (for example.): goes to upstream "default"',
            "nothing stored",
            f"{dead}, after",
            "dropped bank.test. 300 A 192.0.2.66",
            f"{self.upstream.address}, after",
            'NOERROR, from "default"',
            "not validated",
            "www.example. 300 A 192.0.2.1",
        )

    async def test_fresh_stale_and_negative_entries(self):
        self.serve_in_still_time()
        await self.ask("www.example")
        self.upstream.respond = lambda message: reply(message, authority=[SOA])
        await self.ask("www.example", "MX")
        self.upstream.respond = lambda message: reply(message, code=rcode.SERVFAIL)
        self.clock.advance(20)
        shown = await self.text("explain", "www.example", "mx")
        self.assertTells(
            shown, "fresh negative answer, stored 20 s ago", "(NODATA), from the cache"
        )
        self.clock.advance(290)
        shown = await self.text("explain", "www.example")
        self.assertTells(shown, "expired 10 s ago", "SERVFAIL", "stale", "stale answer (extended")

    async def test_the_cache_can_be_passed_over(self):
        self.serve()
        await self.ask("www.example")
        self.upstream.respond = lambda message: an_address(message, address="192.0.2.2")
        self.assertEqual((await self.data("explain", "www.example"))["source"], "cache")
        story = await self.data("explain", "www.example", "--no-cache")
        self.assertEqual(story["answer"], ["www.example. 300 A 192.0.2.2"])

    async def test_posing_as_a_client_takes_its_route_and_leaves_others_theirs(self):
        corp = ScriptedServer(self, lambda message: an_address(message, address="10.0.0.1"))
        more = '[[rule]]\nclients = ["10.1.0.0/16"]\nupstream = "corp"'
        self.serve(forwarding_to(self.upstream, more=more) + forwarding_to(corp) + 'name = "corp"')
        await self.ask("www.example")
        for _ in range(2):
            story = await self.data("explain", "www.example", "--client", "10.1.2.3")
            self.assertIn("10.0.0.1", story["answer"][0])
        self.assertEqual(ip(await self.ask("www.example")), "192.0.2.1")

    async def test_what_admission_decides_is_shown(self):
        self.serve('server.allow = ["10.0.0.0/8"]\nserver.hide_ttl = true')
        shown = await self.text("explain", "www.example", "--client", "192.0.2.9")
        self.assertTells(shown, "server.allow", "REFUSED")
        self.assertTells(await self.text("explain", "www.example", "AXFR"), "REFUSED", "transfers")
        self.assertEqual(self.upstream.asked, [])
        shown = await self.text("explain", "www.example")
        self.assertTells(shown, "asked by the server itself", "hide_ttl", " 0 A 192.0.2.1")

    async def test_blocked_and_local_names(self):
        self.serve('local.records = ["nas.example. 60 A 10.0.0.5"]\n[[rule]]\nblock = true')
        self.assertTells(await self.text("explain", "nas.example"), "from local data", "10.0.0.5")
        self.assertTells(await self.text("explain", "{ads}.example"), "NXDOMAIN", "by rule 1")

    async def test_the_steps_are_bounded(self):
        self.patch(explain, "MAX_STEPS", 2)
        self.serve()
        self.assertTells(await self.text("explain", "www.example"), "2 more steps", "192.0.2.1")
