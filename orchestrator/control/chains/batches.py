"""A batch that is not atomic: many single requests, carried out side by side."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from orchestrator.control.chains.placer import Placer
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.requests import Requests
from orchestrator.control.chains.searches import Searches
from orchestrator.control.kernel.journal import Journal
from orchestrator.control.kernel.pacing import Pacer, Window
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.messages.commands import (
    NOT_STORED_YET,
    AddChain,
    Answer,
    Batch,
    BatchAnswers,
    Command,
    Refusal,
    RemoveChain,
    UpdateChain,
)
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.clashes import MatchIndex
from orchestrator.steering.flow_specs import flow_specs

CarryOut = Callable[[Command], Awaitable[Answer | None]]


@dataclass(eq=False)
class BatchRun:
    """Owns the progress of one batch. Its deletes go first, and then its puts in their order.

    A put waits for an earlier one only if it could end otherwise for not waiting.
    """

    _network: Network
    _addresses: Addresses
    _scheduler: Scheduler
    _journal: Journal
    _registry: Registry
    _placer: Placer
    _searches: Searches
    _reconciler: Reconciler
    _requests: Requests
    _batch: Batch
    _carry_out: CarryOut

    def __post_init__(self) -> None:
        self._window, self._answers = Window(self._scheduler), dict[str, Answer | None]()
        self._replaced: set[str] = set()
        self._matches = MatchIndex[tuple[Future[None], int]]()
        """The old and new forms of the puts under way, each under a future for its end."""
        self._replacing: dict[Future[None], None] = {}
        self._waiting: dict[Future[None], None] = {}
        self._is_overdue, self._begun = False, Future[None]()

    async def run(self) -> BatchAnswers:
        await self._reconciler.in_bulk(self._begin_all, self._window)
        return self._outcome({})

    async def _begin_all(self) -> None:
        for id in self._batch.delete:
            await self._window.room()
            self._window.spawn(self._delete(id))
        await self._after(self._window.drained())
        for chain in self._batch.put:
            await self._window.room()
            self._window.spawn(self._put(chain))
        self._scheduler.after(0, self._begun.finish)

    async def acknowledge(self) -> BatchAnswers:
        """Begin all that is left at once, and promise what a single request would."""
        self._is_overdue = True
        self._window.open()
        for waiting in list(self._waiting):
            waiting.finish()
        await self._begun
        pace, promised = Pacer(self._scheduler), dict[str, Future[Answer | None]]()
        for chain in self._batch.put:
            if chain.id not in self._answers:
                await pace()
                promised[chain.id] = self._scheduler.spawn(self._promise(chain))
        meanwhile = {id: await answer for id, answer in promised.items()}
        is_stored = await self._journal.try_flush()
        for id in self._batch.delete:
            state = self._registry.chains.get(id)
            meanwhile[id] = None if is_stored and (not state or state.deleted) else NOT_STORED_YET
        return self._outcome(meanwhile)

    async def _promise(self, chain: Chain) -> Answer | None:
        return await self._requests.acknowledge(chain) or NOT_STORED_YET

    def _outcome(self, meanwhile: dict[str, Answer | None]) -> BatchAnswers:
        return BatchAnswers(meanwhile | self._answers, frozenset(self._replaced), self._is_overdue)

    async def _delete(self, id: str) -> None:
        self._answers[id] = await self._carry_out(RemoveChain(id))

    async def _put(self, chain: Chain) -> None:
        ended: Future[None] = Future()
        state = self._registry.chains.get(chain.id)
        forms = [chain, state.chain] if state else [chain]
        for earlier in self._depends_on(forms, ended) if self._suits(chain) else ():
            await self._after(earlier)
        self._answers[chain.id] = await self._add_or_replace(chain, ended)
        for i in range(len(forms)):
            self._matches.discard((ended, i))
        self._replacing.pop(ended, None)
        ended.finish()

    def _suits(self, chain: Chain) -> bool:
        """A reload may have come between the check of a request and its turn."""
        try:
            chain.check(self._network)
        except BadInputError:
            return False
        return True

    def _depends_on(self, forms: list[Chain], ended: Future[None]) -> list[Future[None]]:
        """A broad chain must not get, for a moment, the packets of an earlier, narrower one."""
        found: dict[Future[None], None] = {}
        for i, form in enumerate(forms):
            specs = flow_specs(form, self._addresses)
            found |= {key[0]: None for key, _ in self._matches.overlaps(form, specs, True)}
            self._matches.add((ended, i), form, specs)
        return list(found)

    async def _add_or_replace(self, chain: Chain, ended: Future[None]) -> Answer | None:
        # An earlier replacement may be about to free the room that this chain needs.
        earlier, fits = list(self._replacing), partial(self._placer.fits, chain)
        if chain.id in self._registry.chains:
            self._replacing[ended] = None
        if earlier and self._suits(chain) and not await self._searches.decide(fits):
            for each in earlier:
                await self._after(each)
        while self._batch.replaces:  # Another client may add or remove the chain meanwhile.
            is_there = chain.id in self._registry.chains
            (self._replaced.add if is_there else self._replaced.discard)(chain.id)
            answer = await self._carry_out(UpdateChain(chain) if is_there else AddChain(chain))
            if not isinstance(answer, Refusal):
                return answer
            if answer.kind != "not_found" and answer.constraint != "id":
                return answer
        return await self._carry_out(AddChain(chain))

    async def _after(self, earlier: Future[None]) -> None:
        if not (earlier.done or self._is_overdue):
            self._waiting[waiting := Future[None]()] = None
            earlier.then(waiting.finish)
            await waiting
            del self._waiting[waiting]
