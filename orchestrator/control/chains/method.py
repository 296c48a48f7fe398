"""The operator's online method: asking it, making its forecasts, and standing in if it fails."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.searches import Allocate, Searches
from orchestrator.control.chains.solver_jobs import BACKGROUND_SECONDS, make_forecast
from orchestrator.control.chains.state import Phase
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Scheduler
from orchestrator.control.messages.effects import Solve
from orchestrator.control.settings import Options
from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.online import AllocatorError, greedy, load_allocator
from orchestrator.placement.online.scarcity import ScarcityAllocator
from orchestrator.placement.search import Prices

ALLOWANCE_SECONDS, PERIOD_SECONDS = 0.5, 10.0
"""Chains that have run wait for a user's allocator for so long, together, in each period."""


@dataclass(eq=False)
class Method:
    """A user's allocator decides which chains are admitted, but can keep none from its repair."""

    _ledger: Ledger
    _options: Options
    _scheduler: Scheduler
    _outbox: Outbox
    _events: EventLog
    _registry: Registry
    _searches: Searches

    def __post_init__(self) -> None:
        options = self._options
        self.is_custom = options.allocator is not None
        self._allocate = options.allocator or load_allocator(options.method)
        self._spent = self._period_ends = 0.0
        self._scarcity = self._allocate if isinstance(self._allocate, ScarcityAllocator) else None
        self._is_forecasting = False

    def resume(self, chains: Sequence[Chain]) -> None:
        """Take the chains of the store and the scenario for the demand so far."""
        if self._scarcity:
            for chain in chains:
                self._scarcity.history.add(chain)
            self._forecast_if_due()

    def note_arrival(self, chain: Chain) -> None:
        if self._scarcity:
            self._scarcity.history.add(chain)
            self._forecast_if_due()

    def prices(self) -> Prices | None:
        return self._scarcity.prices(self._ledger) if self._scarcity else None

    def _forecast_if_due(self) -> None:
        if self._scarcity and self._scarcity.history.is_due() and not self._is_forecasting:
            self._is_forecasting = True
            self._scheduler.spawn(self._forecast(self._scarcity))

    async def _forecast(self, scarcity: ScarcityAllocator) -> None:
        """Arrivals go on at the old prices meanwhile, and also if this fails."""
        ledger, states = self._registry.at_rest(self._ledger), self._registry.chains.values()
        waiting = sum(s.chain.load for s in states if s.phase is Phase.PENDING and not s.staged)
        work = partial(make_forecast, ledger, scarcity.history.outlook(ledger, waiting))
        try:
            solve = Solve(work, BACKGROUND_SECONDS)
            scarcity.forecast = await self._outbox.call(solve, is_optional=True)
        except FailedError as error:
            self._events.add("failed", f"the forecast failed, so its old prices stay: {error}")
        self._is_forecasting = False
        self._forecast_if_due()

    @property
    def preview(self) -> Allocate:
        """What places a chain on another ledger. A user's allocator sees only the real one."""
        return greedy.allocate if self.is_custom else self._allocate

    def admit(self, chain: Chain, purpose: Hashable) -> Placement | Rejection:
        """Place a chain that has never run. May raise AllocatorError."""
        return self._searches.run(self._allocate, chain, self._ledger, ("method", purpose))

    def place_again(self, chain: Chain, purpose: Hashable) -> Placement | Rejection:
        """Place a chain that has run. Greedy stands in for an allocator that does not."""
        if not self.is_custom:
            return self.admit(chain, purpose)
        found = self._searches.run(greedy.allocate, chain, self._ledger, ("greedy", purpose))
        if isinstance(found, Rejection) and found.constraint != "work_limit":
            return found
        try:
            if isinstance(preferred := self._within_allowance(chain, purpose), Placement):
                return preferred
            cause = f"allocator: {self._options.method} rejected it: {preferred.reason}"
        except AllocatorError as error:
            cause = str(error)
        if isinstance(found, Rejection):
            return replace(found, reason=f"{found.reason}; {cause}")
        self._events.add("allocator", f"{cause}; greedy stands in", chain.id)
        return found

    def _within_allowance(self, chain: Chain, purpose: Hashable) -> Placement | Rejection:
        began = self._scheduler.now()
        if began >= self._period_ends:
            self._spent, self._period_ends = 0.0, began + PERIOD_SECONDS
        if self._spent >= ALLOWANCE_SECONDS:
            raise AllocatorError(self._options.method, "has used up its time for moves and repairs")
        try:
            return self.admit(chain, purpose)
        finally:
            self._spent += self._scheduler.now() - began
