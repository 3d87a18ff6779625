"""What is measured. Each workload gives a table, with a row for each server that takes part."""

import re
import time
from collections.abc import Callable, Sequence
from functools import partial
from random import Random
from statistics import median
from typing import NamedTuple

from benchmarks import queries
from benchmarks.contest import Contest, Effort, Entrant, Figures, Table, efficiency
from benchmarks.dnsperf import Run
from benchmarks.servers import SERVERS, Server, Setup, Source, Watched
from benchmarks.testbed import Testbed, cpu_seconds, resident
from tests.persistence.base import Redis
from tests.support import hierarchy
from tests.support.lab import Lab, Process, forwarding_to, zone

HIT_RATE, MISS_RATE, COLD_RATE = 10_000, 2000, 500  # queries a second, when latency is measured
FIRST_NAME = 9_000_000  # of those that warm a server up, and are never asked again
CHECKPOINT = 5


def _hits(bed: Testbed, effort: Effort, mode: str = "udp") -> Contest:
    def draw(count: int, start: int) -> list[queries.Question]:
        return queries.popular(count)

    return Contest(bed, effort, draw, 50_000, HIT_RATE, queries.known() * 2, True, mode)


def hits(bed: Testbed, effort: Effort, servers: Sequence[Server], mode: str = "udp") -> Table:
    if mode == "udp":  # the headline figure, where the servers are closest
        effort = effort._replace(rounds=3 * effort.rounds)
    return _hits(bed, effort, mode).run([Entrant(server) for server in servers])


def rules(bed: Testbed, effort: Effort, servers: Sequence[Server]) -> Table:
    count = effort.of(1_000_000)
    blocked = bed.file(
        "".join(f"ads{number}.track{number % 997}.example\n" for number in range(count))
    )
    settings = f"""
        [[rule]]
        domain_files = ["{blocked}"]
        block = true
        [[rule]]
        domains = {[f"site{number}.example" for number in range(0, queries.SITES, 2)]}
        cache.serve_stale = false
    """
    variants = (Setup(), ""), (Setup(settings=settings), f", rules and {count:,} domains")
    return _hits(bed, effort).run([Entrant(each, *how) for each in servers for how in variants])


def misses(
    bed: Testbed, effort: Effort, servers: Sequence[Server], source: Source = "udp"
) -> Table:
    warm = queries.new(1000, FIRST_NAME) if source == "udp" else ()  # else every handshake counts
    contest = Contest(bed, effort, queries.new, effort.of(60_000), MISS_RATE, warm)
    return contest.run([Entrant(server, Setup(source)) for server in servers])


def mix(bed: Testbed, effort: Effort, servers: Sequence[Server]) -> Table:
    contest = Contest(bed, effort, queries.mixed, effort.of(200_000), HIT_RATE, queries.known())
    return contest.run([Entrant(server) for server in servers])


def recursion(bed: Testbed, effort: Effort, servers: Sequence[Server]) -> Table:
    """Three hosts in each of many zones, none of which the server has seen."""
    count, hosts = effort.of(12_000), ("www", "api", "cdn")
    effort = effort._replace(seconds=3 * effort.seconds)
    zones = (count + int(COLD_RATE * effort.seconds)) // len(hosts) + 1
    names = [(f"{host}.z{number}.lab.", "A") for number in range(zones) for host in hosts]

    def draw(wanted: int, start: int) -> list[queries.Question]:
        return Random(0).sample(names[start : start + wanted], wanted)

    with Lab() as lab:
        hierarchy.Hierarchy(lab, hierarchy.standard_zones(zones), port=53)
        oracle = lab.nsd({"lab.": zone("lab.", f"* A {hierarchy.WILDCARD}")})
        contest = Contest(bed, effort, draw, count, COLD_RATE, reference=oracle)
        return contest.run([Entrant(server, Setup("recursive")) for server in servers])


def memory(bed: Testbed, effort: Effort, servers: Sequence[Server]) -> Table:
    """A full process against a nearly empty one, since dnsmasq takes its room at start."""
    few, count = 2000, effort.of(100_000)
    names = queries.new(few + count)
    files = {size: bed.file(queries.stream(names[:size])) for size in (few, few + count)}
    again = bed.file(queries.stream(Random(0).sample(names, few)))
    table = {}
    for server in servers:
        sizes = []
        for size, file in files.items():
            process = server.start(bed, Setup(entries=size))
            filled = Run(bed, process, file).result()
            sizes.append(resident(process))
            missed = Run(bed, process, again).result().upstream_queries
            process.stop()
        table[server.title] = {
            "bytes": (sizes[1] - sizes[0]) / count,
            "base": sizes[0] / 2**20,
            "entries": filled.answers,
            "kept": 1 - missed / few,
        }
    return table


def scale(bed: Testbed, effort: Effort, servers: Sequence[Server]) -> Table:
    small, large = effort.of(100_000), effort.of(1_000_000)
    names = queries.new(large)
    fills = {
        small: bed.file(queries.stream(names[:small])),
        large: bed.file(queries.stream(names[small:])),
    }
    saving = f'cache.file = "{bed.unique("db")}"\ncache.checkpoint = {CHECKPOINT}'
    table = {}
    for remark, more in ("", ""), (", with a cache file", saving):
        watched = Watched(bed, forwarding_to(bed.origin, more=f'cache.size = "1GB"\n{more}'))
        for size, file in fills.items():
            watched.look()
            filled = Run(bed, watched.process, file, outstanding=50).result()
            filling = watched.look()
            figures = _hit_cost(bed, effort, watched.process, names[:size])
            seen = watched.look()
            table[f"{size:,} entries{remark}"] = figures | {
                "filling": filling["work"] * 1000,
                "serving": seen["work"] * 1000,
                "pause": max(filling["pause"], seen["pause"]) * 1000,
                "entries": seen["entries"],
                "resident": resident(watched.process) / 2**20,
                "wrong": filled.sent - filled.answers,
            }
        watched.process.stop()
    return table


def _hit_cost(
    bed: Testbed, effort: Effort, server: Process, names: list[queries.Question]
) -> Figures:
    """Names are drawn evenly from the whole cache, and each has had its first hit."""
    file = bed.file(queries.stream(Random(0).sample(names, min(len(names), 400_000))))
    Run(bed, server, file).result()
    _wait_for_rest(server)
    runs = [
        Run(bed, server, file, seconds=effort.seconds, repeat=True).result()
        for _ in range(effort.rounds)
    ]
    return {"cost": 1e6 / median(map(efficiency, runs))}


def _wait_for_rest(server: Process) -> None:
    """New entries and first hits are written to the cache file; later hits are not."""
    for _ in range(10):
        before = cpu_seconds(server)
        time.sleep(CHECKPOINT)
        if cpu_seconds(server) - before < 0.25 * CHECKPOINT:
            return


def restart(bed: Testbed, effort: Effort, servers: Sequence[Server]) -> Table:
    file, names = bed.path / bed.unique("db"), queries.new(effort.of(100_000))
    start = partial(servers[0].start, bed, Setup(settings=f'cache.file = "{file}"'))
    server, loads = start(), []
    Run(bed, server, bed.file(queries.stream(names))).result()
    for _ in range(effort.rounds):
        server.stop()
        server = start().wait_for("Loaded")
        loads += re.findall(r"Loaded (\d+) entries .* in ([\d.]+) s", server.output)
    missed = Run(bed, server, bed.file(queries.stream(names[::50]))).result().upstream_queries
    server.stop()
    figures = {
        "entries": min(int(count) for count, _ in loads),
        "load": median(float(seconds) for _, seconds in loads),
        "kept": 1 - missed / len(names[::50]),
        "file": file.stat().st_size / len(names),
    }
    return {servers[0].title: figures}


def fleet(bed: Testbed, effort: Effort, servers: Sequence[Server]) -> Table:
    """Three nodes are asked the same new names, one node after another."""
    file, table = bed.file(queries.stream(queries.new(effort.of(20_000)))), {}
    with Lab() as lab:
        sharing = f'cache.redis = "{Redis(lab).url}"'
        for title, settings in ("Apart", ""), ("With Redis", sharing):
            for place in ("first", "second", "third"):
                node = servers[0].start(bed, Setup(settings=settings))
                node.wait_for("Sharing" if settings else "listens")
                result = Run(bed, node, file, outstanding=10).result()
                table[f"{title}, {place} node"] = {
                    "efficiency": efficiency(result),
                    "upstream": result.upstream_queries / max(result.answers, 1),
                    "wrong": result.sent - result.answers,
                }
                node.stop()
    return table


class Workload(NamedTuple):
    title: str
    measure: Callable[[Testbed, Effort, Sequence[Server]], Table]
    columns: str  # of report.COLUMNS
    servers: Sequence[str] = tuple(SERVERS)


_SPEED = "efficiency range unbound best throughput busy p50 p99 loss wrong"
_PLAIN, _STREAM = f"{_SPEED} upstream", f"{_SPEED} sent connections"

WORKLOADS = {
    "hits": Workload("Hits over UDP", hits, _PLAIN),
    "rules": Workload("Hits with rules and a block list", rules, _PLAIN, ["c", "python"]),
    "tcp": Workload("Hits over TCP", partial(hits, mode="tcp"), _SPEED),
    "misses": Workload("Forwarded misses", misses, _PLAIN),
    "mix": Workload("Zipf mix, 90% hits", mix, _PLAIN),
    "dot": Workload("Misses over TLS", partial(misses, source="tls"), _STREAM, ["c", "unbound"]),
    "doh": Workload("Misses over HTTPS", partial(misses, source="https"), _STREAM, ["c"]),
    "recursion": Workload("Cold recursion", recursion, _PLAIN, ["c", "unbound"]),
    "memory": Workload(
        "Memory",
        memory,
        "bytes bytes_unbound base entries kept",
        [key for key in SERVERS if key != "python"],
    ),
    "scale": Workload(
        "A large cache", scale, "cost growth filling serving pause entries resident wrong", ["c"]
    ),
    "restart": Workload("A restart with a cache file", restart, "entries load kept file", ["c"]),
    "fleet": Workload("A fleet of three", fleet, "efficiency upstream wrong", ["c"]),
}
