"""Refreshes that no client waits for."""

import dns.flags
from twisted.trial.unittest import SynchronousTestCase

from tests.support.messages import query, question
from tests.support.rig import Rig, address, failure, ip, silence
from txdnscache.cache import prefetch
from txdnscache.wire import names


class PrefetchTests(SynchronousTestCase):
    def test_a_name_in_steady_use_never_misses(self):
        for ttl, interval in ((2, 0.5), (5, 1), (60, 25), (3600, 1500)):
            rig = Rig(self)
            rig.source.respond = address(ttl=ttl)
            for _ in range(12):
                rig.ask()
                rig.pass_time(interval, 0.25 if ttl < 60 else 1)
            self.assertEqual(rig.counters.misses, 1, ttl)
            self.assertLessEqual(len(rig.source.asked), 2 + 2 * 12 * interval / ttl)

    def test_the_refresh_comes_in_the_last_seconds(self):
        rig = Rig(self)
        rig.ask()
        rig.ask()
        rig.pass_time(289)
        self.assertEqual(len(rig.source.asked), 1)
        rig.pass_time(2)
        self.assertEqual((len(rig.source.asked), rig.counters.prefetches), (2, 1))

    def test_names_lapse_once_nobody_asks(self):
        rig = Rig(self)
        rig.source.respond = address(ttl=10)
        for name in ("once.example", "twice.example", "twice.example"):
            rig.ask(name)
        rig.pass_time(100)
        asked = [names.to_text(each.name) for each in rig.source.asked]
        self.assertEqual(asked, ["once.example.", "twice.example.", "twice.example."])

    def test_behind_another_cache_the_refresh_waits_for_that_copy_to_expire(self):
        rig, expiry = Rig(self), 0

        def cached(asked):
            nonlocal expiry
            now = rig.runtime.clock.seconds()
            expiry = expiry if now < expiry else now + 60.5
            return address(ttl=int(expiry - now))(asked)

        rig.source.respond = cached
        for _ in range(30):
            rig.ask()
            rig.pass_time(12.75)
        self.assertEqual(rig.counters.misses, 1)
        self.assertLessEqual(len(rig.source.asked), 14)

    def test_it_goes_on_after_a_flush(self):
        rig = Rig(self)
        for name in [f"{number}.example" for number in range(50)] * 2:
            rig.ask(name)
        rig.engine.flush(query("example").name)
        rig.source.respond = address(ttl=10)
        for _ in range(40):
            rig.ask()
            rig.pass_time(1)
        self.assertEqual(rig.counters.misses, 51)

    def test_it_can_be_turned_off(self):
        rig = Rig(self, "cache.prefetch = false")
        rig.ask()
        rig.ask()
        rig.pass_time(400, 1)
        self.assertEqual(len(rig.source.asked), 1)

    def test_a_crowd_is_refreshed_within_the_budget_and_the_popular_first(self):
        rig = Rig(self)
        rig.source.respond = address(ttl=10)
        for name in [f"{number}.example" for number in range(2000)] * 2 + ["777.example"] * 5:
            rig.engine.resolve(query(name))
        rig.source.asked.clear()
        rig.source.respond = silence
        rig.pass_time(8.75)
        self.assertEqual(len(rig.source.asked), prefetch.RATE)
        self.assertEqual(rig.source.asked[0].name, query("777.example").name)
        rig.pass_time(60)
        self.assertEqual(len(rig.source.asked), 2 * prefetch.RATE)

    def test_a_failed_refresh_leaves_the_entry_and_is_not_hammered(self):
        rig = Rig(self)
        rig.ask()
        rig.ask()
        rig.source.respond = failure
        rig.pass_time(299)
        self.assertEqual((ip(rig.ask()), len(rig.source.asked)), ("192.0.2.1", 2))

    def test_a_refresh_keeps_the_route_flags_and_subnet(self):
        rig = Rig(
            self,
            """
            server.allow = ["0.0.0.0/0"]
            [[upstream]]
            servers = ["192.0.2.53"]
            [[upstream]]
            name = "second"
            servers = ["192.0.2.54"]
            client_subnet = "client"
            [[rule]]
            clients = ["198.51.100.0/24"]
            upstream = "second"
            """,
        )
        for _ in range(2):
            rig.ask(client="198.51.100.7", want_dnssec=True, flags=dns.flags.RD | dns.flags.CD)
        rig.pass_time(295, 1)
        first, again = rig.sources["second"].asked
        self.assertEqual(question(again), question(first))
        self.assertEqual((str(again.subnet), rig.source.asked), ("198.51.100.0/24", []))

    def test_entries_that_have_long_been_stale_are_refreshed_on_request(self):
        rig = Rig(self, "cache.stale_refresh_after = 100")
        rig.ask()
        rig.source.respond = address("192.0.2.2")
        rig.pass_time(399, 1)
        self.assertEqual(len(rig.source.asked), 1)
        rig.pass_time(3)
        rig.source.respond = silence
        self.assertEqual(ip(rig.ask()), "192.0.2.2")
