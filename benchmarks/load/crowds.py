"""Thousands of clients that connect and then do nothing, or ask and never read."""

import base64
import http.client
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import dns.message
import dns.query

from benchmarks import queries
from benchmarks.load.findings import MB, NO_REPLY, Finding, Plan, seconds_until
from benchmarks.servers import Watched
from benchmarks.testbed import Testbed, descriptors, resident
from tests.support.lab import forwarding_to, free_port

UNREAD = 100  # replies of 3 KB that a client leaves unread
MAX_CONNECTIONS = 1000  # the server's default


class Door:
    """One listener, as its clients see it."""

    def __init__(self, bed: Testbed, scheme: str) -> None:
        self.port = free_port()
        self.address = f"{scheme}://127.0.0.1:{self.port}"
        self._http, self._secure = scheme.startswith("http"), scheme in ("tls", "https")
        self._context = ssl.create_default_context(cafile=bed.authority.ca_file)
        self._query = dns.message.make_query(queries.LARGE, "TXT")
        encoded = base64.urlsafe_b64encode(self._query.to_wire()).decode().rstrip("=")
        self._path = f"/dns-query?dns={encoded}"

    def connect(self, handshake: bool = True) -> socket.socket:
        sock = socket.socket()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
        sock.settimeout(10)
        sock.connect(("127.0.0.1", self.port))
        secure = self._secure and handshake
        return self._context.wrap_socket(sock, server_hostname="localhost") if secure else sock

    @property
    def request(self) -> bytes:
        if self._http:
            return f"GET {self._path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
        return self._query.to_wire(prepend_length=True)

    def answers(self) -> bool:
        """Whether a well-behaved newcomer is served."""
        with suppress(*NO_REPLY, http.client.HTTPException), self.connect() as sock:
            sock.sendall(self.request)
            if self._http:
                response = http.client.HTTPResponse(sock)
                response.begin()
                return bool(dns.message.from_wire(response.read()).answer)
            return bool(dns.query.receive_tcp(sock)[0].answer)
        return False


def crowd(bed: Testbed, plan: Plan, scheme: str) -> Iterator[Finding]:
    # With send buffers this small, unread replies weigh on the server and not on the kernel.
    Path("/proc/sys/net/ipv4/tcp_wmem").write_text("4096 16384 32768")
    door, size = Door(bed, scheme), 1200 if plan.quick else 3000
    keys = "".join(f"server.{line}\n" for line in bed.issued.settings.splitlines())
    server = Watched(bed, forwarding_to(bed.origin, more=keys), listen=[door.address]).process
    door.answers()
    at_rest = descriptors(server)

    for manner in "idle", "never reading":
        waits, refused, memory, held = [], 0, 0, 0
        with ExitStack() as clients:
            for number in range(1, size + 1):
                # Half of the idle ones do not even begin a handshake.
                sock = clients.enter_context(door.connect(manner != "idle" or number % 2 == 0))
                if manner != "idle":
                    sock.sendall(door.request * UNREAD)
                if number % 50 == 0:
                    began = time.monotonic()
                    refused += not (door.answers() and server.ask(f"site0.{queries.ORIGIN}").answer)
                    waits.append(time.monotonic() - began)
                    memory, held = max(memory, resident(server)), max(held, descriptors(server))
        yield Finding(f"Clients, {manner}", size)
        yield Finding("  Newcomers not served", refused, most=0)
        yield Finding("  Longest wait of a newcomer", max(waits) * 1000, "ms", most=2000)
        yield Finding("  Most memory", memory / MB, "MB", most=400)
        yield Finding("  Most descriptors", held, most=at_rest + 1.2 * MAX_CONNECTIONS)
        waited = seconds_until(lambda: descriptors(server) <= at_rest + 2, 30)
        yield Finding("  Time until they are given back", waited, "s", most=20)
    yield Finding("Lines logged", len(server.output.splitlines()), most=50)
    server.stop()
