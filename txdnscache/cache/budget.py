"""How much memory the cache takes when its size is "auto"."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

SHARE = 16  # one part in so many
LEAST, MOST = 4 * 2**20, 2**30


def automatic_size(root: Path = Path("/")) -> int:
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(max(min([machine, *_cgroup_limits(root)]) // SHARE, LEAST), MOST)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limit of this process's group and of each above it, in either version of cgroups."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        group, name = Path(path.lstrip("/")), "limit_in_bytes" if controllers else "max"
        for each in (group, *group.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int(
                    (root / "sys/fs/cgroup" / controllers / each / f"memory.{name}").read_text()
                )
