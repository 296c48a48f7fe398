"""Making a sequence of moves on the live network, as many at once as there is room for."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from orchestrator.control.chains.placer import Placer
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.state import Cause, ChainState, bypassed
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.scheduler import Future, KeyedLock, Scheduler
from orchestrator.model.cost import added_cost, instances_of
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.migration.overtaking import Overtaking
from orchestrator.placement.migration.sequence import MoveSequence

MAX_MOVES_AT_ONCE = 128
"""Moves under way together, which share commits and batches."""
REVALIDATED_AT_ONCE = 32
"""After so many moves, arrivals and failures get their turn."""
RETIRE_SECONDS = 10.0
"""How long a move counts as under way while its old version is being removed."""
GATHER_SECONDS = 0.01
"""Moves end in bunches, and one look at those that wait does for all."""
MOVING = "moving"
"""The lock that keeps two sequences from taking each other's room."""


class Move(NamedTuple):
    """One chain's change of placement."""

    state: ChainState
    before: Placement
    after: Placement


class Checked(NamedTuple):
    """Moves that fit the present in turn."""

    moves: list[Move]
    known: set[str]
    """The instance ids in them that mean the same in the ledger."""
    cost_before: float
    cost_after: float


@dataclass(eq=False)
class Migrator:
    """Has the `Reconciler` make moves that were planned on a copy. Hold `MOVING` to make any."""

    _ledger: Ledger
    _scheduler: Scheduler
    _locks: KeyedLock
    _events: EventLog
    _registry: Registry
    _placer: Placer
    _reconciler: Reconciler

    def movable(self) -> dict[str, Placement]:
        """Return the placements of the chains that are free to move."""
        states = self._registry.chains.items()
        return {id: p for id, state in states if (p := self._placement_if_free(state))}

    def working(self) -> dict[ChainState, Placement]:
        return {s: s.working.placement for s in self._registry.chains.values() if s.working}

    def _placement_if_free(self, state: ChainState) -> Placement | None:
        version = state.working
        if state.deleted or version is None or self._locks.is_held(state.key):
            return None
        steady = version.chain == state.chain and not bypassed(version)
        return version.placement if steady and not state.chain.pinned else None

    async def revalidate(
        self, placements: Iterable[Placement], solved: Mapping[str, Placement], then: Ledger
    ) -> Checked:
        """Try a solver's moves on a copy of the present, and keep them up to the cheapest point."""
        sequence, known = MoveSequence(self._registry.at_rest(self._ledger)), set(then.instances)
        ids, moves = InstanceIds(known, sequence.ledger), list[Move]()
        stage = {each.chain.id: each for each in sequence.ledger.placements}
        for i, wanted in enumerate(placements, 1):
            if i % REVALIDATED_AT_ONCE == 0:
                await self._scheduler.sleep(0)
            id, new = wanted.chain.id, ids.rename(wanted)
            state, old = self._registry.chains.get(id), solved[id]
            if (
                state is None
                or self._placement_if_free(state) is not old
                or stage.get(id) is not old
            ):
                continue
            before = sequence.moves.get(id, old)
            if self._placer.is_seamless(state, new) and sequence.move(new, again=True):
                ids.keep()
                moves.append(Move(state, before, new))
        sequence.keep_cheapest_prefix()
        before_all = sequence.cost_before
        return Checked(moves[: len(sequence.made)], known, before_all, before_all - sequence.saving)

    async def lower_the_cost(self, checked: Checked, cause: Cause, why: str) -> list[Move]:
        """Make moves, and go back if those that would have paid for the others have failed."""
        made = await self.carry_out(checked.moves, checked.known, cause, why)
        before, after = self.costs(made)
        if after > before:
            going_back: Cause = "undo" if cause == "spare" else cause
            return await self.undo(made, going_back, f"{why} undone, as it saved nothing")
        return made

    async def carry_out(
        self, moves: list[Move], known: set[str], cause: Cause, why: str
    ) -> list[Move]:
        """Begin each move as soon as it takes no room from an earlier one. Return those made."""
        ids, made = InstanceIds(known, self._ledger), list[Move]()
        order = Overtaking(self._ledger, ids, [(move.before, move.after) for move in moves])
        expected = {move.state: move.before for move in reversed(moves)}
        under_way: dict[ChainState, Future[None]] = {}

        async def make(move: Move, begun: Future[bool]) -> None:
            state, before, after = move.state, expected[move.state], ids.rename(move.after)
            begun.finish(
                self._placement_if_free(state) is before and self._placer.allows(state, after)
            )
            if not begun.result:
                return
            ids.keep()
            async with self._locks.hold(state.key):
                try:
                    retired = await self._reconciler.move(state, state.chain, after, cause, why)
                except FailedError as error:
                    self._events.add("failed", f"a move was rolled back: {error}", state.chain.id)
                    return
            expected[state] = after
            made.append(Move(state, before, after))
            await self._scheduler.within(RETIRE_SECONDS, [retired])

        while order.waiting or under_way:
            for i in order.may_begin():
                if len(under_way) == MAX_MOVES_AT_ONCE:
                    break
                if moves[i].state not in under_way:
                    begun: Future[bool] = Future()
                    task = self._scheduler.spawn(make(moves[i], begun))
                    if await begun:
                        under_way[moves[i].state] = task
                        order.remove(i)
            if under_way:
                await _first_of(under_way.values())
            else:  # Nothing will make room for the first.
                order.remove(next(iter(order.waiting)))
            await self._scheduler.sleep(GATHER_SECONDS if under_way and order.waiting else 0)
            under_way = {state: task for state, task in under_way.items() if not task.done}
        return made

    async def undo(self, moves: list[Move], cause: Cause, why: str) -> list[Move]:
        """Take back some moves that were made, and return those that could not be."""
        back = [Move(move.state, move.after, move.before) for move in reversed(moves)]
        known = set(instances_of(*(move.before for move in moves)))
        remaining = list(moves)
        for undone in await self.carry_out(back, known, cause, why):
            del remaining[max(i for i, move in enumerate(remaining) if move.state is undone.state)]
        return remaining

    def costs(self, moves: list[Move]) -> tuple[float, float]:
        """Return the present cost without some moves that were made, and with them."""
        now = self.working()
        then = now | {m.state: m.before for m in net(moves) if now.get(m.state) is m.after}
        empty = Ledger(self._ledger.network)
        return added_cost(empty, *then.values()), added_cost(empty, *now.values())


def net(moves: Iterable[Move]) -> Iterator[Move]:
    """Yield one move for each chain, from where it began to where it ended."""
    by_chain = defaultdict(list)
    for move in moves:
        by_chain[move.state].append(move)
    return (Move(state, its[0].before, its[-1].after) for state, its in by_chain.items())


def _first_of(futures: Iterable[Future[None]]) -> Future[None]:
    first: Future[None] = Future()
    for future in futures:
        future.then(first.finish)
    return first
