"""Reconciling the chains whose search is too long to wait for."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from orchestrator.control.chains.retry_queue import RetryQueue
from orchestrator.control.chains.searches import Inquiry, PostponedError, Searches
from orchestrator.control.chains.state import PathState
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.network.availability import Availability

Reconcile = Callable[[], Awaitable[Future[None] | None]]


@dataclass(eq=False)
class BackgroundSearches:
    """Owns the searches that are under way, one for each state at most. They hold no lock."""

    _scheduler: Scheduler
    _availability: Availability
    _queue: RetryQueue
    _searches: Searches
    _drifts: Callable[[PathState], object]

    def __post_init__(self) -> None:
        self._searching: dict[PathState, Future[None]] = {}

    def begin(
        self,
        state: PathState,
        reconcile: Reconcile,
        inquiry: Inquiry,
        first: PostponedError,
        is_retry: bool,
    ) -> Future[None] | None:
        """Search, and `reconcile` with the answers. The result is None while the state rests."""

        async def search() -> None:
            capacity, postponed = self._availability.capacity_changes, first
            while True:
                await self._searches.catch_up(inquiry, postponed, not is_retry)
                try:
                    retired = await reconcile()
                    break
                except PostponedError as again:
                    postponed = again
            del self._searching[state]
            if not state.deleted and self._drifts(state):
                self._queue.add(state)
                self._queue.rest(state, inquiry.seconds)
                if capacity != self._availability.capacity_changes:
                    self._queue.retry_once_rested(state)
            if retired:
                await retired

        if is_retry and self._queue.is_resting(state):
            self._queue.retry_once_rested(state)
        elif state not in self._searching:
            self._searching[state] = self._scheduler.spawn(search())
        return self._searching.get(state)
