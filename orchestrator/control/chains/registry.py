"""All chains and neighbour routes, by key and by number."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from orchestrator.control.chains.chain_ids import ChainIds
from orchestrator.control.chains.state import ChainState, PathKey, PathState
from orchestrator.control.kernel.journal import Journal
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger

S = TypeVar("S", bound=PathState)


class Registry:
    """Owns the indexes of the states, and their records. Only the `Reconciler` adds and removes."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.by_key: dict[PathKey, PathState] = {}
        self.by_number: dict[int, PathState] = {}
        self.chains: dict[str, ChainState] = {}
        self.ids = ChainIds()
        self._last_number = 0
        self._watchers: dict[int, list[Chain]] = {}
        self._waiting: dict[str, list[Chain | None]] = {}

    def create(self, kind: type[S], chain: Chain, number: int | None = None) -> S:
        state = kind(number or self._last_number + 1, chain)
        self.by_key[state.key] = self.by_number[state.number] = state
        if isinstance(state, ChainState):
            self.chains[chain.id] = state
            self.ids.add(chain.id)
        self._last_number = max(self._last_number, state.number)
        return state

    def remove(self, state: PathState) -> None:
        del self.by_key[state.key], self.by_number[state.number]
        if isinstance(state, ChainState):
            del self.chains[state.chain.id]
            self.ids.remove(state.chain.id)

    def save(self, state: PathState) -> None:
        is_tentative = isinstance(state, ChainState) and state.on_trial and not state.promised
        if not (state.deleted or is_tentative):
            self._journal.put(*state.key, state.record())

    @contextmanager
    def watching(self) -> Iterator[list[Chain]]:
        """Collect the forms of chains that are staged during a block."""
        staged: list[Chain] = []
        self._watchers[id(staged)] = staged
        try:
            yield staged
        finally:
            del self._watchers[id(staged)]

    def note_staged(self, chain: Chain) -> None:
        for staged in self._watchers.values():
            staged.append(chain)

    @contextmanager
    def requesting(self, id: str, form: Chain | None) -> Iterator[None]:
        """Note, during a block, that a request wants a chain in another form, or gone."""
        self._waiting.setdefault(id, []).append(form)
        if state := self.chains.get(id):
            state.news.finish()
        try:
            yield
        finally:
            self._waiting[id].remove(form)
            if not self._waiting[id]:
                del self._waiting[id]

    def is_superseded(self, state: PathState, function: str) -> bool:
        """Tell whether a request waits that frees an acknowledged chain of a function."""
        return (
            isinstance(state, ChainState)
            and state.promised == state.chain
            and any(
                form is None or function not in form.functions
                for form in self._waiting.get(state.chain.id, ())
            )
        )

    def at_rest(self, ledger: Ledger, keep_idle: bool = False) -> Ledger:
        """Return a copy of the ledger as it will be once the moves under way have ended."""
        copy = ledger.copy()
        for state in self.chains.values():
            if state.kept:
                copy.release_hold(state.chain.id)
            if state.staged or state.previous:
                versions = (*state.previous, state.serving, state.staged)
                reserved = [version for version in versions if version and version.reserved]
                for version in reserved:
                    if version in state.previous or version is not reserved[-1]:
                        copy.remove(version.placement, keep_instances=True)
        if not keep_idle:
            for idle in [id for id in copy.instances if copy.is_idle(id)]:
                copy.close(idle)
        return copy
