"""One run of dnsperf against one server, and what it cost that server."""

import re
from pathlib import Path
from typing import NamedTuple

from benchmarks.testbed import Testbed, cpu_seconds, network_count
from tests.support.lab import Process, program

CLIENTS = 4  # sockets or connections
OUTSTANDING = 100
TIMEOUT = 2  # after which a query counts as lost
LONGEST = 900  # for a run without a time limit of its own


class Result(NamedTuple):
    sent: int
    rcodes: dict[str, int]
    seconds: float
    latencies: list[float]  # sorted; only of a run at a fixed rate
    cpu: float
    # The kernel's counts mean what they say only if nothing else ran meanwhile.
    upstream_queries: float  # over UDP
    connections: int  # opened by anyone

    @property
    def replies(self) -> int:
        return sum(self.rcodes.values())

    @property
    def answers(self) -> int:
        return self.rcodes.get("NOERROR", 0)

    def latency(self, share: float) -> float:
        """The time in milliseconds within which this share of the replies came."""
        if not self.latencies:
            return TIMEOUT * 1000
        return self.latencies[int(share * (len(self.latencies) - 1))] * 1000


class Run:
    """Starts at once. Without `rate`, a query is sent whenever fewer than `outstanding` are out."""

    def __init__(
        self,
        bed: Testbed,
        server: Process,
        file: Path,
        *,
        seconds: float = LONGEST,
        repeat: bool = False,
        rate: int = 0,
        mode: str = "udp",
        outstanding: int = OUTSTANDING,
    ) -> None:
        command = [program("dnsperf"), "-s", server.host, "-p", server.port, "-m", mode]
        command += ["-B", "-d", file, "-l", seconds, "-t", TIMEOUT, "-c", CLIENTS]
        command += ["-q", outstanding, *([] if repeat else ["-n", 1])]
        command += ["-Q", rate, "-v"] if rate else []
        self._server, self._udp = server, mode == "udp"
        self._before = self._counts()
        self._process = bed.start(command)

    @property
    def running(self) -> bool:
        return self._process.popen.poll() is None

    def result(self) -> Result:
        """Wait for the end."""
        status = self._process.popen.wait(LONGEST + 60)
        cpu, datagrams, connections = (
            after - before for after, before in zip(self._counts(), self._before, strict=True)
        )
        output = self._process.output
        lines, _, summary = output.partition("\nStatistics:")
        fields = dict(re.findall(r"^  (\w.*?): +(.*)$", summary, re.MULTILINE))
        if status or "Run time (s)" not in fields:
            raise RuntimeError(f"dnsperf ended with {status}:\n{output[-2000:]}")
        sent = int(fields["Queries sent"])
        rcodes = {code: int(n) for code, n in re.findall(r"(\w+) (\d+)", fields["Response codes"])}
        latencies = re.findall(r"^> [A-Z]{2,} .*?(\d+\.\d+)$", lines, re.MULTILINE)
        datagrams -= (sent + sum(rcodes.values())) * self._udp
        seconds = float(fields["Run time (s)"])
        return Result(
            sent,
            rcodes,
            seconds,
            sorted(map(float, latencies)),
            cpu,
            max(datagrams, 0) / 2,
            int(connections),
        )

    def _counts(self) -> tuple[float, int, int]:
        datagrams = network_count("Udp", "OutDatagrams")
        return cpu_seconds(self._server), datagrams, network_count("Tcp", "ActiveOpens")
