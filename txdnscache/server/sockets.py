"""Getting the sockets to listen on."""

import errno
import socket
from collections.abc import Iterable
from contextlib import ExitStack
from typing import NamedTuple

from txdnscache.config.schema import DEFAULT_LISTEN, ServerConfig
from txdnscache.config.values import Listen
from txdnscache.errors import ConfigError

BACKLOG = 1024
RECEIVE_BUFFER = 2**20  # rides out a pause of the reactor; the system may grant less

_DATAGRAM_SCHEMES = ("udp", "quic")
_NO_IPV6 = (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL, errno.EPROTONOSUPPORT)


class Bound(NamedTuple):
    socket: socket.socket
    listen: Listen  # with a scheme, and the port that it really has


def open_sockets(config: ServerConfig) -> list[Bound]:
    """Bind all that is configured, or nothing. Raises ConfigError."""
    opened = []
    with ExitStack() as undo:
        for listen in _with_schemes(DEFAULT_LISTEN if config.listen is None else config.listen):
            try:
                sock = undo.enter_context(bind(listen, config.reuse_port))
            except OSError as error:
                if config.listen is None and ":" in listen.host and error.errno in _NO_IPV6:
                    continue
                raise ConfigError(f"cannot listen on {listen}: {error.strerror}") from None
            opened.append(Bound(sock, describe(sock, listen.scheme, listen.path)))
        undo.pop_all()
    return opened


def bind(listen: Listen, reuse_port: bool = False) -> socket.socket:
    """A non-blocking socket: UDP or TCP, as the scheme needs. Raises OSError."""
    kind = socket.SOCK_DGRAM if listen.scheme in _DATAGRAM_SCHEMES else socket.SOCK_STREAM
    flags = socket.AI_NUMERICHOST | socket.AI_PASSIVE
    family, _, _, _, address = socket.getaddrinfo(listen.host, listen.port, 0, kind, 0, flags)[0]
    with ExitStack() as undo:
        sock = undo.enter_context(socket.socket(family, kind))
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if reuse_port:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        else:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        sock.bind(address)
        if kind == socket.SOCK_STREAM:
            sock.listen(BACKLOG)
        sock.setblocking(False)
        undo.pop_all()
    return sock


def describe(sock: socket.socket, scheme: str, path: str = "") -> Listen:
    host, port = sock.getsockname()[:2]
    return _listen(scheme, host, port, path)


def _listen(scheme: str, host: str, port: int, path: str = "") -> Listen:
    return Listen(f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}{path}")


def _with_schemes(wanted: Iterable[Listen]) -> list[Listen]:
    """Each address once, and a bare one as both UDP and TCP."""
    spelled = [
        _listen(scheme, listen.host, listen.port, listen.path)
        for listen in wanted
        for scheme in ([listen.scheme] if listen.scheme else ["udp", "tcp"])
    ]
    return list(dict.fromkeys(spelled))
