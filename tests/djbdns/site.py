"""A dnscache service directory, and the servers around it, in a network of their own."""

import os
import socket
import threading
from contextlib import suppress

import dns.message
from twisted.trial.unittest import SynchronousTestCase

from tests.support.isolation import NOBODY, isolate
from tests.support.lab import TWISTD, Lab
from tests.support.scripted import an_address

COMMAND = [*TWISTD, "-n", "--pidfile=", "dnscache", "--djbdns"]


class SiteTestCase(SynchronousTestCase):
    def setUp(self):
        isolate(self)
        self.lab = Lab(self)
        self.lab.write("root/ip/127.0.0.1", "")
        self.lab.write("root/servers/@", "127.0.1.1\n")
        self.root = self.lab.path / "root"
        for directory in (self.root, self.root / "ip", self.root / "servers"):
            directory.chmod(0o755)

    def variables(self, **changes):
        usual = {"IP": "127.0.0.1", "IPSEND": "0.0.0.0", "CACHESIZE": "1000000"}
        identity = {"ROOT": str(self.root), "UID": str(NOBODY), "GID": str(NOBODY)}
        merged = os.environ | {"TMPDIR": str(self.lab.path)} | usual | identity | changes
        return {name: value for name, value in merged.items() if value is not None}

    def serve(self, *arguments, command=COMMAND, options=(), **changes):
        variables = self.variables(**changes)
        server = self.lab.start(
            [*command, *arguments], host=variables["IP"], port=53, env=variables, **dict(options)
        )
        return server.wait_for("starting\n")

    def upstream(self, host, respond=an_address):
        """Answer on UDP port 53. Gives a list that gains each query, with its `source` address."""
        sock = self.lab.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sock.bind((host, 53))
        asked = []

        def serve():
            while (received := sock.recvfrom(4096))[0]:
                message = dns.message.from_wire(received[0])
                message.source = received[1][0]
                asked.append(message)
                if reply := respond(message):
                    sock.sendto(reply.to_wire(want_shuffle=False), received[1])

        def stop():
            with suppress(OSError):  # it is not connected, but the reader wakes
                sock.shutdown(socket.SHUT_RD)
            thread.join()

        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        self.lab.callback(stop)
        return asked


def answered(server, *probes):
    """For each (packet, source address), whether the server replies to it.

    It handles datagrams in order, so once a last query has its reply, all the others have theirs.
    """
    sockets = []
    for packet, source in probes:
        sockets.append(socket.socket(type=socket.SOCK_DGRAM))
        sockets[-1].bind(source)
        sockets[-1].sendto(packet, (server.host, server.port))
    server.ask("localhost")
    server.ask("localhost")
    replied = []
    for sock in sockets:
        with sock:
            try:
                replied.append(bool(sock.recv(4096, socket.MSG_DONTWAIT)))
            except BlockingIOError:
                replied.append(False)
    return replied


def packet(name="localhost", type="A", **options):
    return dns.message.make_query(name, type, **options).to_wire()
