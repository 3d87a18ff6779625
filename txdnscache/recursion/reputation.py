"""How each name server has behaved, and so which to ask first and how long to wait for it."""

import heapq
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass

from txdnscache.interfaces import Health
from txdnscache.runtime import Runtime

MAX_SERVERS = 10000
MAX_LAME = 10000  # pairs of server and zone
MAX_REPORTED = 20
MEMORY = 900.0  # how long a round trip, lameness or a lack of EDNS is held against a server
FIRST_REST = 10.0  # how long a silent server is avoided; it doubles, up to MEMORY
FIRST_PATIENCE, MIN_PATIENCE, MAX_PATIENCE = 0.4, 0.2, 2.0
JITTER = 0.01  # servers whose round trips are this close share the load


@dataclass(slots=True)
class _Server:
    rtt: float | None = None
    deviation: float = 0.0
    measured: float = 0.0
    strikes: int = 0  # silences in a row
    resting_until: float = 0.0
    plain_until: float = 0.0
    queries: int = 0
    failures: int = 0


class Reputation:
    def __init__(self, runtime: Runtime) -> None:
        self._now = runtime.clock.seconds
        self._random = runtime.random.random
        self._servers: OrderedDict[str, _Server] = OrderedDict()
        self._lame: OrderedDict[tuple[str, bytes], float] = OrderedDict()

    def ranked(self, hosts: Iterable[str], zone: bytes) -> list[str]:
        """The best first. One that has not been measured lately counts as fast, so that it is."""
        now = self._now()

        def rank(host: str) -> tuple[bool, bool, float]:
            server = self._servers.get(host) or _Server()
            rtt = (server.rtt or 0.0) if now < server.measured + MEMORY else -JITTER
            lame = self.is_lame(host, zone)
            return now < server.resting_until, lame, rtt + JITTER * self._random()

        ranked = list(hosts)
        return sorted(ranked, key=rank) if len(ranked) > 1 else ranked

    def is_lame(self, host: str, zone: bytes) -> bool:
        return (host, zone) in self._lame and self._now() < self._lame[host, zone]

    def is_sound(self, host: str, zone: bytes) -> bool:
        server = self._servers.get(host)
        return not ((server and server.strikes) or self.is_lame(host, zone))

    def speaks_edns(self, host: str) -> bool:
        server = self._servers.get(host)
        return not server or server.plain_until <= self._now()

    def asking(self, host: str) -> float:
        """Count a query, and say how long to wait before asking elsewhere (as in RFC 6298)."""
        server = self._server(host)
        server.queries += 1
        usual = FIRST_PATIENCE if server.rtt is None else server.rtt + 4 * server.deviation
        return min(max(usual, MIN_PATIENCE) * (1 << server.strikes), MAX_PATIENCE)

    def replied(self, host: str, rtt: float) -> None:
        server, now = self._server(host), self._now()
        if server.rtt is None or now >= server.measured + MEMORY:
            server.rtt, server.deviation = rtt, rtt / 2
        else:
            server.deviation += (abs(rtt - server.rtt) - server.deviation) / 4
            server.rtt += (rtt - server.rtt) / 8
        server.measured, server.strikes, server.resting_until = now, 0, 0.0

    def silent(self, host: str) -> None:
        server = self._server(host)
        server.failures += 1
        rest = FIRST_REST * (1 << server.strikes)
        server.resting_until = self._now() + min(rest, MEMORY)
        server.strikes += rest < MEMORY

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

    def busiest(self) -> list[Health]:
        top = heapq.nlargest(MAX_REPORTED, self._servers.items(), key=lambda each: each[1].queries)
        return [Health(host, not s.strikes, s.rtt, s.queries, s.failures) for host, s in top]

    def forget(self) -> None:
        self._servers.clear()
        self._lame.clear()

    def _server(self, host: str) -> _Server:
        if host in self._servers:
            self._servers.move_to_end(host)
        else:
            self._servers[host] = _Server()
            if len(self._servers) > MAX_SERVERS:
                self._servers.popitem(last=False)
        return self._servers[host]
