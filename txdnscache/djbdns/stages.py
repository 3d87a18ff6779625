"""dnscache's rules about answers, as one stage before the pipeline and one behind the cache."""

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass

from zope.interface import implementer

from txdnscache.errors import WireError
from txdnscache.interfaces import IStage, Result, then
from txdnscache.local.special import special_answer
from txdnscache.wire import ede, names, rcode, rrtype
from txdnscache.wire.answer import Answer, Sections, Security
from txdnscache.wire.query import Query
from txdnscache.wire.records import Record
from txdnscache.wire.scrub import MAX_ALIASES

MAX_CACHED_SET = 8192  # bytes of data

_ALIASES = (rrtype.CNAME.to_bytes(2), rrtype.DNAME.to_bytes(2))


@dataclass
class Rules:
    zones: Container[bytes] = ()  # the names in `servers/`
    built_in: bool = True
    dnssec: bool = False


@implementer(IStage)
class Front:
    """Puts built-in names first, keeps each zone to its own servers, and trims the answer."""

    def __init__(self, rules: Rules, next: IStage) -> None:
        self._rules = rules
        self._next = next

    def resolve(self, query: Query) -> Result:
        if (query.dnssec_ok or query.checking_disabled) and not self._rules.dnssec:
            query = query._replace(dnssec_ok=False, checking_disabled=False)
        return then(self._find(query, 0), self._trim, query)

    def _find(self, query: Query, depth: int) -> Result:
        return self._built_in(query) or then(self._next.resolve(query), self._check, query, depth)

    def _built_in(self, query: Query) -> Answer | None:
        return special_answer(query) if self._rules.built_in else None

    def _check(self, answer: Answer, query: Query, depth: int) -> Result:
        """Where an alias leads beyond what its source may say or did say, ask anew."""
        at = answer.ttl_offsets[0] - 4 if answer.counts[0] else None
        if at is None or not answer.body.startswith(_ALIASES, at) or query.type == rrtype.CNAME:
            return answer
        found, authority, _ = answer.sections()
        zones = self._rules.zones
        home = names.closest(query.name, zones)
        aliases = [record for record in found if record.type == rrtype.CNAME]
        unfinished = answer.negative and answer.rcode == rcode.NOERROR and not authority
        for alias in aliases:
            onward = query._replace(name=alias.data.lower())
            foreign = names.closest(onward.name, zones) != home or self._built_in(onward)
            if foreign or (unfinished and alias is aliases[-1]):
                if depth >= MAX_ALIASES:
                    return Answer.failure(query, ede.OTHER, "too many aliases", answer.source)
                end = found.index(alias) + 1
                while end < len(found) and found[end].type == rrtype.RRSIG:
                    end += 1
                return then(self._find(onward, depth + 1), _join, query, answer, found[:end])
        return answer

    def _trim(self, answer: Answer, query: Query) -> Answer:
        _, authorities, additionals = answer.counts
        if (additionals or authorities > answer.negative) and not query.dnssec_ok:
            found, authority, _ = answer.sections()
            soa = [record for record in authority if record.type == rrtype.SOA]
            answer = answer.with_sections(query, Sections(found, soa))
        authoritative = answer.rcode == rcode.NXDOMAIN
        if answer.authoritative != authoritative:
            answer = answer._replace(authoritative=authoritative)
        if answer.security is Security.SECURE and not self._rules.dnssec:
            answer = answer._replace(security=Security.UNCHECKED)
        return answer


def _join(rest: Answer, query: Query, start: Answer, aliases: list[Record]) -> Answer:
    if rest.failed:
        return rest._replace(name=query.name, body=b"", counts=(0, 0, 0), ttl_offsets=())
    found, authority, _ = rest.sections()
    try:
        whole = Answer.build(query, Sections([*aliases, *found], authority), rest.rcode)
    except WireError as error:
        return Answer.failure(query, ede.OTHER, str(error), rest.source)
    return whole._replace(
        source=rest.source,
        security=min(start.security, rest.security),
        error=start.error or rest.error,
        scope=start.scope,
    )


@implementer(IStage)
class SizeLimit:
    """Keeps answers with a very large set out of the cache."""

    def __init__(self, next: IStage) -> None:
        self._next = next

    def resolve(self, query: Query) -> Result:
        return then(self._next.resolve(query), _limit)


def _limit(answer: Answer) -> Answer:
    if len(answer.body) <= MAX_CACHED_SET:
        return answer
    sizes: Counter[tuple[bytes, int]] = Counter()
    for record in answer.sections().answer:
        sizes[record.name, record.type] += len(record.data)
    if max(sizes.values(), default=0) <= MAX_CACHED_SET:
        return answer
    return answer._replace(lifetime=0, ceiling=0)
