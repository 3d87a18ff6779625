"""The cache as a whole: what all routes share, and its upkeep."""

from collections.abc import Iterable
from typing import Protocol

from twisted.application.service import Service
from twisted.internet.interfaces import IDelayedCall

from txdnscache.cache import entries
from txdnscache.cache.entries import Entry, Owner
from txdnscache.cache.flights import Failures, Flights
from txdnscache.cache.policy import Policy
from txdnscache.cache.prefetch import Prefetcher
from txdnscache.cache.store import Store
from txdnscache.counters import Counters
from txdnscache.runtime import Runtime
from txdnscache.wire import names

SWEEP_INTERVAL = 1.0
SWEEP_ROUND = 300  # sweeps that it takes to see every entry of a large cache
SWEEP_LEAST = 500  # keys in one sweep


class Tenant(Protocol):
    """A route's stage or a shelf: what puts entries into the cache, and looks after them."""

    owner: Owner
    policy: Policy
    epoch: int

    def refresh_time(self, entry: Entry, now: float) -> float | None:
        """When the entry should be fetched again without a client asking, if ever."""

    def refresh(self, key: bytes, entry: Entry) -> bool:
        """Start that lookup, and say whether it did start."""


class Cache(Service):
    def __init__(
        self, runtime: Runtime, store: Store, counters: Counters, max_pending: int
    ) -> None:
        self.runtime = runtime
        self.store = store
        self.counters = counters
        self.flights = Flights(max_pending)
        self.failures = Failures()
        self.epoch = 0  # counts configurations
        self.generation = 0  # counts flushes
        self._prefetcher = Prefetcher(runtime.clock, store, self._refresh)
        self._by_route: dict[int, Tenant] = {}
        self._by_namespace: dict[int, Tenant] = {}
        self._sweeper: IDelayedCall | None = None
        self._next_shard = 0

    def startService(self) -> None:
        super().startService()
        self._sweeper = self.runtime.clock.callLater(SWEEP_INTERVAL, self._sweep)

    def stopService(self) -> None:
        super().stopService()
        if self._sweeper:
            self._sweeper.cancel()
        self._sweeper = None
        self._prefetcher.stop()
        self.flights.abandon()

    def admit(self, tenants: Iterable[Tenant]) -> None:
        """Put a configuration in force. Entries in none of its namespaces will be swept away."""
        self.epoch += 1
        self._by_route = {tenant.owner.route: tenant for tenant in tenants}
        self._by_namespace = {tenant.owner.namespace: tenant for tenant in self._by_route.values()}
        for tenant in self._by_route.values():
            tenant.epoch = self.epoch

    def tenant(self, namespace: int, route: int) -> Tenant | None:
        """Who looks after the entries of this owner, if any can still be used."""
        return self._by_route.get(route) or self._by_namespace.get(namespace)

    def flush(self, name: bytes = names.ROOT, subtree: bool = True) -> int:
        """Forget a name or a subtree, and say how many entries that was.

        All failures are forgotten too, and no lookup that is under way will be stored.
        """
        self.generation += 1
        self.failures = Failures()
        return self.store.flush(name, subtree)

    def first_use(self, key: bytes) -> None:
        """Hear that one of a key's entries has had the first hit of its life."""
        if self.store.changed is not None:
            self.store.changed[key] = None
        self._plan_all(key)

    def resume(self, key: bytes) -> None:
        """Hear that a key was in use before a restart, so that it is prefetched as before."""
        for entry in entries.read(self.store.bucket(key) or bytearray()):
            entry.mark(entries.USED, True)
        self._plan_all(key)

    def _plan_all(self, key: bytes) -> None:
        if bucket := self.store.bucket(key):
            now = self.runtime.clock.seconds()
            for entry in entries.read(bucket):
                if tenant := self.tenant(entry.namespace, entry.route):
                    self._plan(key, entry, tenant, now)

    def _plan(self, key: bytes, entry: Entry, tenant: Tenant, now: float) -> None:
        if not entry.flags & entries.PLANNED and self.running:
            when = tenant.refresh_time(entry, now)
            if when is not None and self._prefetcher.schedule(key, when):
                entry.mark(entries.PLANNED, True)

    def _refresh(self, key: bytes) -> int:
        now, started = self.runtime.clock.seconds(), 0
        for entry in entries.read(self.store.bucket(key) or bytearray()):
            tenant = self.tenant(entry.namespace, entry.route)
            when = tenant.refresh_time(entry, now) if tenant else None
            if when is None or when <= now:
                entry.mark(entries.PLANNED, False)
                started += bool(tenant and when is not None and tenant.refresh(key, entry))
        self.counters.prefetches += started
        return started

    def _sweep(self) -> None:
        """Look over the next few shards: drop what is of no more use, and plan refreshes."""
        self._sweeper = self.runtime.clock.callLater(SWEEP_INTERVAL, self._sweep)
        store, now = self.store, self.runtime.clock.seconds()
        self.failures.expire(now)
        quota = max(SWEEP_LEAST, store.count // SWEEP_ROUND)
        for _ in store.shards:
            index = self._next_shard = (self._next_shard + 1) % len(store.shards)
            quota -= len(store.shards[index])
            for key in list(store.shards[index]):
                self._review(key, store.shards[index][key], now)
            store.compact(index)
            if quota <= 0:
                break

    def _review(self, key: bytes, bucket: bytearray, now: float) -> None:
        found, kept = list(entries.read(bucket)), []
        for entry in found:
            tenant = self.tenant(entry.namespace, entry.route)
            if tenant and tenant.policy.keeps(entry, now):
                self._plan(key, entry, tenant, now)
                kept.append(entry)
        if len(kept) < len(found):
            self.store.fill(key, [entry.packed for entry in kept], bucket[0])
