"""What a run is given, and what it gives back."""

import time
from collections.abc import Callable
from typing import NamedTuple

import dns.exception

MB = 2**20
NO_REPLY = OSError, EOFError, dns.exception.DNSException


class Plan(NamedTuple):
    quick: bool
    soak: float  # seconds


class Finding(NamedTuple):
    what: str
    value: float
    unit: str = ""
    most: float | None = None
    least: float | None = None

    @property
    def sound(self) -> bool:
        too_high = self.most is not None and self.value > self.most
        return not too_high and (self.least is None or self.value >= self.least)

    def __str__(self) -> str:
        limits = {"at least": self.least, "at most": self.most}
        bounds = [f"{word} {_number(limit)}" for word, limit in limits.items() if limit is not None]
        verdict = f"{'ok' if self.sound else 'FAILED':<7}{', '.join(bounds)}" if bounds else ""
        return f"  {self.what:<52}{_number(self.value):>10} {self.unit:<3} {verdict}".rstrip()


def _number(value: float) -> str:
    return f"{value:,.1f}".removesuffix(".0")


def seconds_until(condition: Callable[[], object], patience: float) -> float:
    """How long it takes for a condition to hold; infinite if it does not in time."""
    began = time.monotonic()
    while time.monotonic() < began + patience:
        try:
            if condition():
                return time.monotonic() - began
        except NO_REPLY:
            pass
        time.sleep(0.1)
    return float("inf")
