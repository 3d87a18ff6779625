"""The ways in which a validation can end badly."""

from txdnscache.errors import Error
from txdnscache.wire import ede, names, text


class Unproven(Error):
    """The data can be shown neither to be secure nor to be insecure."""

    def __init__(self, code: int, reason: str, settled: bool = False) -> None:
        super().__init__(reason)
        self.error = ede.ExtendedError(code, reason)
        self.settled = settled  # whether another server's copy of the data would change nothing


class Bogus(Unproven):
    """What arrived is wrong."""


class Unavailable(Unproven):
    """Something in the chain of trust could not be fetched."""


class TooCostly(Unproven):
    """The query's budget ran out, which says nothing about the zone that was being checked."""

    def __init__(self, what: str) -> None:
        super().__init__(ede.DNSSEC_BOGUS, f"validation needs too many {what}", True)


def describe(name: bytes, type: int) -> str:
    return f"{names.to_text(name)} {text.type_text(type)}"
