"""How each name server has behaved, and so which to ask first and how long to wait for it."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Container, Iterable
from dataclasses import dataclass
from itertools import zip_longest

from txdnscache.interfaces import Health
from txdnscache.runtime import Runtime

MAX_SERVERS = 10000
MAX_LAME = 10000  # pairs of server and zone
MAX_REPORTED = 20
MEMORY = 900.0  # how long a round trip, lameness or a lack of EDNS is held against a server
FIRST_REST = 10.0  # how long a silent server is avoided; it doubles, up to MEMORY
FIRST_PATIENCE, MIN_PATIENCE, MAX_PATIENCE = 0.4, 0.2, 2.0
JITTER = 0.01  # servers whose round trips are this close share the load
FAMILY_SILENCES = 3  # in a row, after which IPv4 or IPv6 as a whole is taken to be down
FAMILY_REST = 60.0  # for how long after the last of them


@dataclass(slots=True)
class _Server:
    rtt: float | None = None
    deviation: float = 0.0
    measured: float = 0.0
    strikes: int = 0  # silences in a row
    struck: float = 0.0  # the time of the last
    resting_until: float = 0.0
    plain_until: float = 0.0
    queries: int = 0
    failures: int = 0


@dataclass(slots=True)
class _Family:
    """The silences of one family's servers, since any of them replied."""

    count: int = 0
    first: float = 0.0
    last: float = 0.0


class Reputation:
    def __init__(self, runtime: Runtime) -> None:
        self._now = runtime.clock.seconds
        self._random = runtime.random.random
        self._servers: OrderedDict[str, _Server] = OrderedDict()
        self._lame: OrderedDict[tuple[str, bytes], float] = OrderedDict()
        self._families = [_Family(), _Family()]  # IPv4, IPv6

    def ranked(self, hosts: Iterable[str], zone: bytes) -> list[str]:
        """The best first, except that one which has not been measured lately leads, so that it is.

        The families take turns, so that one which is down cannot use up the time (RFC 8305 4).
        """
        hosts = list(hosts)
        if len(hosts) < 2:
            return hosts
        now, down = self._now(), (self.is_down(False), self.is_down(True))

        def rank(host: str) -> tuple[tuple[bool, ...], float, float, str]:
            server = self._servers.get(host) or _Server()
            resting = now < server.resting_until
            standing = down[":" in host], resting, self.is_lame(host, zone)
            if server.rtt is None or server.strikes or now >= server.measured + MEMORY:
                return standing, math.inf, server.struck + self._random(), host
            return standing, server.rtt + JITTER * self._random(), 0.0, host

        ranks = sorted(map(rank, hosts))
        leader = next((r for r in ranks if r[:2] == (ranks[0][0], math.inf)), ranks[0])[-1]
        hosts = [leader, *[host for *_, host in ranks if host != leader]]
        same = [host for host in hosts if (":" in host) == (":" in leader)]
        other = [host for host in hosts if (":" in host) != (":" in leader)]
        return [host for pair in zip_longest(same, other) for host in pair if host]

    def is_down(self, ipv6: bool) -> bool:
        family = self._families[ipv6]
        return family.count >= FAMILY_SILENCES and self._now() < family.last + FAMILY_REST

    def is_lame(self, host: str, zone: bytes) -> bool:
        return (host, zone) in self._lame and self._now() < self._lame[host, zone]

    def is_sound(self, host: str, zone: bytes) -> bool:
        server = self._servers.get(host)
        return not ((server and server.strikes) or self.is_lame(host, zone))

    def speaks_edns(self, host: str) -> bool:
        server = self._servers.get(host)
        return not server or server.plain_until <= self._now()

    def asking(self, host: str, back_off: bool) -> float:
        """Count a query, and say how long to wait before asking elsewhere (as in RFC 6298)."""
        server = self._server(host)
        server.queries += 1
        usual = FIRST_PATIENCE if server.rtt is None else server.rtt + 4 * server.deviation
        return min(max(usual, MIN_PATIENCE) * (1 << server.strikes * back_off), MAX_PATIENCE)

    def replied(self, host: str, rtt: float) -> None:
        server, now = self._server(host), self._now()
        if server.rtt is None or now >= server.measured + MEMORY:
            server.rtt, server.deviation = rtt, rtt / 2
        else:
            server.deviation += (abs(rtt - server.rtt) - server.deviation) / 4
            server.rtt += (rtt - server.rtt) / 8
        server.measured, server.strikes, server.resting_until = now, 0, 0.0
        family = self._families[":" in host]
        if family.count >= FAMILY_SILENCES and family.last > family.first + FIRST_REST:
            for address, each in self._servers.items():  # the fault was our own network's
                if (":" in address) == (":" in host) and each.struck >= family.first:
                    each.strikes, each.resting_until = 0, 0.0
        family.count = 0

    def silent(self, host: str, sent: float) -> None:
        server, family, now = self._server(host), self._families[":" in host], self._now()
        server.failures += 1
        if sent < server.struck:  # queries that were under way together met the same silence
            return
        rest = FIRST_REST * (1 << server.strikes)
        server.struck, server.resting_until = now, now + min(rest, MEMORY)
        server.strikes += rest < MEMORY
        family.first, family.last = family.first if family.count else now, now
        family.count += 1

    def lame(self, host: str, zone: bytes) -> None:
        self._server(host).failures += 1
        self._lame[host, zone] = self._now() + MEMORY
        self._lame.move_to_end((host, zone))
        if len(self._lame) > MAX_LAME:
            self._lame.popitem(last=False)

    def served(self, host: str, zone: bytes) -> None:
        self._lame.pop((host, zone), None)

    def lacks_edns(self, host: str) -> None:
        self._server(host).plain_until = self._now() + MEMORY

    def suspect(self, hosts: Iterable[str], culprits: Container[str], zone: bytes) -> None:
        """A zone's data was bogus, perhaps only because it was asked for without EDNS and DO."""
        for host in hosts:
            if host in self._servers:
                self._servers[host].plain_until = 0.0
            if host in culprits and not self.is_lame(host, zone):
                self.lame(host, zone)

    def busiest(self) -> list[Health]:
        top = heapq.nlargest(MAX_REPORTED, self._servers.items(), key=lambda each: each[1].queries)
        return [Health(host, not s.strikes, s.rtt, s.queries, s.failures) for host, s in top]

    def forget(self) -> None:
        self._servers.clear()
        self._lame.clear()
        self._families = [_Family(), _Family()]

    def _server(self, host: str) -> _Server:
        if host in self._servers:
            self._servers.move_to_end(host)
        else:
            self._servers[host] = _Server()
            if len(self._servers) > MAX_SERVERS:
                self._servers.popitem(last=False)
        return self._servers[host]
