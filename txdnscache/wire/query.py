"""What is asked, and by whom."""

from typing import Protocol

from txdnscache.wire.budget import Budget
from txdnscache.wire.subnet import Subnet
from txdnscache.wire.value import Value


class Trace(Protocol):
    """Hears what happens to one query, for `explain` and the dnscache log."""

    def __call__(self, event: str, template: str, /, **fields: object) -> None:
        """Note an event. `template.format(**fields)` says it in words.

        Names and types in `fields` are text. These events have fixed fields, for the dnscache log:

            ask      level name type zone servers    the servers that may be asked next
            lame     server zone referral
            nxdomain server ttl name
            nodata   server ttl type name
            cached   ttl type name                   answered from the cache

        The others are for people: local, rule, cache, reply, referral, drop, dnssec, filter.
        """


class Query(Value, frozen=True):
    """A question of class IN."""

    name: bytes  # see `wire.names`
    type: int
    dnssec_ok: bool = False
    checking_disabled: bool = False
    subnet: Subnet | None = None
    client: str | None = None  # an IP address; None if the program itself asks
    recursion_desired: bool = True
    # The bit for this client's kind, which lets the hit path repeat the cache's answer to that
    # kind of client. A stage before the cache sets it to 0 if it has to see every query.
    view: int = 0
    trace: Trace | None = None
    min_lifetime: int = 0  # cached data with fewer seconds left will not do
    avoid: frozenset[str] = frozenset()  # `Answer.servers` whose data was bogus: ask others first
    budget: Budget | None = None  # shared by everything that is asked on one client's behalf
    for_chain: bool = False  # the validator asks: a referral's DS will do; aliases are not chased
