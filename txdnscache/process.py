"""The process's own resources: descriptors, the garbage collector, the interpreter lock."""

import gc
import resource
import sys
from contextlib import suppress
from typing import NamedTuple

from txdnscache.config.schema import ServerConfig

WANTED_DESCRIPTORS = 65536
RESERVED_DESCRIPTORS = 192  # for listeners, upstream connections, speed checks and files
MAX_SOCKETS = 16384  # for queries upstream; well within the range of ephemeral ports


class Descriptors(NamedTuple):
    connections: int  # from clients
    sockets: int  # for queries upstream


def share_descriptors(config: ServerConfig) -> Descriptors:
    """Divide the descriptor limit, so that neither clients nor upstreams can starve the other."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit == resource.RLIM_INFINITY:
        limit = sys.maxsize
    spare = max(limit - RESERVED_DESCRIPTORS, limit // 2)
    connections = min(config.max_connections, spare // 2)
    return Descriptors(connections, min(spare - connections, MAX_SOCKETS))


def raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = WANTED_DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, WANTED_DESCRIPTORS)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def shorten_pauses() -> None:
    """Keep the reactor responsive, once start-up is done."""
    gc.collect()
    gc.freeze()  # no collection need look at modules and configuration again
    # After each system call the reactor waits this long for a busy thread to give way.
    sys.setswitchinterval(0.0001)
