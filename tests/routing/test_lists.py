import gc
import sys

from twisted.trial.unittest import SynchronousTestCase

from tests.support.files import saved, savings
from tests.support.runtimes import capture_log
from txdnscache.errors import ConfigError
from txdnscache.routing.lists import load_domains
from txdnscache.wire import names

GOOD = "".join(f"ad{number}.example\n" for number in range(20))


class ListTests(SynchronousTestCase):
    def load(self, *contents):
        found = load_domains([saved(self, content) for content in contents])
        return [names.to_text(name).removesuffix(".") for name in found]

    def test_plain_lists(self):
        text = "# list\nA.example.\n*.b.example # why\n.c.example#why\n d.example e.example\ncn\n"
        self.assertEqual(self.load(text), [*(f"{x}.example" for x in "abcde"), "cn"])

    def test_hosts_format_without_its_boilerplate(self):
        log = capture_log(self)
        text = """127.0.0.1 localhost localhost.localdomain local
            255.255.255.255 broadcasthost
            ::1 ip6-localhost ip6-loopback
            fe80::1%lo0 localhost
            0.0.0.0 0.0.0.0
            0.0.0.0 a.example b.example ## two
            0 localhost.example
        """
        self.assertEqual(self.load(text), ["a.example", "b.example", "localhost.example"])
        self.assertEqual(log, [])

    def test_simple_adblock_rules(self):
        text = "[Adblock Plus 2.0]\n! Title: ads\n||a.example^\n||b.example^$important\n"
        self.assertEqual(self.load(text), ["a.example", "b.example"])

    def test_files_are_merged(self):
        self.assertEqual(self.load("a.example", "b.example\na.example"), ["a.example", "b.example"])

    def test_any_editor_will_do(self):
        for content in savings("# café\n0.0.0.0 a.example\nBÜCHER.example\n"):
            self.assertEqual(self.load(content), ["a.example", "xn--bcher-kva.example"])

    def test_junk_blocks_nothing_and_is_logged_with_its_line(self):
        log = capture_log(self)
        for junk in (
            *("shop.example##.banner", "shop.example#@#.ad", "@@||shop.example^", "||a.example"),
            *("||shop.example^$third-party", "shop.example/ads", "ad*.example", "Not Found"),
            *(".", "*", "*.", "||.^", "192.0.2.1", "a.example b..example", "\x1b[0m", "x" * 9999),
        ):
            path = saved(self, GOOD + junk)
            self.assertEqual(len(load_domains([path])), 20, junk)
            line = log.pop()
            self.assertTrue(line.startswith(f"{path}:21: ") and line.isprintable(), line)
            self.assertLess(len(line), len(str(path)) + 300)

    def test_much_junk_does_not_flood_the_log(self):
        log = capture_log(self)
        self.load(GOOD + "a..b\n" * 15)
        self.assertEqual(len(log), 6)
        self.assertIn("10 more bad lines", log[-1])

    def test_what_is_no_list_is_an_error(self):
        for content in ("<html>\n<b>Not Found</b>\nsorry\n", "404: Not Found", b"\x1f\x8b\x08\0"):
            path = saved(self, content)
            error = self.assertRaises(ConfigError, load_domains, [path])
            self.assertIn(f"{path}:1: ", str(error))

    def test_an_empty_download_is_mentioned(self):
        log = capture_log(self)
        self.assertEqual(self.load(""), [])
        self.assertIn("has no entries", log[0])

    def test_a_long_list_keeps_count_and_is_no_work_for_the_collector(self):
        log = capture_log(self)
        text = "".join(f"ad{number}.example\n\n" for number in range(20000))
        found = load_domains([saved(self, text + "a..b")])
        self.assertEqual(len(found), 20000)
        self.assertIn(":40001: ", log[0])
        self.assertFalse(gc.is_tracked(found) and sys.version_info < (3, 14))
