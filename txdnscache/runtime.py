"""What the code needs from the world, passed in so that tests can replace it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random, SystemRandom
from typing import Any

from twisted.internet.interfaces import IReactorTime

from txdnscache.complaints import Complaints


@dataclass
class Runtime:
    reactor: Any  # provides many IReactor* interfaces, which no one type names
    clock: IReactorTime  # monotonic: for every lifetime and timer
    wall: Callable[[], float] = time.time  # for signatures and for what outlives the process
    random: Random = field(default_factory=SystemRandom)
    complaints: Complaints = field(init=False)

    def __post_init__(self) -> None:
        self.complaints = Complaints(self.clock)
