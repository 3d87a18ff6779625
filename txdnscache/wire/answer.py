"""What a stage found out."""

import enum
from collections.abc import Sequence
from struct import Struct
from typing import NamedTuple

from txdnscache.wire import header, records, rrtype
from txdnscache.wire.ede import ExtendedError
from txdnscache.wire.query import Query
from txdnscache.wire.rcode import NOERROR, NXDOMAIN, SERVFAIL, YXDOMAIN
from txdnscache.wire.records import MAX_TTL, Record
from txdnscache.wire.value import Value

TTL = Struct("!I")
REJECTED = "rejected"  # the source of an answer that failed a rule's address check


class Security(enum.IntEnum):
    """The DNSSEC verdict (RFC 4035 4.3)."""

    UNCHECKED = 0
    INSECURE = 1
    SECURE = 2
    BOGUS = 3


class Sections(NamedTuple):
    answer: Sequence[Record] = ()
    authority: Sequence[Record] = ()
    additional: Sequence[Record] = ()


class Answer(Value, frozen=True):
    """An rcode and records, rendered once so that each reply only has to copy them."""

    name: bytes  # of the question, which `body` points into
    rcode: int
    body: bytes = b""  # the records, as they follow the question in a message
    counts: tuple[int, int, int] = (0, 0, 0)
    ttl_offsets: tuple[int, ...] = ()
    lifetime: int = 0  # how long it may be cached
    source: str = ""  # "cache", "stale", "local", an upstream's name...
    negative: bool = False  # NXDOMAIN or NODATA
    security: Security = Security.UNCHECKED
    ceiling: int = MAX_TTL  # no setting may keep it longer; when its first signature expires
    error: ExtendedError | None = None
    scope: int | None = None  # the client subnet's scope, on routes that send one
    authoritative: bool = False
    age: int = 0  # how long its TTLs have been counting down in our caches
    servers: tuple[str, ...] = ()  # who gave the records, for `Query.avoid`; only set with DO

    @classmethod
    def build(
        cls, query: Query, sections: Sections, code: int = NOERROR, source: str = ""
    ) -> "Answer":
        """An answer with these records. Raises WireError if no message could hold them."""
        found, authority, additional = sections
        negative = code == NXDOMAIN or not (
            found and (query.type == rrtype.ANY or any(r.type == query.type for r in found))
        )
        ceiling = MAX_TTL
        if negative:  # RFC 2308 5
            minima = [int.from_bytes(r.data[-4:]) for r in authority if r.type == rrtype.SOA]
            if minima:
                limit = minima[0] if minima[0] <= MAX_TTL else 0
                authority = [Record(n, t, min(ttl, limit), d) for n, t, ttl, d in authority]
            else:
                ceiling = 0
        every = [*found, *authority, *additional]
        body, offsets = records.write(query.name, every)
        counts = (len(found), len(authority), len(additional))
        lifetime = min([ceiling, *[record.ttl for record in every]])
        return cls(
            query.name, code, body, counts, offsets, lifetime, source, negative, ceiling=ceiling
        )

    @classmethod
    def note(cls, name: bytes, lifetime: int, *sections: Sequence[Record]) -> "Answer":
        """Records that answer no question, for a stage's shelf. Raises WireError like `build`."""
        found, authority, additional = Sections(*sections)
        body, offsets = records.write(name, [*found, *authority, *additional])
        counts = (len(found), len(authority), len(additional))
        return cls(name, NOERROR, body, counts, offsets, lifetime)

    @classmethod
    def failure(
        cls, query: Query, error: int, text: str, source: str = "", code: int = SERVFAIL
    ) -> "Answer":
        """An answer that says only why there is none."""
        return cls(query.name, code, source=source, ceiling=0, error=ExtendedError(error, text))

    @property
    def failed(self) -> bool:
        return self.rcode not in (NOERROR, NXDOMAIN, YXDOMAIN)

    @property
    def condemned(self) -> bool:
        """Whether this failure is a verdict on data that did arrive: bogus, or rejected."""
        return self.security is Security.BOGUS or self.source == REJECTED

    def sections(self) -> Sections:
        """The records, parsed again."""
        message = bytes(header.SIZE) + self.name + bytes(4) + self.body
        offset = len(message) - len(self.body)
        parsed: list[list[Record]] = [[], [], []]
        for section, count in zip(parsed, self.counts, strict=True):
            for _ in range(count):
                record, _, offset = records.read(message, offset)
                section.append(record)
        return Sections(*parsed)

    def with_sections(self, query: Query, sections: Sections) -> "Answer":
        """This answer with other records, and the lifetime that follows from them."""
        new = self.build(query, sections, self.rcode)
        ceiling = min(self.ceiling, new.ceiling)
        return self._replace(
            name=new.name,
            body=new.body,
            counts=new.counts,
            ttl_offsets=new.ttl_offsets,
            lifetime=min(new.lifetime, ceiling),
            negative=new.negative,
            ceiling=ceiling,
        )

    def clamped(self, low: int, high: int) -> "Answer":
        """This answer with every TTL from `low` to `high`; `high` wins."""
        body = self.body
        for offset in self.ttl_offsets:
            ttl = TTL.unpack_from(body, offset)[0]
            if not low <= ttl <= high:
                body = body[:offset] + TTL.pack(min(max(ttl, low), high)) + body[offset + 4 :]
        if body is self.body:
            return self
        return self._replace(body=body, lifetime=min(max(self.lifetime, low), high, self.ceiling))

    def aged(self, seconds: int, source: str) -> "Answer":
        """This answer as a cache gives it so much later."""
        body = bytearray(self.body)
        for offset in self.ttl_offsets:
            TTL.pack_into(body, offset, max(0, TTL.unpack_from(body, offset)[0] - seconds))
        return self._replace(
            body=bytes(body),
            lifetime=max(0, self.lifetime - seconds),
            ceiling=MAX_TTL if self.ceiling == MAX_TTL else max(0, self.ceiling - seconds),
            age=self.age + seconds,
            source=source,
        )
