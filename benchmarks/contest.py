"""Servers take turns at the same queries, and their figures are compared."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import Random
from statistics import median
from typing import NamedTuple

import dns.exception

from benchmarks import queries
from benchmarks.dnsperf import CLIENTS, Result, Run
from benchmarks.queries import Question
from benchmarks.servers import Server, Setup
from benchmarks.testbed import Testbed
from tests.support.lab import Process

SAMPLE = 40  # answers in each round whose data is compared with the origin's

Figures = dict[str, float]
Table = dict[str, Figures]  # by the server's title


class Effort(NamedTuple):
    rounds: int
    seconds: float  # of full load in a round; half as long again goes to latency
    scale: float  # of every count of names

    def of(self, count: int) -> int:
        return int(count * self.scale)


class Entrant(NamedTuple):
    server: Server
    setup: Setup = Setup()
    remark: str = ""

    @property
    def title(self) -> str:
        return self.server.title + self.remark


@dataclass
class Contest:
    """`draw(count, start)` gives questions, in which new names are numbered from `start`."""

    bed: Testbed
    effort: Effort
    draw: Callable[[int, int], list[Question]]
    count: int  # of questions for the full load of one round
    rate: int  # at which latency is measured
    warm: Sequence[Question] = ()  # asked beforehand; with none, each turn starts a new process
    repeat: bool = False  # the questions are all hits, so they may be asked over and over
    mode: str = "udp"
    reference: Process | None = None  # that knows the right answers, if the origin does not

    def run(self, entrants: Sequence[Entrant]) -> Table:
        turns: dict[Entrant, list[Figures]] = {entrant: [] for entrant in entrants}
        steady = int(self.rate * self.effort.seconds / 2)
        with ExitStack() as stack:
            running: dict[Entrant, Process] = {}
            for round in range(self.effort.rounds):
                start = round * (self.count + steady) if self.warm else 0
                full, paced = self.draw(self.count, start), self.draw(steady, start + self.count)
                files = [self.bed.file(queries.stream(each)) for each in (full, paced)]
                first = round * len(entrants) // self.effort.rounds
                for entrant in [*entrants[first:], *entrants[:first]]:
                    if entrant not in running:
                        running[entrant] = self._start(entrant)
                        stack.callback(running[entrant].stop)
                    turns[entrant].append(self._turn(running[entrant], files, paced))
                    if not self.warm:
                        running.pop(entrant).stop()
        return {entrant.title: _summary(figures) for entrant, figures in turns.items()}

    def _start(self, entrant: Entrant) -> Process:
        server = entrant.server.start(self.bed, entrant.setup)
        if self.warm:
            Run(self.bed, server, self.bed.file(queries.stream(self.warm))).result()
        return server

    def _turn(self, server: Process, files: list[Path], asked: list[Question]) -> Figures:
        run = partial(Run, self.bed, server, seconds=self.effort.seconds, mode=self.mode)
        full = run(files[0], repeat=self.repeat).result()
        paced = run(files[1], rate=self.rate).result()
        sent, replies = full.sent + paced.sent, full.replies + paced.replies
        own_connections = 2 * CLIENTS * (self.mode != "udp")
        return {
            "efficiency": efficiency(full),
            "throughput": full.answers / full.seconds,
            "busy": full.cpu / full.seconds,
            "p50": paced.latency(0.5),
            "p99": paced.latency(0.99),
            "upstream": full.upstream_queries / max(full.answers, 1),
            "connections": full.connections + paced.connections - own_connections,
            "sent": sent,
            "lost": sent - replies,
            "wrong": replies - full.answers - paced.answers + self._mistakes(server, asked),
        }

    def _mistakes(self, server: Process, asked: list[Question]) -> int:
        reference = self.reference or self.bed.origin
        sample = Random(0).sample(asked, min(SAMPLE, len(asked)))
        return sum(_records(server, each) != _records(reference, each) for each in sample)


def efficiency(result: Result) -> float:
    """Answers per CPU-second. The kernel counts time in hundredths."""
    return result.answers / max(result.cpu, 0.01)


def _records(server: Process, question: Question) -> set[object] | None:
    try:
        return {(rrset.name, data) for rrset in server.ask(*question).answer for data in rrset}
    except (OSError, dns.exception.DNSException):
        return None


def _summary(turns: list[Figures]) -> Figures:
    """Counts are summed over the rounds. The rest are medians."""
    columns = {key: [turn[key] for turn in turns] for key in turns[0]}
    counts = {key: sum(columns[key]) for key in ("connections", "sent", "lost", "wrong")}
    summary = {key: median(values) for key, values in columns.items()} | counts
    return summary | {
        "least": min(columns["efficiency"]),
        "most": max(columns["efficiency"]),
        "loss": counts["lost"] / max(counts["sent"], 1),
    }
