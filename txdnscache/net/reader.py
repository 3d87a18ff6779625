"""The least that the reactor needs to watch a descriptor."""

from collections.abc import Callable

from twisted.internet.interfaces import IReactorFDSet, IReadDescriptor
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import implementer

_log = Logger()


@implementer(IReadDescriptor)
class Reader:
    """Calls `readable` while a descriptor has input. The descriptor stays the caller's."""

    def __init__(self, reactor: IReactorFDSet, fd: int, readable: Callable[[], object]) -> None:
        self._reactor = reactor
        self._fd = fd
        self._readable = readable

    def start(self) -> None:
        self._reactor.addReader(self)

    def stop(self) -> None:
        self._reactor.removeReader(self)

    def fileno(self) -> int:
        return self._fd

    def doRead(self) -> None:
        try:
            self._readable()
        except Exception:  # the reactor would stop watching for good
            _log.failure("Reading from a socket failed")

    def logPrefix(self) -> str:
        return "txdnscache"

    def connectionLost(self, reason: Failure) -> None:
        """The reactor is stopping; the owner closes the descriptor."""
