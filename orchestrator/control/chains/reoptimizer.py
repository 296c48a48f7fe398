"""Lowering the cost of the live chains: solve on a copy, check against the present, then move."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial

from orchestrator.control.chains.migrator import MOVING, Migrator, net
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.solver_jobs import suggest
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Future, KeyedLock, Scheduler
from orchestrator.control.messages.commands import Reoptimize, Reoptimized
from orchestrator.control.messages.effects import Solve
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.settings import Options
from orchestrator.model.chain import Chain
from orchestrator.model.cost import ROUNDING, proven_gap
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.migration.sequence import Proposal
from orchestrator.placement.online.greedy import allocate

WHY = "re-optimization"


@dataclass(eq=False)
class Reoptimizer:
    """Runs one re-optimization at a time, and has the `Migrator` make its moves."""

    _ledger: Ledger
    _options: Options
    _scheduler: Scheduler
    _locks: KeyedLock
    _outbox: Outbox
    _events: EventLog
    _metrics: Metrics
    _discovered: Future[None]
    _registry: Registry
    _migrator: Migrator

    def __post_init__(self) -> None:
        if self._options.reoptimize_every:
            self._scheduler.spawn(self._on_a_timer())

    async def run(self, command: Reoptimize) -> Reoptimized:
        async with self._locks.hold("reoptimize"):
            began, ledger = self._scheduler.now(), self._registry.at_rest(self._ledger)
            solved = self._migrator.movable()
            work = partial(suggest, ledger, set(solved), command)
            proposal: Proposal = await self._outbox.call(Solve(work, command.time_limit))
            async with self._locks.hold("previewing" if command.dry_run else MOVING):
                present = self._registry.at_rest(self._ledger).placements
                checked = await self._migrator.revalidate(proposal.moves, solved, ledger)
                moves, _, before, after = checked
                if before - after < command.min_saving - ROUNDING * before:
                    moves, after = [], before
                if not command.dry_run:
                    worthwhile = checked._replace(moves=moves)
                    moves = await self._migrator.lower_the_cost(worthwhile, "reoptimize", WHY)
                    before, after = self._migrator.costs(moves)
                    present = list(self._migrator.working().values())
            bound = _carried_over(proposal.lower_bound, ledger, solved, present, self._ledger)
            pairs = tuple((move.before, move.after) for move in net(moves))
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
