"""`--moves-per-arrival`: moves that make room for an arrival, and spare ones that save cost."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from orchestrator.control.chains.method import Method
from orchestrator.control.chains.migrator import MOVING, Migrator, Move
from orchestrator.control.chains.placer import Placer
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.searches import Allocate, Searches
from orchestrator.control.chains.solver_jobs import BACKGROUND_SECONDS, suggest_few
from orchestrator.control.chains.state import ChainState, Phase
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Future, KeyedLock, Scheduler
from orchestrator.control.messages.effects import Search, Solve
from orchestrator.control.messages.metrics import Metrics
from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.migration.room import make_room
from orchestrator.placement.migration.sequence import MoveSequence, Proposal
from orchestrator.placement.online.allowance import MoveAllowance

TURN_SECONDS = 15.0
"""How long an arrival that does not fit waits for other moves to end."""
YIELD_SECONDS = 2.0
"""How long other arrivals wait while room is being made, so as not to take it."""


class Room(NamedTuple):
    """Moves after which an arrival fits."""

    moves: list[Move]
    known: set[str]
    ledger: Ledger
    """As they leave it."""
    added_cost: float
    """By the moves."""
    placement: Placement | Rejection
    """What the method would then make of the arrival."""


@dataclass(eq=False)
class Rebalancer:
    """Owns the allowance of moves, which outlasts a reload, and decides what it is spent on."""

    allowance: MoveAllowance
    _ledger: Ledger
    _scheduler: Scheduler
    _locks: KeyedLock
    _outbox: Outbox
    _events: EventLog
    _metrics: Metrics
    _registry: Registry
    _method: Method
    _placer: Placer
    _reconciler: Reconciler
    _migrator: Migrator
    _searches: Searches

    def __post_init__(self) -> None:
        self._clearing: list[Future[None]] = []
        self._last_arrival, self._is_solving = "", False

    def begin(self) -> None:
        """Take the scenario's new chains as arrivals. Call it once they have been restored."""
        states = self._registry.chains.values()
        arrivals = [state for state in states if state.phase is Phase.PENDING]
        self._method.resume([state.chain for state in states])
        self.allowance.arrivals += len(arrivals)
        if arrivals and self.allowance.per_arrival:
            self._scheduler.spawn(self._admit_the_rest(arrivals))

    def give_way(self) -> Future[None]:
        """Wait a little if room is being made for another arrival."""
        return self._scheduler.within(YIELD_SECONDS, self._clearing)

    @contextmanager
    def counting(self, chain: Chain) -> Iterator[None]:
        """Count an arrival that a block decides on, and then see to the spare moves."""
        self.count(chain)
        yield
        self._begin_round_if_due(chain)

    def count(self, chain: Chain) -> None:
        self.allowance.arrivals += 1
        self._method.note_arrival(chain)

    def _begin_round_if_due(self, chain: Chain) -> None:
        self._last_arrival = chain.id
        if not self._is_solving and self.allowance.is_round_due(len(self._registry.chains)):
            self._is_solving = True
            self._scheduler.spawn(self._use_spare_moves())

    # Making room

    async def may_help(self, chain: Chain) -> bool:
        lacks_room = partial(self._placer.lacks_room, chain)
        return bool(self.allowance.per_arrival) and await self._searches.decide(lacks_room)

    async def plan_room(self, chain: Chain, is_counted: bool = True) -> Room | None:
        """Find the moves that would admit a chain now. Change nothing."""
        if (most := self.allowance.left(more_arrivals=not is_counted)) < 1:
            return None
        ledger, running = self._registry.at_rest(self._ledger), self._migrator.movable()
        work = partial(_room_for, chain, ledger, running, most, self._method.preview)
        with self._placer.limits_of(chain, ledger):
            planned = await self._outbox.call(Search(work))
        states = self._registry.chains
        if planned is None or not planned[0].moves.keys() <= states.keys():
            return None
        sequence, found = planned
        moves = [Move(states[id], running[id], new) for id, new in sequence.moves.items()]
        if not all(self._placer.is_seamless(move.state, move.after) for move in moves):
            return None
        return Room(moves, set(ledger.instances), sequence.ledger, -sequence.saving, found)

    @asynccontextmanager
    async def making_room(
        self, chain: Chain, is_admitted: Callable[[], bool]
    ) -> AsyncIterator[list[Move]]:
        """Move what can be moved for an arrival, and take that back unless the block admits it.

        Going back is not charged to the allowance, so that it never lacks the moves.
        """
        if not await self._scheduler.until(lambda: not self._locks.is_held(MOVING), TURN_SECONDS):
            yield []
            return
        async with self._locks.hold(MOVING):
            made = await self._clear_for(chain)
            try:
                yield made
            except FailedError:
                await self._go_back(made, chain)
                raise
            if not is_admitted():
                await self._go_back(made, chain)

    async def _clear_for(self, chain: Chain) -> list[Move]:
        # Moves that were under way may have freed the room.
        if await self._searches.decide(partial(self._placer.fits, chain)):
            return []
        self._clearing = [cleared := Future[None]()]
        try:
            if not (room := await self.plan_room(chain)):
                return []
            self.allowance.moves += len(room.moves)
            why = f"to make room for chain {chain.id}"
            made = await self._migrator.carry_out(room.moves, room.known, "room", why)
            self.allowance.moves -= len(room.moves) - len(made)
            return made
        finally:
            cleared.finish()

    async def _go_back(self, made: list[Move], chain: Chain) -> None:
        await self._migrator.undo(made, "undo", f"chain {chain.id} was not admitted after all")

    async def _admit_the_rest(self, arrivals: list[ChainState]) -> None:
        """Once the scenario's chains have had their turn, make room for those that found none."""
        for state in arrivals:
            await self._scheduler.until(partial(_has_had_its_turn, state))
        for state in arrivals:
            is_waiting = not (state.has_run or state.deleted) and self._reconciler.may_serve(state)
            if is_waiting and await self.may_help(state.chain):
                with suppress(FailedError):
                    async with self.making_room(state.chain, partial(getattr, state, "has_run")):
                        if placed := await self._reconciler.reconcile(state):
                            await placed
                await self._scheduler.sleep(0)
        self._begin_round_if_due(arrivals[-1].chain)

    # Spare moves

    async def _use_spare_moves(self) -> None:
        ledger, running = self._registry.at_rest(self._ledger), self._migrator.movable()
        most, prices = self.allowance.begin_round(), self._method.prices()
        why = f"a spare move after the arrival of chain {self._last_arrival}"
        work = Solve(partial(suggest_few, ledger, set(running), most, prices), BACKGROUND_SECONDS)
        try:
            proposal: Proposal = await self._outbox.call(work, is_optional=True)
            if proposal.moves:
                await self._make_spare(proposal.moves, running, ledger, why)
        except FailedError as error:
            self._events.add("failed", f"the search for spare moves failed: {error}")
        self._is_solving = False

    async def _make_spare(
        self, moves: tuple[Placement, ...], solved: dict[str, Placement], then: Ledger, why: str
    ) -> None:
        async with self._locks.hold(MOVING):
            # Arrivals may have spent some of the allowance meanwhile.
            checked = await self._migrator.revalidate(moves[: self.allowance.left()], solved, then)
            self.allowance.moves += len(checked.moves)
            kept = await self._migrator.lower_the_cost(checked, "spare", why)
            before, after = self._migrator.costs(kept)
            self._metrics.savings += max(0.0, before - after)


def _room_for(
    chain: Chain, ledger: Ledger, running: dict[str, Placement], most: int, allocate: Allocate
) -> tuple[MoveSequence, Placement | Rejection] | None:
    sequence = make_room(chain, ledger, running, most)
    return None if sequence is None else (sequence, allocate(chain, sequence.ledger))


def _has_had_its_turn(state: ChainState) -> bool:
    return state.deleted or state.phase is not Phase.PENDING
