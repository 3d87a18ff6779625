"""What a service manager gives and expects: sockets, word of readiness, and a plain log."""

import os
import socket
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from twisted.application.service import Service
from twisted.logger import FileLogObserver, ILogObserver, LogEvent, Logger, LogLevel, eventAsText

from txdnscache.errors import ConfigError

FIRST_DESCRIPTOR = 3  # sd_listen_fds(3)
MAX_INHERITED = 128

_PRIORITIES = {LogLevel.critical: 2, LogLevel.error: 3, LogLevel.warn: 4, LogLevel.debug: 7}
_INFO = 6

_log = Logger(namespace="txdnscache")


class Inherited(NamedTuple):
    socket: socket.socket  # UDP, or TCP and listening
    name: str = ""  # from FileDescriptorName=


def first_environment() -> dict[str, str]:
    """The variables as the process got them. Importing Twisted's endpoints deletes LISTEN_FDS."""
    try:
        entries = os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0")
    except OSError:
        entries = []
    return dict(entry.partition("=")[::2] for entry in entries) | os.environ


def inherited_sockets(environ: Mapping[str, str]) -> list[Inherited]:
    """Take the sockets that were passed to this process, once. Raises ConfigError."""
    if environ.get("LISTEN_PID") != str(os.getpid()):
        return []
    count, names = environ.get("LISTEN_FDS", "0"), environ.get("LISTEN_FDNAMES", "").split(":")
    if count not in map(str, range(MAX_INHERITED + 1)):
        raise ConfigError(f"$LISTEN_FDS: {count!r} is not a number from 0 to {MAX_INHERITED}")
    taken = []
    for fd, name in enumerate((names + [""] * MAX_INHERITED)[: int(count)], FIRST_DESCRIPTOR):
        if sock := _adopt(fd):
            taken.append(Inherited(sock, name))
        else:
            _log.warn("Inherited descriptor {fd} is no free UDP or listening TCP socket", fd=fd)
    return taken


def _adopt(fd: int) -> socket.socket | None:
    try:
        if not os.get_inheritable(fd):  # it has been taken, or was opened by this process
            return None
        sock = socket.socket(fileno=fd)
    except OSError:
        return None
    if sock.family in (socket.AF_INET, socket.AF_INET6) and (
        sock.type == socket.SOCK_DGRAM or sock.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
    ):
        sock.set_inheritable(False)
        return sock
    sock.detach()
    return None


class Notifier(Service):
    """Says when the server is ready and when it stops (sd_notify(3)). Raises ConfigError.

    It connects at once, since the address is out of reach after a change of root.
    """

    def __init__(self, reactor: Any, address: str) -> None:
        self._reactor = reactor
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._socket.connect("\0" + address[1:] if address.startswith("@") else address)
        except OSError as error:
            self._socket.close()
            raise ConfigError(f"$NOTIFY_SOCKET: {address}: {error.strerror or error}") from None

    def startService(self) -> None:
        super().startService()
        self._reactor.callWhenRunning(self._send, f"READY=1\nMAINPID={os.getpid()}")

    def stopService(self) -> None:
        super().stopService()
        self._send("STOPPING=1")
        self._socket.close()

    def _send(self, state: str) -> None:
        with suppress(OSError):  # the manager has gone, which is no reason to stop serving
            self._socket.send(state.encode())


def journal() -> ILogObserver:
    """For `twistd --logger`: each line has a priority and no time, as the journal likes it."""

    def lines(event: LogEvent) -> str:
        priority = _PRIORITIES.get(event.get("log_level"), _INFO)
        text = eventAsText(event, includeTimestamp=False, includeSystem=False)
        return "".join(f"<{priority}>{line}\n" for line in text.splitlines())

    return FileLogObserver(sys.stderr, lines)
