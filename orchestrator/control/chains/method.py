"""Asking the operator's online method, and what to do if that is a user's allocator that fails."""

from dataclasses import dataclass, replace

from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.scheduler import Scheduler
from orchestrator.control.settings import Options
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.online import AllocatorError, greedy, load_allocator

ALLOWANCE_SECONDS, PERIOD_SECONDS = 0.5, 10.0
"""Chains that have run wait for a user's allocator for so long, together, in each period."""


@dataclass(eq=False)
class Method:
    """A user's allocator decides which chains are admitted, but can keep none from its repair."""

    _ledger: Ledger
    _options: Options
    _scheduler: Scheduler
    _events: EventLog

    def __post_init__(self) -> None:
        options = self._options
        self.is_custom = options.allocator is not None
        self._allocate = options.allocator or load_allocator(options.method, self._ledger.network)
        self._spent = self._period_ends = 0.0

    def admit(self, chain: Chain) -> Placement | Rejection:
        """Place a chain that has never run. May raise AllocatorError."""
        return self._allocate(chain, self._ledger)

    def place_again(self, chain: Chain) -> Placement | Rejection:
        """Place a chain that has run. Greedy stands in for an allocator that does not."""
        if not self.is_custom:
            return self.admit(chain)
        found = greedy.allocate(chain, self._ledger)
        if isinstance(found, Rejection) and found.constraint != "work_limit":
            return found
        try:
            if isinstance(preferred := self._within_allowance(chain), Placement):
                return preferred
            cause = f"allocator: {self._options.method} rejected it: {preferred.reason}"
        except AllocatorError as error:
            cause = str(error)
        if isinstance(found, Rejection):
            return replace(found, reason=f"{found.reason}; {cause}")
        self._events.add("allocator", f"{cause}; greedy stands in", chain.id)
        return found

    def _within_allowance(self, chain: Chain) -> Placement | Rejection:
        began = self._scheduler.now()
        if began >= self._period_ends:
            self._spent, self._period_ends = 0.0, began + PERIOD_SECONDS
        if self._spent >= ALLOWANCE_SECONDS:
            raise AllocatorError(self._options.method, "has used up its time for moves and repairs")
        try:
            return self.admit(chain)
        finally:
            self._spent += self._scheduler.now() - began
