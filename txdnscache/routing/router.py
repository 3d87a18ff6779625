"""Choosing a query's route: rules, stubs, built-in names and the default."""

from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from zope.interface import implementer

from txdnscache.config.schema import RuleConfig
from txdnscache.counters import Counters
from txdnscache.interfaces import IStage, Result, then
from txdnscache.local.special import private_answer, special_answer
from txdnscache.wire import ede, names, rcode, synthetic
from txdnscache.wire.addresses import IPAddress, address_of
from txdnscache.wire.answer import REJECTED, Answer
from txdnscache.wire.query import Query

MAX_VIEWS = 32  # kinds of client that the hit path tells apart; others go through the pipeline
SYNTHETIC_TTL = 60  # of blocked and filtered answers, unless the rule has a `ttl`


class Route(NamedTuple):
    stage: IStage
    upstream: str
    from_roots: bool = False  # whether it would take private names to the root servers


class Rule(NamedTuple):
    """A rule, ready for use. The default upstream is a last rule, without conditions."""

    label: str
    config: RuleConfig
    domains: Container[bytes] | None
    route: Route | None  # None: blocked
    stub_route: Route | None  # for names under a stub

    def covers(self, client: IPAddress | None) -> bool:
        networks = self.config.clients
        return networks is None or (client is not None and any(client in n for n in networks))


class _Choice(NamedTuple):
    rule: Rule
    route: Route | None
    domain: bytes | None  # by which the rule, or else a stub, matched


@implementer(IStage)
class Router:
    def __init__(
        self,
        rules: Sequence[Rule],
        stubs: Container[bytes],
        special_names: bool,
        counters: Counters,
    ) -> None:
        self._rules = rules
        self._stubs = stubs
        self._special_names = special_names
        self._counters = counters
        self._by_client = [rule for rule in rules if rule.config.clients is not None]
        self._views: dict[tuple[bool, ...], int] = {}

    def view(self, client: IPAddress) -> int:
        """The bit shared by all clients that every rule treats alike; see `Query.view`."""
        kind = tuple(rule.covers(client) for rule in self._by_client)
        if len(self._views) < MAX_VIEWS:
            self._views.setdefault(kind, 1 << len(self._views))
        return self._views.get(kind, 0)

    def strategy(self, query: Query) -> str | None:
        """The `ip_strategy` of the rule that applies."""
        return next(self._choices(query, False)).rule.config.ip_strategy

    def resolve(self, query: Query) -> Result:
        if not query.recursion_desired:
            why = "recursion was not asked for"
            return Answer.failure(query, ede.NOT_AUTHORITATIVE, why, code=rcode.REFUSED)
        special = special_answer(query) if self._special_names else None
        choices = self._choices(query, special is not None)
        choice = next(choices)
        if special and not choice.domain:
            return special
        return self._follow(query, choice, choices, ())

    def _choices(self, query: Query, special: bool) -> Iterator[_Choice]:
        """The rules that match, in order, and last the default.

        A stub or a built-in name gives way only to rules that name its domain.
        """
        stub = names.closest(query.name, self._stubs) if self._stubs else None
        named = stub if stub != names.ROOT else None
        least = len(named) if named else len(names.ROOT) + 1 if special else 0
        client = address_of(query.client) if self._by_client and query.client else None
        for rule in self._rules[:-1]:
            domain = None
            if rule.domains is not None and not (domain := names.closest(query.name, rule.domains)):
                continue
            types = rule.config.types
            if (
                len(domain or b"") >= least
                and (types is None or query.type in types)
                and rule.covers(client)
            ):
                yield _Choice(rule, rule.stub_route if stub else rule.route, domain)
        default = self._rules[-1]
        yield _Choice(default, default.stub_route if stub else default.route, named)

    def _follow(
        self, query: Query, choice: _Choice, rest: Iterator[_Choice], rejected: tuple[str, ...]
    ) -> Result:
        rule, route, domain = choice
        if query.trace:
            query.trace(
                "rule",
                "{rule}{domain}: {action}",
                rule=rule.label,
                domain=f" (for {names.to_text(domain)})" if domain else "",
                action=f"goes to {route.upstream}" if route else "blocked",
            )
        if route is None:
            return self._block(query, rule, domain)
        sent_there = domain and rule.config.upstream
        if (
            route.from_roots
            and self._special_names
            and not sent_there
            and (private := private_answer(query))
        ):
            return private
        result = route.stage.resolve(query)
        if not (rule.config.accept_addresses or rule.config.reject_addresses):
            return result

        def go_on(answer: Answer) -> Result:
            if answer.source == REJECTED:
                spent = (*rejected, route.upstream)
                for other in rest:
                    if other.route is None or other.route.upstream not in spent:
                        return self._follow(query, other, rest, spent)
            return answer

        return then(result, go_on)

    def _block(self, query: Query, rule: Rule, domain: bytes | None) -> Answer:
        self._counters.blocked += 1
        answer = synthetic.denial(
            query, domain or query.name, synthetic_ttl(rule.config), "blocked", False
        )
        return answer._replace(error=ede.ExtendedError(ede.BLOCKED, f"blocked by {rule.label}"))


def synthetic_ttl(rule: RuleConfig) -> int:
    return SYNTHETIC_TTL if rule.ttl is None else int(rule.ttl)
