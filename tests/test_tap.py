"""`twistd dnscache` as a process, asked by real clients."""

import os
import socket
import struct

import dns.message
import dns.query
import dns.rcode
from twisted.trial.unittest import SynchronousTestCase

from tests.support.lab import (
    TWISTD,
    Lab,
    forwarding_to,
    free_port,
    lacking,
    program,
    wall_clock,
    zone,
)
from tests.support.rig import errors, ip, texts
from txdnscache.wire import ede

RECORDS = [
    "www A 192.0.2.1",
    "brief 1 A 192.0.2.2",
    "alias CNAME www",
    "dangling CNAME nowhere",
    "mail MX 10 www",
    "srv SRV 1 2 3 www",
    "svc HTTPS 1 www alpn=h2",
    r"odd TYPE65280 \# 3 c00c00",
    r"dot\.ted A 192.0.2.3",
    *[f"many A 192.0.2.{number}" for number in range(25)],
    *[f'big TXT "{number:0100}"' for number in range(27)],
]


class StartTests(SynchronousTestCase):
    def setUp(self):
        self.lab = Lab(self)

    def test_a_fault_stops_the_start_with_one_line(self):
        busy = self.lab.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
        free, upstream = f"--listen=127.0.0.1:{free_port()}", "--upstream=127.0.0.1:1"
        self.lab.write("typo.toml", "[cache]\nserve_stael = true")
        self.lab.write("list.toml", '[[rule]]\ndomain_files = ["absent.txt"]')
        for arguments, cause in (
            ([f"--listen=127.0.0.1:{busy}", upstream], f"127.0.0.1:{busy}: Address already in use"),
            (["--listen=nonsense", upstream], "--listen: 'nonsense' is not an IP address"),
            ([free, free.replace("listen", "upstream")], "loop"),
            (["--config=absent.toml"], "absent.toml: No such file"),
            (["--config=typo.toml"], "did you mean 'serve_stale'?"),
            (["--config=list.toml", free, upstream], "absent.txt: No such file"),
        ):
            result = self.lab.run(*TWISTD, "-n", "--pidfile=", "dnscache", *arguments)
            (line,) = (result.stdout + result.stderr).splitlines()
            self.assertIn(cause, line)
            self.assertEqual(result.returncode, 1)

    def test_the_default_starts_where_there_is_no_ipv6(self):
        unshare = [program("unshare"), "-rn"]
        if self.lab.run(*unshare, "true").returncode:
            lacking("network namespaces")
        tool = program("ip")
        script = f'{tool} link set lo up && {tool} -6 addr flush dev lo && exec "$@"'
        server = self.lab.start(
            [*unshare, "sh", "-c", script, "-", *TWISTD, "-n", "--pidfile=", "dnscache"]
        )
        server.wait_for("listens on udp://127.0.0.1:5300, tcp://127.0.0.1:5300\n")
        self.assertIsNone(server.popen.poll())

    def test_the_python_path_says_so(self):
        environment = os.environ | {"TXDNSCACHE_PURE_PYTHON": "1"}
        server = self.lab.serve(forwarding_to("127.0.0.1:1"), env=environment)
        self.assertIn("C module is not in use", server.output)


class ServingTests(SynchronousTestCase):
    def setUp(self):
        self.lab = Lab(self)
        self.nsd = self.lab.nsd({"example.": zone("example.", *RECORDS)})

    def test_cold_and_warm_answers_are_the_authoritys(self):
        server = self.lab.serve(forwarding_to(self.nsd))

        for question in (
            *("www A", "www AAAA", "alias A", "dangling A", "absent A", "mail MX", "srv SRV"),
            *("svc HTTPS", "odd TYPE65280", r"dot\.ted A", "many A", "big TXT"),
        ):
            label, type = question.split()
            expected = self.nsd.ask(f"{label}.example", type, tcp=True)
            for tcp in (True, question == "big TXT", True):
                reply = server.ask(f"{label}.example", type, tcp=tcp)
                self.assertEqual((reply.rcode(), reply.answer), (expected.rcode(), expected.answer))
                self.assertEqual(reply.additional, [])
        self.assertEqual(len(texts(server.ask("many.example", use_edns=False))), 25)

    def test_dig_and_kdig_fall_back_to_tcp_and_see_a_stale_answer(self):
        server = self.lab.serve(forwarding_to(self.nsd))
        at = "@127.0.0.1", "-p", server.port
        for client in ("dig", "kdig"):
            output = self.lab.run(program(client), *at, "+short", "big.example", "TXT").stdout
            self.assertEqual(output.count('"0000'), 27)
        server.ask("brief.example")
        self.nsd.stop()
        server.wait_for(lambda: errors(server.ask("brief.example")) == [ede.STALE_ANSWER])
        self.assertIn("EDE: 3 (Stale Answer)", self.lab.run("dig", *at, "brief.example").stdout)

    def test_steps_of_the_wall_clock_change_no_lifetime_and_stall_no_timer(self):
        offset = self.lab.write("offset", "+0")
        faked = wall_clock(self.lab, FAKETIME_TIMESTAMP_FILE=str(offset), FAKETIME_NO_CACHE="1")
        silent = self.lab.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        silent.bind(("127.0.0.1", 0))
        silent.settimeout(10)
        settings = f"""{forwarding_to(self.nsd)}
            [[upstream]]
            name = "silent"
            servers = ["127.0.0.1:{silent.getsockname()[1]}"]
            timeout = 0.5
            [[rule]]
            domains = ["test"]
            upstream = "silent"
        """
        server = self.lab.serve(settings, env=faked)
        server.ask("www.example")
        self.nsd.stop()
        for step in ("+1h", "-1h"):
            with socket.create_connection((server.host, server.port)) as client:
                dns.query.send_tcp(client, dns.message.make_query(f"{step}.test", "A"))
                while step.encode() not in silent.recv(512):
                    pass
                offset.write_text(step)
                client.settimeout(10)
                self.assertEqual(client.recv(512)[5] & 15, dns.rcode.SERVFAIL)
            reply = server.ask("www.example")
            self.assertEqual((errors(reply), 240 < reply.answer[0].ttl <= 300), ([], True))

    def test_a_wildcard_replies_from_the_address_asked(self):
        port = free_port()
        hosts, listen = ["127.0.0.2", "127.0.0.3"], [f"0.0.0.0:{port}"]
        if self.has_ipv6():
            hosts, listen = [*hosts, "::1"], [*listen, f"[::]:{port}"]
        server = self.lab.serve(forwarding_to(self.nsd, more=f"server.listen = {listen}"), port)
        for host in hosts:
            server.host = host  # dnspython ignores a reply from anywhere else
            for tcp in (False, False, False, True):
                self.assertEqual(ip(server.ask("www.example", tcp=tcp)), "192.0.2.1")

    def has_ipv6(self):
        try:
            return free_port("::1")
        except OSError:
            return False

    def test_bursts_with_junk_lose_nothing_and_log_nothing(self):
        server = self.lab.serve(forwarding_to(self.nsd))
        server.ask("www.example")
        logged = server.output
        query = dns.message.make_query("www.example", "A").to_wire()[2:]
        client = self.lab.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        client.connect((server.host, server.port))
        client.settimeout(10)
        for number in range(70):
            client.send(number.to_bytes(2) + query)
            client.send(b"\xff" * number)
        self.assertEqual([client.recv(512)[1] for _ in range(70)], list(range(70)))

        stream = self.lab.enter_context(socket.create_connection((server.host, server.port), 10))
        for number in range(3000):
            stream.sendall(struct.pack("!3H", 0, len(query) + 2, number) + query)
        stream.shutdown(socket.SHUT_WR)
        replies = stream.makefile("rb").read()
        self.assertEqual(replies.count(socket.inet_aton("192.0.2.1")), 3000)
        self.assertEqual(server.output, logged)
