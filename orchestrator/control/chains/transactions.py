"""An atomic batch: all of its changes take effect, or none.

It is make before break for many chains at once. All new versions are placed, started and
installed beside the old ones. Their entries then go in from the highest priority down, so that each
packet has the old chain or the new. One record commits the batch, and the old entries go from the
lowest priority up. Until that record is stored, the batch can be rolled back.
"""

from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from functools import partial

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.installer import Installer
from orchestrator.control.chains.keeper import Keeper
from orchestrator.control.chains.placer import Placer
from orchestrator.control.chains.rebalancer import Rebalancer
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.requests import Requests, as_refusal, no_chain, why_down
from orchestrator.control.chains.searches import Searches
from orchestrator.control.chains.state import CLEAN_UP_SECONDS, ChainState, PathVersion
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.journal import Journal, NotStoredError
from orchestrator.control.kernel.pacing import Pacer, Window
from orchestrator.control.kernel.redo_log import RedoLog
from orchestrator.control.kernel.scheduler import Future, KeyedLock, Scheduler
from orchestrator.control.messages.commands import Answer, Batch, BatchAnswers, Refusal
from orchestrator.control.messages.records import PathRecord
from orchestrator.control.network.availability import Availability
from orchestrator.control.network.switches import RuleRef
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement, Rejection

TURN_SECONDS = 60.0
"""How long it waits for other changes to its chains to end."""


class AbortedError(FailedError):
    """One chain keeps the batch from being carried out whole."""

    def __init__(self, id: str, cause: Refusal | FailedError) -> None:
        refusal = cause if isinstance(cause, Refusal) else Refusal("conflict", str(cause))
        self.refusal = Refusal("conflict", f"chain {id}: {refusal.reason}", refusal.constraint)
        self.chain = id
        super().__init__(self.refusal.reason)


@dataclass(eq=False)
class _Change:
    state: ChainState
    version: PathVersion | None = None
    """None for a chain that is to go."""
    contested: list[RuleRef] = field(default_factory=list)
    late: list[RuleRef] = field(default_factory=list)


@dataclass(eq=False)
class Transaction:
    """Owns the progress of one atomic batch, and holds the locks of all its chains."""

    _network: Network
    _scheduler: Scheduler
    _locks: KeyedLock
    _journal: Journal
    _redo_log: RedoLog
    _events: EventLog
    _availability: Availability
    _registry: Registry
    _classifier: Classifier
    _keeper: Keeper
    _placer: Placer
    _searches: Searches
    _installer: Installer
    _reconciler: Reconciler
    _rebalancer: Rebalancer
    _requests: Requests
    _batch: Batch

    def __post_init__(self) -> None:
        self._ids = [*(chain.id for chain in self._batch.put), *self._batch.delete]
        self._pace, self._answers = Pacer(self._scheduler), dict[str, Answer | None]()
        self._old: dict[str, ChainState] = {}
        """The chains that it replaces or removes."""
        self._changes: dict[str, _Change] = {}
        self._failed, self._loan = Future[FailedError](), Future[None]()
        self._lent: list[tuple[ChainState, PathVersion]] = []

    async def run(self) -> BatchAnswers | Refusal:
        # Taking the locks one by one could deadlock with moves that make room.
        if not await self._scheduler.until(self._are_all_free, TURN_SECONDS):
            return Refusal("unavailable", "other changes to these chains are still under way")
        replaced = frozenset(filter(self._registry.chains.__contains__, self._ids))
        async with AsyncExitStack() as locks:
            for id in self._ids:
                await locks.enter_async_context(self._locks.hold(("chain", id)))
            try:
                number = await self._carry_out()
            except FailedError as error:
                await self._roll_back(error)
                self._events.add("batch", f"an atomic batch changed nothing: {error}")
                return self._refusal(error)
            await self._finish(number)
        self._events.add("batch", f"an atomic batch of {len(self._ids)} has taken effect")
        return BatchAnswers(self._answers, replaced)

    def _are_all_free(self) -> bool:
        return not any(self._locks.is_held(("chain", id)) for id in self._ids)

    def _refusal(self, error: FailedError) -> Refusal:
        if not isinstance(error, AbortedError):
            return Refusal("unavailable", str(error))
        at, puts = self._ids.index(error.chain), len(self._batch.put)
        return replace(error.refusal, field=f"put[{at}]" if at < puts else f"delete[{at - puts}]")

    def _fail(self, id: str, cause: Refusal | FailedError) -> None:
        if not self._failed.done:
            self._failed.finish(AbortedError(id, cause))

    def _require_no_failure(self) -> None:
        if self._failed.done:
            raise self._failed.result

    # Before the commit

    async def _carry_out(self) -> int:
        for chain in await self._enlist():
            await self._pace()
            await self._stage(chain)
            self._require_no_failure()
        await self._for_each(self._install)
        await self._journal.flush()
        await self._for_each(lambda change, new: self._installer.install_exits(change.state, new))
        await self._open()
        records: dict[str, PathRecord | None] = dict.fromkeys(self._batch.delete)
        for change, version in self._staged():
            await self._pace()
            records[version.chain.id] = change.state.record_as(version.chain)
        self._require_no_failure()
        return await self._redo_log.commit(records)

    async def _enlist(self) -> list[Chain]:
        """Return the puts that change anything. Replacements go first, to keep their places."""
        chains, puts = self._registry.chains, []
        for id in self._batch.delete:
            if id not in chains:
                raise AbortedError(id, no_chain(id))
            self._changes[id] = _Change(self._join(chains[id]))
        for chain in self._batch.put:
            await self._pace()
            if (state := chains.get(chain.id)) and state.is_as_asked(chain):
                if not self._batch.replaces and (refusal := why_down(state)):
                    raise AbortedError(chain.id, refusal)
                self._answers[chain.id] = self._requests.accepted(state, changed=False)
                continue
            if state and not self._batch.replaces:
                reason = f"id: another chain is called {chain.id}"
                raise AbortedError(chain.id, Refusal("conflict", reason, "id"))
            if state:
                self._join(state)
            puts.append(chain)
        return sorted(puts, key=lambda chain: chain.id not in self._old)

    def _join(self, state: ChainState) -> ChainState:
        self._old[state.chain.id] = state
        state.on_trial = partial(self._note_fault, state.chain.id)
        return state

    def _note_fault(self, id: str, why: str) -> None:
        """The chain's repair waits for its lock, so the batch must end."""
        self._fail(id, FailedError(why))

    async def _stage(self, chain: Chain) -> None:
        state = self._old.get(chain.id)
        try:
            chain.check(self._network)
            if state is None:
                self._rebalancer.count(chain)
            found = await self._place(chain, state)
            if isinstance(found, Rejection) and await self._borrow():
                found = await self._place(chain, state)
        except BadInputError as error:
            raise AbortedError(chain.id, Refusal("invalid", str(error))) from None
        except FailedError as error:
            raise AbortedError(chain.id, error) from None
        if not isinstance(found, Placement):
            raise AbortedError(chain.id, as_refusal(found))
        if state and self._keeper.obstacles(state, found):
            reason = "it would have to pause for this change; make it outside an atomic batch"
            raise AbortedError(chain.id, Refusal("conflict", reason))
        if state is None:
            state = self._registry.create(ChainState, chain)
            state.on_trial = partial(self._note_fault, chain.id)
        self._changes[chain.id] = _Change(state, self._reconciler.stage(state, chain, found))

    async def _place(
        self, chain: Chain, state: ChainState | None
    ) -> Placement | Rejection | Refusal:
        def decision() -> Placement | Rejection | Refusal:
            if objection := self._classifier.objection(chain, state, self._is_leaving):
                return objection
            return self._placer.update(chain, state) if state else self._placer.place(chain)

        if self._availability.loan is not self._loan:
            await self._availability.loans_repaid()
        return await self._searches.decide(decision)

    def _is_leaving(self, id: str, holder: object) -> bool:
        return id in self._old and holder is not self._old[id].staged

    async def _borrow(self) -> bool:
        """Use the room of the versions that are to go, and tell whether that is news.

        Other arrivals wait until the batch has ended, since those versions may need it back.
        """
        if self._availability.loan is self._loan or not self._old:
            return False
        await self._availability.loans_repaid()
        self._availability.loan = self._loan
        for state in self._old.values():
            await self._pace()
            if (version := state.serving) and self._installer.lend(version):
                self._lent.append((state, version))
        return True

    def _staged(self) -> list[tuple[_Change, PathVersion]]:
        return [(change, change.version) for change in self._changes.values() if change.version]

    async def _for_each(self, step: Callable[[_Change, PathVersion], Awaitable[None]]) -> None:
        async def attempt(change: _Change, version: PathVersion) -> None:
            try:
                await step(change, version)
            except FailedError as error:
                self._fail(version.chain.id, error)

        async def attempt_all() -> None:
            for each in self._staged():
                await window.room()
                if not self._failed.done:
                    window.spawn(attempt(*each))

        window = Window(self._scheduler)
        await self._reconciler.in_bulk(attempt_all, window)
        self._require_no_failure()

    async def _install(self, change: _Change, version: PathVersion) -> None:
        await self._installer.wait_for_instances(change.state, version, self._failed)
        change.contested = await self._installer.install_transit(change.state, version)

    async def _open(self) -> None:
        """Claim the entries. A refusal takes them all back before the switch gets anything else."""
        verdicts = []
        for change, version in sorted(self._staged(), key=lambda each: -each[1].chain.priority):
            await self._pace()
            self._require_no_failure()
            change.late, refs = self._installer.open(change.state, version, change.contested)
            verdicts.append(verdict := self._installer.verdict(refs))
            verdict.then(partial(self._judge, version.chain.id, verdict))
        for verdict in verdicts:
            await self._scheduler.first_of([verdict, self._failed])
        self._require_no_failure()

    def _judge(self, id: str, verdict: Future[None]) -> None:
        if isinstance(verdict.error, FailedError) and not self._failed.done:
            self._fail(id, verdict.error)
            self._close()

    def _close(self) -> None:
        for change, version in self._staged():
            self._installer.close(change.state, version, change.late)

    async def _roll_back(self, error: FailedError) -> None:
        self._failed.finish(error)
        self._close()
        removed = []
        for change, version in self._staged():
            await self._pace()
            removed.append(self._reconciler.unstage(change.state, version))
        for state in self._old.values():
            state.on_trial = None
        await self._scheduler.within(CLEAN_UP_SECONDS, removed)
        for state, version in self._lent:
            await self._pace()
            if version is state.serving and not self._installer.reclaim(version):
                self._reconciler.mark_failed(state, version, "a repair took its room", unsafe=False)
                self._scheduler.hurry(self._reconciler.reconcile(state))
        self._end_loan()
        if isinstance(error, NotStoredError):
            await self._journal.try_flush()

    def _end_loan(self) -> None:
        if self._availability.loan is self._loan:
            self._availability.loan = None
            self._availability.note_capacity()
        self._loan.finish()

    # After it

    async def _finish(self, number: int) -> None:
        self._end_loan()
        ends = []
        for change in sorted(self._changes.values(), key=lambda c: c.state.chain.priority):
            await self._pace()
            ends.append(self._scheduler.spawn(self._take_effect(change)))
        await self._scheduler.sleep(0)
        await self._scheduler.until(
            lambda: not any(c.state.on_trial for c in self._changes.values())
        )
        self._redo_log.forget(number, self._changes)
        for end in ends:
            await end

    async def _take_effect(self, change: _Change) -> None:
        state, id = change.state, change.state.chain.id
        state.on_trial = None
        if change.version is None:
            self._answers[id] = self._requests.removed(id, await self._reconciler.remove(state))
            return
        retired = await self._reconciler.take_effect(state, change.version)
        self._answers[id] = self._requests.accepted(state)
        self._scheduler.spawn(self._reconciler.reconcile(state))
        await self._scheduler.within(CLEAN_UP_SECONDS, [retired])
