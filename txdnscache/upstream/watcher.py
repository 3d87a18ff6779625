"""Watching many short-lived sockets.

Telling the reactor about a socket and taking it back costs more than the query that it carries.
Where there is epoll, the reactor watches one descriptor that stands for them all.
"""

import select
from collections.abc import Callable
from functools import partial
from typing import Any

from txdnscache.net.reader import Reader

BATCH = 256  # sockets served in one turn of the reactor

Readable = Callable[[list[int]], None]


class EpollWatcher:
    """Calls `readable` with the sockets that have input, and rarely with one that has none."""

    def __init__(self, reactor: Any, readable: Readable) -> None:
        self._epoll = select.epoll()
        self._readable = readable
        self._reader = Reader(reactor, self._epoll.fileno(), self._poll)
        self._reader.start()

    def watch(self, fd: int) -> None:
        self._epoll.register(fd, select.EPOLLIN)

    def forget(self, fd: int) -> None:
        """The socket is about to be closed, which is all that epoll needs."""

    def close(self) -> None:
        self._reader.stop()
        self._epoll.close()

    def _poll(self) -> None:
        self._readable([fd for fd, _ in self._epoll.poll(0, BATCH)])


class ReactorWatcher:
    """The same, for systems without epoll."""

    def __init__(self, reactor: Any, readable: Readable) -> None:
        self._reactor = reactor
        self._readable = readable
        self._readers: dict[int, Reader] = {}

    def watch(self, fd: int) -> None:
        self._readers[fd] = Reader(self._reactor, fd, partial(self._readable, [fd]))
        self._readers[fd].start()

    def forget(self, fd: int) -> None:
        self._readers.pop(fd).stop()

    def close(self) -> None:
        for fd in list(self._readers):
            self.forget(fd)


Watcher = EpollWatcher | ReactorWatcher


def make_watcher(reactor: Any, readable: Readable) -> Watcher:
    return (EpollWatcher if hasattr(select, "epoll") else ReactorWatcher)(reactor, readable)
