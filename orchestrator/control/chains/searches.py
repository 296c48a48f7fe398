"""Keeping long searches off the writer.

A *decision* is a function that runs some searches and changes nothing. Each gets a brief try.
One that needs more stops the decision, and runs on a thread and a copy of the ledger. The decision
then begins again with that answer in hand, so what it returns always suits the present state.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import SLICE_SECONDS, Scheduler
from orchestrator.control.messages.effects import Search
from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Rejection
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.search.effort import LongSearchError, briefly

MAX_OVERTAKEN = 3
"""How often other chains may take the room that a long search has found, before it is given up."""
OVERTAKEN = "work limit: other chains kept taking the room that its long search had found"

T = TypeVar("T")
Outcome = Placement | Rejection
Key = tuple[Chain, Hashable]
Allocate = Callable[[Chain, Ledger], Outcome]


@dataclass
class Inquiry:
    """What the searches of one decision have found so far."""

    answers: dict[Key, tuple[Outcome, set[str]]] = field(default_factory=dict)
    """Each with the instances that ran at the time."""
    overtaken: int = 0
    seconds: float = 0.0
    """Spent on long searches."""


@dataclass
class PostponedError(Exception):
    """A decision must wait for a long search, or with None just give others their turn."""

    key: Key
    search: Callable[[], tuple[Outcome, set[str]]] | None = None


@dataclass(eq=False)
class Searches:
    """Owns the inquiry of the decision that is being made."""

    _scheduler: Scheduler
    _outbox: Outbox

    def __post_init__(self) -> None:
        self._inquiry: Inquiry | None = None
        self._began, self._known = 0.0, 0

    @property
    def seconds_waited(self) -> float:
        """How long the decision that is being made has waited for long searches."""
        return self._inquiry.seconds if self._inquiry else 0.0

    async def decide(self, decision: Callable[[], T]) -> T:
        """Return a decision. Unless a search is long, this does not wait."""
        inquiry = Inquiry()
        while True:
            try:
                with self.answering(inquiry):
                    return decision()
            except PostponedError as postponed:
                await self.catch_up(inquiry, postponed, is_urgent=True)

    @contextmanager
    def answering(self, inquiry: Inquiry) -> Iterator[None]:
        """Make one try at a decision in a block, which may raise PostponedError."""
        self._inquiry, self._began = inquiry, self._scheduler.now()
        self._known = len(inquiry.answers)
        try:
            yield
        finally:
            self._inquiry = None

    async def catch_up(self, inquiry: Inquiry, postponed: PostponedError, is_urgent: bool) -> None:
        """Wait until a decision can be tried again."""
        if postponed.search is None:
            await self._scheduler.sleep(0)
            return
        began, search = self._scheduler.now(), Search(postponed.search, is_urgent)
        try:
            answer = await self._outbox.call(search, is_optional=True)
        except FailedError as error:
            reason = f"work limit: the search failed: {error}"
            answer = Rejection(postponed.key[0], reason, "work_limit"), set[str]()
        inquiry.answers[postponed.key] = answer
        inquiry.seconds += self._scheduler.now() - began

    def run(self, allocate: Allocate, chain: Chain, ledger: Ledger, purpose: Hashable) -> Outcome:
        """Search within a decision. `purpose` tells this search from its others for that chain."""
        inquiry, key = self._inquiry, (chain, purpose)
        assert inquiry is not None
        if inquiry.answers and key in inquiry.answers:
            found, instances = inquiry.answers[key]
            if isinstance(found, Rejection):
                return found
            if not placement_faults(found := InstanceIds(instances, ledger).rename(found), ledger):
                return found
            inquiry.overtaken += 1
            if inquiry.overtaken >= MAX_OVERTAKEN:
                return Rejection(chain, OVERTAKEN, "work_limit")
        has_learnt = len(inquiry.answers) > self._known
        if has_learnt and self._scheduler.now() > self._began + SLICE_SECONDS:
            raise PostponedError(key)
        try:
            with briefly():
                found = allocate(chain, ledger)
        except LongSearchError:
            raise PostponedError(key, partial(_search, allocate, chain, ledger.copy())) from None
        if isinstance(found, Rejection):
            inquiry.answers[key] = found, set()
        return found


def _search(allocate: Allocate, chain: Chain, ledger: Ledger) -> tuple[Outcome, set[str]]:
    return allocate(chain, ledger), set(ledger.instances)
