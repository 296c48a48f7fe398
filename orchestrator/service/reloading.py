"""A reload is a restart that keeps its connections, so it too sends only a difference."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from orchestrator.control.messages.commands import Refusal, Reloaded
from orchestrator.control.messages.handover import Handover
from orchestrator.control.persistence.reload import ReloadRefusedError
from orchestrator.control.persistence.restore import declared_changes
from orchestrator.formats.scenario import Scenario
from orchestrator.service.effects import Term
from orchestrator.service.slices import Pause, Work
from orchestrator.service.store_copy import StoreCopy

RELOAD_SECONDS = 30.0
"""How long a reload waits for the moves under way, and then for the switches."""
HOLD_SECONDS = 2.0
"""How long it holds other changes back meanwhile. One that is slow must not stall the rest."""
RELOAD_TRIES = 3
"""A repair outdates the controller that a reload is making. During the last try, none is made."""


@dataclass(eq=False)
class Reload:
    """Makes the term that is to follow the present one, which goes on repairing meanwhile."""

    _old: Term
    _stored: StoreCopy
    _clock: Callable[[], float]
    _make_term: Callable[[Scenario, Handover], Work[Term]]
    _let_changes_in: Callable[[], None]

    def prepare(self, before: Scenario, after: Scenario) -> Work[tuple[Reloaded, Term | None]]:
        """Return the answer, and the next term if anything differs. May raise BadInputError."""
        old, stored, tries_left = self._old, self._stored, RELOAD_TRIES
        while True:
            tries_left -= 1
            yield from self._wait_until_quiet(may_let_in=True)
            answer = _difference(stored, after)
            if answer == Reloaded((), (), ()) and _contents(after) == _contents(before):
                return answer, None
            revision, handover = stored.revision, old.controller.handover()
            with _paused(old, tries_left == 0):
                new = yield from self._make_term(after, handover)
            if tries_left == 0:
                return answer, new
            try:
                yield from self._wait_until_quiet()
            except BaseException:
                new.end()
                raise
            if (revision, handover) == (stored.revision, old.controller.handover()):
                return answer, new
            new.end()

    def _wait_until_quiet(self, may_let_in: bool = False) -> Work[None]:
        began = held_since = self._clock()
        while not self._old.controller.is_quiet():
            if self._clock() > began + RELOAD_SECONDS:
                raise ReloadRefusedError(Refusal("unavailable", "changes are still under way"))
            if may_let_in and self._clock() > held_since + HOLD_SECONDS:
                self._let_changes_in()
                held_since = self._clock()
            yield Pause.UNTIL_NEXT_STEP


@contextmanager
def _paused(term: Term, is_paused: bool) -> Iterator[None]:
    if is_paused:
        term.clock.stop()
    try:
        yield
    finally:
        term.clock.start()


def _difference(stored: StoreCopy, scenario: Scenario) -> Reloaded:
    changes = declared_changes(stored.records, scenario.chains)
    added = tuple(id for id in changes if ("declared", id) not in stored.records)
    removed = tuple(id for id, chain in changes.items() if chain is None)
    return Reloaded(added, tuple(sorted(changes.keys() - {*added, *removed})), removed)


def _contents(scenario: Scenario) -> tuple[object, ...]:
    network = scenario.network
    parts = network.nodes, network.links, network.functions
    return *(list(part.values()) for part in parts), network.anti_affinity
