"""What the controller asks for: moves that lower the cost, and places for stranded chains.

Only rerouting needs compiled code. It is imported late, so that stranded chains never wait for it.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.budget import Budget
from orchestrator.placement.fixed_routes import FixedRoute, redeploy
from orchestrator.placement.keeping import kept_steps
from orchestrator.placement.migration.ejection import schedule_by_ejection
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.migration.params import PARAMS
from orchestrator.placement.migration.schedule import schedule_by_list, schedule_with_parking
from orchestrator.placement.migration.sequence import MoveSequence, Proposal
from orchestrator.placement.migration.stranded import rescue
from orchestrator.placement.search import Prices

__all__ = ["propose", "propose_few", "rescue", "warm_up"]

Planner = Callable[[list[Placement], Budget], Sequence[Placement]]
"""Returns new placements in place of some running ones, beside the others where they are."""


def propose(
    ledger: Ledger,
    movable: Collection[str],
    budget: Budget,
    *,
    reroute: bool = False,
    max_moves: int | None = None,
    min_saving: float = 0.0,
    without: Collection[str] = (),
) -> Proposal:
    """Find moves of the `movable` chains that lower a ledger's cost. Changes nothing.

    Without `reroute` every chain keeps its route. A chain that stands on something barred stays,
    and so does a stateful step.
    No move is proposed unless all together save something, and at least `min_saving`.
    `without` names `params.STAGES` to switch off.
    """
    search = _Reoptimization(ledger, _free(ledger, movable), max_moves, without)
    sequence = search.on_any_routes(budget) if reroute else search.on_fixed_routes(budget)
    return _proposal(sequence, min_saving, search.bound)


def propose_few(
    ledger: Ledger, movable: Collection[str], max_moves: int, prices: Prices | None, budget: Budget
) -> Proposal:
    """Find the few moves that save the most. Within its budget, a call repeats exactly.

    An allocator's `prices` keep them from taking what it saves for later chains.
    """
    search = _Reoptimization(ledger, _free(ledger, movable), max_moves, ())
    return _proposal(search.nearby(budget, prices), 0.0, None)


def _free(ledger: Ledger, movable: Collection[str]) -> list[str]:
    allowed = set(movable)
    return [
        placement.chain.id
        for placement in ledger.placements
        if placement.chain.id in allowed
        and not (ledger.barred and placement_faults(placement, ledger))
    ]


def _proposal(sequence: MoveSequence, min_saving: float, bound: float | None) -> Proposal:
    before, after = sequence.cost_before, sequence.ledger.cost().total
    if not sequence.moves or sequence.saving < min_saving - sequence.tolerance:
        return Proposal((), before, before, bound)
    return Proposal(tuple(sequence.made), before, after, bound)


def warm_up() -> None:
    """Load the compiled code that rerouting runs, or compile it."""
    from orchestrator.placement import best

    best.warm_up()


@dataclass
class _Reoptimization:
    """Runs the stages from one ledger, and owns the bound that they prove."""

    ledger: Ledger
    chains: list[str]
    max_moves: int | None
    without: Collection[str]
    bound: float | None = None
    """It holds for any number of moves."""

    def on_fixed_routes(self, budget: Budget) -> MoveSequence:
        """Return the moves toward a solution of the restricted problem."""
        keeping = replace(
            self, without=[*self.without, "parking"]
        )  # A parked chain takes a detour.
        return keeping._migrate(self._plan_fixed_routes, budget)

    def on_any_routes(self, budget: Budget) -> MoveSequence:
        """Return the best moves of several stages.

        The batch planner finds the cheapest plan, but knows neither the cap on moves nor whether
        there is room to get there. So the other stages compete with it, and go on where it stops.
        """
        best = MoveSequence(self.ledger)
        if not self.chains:
            self.bound = best.cost_before
            return best
        if self.max_moves == 0:
            self._plan_batch(self._placements(self.chains), budget)
            return best
        self._reinsert("reinsertion_first", best, budget.share(PARAMS.reinsertion_first_share))
        if self._is_capped and "nearby" not in self.without:
            nearby = self.nearby(budget.share(PARAMS.nearby_share))
            best = nearby if nearby.beats(best) else best
        if "batch" not in self.without:
            batch = self._migrate(self._plan_batch, budget.share(PARAMS.batch_share))
            self._reinsert("reinsertion_after", batch, budget.share(PARAMS.reinsertion_after_share))
            best = batch if batch.beats(best) else best
        if self._is_optimal(best):
            return best
        if best.moves and "fixed_routes_after" not in self.without:
            self._add_fixed_routes(best, budget.share(PARAMS.fixed_routes_after_share))
        if "fixed_routes_first" not in self.without:
            kept = self.on_fixed_routes(budget.share(PARAMS.fixed_routes_first_share))
            self._reinsert("reinsertion_after", kept, budget)
            best = kept if kept.beats(best) else best
        return best

    def nearby(self, budget: Budget, prices: Prices | None = None) -> MoveSequence:
        """Return the moves toward the best plans within the cap, for a fixed amount of work.

        Not all of a plan can be reached, so each pass plans for only a part of the moves left.
        """
        from orchestrator.placement.best.nearby import plan_nearby

        assert self.max_moves is not None
        free = _without_kept_steps(self._placements(self.chains), self.ledger)
        sequence = MoveSequence(self.ledger)
        for share in PARAMS.nearby_passes:
            ledger, left = sequence.ledger, self.max_moves - len(sequence.made)
            if not left or budget.is_spent():
                break
            cap, planning = (
                max(round(share * left), min(left, PARAMS.min_pass)),
                budget.share(share * PARAMS.batch_share),
            )
            target = plan_nearby(ledger, list(free.values()), cap, planning, prices)
            found, _ = self._schedule(ledger, target, budget, left)
            ids = InstanceIds(ledger.instances, ledger)
            for placement in found.made:
                sequence.move(placement, ids, again=True)
            if not found.made:
                break
        held = [chain for chain in self.chains if chain not in free]
        self._reinsert("reinsertion_after", sequence, budget, held)
        return sequence

    @property
    def _is_capped(self) -> bool:
        return self.max_moves is not None and self.max_moves < len(self.chains)

    def _is_optimal(self, sequence: MoveSequence) -> bool:
        """Where routes save nothing, the restricted ILP may yet reach the bound in fewer moves."""
        before, after = self.ledger.cost(), sequence.ledger.cost()
        if self.bound is None or after.total > self.bound * (1 + PARAMS.optimal_gap):
            return False
        return len(sequence.made) <= 1 or after.routing < before.routing - sequence.tolerance

    def _reinsert(
        self, stage: str, sequence: MoveSequence, budget: Budget, only: list[str] | None = None
    ) -> None:
        from orchestrator.placement.migration.reinsertion import reinsert

        if stage not in self.without:
            reinsert(sequence, self.chains if only is None else only, budget, self.max_moves)

    def _add_fixed_routes(self, sequence: MoveSequence, budget: Budget) -> None:
        waiting = [chain for chain in self.chains if chain not in sequence.moves]
        moves_left = None if self.max_moves is None else self.max_moves - len(sequence.made)
        rest = _Reoptimization(sequence.ledger, waiting, moves_left, self.without)
        for placement in rest.on_fixed_routes(budget).made:
            sequence.move(placement)

    def _migrate(self, planner: Planner, budget: Budget) -> MoveSequence:
        """Return the best moves toward a plan, or toward one that leaves stuck chains in place."""
        ledger, chains, best = self.ledger, self.chains, MoveSequence(self.ledger)
        while chains and self.max_moves != 0 and not budget.is_spent():
            reserve = PARAMS.scheduling_seconds + PARAMS.scheduling_seconds_per_chain * len(chains)
            share = max(PARAMS.min_planning_share, 1 - reserve / (budget.remaining() or 1))
            planning = budget.share(share)
            target = planner(self._placements(chains), planning)
            in_time = not planning.is_spent()
            found, stuck = self._schedule(ledger, target, budget, self.max_moves)
            best = found if found.beats(best) else best
            if not stuck or not in_time or "replanning" in self.without:
                break
            chains = [chain for chain in chains if chain not in stuck]
        return best

    def _schedule(
        self, ledger: Ledger, target: Sequence[Placement], budget: Budget, max_moves: int | None
    ) -> tuple[MoveSequence, set[str]]:
        """Return the best of the schedulers' moves, and the chains that found no room at once."""
        best, stuck, found = MoveSequence(ledger), set[str](), []
        changed = [p for p in target if p not in ledger.placements_of(p.chain.id)]
        if "ejection_scheduler" not in self.without and not ledger.rule_set.pooled:
            found.append(schedule_by_ejection(ledger, target, budget, max_moves))
        if "list_scheduler" not in self.without:
            listed, stuck = schedule_by_list(ledger, changed, budget, max_moves)
            found.insert(0, listed)
            if stuck and "parking" not in self.without:
                found.append(schedule_with_parking(ledger, changed, budget, max_moves))
        for sequence in found:
            best = sequence if sequence.beats(best) else best
        return best, stuck

    def _placements(self, chains: list[str]) -> list[Placement]:
        return [self.ledger.placements_of(chain)[-1] for chain in chains]

    def _plan_fixed_routes(self, free: list[Placement], budget: Budget) -> Sequence[Placement]:
        routes = list(map(FixedRoute.of, free))
        return redeploy(
            self.ledger, routes, budget, max_moves=self.max_moves, without=self.without
        ).placements

    def _plan_batch(self, free: list[Placement], budget: Budget) -> Sequence[Placement]:
        from orchestrator.placement.best import plan_best

        chains = _without_kept_steps(free, self.ledger)
        plan = plan_best(self.ledger, list(chains.values()), budget)
        if len(chains) == len(self.chains):  # With fewer free, a bound holds only for those.
            self.bound = plan.lower_bound
        return [placement for placement in plan.placements if placement.chain.id in chains]


def _without_kept_steps(placements: Sequence[Placement], ledger: Ledger) -> dict[str, Chain]:
    """The batch planner cannot hold single steps in place, so it leaves such chains alone."""
    return {p.chain.id: p.chain for p in placements if not kept_steps(p, ledger.network)}
