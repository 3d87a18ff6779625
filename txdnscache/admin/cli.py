"""The `txdnscache` command."""

import argparse
import json
import os
import signal
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NoReturn

from txdnscache import __version__
from txdnscache.admin import display, remote
from txdnscache.admin.remote import CommandError, Data, UsageError
from txdnscache.errors import Error

_COMMANDS: dict[str, tuple[Callable[[Data], Iterable[str]], str]] = {
    "check": (display.check, "check a configuration and the files that it names"),
    "stats": (display.stats, "show the counters, and how the upstreams are doing"),
    "explain": (display.explain, "resolve a name, and show each step"),
    "dump": (display.dump, "list the cache's entries"),
    "flush": (display.flush, "forget a name, a subtree or everything"),
    "reload": (display.reload, "read the configuration and its files again"),
    "reset": (display.reset, "after a change of network: flush, and connect afresh"),
}
_STATUSES = "exit status: 0 done, 1 failed, 2 bad usage, 3 no server could be reached"


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    request = vars(_parser().parse_args(arguments))
    config, socket, as_json = (request.pop(key, None) for key in ("config", "socket", "json"))
    try:
        _run(request, config, socket, bool(as_json))
        sys.stdout.flush()
    except Error as error:
        for line in f"txdnscache: {error}".split("\n"):
            print(display.printable(line), file=sys.stderr)
        if as_json:
            print(json.dumps({"error": str(error)}))
        sys.exit(error.status if isinstance(error, CommandError) else 1)
    except BrokenPipeError:  # as with `| head`. Python would flush once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    sys.exit(0)


def _run(request: Data, config: str | None, socket: str | None, as_json: bool) -> None:
    command = request["command"]
    if command == "check":
        result = _check(config, socket)
    elif command == "dump":
        result = _dump(_socket(config, socket), request, as_json)
    else:
        result = remote.ask(_socket(config, socket), request)
    if not as_json:
        _show(_COMMANDS[command][0](result))
    elif command != "dump":
        print(json.dumps(result))


def _socket(config: str | None, socket: str | None) -> Path:
    if socket is not None:
        return Path(socket)
    path, others = remote.find(config)
    if others:
        note = f"txdnscache: using {path}; also running: {'; '.join(map(str, others))}"
        print(display.printable(note), file=sys.stderr)
    return path


def _check(config: str | None, socket: str | None) -> Data:
    """Without a file: the one that the server would read on a reload."""
    from txdnscache.admin.check import check  # the whole server, which is slow to import

    if config is None:
        config = remote.ask(_socket(None, socket), {"command": "identify"})["config"]
    if config is None:
        raise UsageError("the server has no configuration file; name one with --config")
    return {"config": config, "warnings": check(config)}


def _dump(path: Path, request: Data, as_json: bool) -> Data:
    """Print each entry as it comes, since there may be millions."""
    opening = '{"entries": ['
    lead = opening
    for message in remote.converse(path, request):
        if "row" not in message:
            result: Data = message["result"]
        elif as_json:
            print(lead, json.dumps(message["row"]), sep="\n", end="")
            lead = ","
        else:
            _show(display.entry(message["row"]))
    if as_json:
        print(f'{opening * (lead is opening)}\n], "count": {result["count"]}}}')
    return result


def _show(lines: Iterable[str]) -> None:
    for line in lines:
        print(display.printable(line))


def _parser() -> argparse.ArgumentParser:
    # Suppressed defaults let these flags stand before the command as well as after it.
    common = argparse.ArgumentParser(add_help=False, argument_default=argparse.SUPPRESS)
    common.add_argument("-c", "--config", metavar="FILE", help="the server's configuration file")
    common.add_argument("-s", "--socket", metavar="PATH", help="the server's control socket")
    common.add_argument("--json", action="store_true", help="print one JSON object")
    parser = argparse.ArgumentParser(
        "txdnscache",
        description="Operate a server that `twistd dnscache` runs.",
        epilog=_STATUSES,
        parents=[common],
    )
    parser.add_argument("--version", action="version", version=f"txdnscache {__version__}")
    choice = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands = {
        name: choice.add_parser(
            name, help=what, description=what, epilog=_STATUSES, parents=[common]
        )
        for name, (_, what) in _COMMANDS.items()
    }
    add = commands["explain"].add_argument
    add("name", metavar="NAME")
    add("type", metavar="TYPE", nargs="?", default="A", help="default: A")
    add("--client", metavar="ADDRESS", help="pose as this client; default: 127.0.0.1")
    add("--no-cache", action="store_true", help="pass over what is cached, and look it up again")
    add("--do", action="store_true", help="ask for DNSSEC records")
    add("--cd", action="store_true", help="ask not to validate")
    for name in ("dump", "flush"):
        add = commands[name].add_argument
        add("name", metavar="NAME", nargs="?", help="default: everything")
        add("--subtree", action="store_true", help="also the names below it")
    return parser
