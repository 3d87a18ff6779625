"""Saved results as Markdown and as a plot. Run on a results file, it writes them into the docs."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

from benchmarks.contest import Table
from benchmarks.servers import SERVERS
from benchmarks.workloads import WORKLOADS
from tests.support.lab import ROOT

PAGE = ROOT / "docs/benchmarks.md"
PLOT = PAGE.with_suffix(".svg")

COLUMNS = {
    "efficiency": ("Answers per CPU-second", "{efficiency:,.0f}"),
    "range": ("Range", "{least:,.0f} to {most:,.0f}"),
    "unbound": ("To Unbound", "{unbound:.2f}"),
    "best": ("To the best peer", "{best:.2f}"),
    "throughput": ("Answers a second", "{throughput:,.0f}"),
    "busy": ("Core busy", "{busy:.0%}"),
    "p50": ("p50 ms", "{p50:.2f}"),
    "p99": ("p99 ms", "{p99:.2f}"),
    "loss": ("Lost", "{loss:.2%}"),
    "wrong": ("Wrong", "{wrong:,}"),
    "upstream": ("Upstream queries per answer", "{upstream:.2f}"),
    "sent": ("Queries", "{sent:,}"),
    "connections": ("Connections", "{connections:,}"),
    "bytes": ("Bytes per entry", "{bytes:,.0f}"),
    "bytes_unbound": ("To Unbound", "{bytes_unbound:.2f}"),
    "base": ("Nearly empty, MB", "{base:,.0f}"),
    "entries": ("Entries", "{entries:,}"),
    "kept": ("Still cached", "{kept:.0%}"),
    "cost": ("CPU µs per hit", "{cost:.2f}"),
    "growth": ("To the first row", "{growth:.2f}"),
    "filling": ("Longest step filling, CPU ms", "{filling:.0f}"),
    "serving": ("Longest step serving, CPU ms", "{serving:.0f}"),
    "pause": ("Longest pause, ms", "{pause:.0f}"),
    "load": ("Seconds to load", "{load:.2f}"),
    "file": ("Bytes per entry in the file", "{file:,.0f}"),
    "resident": ("Resident, MB", "{resident:,.0f}"),
}

_PEERS = [server.title for server in SERVERS.values() if server.program]
_UNBOUND = SERVERS["unbound"].title


def with_ratios(table: Table) -> Table:
    peers = [table[title] for title in _PEERS if title in table]
    bases = {
        "unbound": ("efficiency", table.get(_UNBOUND, {})),
        "best": ("efficiency", max(peers, key=lambda row: row.get("efficiency", 0), default={})),
        "bytes_unbound": ("bytes", table.get(_UNBOUND, {})),
        "growth": ("cost", next(iter(table.values()))),
    }
    return {
        title: row
        | {ratio: row[key] / base[key] for ratio, (key, base) in bases.items() if base.get(key)}
        for title, row in table.items()
    }


def section(name: str, table: Table) -> str:
    workload, first = WORKLOADS[name], next(iter(table.values()))
    columns = [COLUMNS[key] for key in workload.columns.split() if key in first or key == "range"]
    rows = [["", *(heading for heading, _ in columns)], ["---", *["--:"] * len(columns)]]
    rows += [
        [title, *(cell.format_map(row) for _, cell in columns)] for title, row in table.items()
    ]
    return f"### {workload.title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def preamble(results: dict[str, Any]) -> str:
    versions = ", ".join(f"{title} {version}" for title, version in results["versions"].items())
    stolen = results.get("stolen", 0)
    noise = f"The hypervisor withheld {stolen:.0%} of the cores' time meanwhile.\n"
    where = f"Measured with `{results['command']}` on {results['machine']}: {versions}.\n"
    return where + noise * (stolen >= 0.01)


def plot(tables: dict[str, Table], path: Path) -> None:
    """A panel for each workload that has a peer in it."""
    from matplotlib import pyplot, rcParams, ticker

    rcParams.update({"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "txdnscache"})
    shown = {name: table for name, table in tables.items() if set(table) & set(_PEERS)}
    lines = max((len(shown) + 1) // 2, 1)
    figure, grid = pyplot.subplots(lines, 2, figsize=(10, 2.1 * lines), layout="constrained")
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    for axes, (name, table) in zip(grid.flat, shown.items(), strict=False):
        key = WORKLOADS[name].columns.split()[0]
        colours = ["#a6adb5" if title in _PEERS else "#1f6fb2" for title in table]
        bars = axes.barh(list(table), [row[key] for row in table.values()], color=colours)
        axes.bar_label(bars, fmt="{:,.0f}", padding=3)
        better = "less" if key == "bytes" else "more"
        axes.set_title(WORKLOADS[name].title, loc="left", fontweight="bold")
        axes.set_xlabel(f"{COLUMNS[key][0]} ({better} is better)")
        axes.xaxis.set_major_locator(ticker.NullLocator())
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.margins(x=0.16)
        axes.invert_yaxis()
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.report", description=__doc__)
    parser.add_argument("results", type=argparse.FileType())
    publish(json.load(parser.parse_args().results))


def publish(results: dict[str, Any]) -> None:
    plot(results["tables"], PLOT)
    parts = [preamble(results), f"![The tables below, as bars]({PLOT.name})\n"]
    parts += [section(name, table) for name, table in results["tables"].items()]
    between = re.compile(r"(?<=<!-- results -->\n).*(?=<!-- end of results -->)", re.DOTALL)
    PAGE.write_text(between.sub(lambda _: "\n".join([*parts, ""]), PAGE.read_text()))


if __name__ == "__main__":
    main()
