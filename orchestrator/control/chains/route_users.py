"""Which neighbour routes the chains need."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from orchestrator.control.chains.registry import Registry
from orchestrator.control.kernel.scheduler import FINISHED, Future, KeyedLock, Scheduler
from orchestrator.control.messages.records import neighbour_route
from orchestrator.model.chain import Chain


@dataclass(eq=False)
class RouteUsers:
    """Owns the count of the serving and staged versions between each two nodes."""

    _scheduler: Scheduler
    _locks: KeyedLock
    _registry: Registry
    _reconcile: Callable[[Chain], Coroutine[Any, Any, None]]
    """Makes or removes a route, as it is needed or not."""

    def __post_init__(self) -> None:
        self.counts: dict[tuple[str, str], int] = {}

    def need(self, route: Chain) -> bool:
        return _ends(route) in self.counts

    def count(self, chain: Chain, change: int) -> Future[None]:
        """Count one version more or less. The result is as that of `settled`."""
        before, after = self.note(chain, change)
        if before and after:
            return self.settled(chain)
        return self._scheduler.spawn(self._reconcile(neighbour_route(*_ends(chain))))

    def note(self, chain: Chain, change: int) -> tuple[int, int]:
        """Only count, and return the number before and after."""
        before = self.counts.pop(ends := _ends(chain), 0)
        if before + change:
            self.counts[ends] = before + change
        return before, before + change

    def settled(self, chain: Chain) -> Future[None]:
        """Wait for the work on a chain's route that has been asked for so far."""
        route = neighbour_route(*_ends(chain))
        key = "neighbours", route.id
        if key in self._registry.by_key and not self._locks.is_held(key):
            return FINISHED
        return self._scheduler.spawn(self._reconcile(route))

    def match_stored_routes(self) -> None:
        """At a start, have the routes made that are missing, and those removed that are spare."""
        stored = {_ends(s.chain): s.chain for s in self._registry.by_key.values() if s.is_route}
        missing = [neighbour_route(*ends) for ends in self.counts if ends not in stored]
        for route in missing + [route for route in stored.values() if not self.need(route)]:
            self._scheduler.spawn(self._reconcile(route))


def _ends(chain: Chain) -> tuple[str, str]:
    one, other = chain.source, chain.destination
    return (one, other) if one <= other else (other, one)
