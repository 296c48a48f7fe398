"""An online method played offline: its forecasts and moves are made at once, between arrivals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Plan, Rejection
from orchestrator.placement.budget import Budget
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.migration.room import make_room
from orchestrator.placement.online import Allocator, greedy
from orchestrator.placement.online.allowance import MoveAllowance
from orchestrator.placement.online.scarcity import ScarcityAllocator
from orchestrator.placement.online.scarcity.forecast import forecast
from orchestrator.placement.search import Prices, why_never


class OnlineRun:
    """Owns one allocator and its allowance of moves, for one sequence of arrivals."""

    def __init__(self, allocate: Allocator, moves_per_arrival: float) -> None:
        """Also load the compiled code that the run needs, or compile it."""
        self._allocate, self._allowance = allocate, MoveAllowance(moves_per_arrival)
        self._movable: list[str] = []
        self._scarcity = allocate if isinstance(allocate, ScarcityAllocator) else None
        greedy.warm_up()
        if moves_per_arrival:
            from orchestrator.placement.best import nearby

            nearby.warm_up()
        if self._scarcity:
            from orchestrator.placement.best import relaxation

            relaxation.warm_up()

    def plan(self, ledger: Ledger, chains: Sequence[Chain], budget: Budget) -> Plan:
        arrive = partial(self.arrive, budget=budget)
        plan = greedy.plan_in_sequence(ledger, chains, budget, allocate=arrive)
        if plan.status == "done" and (left := self._allowance.left()):
            # Nothing more will arrive, so neither moves nor cores are worth saving.
            self._lower_the_cost(ledger, left, None, budget)
            plan = ledger.plan(plan.method, plan.rejected)
        return replace(plan, moves=self._allowance.moves)

    def arrive(self, chain: Chain, ledger: Ledger, budget: Budget) -> Placement | Rejection:
        """Decide on the next chain, which the caller then adds. Running chains may move first."""
        if self._allowance.is_round_due(len(self._movable)):
            prices = self._scarcity.prices(ledger) if self._scarcity else None
            self._lower_the_cost(ledger, self._allowance.begin_round(), prices, budget)
        self._allowance.arrivals += 1
        if scarcity := self._scarcity:
            scarcity.history.add(chain)
            if scarcity.history.is_due():
                scarcity.forecast = forecast(ledger, scarcity.history.outlook(ledger), budget)
        found = self._allocate(chain, ledger)
        if isinstance(found, Rejection) and self._allowance.per_arrival:
            found = self._with_room(chain, ledger) or found
        if isinstance(found, Placement) and not chain.pinned:
            self._movable.append(chain.id)
        return found

    def _with_room(self, chain: Chain, ledger: Ledger) -> Placement | None:
        """Moves are kept only if the allocator then admits the chain."""
        fits = isinstance(greedy.allocate(chain, ledger), Placement)
        if fits or why_never(chain, Ledger(ledger.network, ledger.rules)):
            return None
        sequence = make_room(chain, ledger, self._movable, self._allowance.left())
        if sequence is None:
            return None
        found = self._allocate(chain, sequence.ledger)
        if isinstance(found, Rejection):
            return None
        ids = InstanceIds(ledger.instances, ledger)
        self._make(sequence.made, ledger, ids)
        return ids.rename(found)

    def _lower_the_cost(
        self, ledger: Ledger, most: int, prices: Prices | None, budget: Budget
    ) -> None:
        from orchestrator.placement.migration.proposal import propose_few

        moves = propose_few(ledger, self._movable, most, prices, budget).moves
        self._make(moves, ledger, InstanceIds(ledger.instances, ledger))

    def _make(self, moves: Sequence[Placement], ledger: Ledger, ids: InstanceIds) -> None:
        for new in moves:
            (old,) = ledger.placements_of(new.chain.id)
            ledger.add(ids.rename(new))
            ids.keep()
            ledger.remove(old)
        self._allowance.moves += len(moves)
