"""Lowering the cost of the live chains: solve on a copy, check against the present, then move."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from orchestrator.control.chains.placer import Placer
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.solver_jobs import suggest
from orchestrator.control.chains.state import ChainState, bypassed
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Future, KeyedLock, Scheduler
from orchestrator.control.messages.commands import Reoptimize, Reoptimized
from orchestrator.control.messages.effects import Solve
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.settings import Options
from orchestrator.model.chain import Chain
from orchestrator.model.cost import ROUNDING, added_cost, instances_of, proven_gap
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.migration.sequence import MoveSequence, Proposal
from orchestrator.placement.online.greedy import allocate

MAX_MOVES_AT_ONCE = 128
"""Moves under way together, which share commits and batches."""
REVALIDATED_AT_ONCE = 32
"""After so many moves, arrivals and failures get their turn."""
RETIRE_SECONDS = 10.0
"""How long a move counts as under way while its old version is being removed."""


class Move(NamedTuple):
    """One chain's change of placement."""

    state: ChainState
    before: Placement
    after: Placement


@dataclass(eq=False)
class Reoptimizer:
    """Runs one re-optimization at a time, and has the `Reconciler` make its moves."""

    _network: Network
    _ledger: Ledger
    _options: Options
    _scheduler: Scheduler
    _locks: KeyedLock
    _outbox: Outbox
    _events: EventLog
    _metrics: Metrics
    _discovered: Future[None]
    _registry: Registry
    _placer: Placer
    _reconciler: Reconciler

    def __post_init__(self) -> None:
        if self._options.reoptimize_every:
            self._scheduler.spawn(self._on_a_timer())

    async def run(self, command: Reoptimize) -> Reoptimized:
        async with self._locks.hold("reoptimize"):
            began, ledger = self._scheduler.now(), self._registry.at_rest(self._ledger)
            solved = {
                s.chain.id: p for s in self._registry.chains.values() if (p := self._movable(s))
            }
            work = partial(suggest, ledger, set(solved), command)
            proposal: Proposal = await self._outbox.call(Solve(work, command.time_limit))
            known, stage = set(ledger.instances), self._registry.at_rest(self._ledger)
            present = stage.placements
            moves, before, after = await self._revalidate(proposal.moves, solved, known, stage)
            if before - after < command.min_saving - ROUNDING * before:
                moves, after = [], before
            if not command.dry_run:
                moves = await self._carry_out(moves, known, "re-optimization")
                before, after = self._costs(moves)
                if after > before:
                    moves = await self._undo(moves)
                    before, after = self._costs(moves)
                present = list(self._working().values())
            bound = _carried_over(proposal.lower_bound, ledger, solved, present, self._ledger)
            pairs = tuple((move.before, move.after) for move in moves)
            result = Reoptimized(before, after, pairs, self._scheduler.now() - began, bound)
            self._account(result, command)
            return result

    async def _on_a_timer(self) -> None:
        await self._discovered
        while True:
            await self._scheduler.sleep(self._options.reoptimize_every)
            try:
                if self._registry.by_key:
                    await self.run(self._options.reoptimize)
            except FailedError as error:
                self._events.add("failed", f"the timed re-optimization failed: {error}")

    def _movable(self, state: ChainState) -> Placement | None:
        version = state.working
        if state.deleted or version is None or self._locks.is_held(state.key):
            return None
        steady = version.chain == state.chain and not bypassed(version)
        return version.placement if steady and not state.chain.pinned else None

    async def _revalidate(
        self,
        placements: Iterable[Placement],
        solved: Mapping[str, Placement],
        known: set[str],
        ledger: Ledger,
    ) -> tuple[list[Move], float, float]:
        """Try the moves on a copy of the present, and keep them up to the cheapest point."""
        sequence = MoveSequence(ledger)
        ids, moves = InstanceIds(known, sequence.ledger), list[Move]()
        for i, wanted in enumerate(placements, 1):
            if i % REVALIDATED_AT_ONCE == 0:
                await self._scheduler.sleep(0)
            state, old = self._registry.chains.get(wanted.chain.id), solved[wanted.chain.id]
            if state is None or self._movable(state) is not old:
                continue
            new = ids.rename(wanted)
            if self._placer.is_seamless(state, new) and sequence.move(new):
                ids.keep()
                moves.append(Move(state, old, new))
        sequence.keep_cheapest_prefix()
        before = sequence.cost_before
        return moves[: len(sequence.moves)], before, before - sequence.saving

    async def _carry_out(self, moves: list[Move], known: set[str], why: str) -> list[Move]:
        """Begin each move as soon as it fits beside those under way, and return those made."""
        ids = InstanceIds(known, self._ledger)
        made: list[Move] = []
        under_way: list[Future[None]] = []

        async def make(move: Move, begun: Future[bool]) -> None:
            state, placement = move.state, ids.rename(move.after)
            if self._movable(state) is not move.before or not self._placer.allows(state, placement):
                begun.finish(False)
                return
            ids.keep()
            begun.finish(True)
            async with self._locks.hold(state.key):
                try:
                    retired = await self._reconciler.move(
                        state, state.chain, placement, "reoptimize", why
                    )
                except FailedError as error:
                    self._events.add("failed", f"a move was rolled back: {error}", state.chain.id)
                    return
            made.append(move._replace(after=placement))
            await self._scheduler.within(RETIRE_SECONDS, [retired])

        for move in moves:
            for _ in range(2):
                begun: Future[bool] = Future()
                under_way.append(self._scheduler.spawn(make(move, begun)))
                fitted = await begun
                while len(under_way) > (MAX_MOVES_AT_ONCE if fitted else 0):
                    await under_way.pop(0)
                if fitted:
                    break
        for task in under_way:
            await task
        return made

    async def _undo(self, moves: list[Move]) -> list[Move]:
        """Go back, since the moves that would have paid for these have failed."""
        back = [Move(move.state, move.after, move.before) for move in reversed(moves)]
        known = set(instances_of(*(move.before for move in moves)))
        undone = await self._carry_out(back, known, "re-optimization undone, as it saved nothing")
        states = {move.state for move in undone}
        return [move for move in moves if move.state not in states]

    def _working(self) -> dict[ChainState, Placement]:
        states = self._registry.chains.values()
        return {s: s.working.placement for s in states if s.working}

    def _costs(self, moves: list[Move]) -> tuple[float, float]:
        """Return the present cost without the moves, and with them."""
        now = self._working()
        then = now | {
            move.state: move.before for move in moves if now.get(move.state) is move.after
        }
        empty = Ledger(self._network)
        return added_cost(empty, *then.values()), added_cost(empty, *now.values())

    def _account(self, result: Reoptimized, command: Reoptimize) -> None:
        if command.dry_run:
            return
        metrics, before, after = self._metrics, result.cost_before, result.cost_after
        metrics.reoptimizations += 1
        metrics.savings += max(0.0, before - after)
        if result.lower_bound is not None:
            metrics.gap = proven_gap(after, result.lower_bound)
        message = f"moved {len(result.moves)} chains: the cost was {before:.2f} and is {after:.2f}"
        self._events.add("reoptimized", message)


def _carried_over(
    bound: float | None,
    then: Ledger,
    movable: Collection[str],
    present: Iterable[Placement],
    now: Ledger,
) -> float | None:
    """Return a bound on the cost of the `present` chains, or None if the proof no longer holds.

    It fails when a chain has left or changed, one that was held fixed has moved, or something
    barred is back. A chain that has arrived adds at least the cost of its cheapest route.
    """
    if bound is None or any(each.kind != "instance" for each in then.barred - now.barred):
        return None
    unseen = {placement.chain.id: placement for placement in present}
    for old in then.placements:
        new = unseen.pop(old.chain.id, None)
        if new is None or (new is not old and new.chain != old.chain):
            return None
        was_free = old.chain.id in movable
        if new is not old and (not was_free or (then.barred and placement_faults(old, then))):
            return None
    empty = Ledger(now.network)
    for chain in (placement.chain for placement in unseen.values()):
        bare = Chain(
            "", chain.source, chain.destination, chain.bandwidth, symmetric=chain.symmetric
        )
        if isinstance(route := allocate(bare, empty), Placement):
            bound += route.routing_cost(now.network)
    return bound
