"""Real servers, killed without warning, jailed, and on a disk that fills up."""

import contextlib
import os
import re
import signal
import socket
import threading
import time
from itertools import count
from random import Random

import dns.message
from twisted.trial.unittest import SynchronousTestCase

from tests.persistence.base import Redis
from tests.support.isolation import NOBODY, isolate, status
from tests.support.lab import (
    TWISTD,
    TXDNSCACHE,
    Lab,
    forwarding_to,
    free_port,
    lacking,
    wall_clock,
)
from tests.support.scripted import an_address

FILE = '[cache]\nfile = "cache.db"\ncheckpoint = 0.02'
ODD = (r"a\.b", r"\000", r"\255\254")


class Upstream:
    """Gives every name an address, and remembers who asked for what."""

    def __init__(self, case, port=0):
        self.asked = []
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", port))
        self.address = f"127.0.0.1:{self._socket.getsockname()[1]}"
        thread = threading.Thread(target=self._serve)
        thread.start()
        case.addCleanup(self._socket.close)
        case.addCleanup(thread.join)
        case.addCleanup(self._socket.sendto, b"", self._socket.getsockname())

    def _serve(self):
        while (received := self._socket.recvfrom(4096))[0]:
            message = dns.message.from_wire(received[0])
            self.asked.append(message.question[0].name.to_text(True))
            self._socket.sendto(an_address(message).to_wire(), received[1])


class ProcessCase(SynchronousTestCase):
    def setUp(self):
        self.lab = Lab(self)
        self.upstream = Upstream(self)

    def serve(self, more=FILE, **options):
        more = f'[admin]\nsocket = "{self.lab.unique("sock")}"\n{more}'
        return self.lab.serve(forwarding_to(self.upstream, more=more), **options)

    def command(self, server, *words):
        done = self.lab.run(*TXDNSCACHE, *words, "--config", server.config)
        self.assertEqual(done.returncode, 0, done.stderr)

    def fetched(self, server, names):
        """Those of the names that the server has to ask for."""
        del self.upstream.asked[:]
        for name in names:
            self.assertEqual(server.ask(name).answer[0][0].address, "192.0.2.1")
        return [name for name in self.upstream.asked if name in names]

    def saved(self, server):
        """Wait until a checkpoint has begun and ended."""
        path = self.lab.path / "cache.db"
        for _ in range(3):
            before = path.stat().st_mtime_ns
            server.wait_for(lambda before=before: path.stat().st_mtime_ns != before)


def kill(server):
    server.popen.kill()
    server.popen.wait()


class DiskTests(ProcessCase):
    def test_the_last_checkpoint_is_whole_after_a_kill_at_any_moment(self):
        random, kept, numbers = Random(16), [], count()
        for round in range(int(os.environ.get("TXDNSCACHE_KILLS", 3))):
            server = self.serve().wait_for("Loaded")
            self.assertEqual(self.fetched(server, kept), [])
            names = [f"{label}.{round}.example" for label in ODD]
            kept += self.fetched(server, names)
            self.saved(server)
            with socket.socket(type=socket.SOCK_DGRAM) as client:
                end = time.monotonic() + random.uniform(0, 0.15)
                while time.monotonic() < end:
                    message = dns.message.make_query(f"{next(numbers)}.example", "A")
                    client.sendto(message.to_wire(), (server.host, server.port))
                    time.sleep(0.001)
            kill(server)
            self.assertNotIn("damaged", server.output)
        self.assertEqual(len(kept), len(ODD) * (round + 1))

    def test_a_flush_survives_a_kill_and_a_clock_set_back_prolongs_nothing(self):
        slow = FILE.replace("0.02", '"1h"')
        server = self.serve(slow)
        self.fetched(server, ["gone.example", "kept.example"])
        fetched = time.monotonic()
        server.stop()
        server = self.serve(slow).wait_for("Loaded 2 entries")
        self.command(server, "flush", "gone.example")
        kill(server)
        faked = wall_clock(self.lab, FAKETIME="-1h")
        server = self.serve(slow, env=faked).wait_for("Loaded 1 entries")
        left = 300 - int(time.monotonic() - fetched)
        self.assertLessEqual(server.ask("kept.example").answer[0].ttl, left)
        self.assertEqual(self.upstream.asked, ["gone.example", "kept.example"])
        self.assertEqual(server.stop(), 0)

    def test_a_full_or_read_only_disk_costs_only_persistence(self):
        if self.lab.run("unshare", "-m", "mount", "-t", "tmpfs", "none", self.lab.path).returncode:
            lacking("root, to mount a small disk")
        (self.lab.path / "disk").mkdir()
        for options, why in (("size=64k", "disk is full"), ("ro", "Read-only file system")):
            script = f'mount -t tmpfs -o {options} none disk && exec "$@"'
            prefix = ["unshare", "-m", "sh", "-c", script, "sh"]
            server = self.serve(FILE.replace("cache.db", "disk/cache.db"), prefix=prefix)
            names = [f"{number}.{'x' * 60}.{'y' * 60}.example" for number in range(200)]
            self.assertEqual(self.fetched(server, names), names)
            self.assertEqual(self.fetched(server.wait_for(why), names), [])
            self.assertEqual((server.stop(), server.output.count("Traceback")), (0, 0))


class PrivilegeTests(ProcessCase):
    def setUp(self):
        isolate(self)
        super().setUp()

    def test_the_file_is_kept_from_inside_an_empty_jail(self):
        self.upstream = Upstream(self, 53)
        redis, root = Redis(self.lab), self.lab.path / "root"
        self.lab.write("root/ip/127.0.0.1", "")
        self.lab.write("root/servers/@", "127.0.0.1\n")
        config = self.lab.write("extra.toml", f'{FILE}\nredis = "{redis.url}"')
        settings = {"ROOT": root, "IP": "127.0.0.2", "IPSEND": "0.0.0.0", "CACHESIZE": 10**6}
        settings |= {"UID": NOBODY, "GID": NOBODY, "FORWARDONLY": 1}
        env = os.environ | {key: str(value) for key, value in settings.items()}
        command = [*TWISTD, "-n", "--pidfile=", "dnscache", "--djbdns", "--config", config]
        for fetched in (["a.example"], ["b.example"], []):
            server = self.lab.start(command, host="127.0.0.2", port=53, env=env)
            server.wait_for("starting")
            self.assertEqual(os.readlink(f"/proc/{server.popen.pid}/root"), str(root))
            self.saved(server)
            names = ["a.example", *(fetched or ["b.example"])]
            self.assertEqual(self.fetched(server, names), fetched)
            self.saved(server)
            server.wait_for(lambda fetched=fetched: not fetched or redis("KEYS", "*"))
            kill(server) if fetched == ["a.example"] else server.stop()
            redis("FLUSHALL")

    def test_a_daemon_that_changes_user_keeps_the_file_and_its_lock(self):
        port, pidfile = free_port(), self.lab.path / "pid"
        config = self.lab.write("daemon.toml", forwarding_to(self.upstream, more=FILE))
        flags = ["--uid", NOBODY, "--gid", NOBODY, "--pidfile", pidfile, "--logfile", "daemon.log"]
        listen = ["--listen", f"127.0.0.1:{port}"]
        done = self.lab.run(*TWISTD, *flags, "dnscache", "--config", config, *listen)
        self.assertEqual(done.returncode, 0, done.stderr)
        pid = int(pidfile.read_text())
        try:
            self.assertEqual(status(pid)["Uid"][0], str(NOBODY))
            other = self.serve().wait_for("another server is using it")
            other.port = port
            self.fetched(other, ["a.example"])
            self.saved(other)
        finally:
            os.kill(pid, signal.SIGKILL)
        with contextlib.suppress(FileNotFoundError):
            other.wait_for(lambda: status(pid)["State"][0] == "Z")
        self.assertEqual(self.fetched(self.serve().wait_for("Loaded"), ["a.example"]), [])


class FleetTests(ProcessCase):
    def test_three_nodes_share_and_lose_no_answer_when_redis_is_killed(self):
        redis, groups = Redis(self.lab), count()
        nodes = [self.serve(f'[cache]\nredis = "{redis.url}"') for _ in range(3)]

        def cost(meanwhile=lambda: None):
            """The upstream's queries for 40 new names, each asked of every node."""
            group = next(groups)
            names = [f"{number}.{group}.example" for number in range(40)]
            first = self.fetched(nodes[0], names)
            timer = threading.Timer(0.005, meanwhile)
            timer.start()
            rest = [name for node in nodes[1:] for name in self.fetched(node, names)]
            timer.join()
            return len(first + rest)

        def connected(times):
            for node in nodes:
                node.wait_for(lambda node=node: node.output.count("Sharing the cache") >= times)

        connected(1)
        # Exactly 40 at best: a node also asks upstream when a busy machine makes Redis late.
        self.assertTrue(any(cost() <= 60 for _ in range(10)))
        cost(redis.kill)
        self.assertEqual(cost(), 120)
        redis.start()
        connected(2)
        self.assertTrue(any(cost() <= 60 for _ in range(10)))

        self.command(nodes[0], "flush", "0.0.example")
        nodes[2].wait_for(lambda: self.fetched(nodes[2], ["0.0.example"]))
        for node in nodes:
            self.assertEqual(node.stop(), 0)
            self.assertIsNone(re.search("Traceback|Unhandled", node.output))
