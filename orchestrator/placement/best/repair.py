"""Makes a plan of the compiled model hold under the two rules that the model only approximates.

The model lets any two steps share an instance, and gives each member of a spread step an instance
to itself. So its plan may break a sharing rule, and may leave room unused. The one-chain search
knows both rules, and mends the plan by ruin and recreate: Schrimpf, Schneider, Stamm-Wilbrandt and
Dueck, "Record breaking optimization results using the ruin and recreate principle", 2000.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import fsum, isclose

from orchestrator.model.chain import Chain
from orchestrator.model.cost import ROUNDING, added_cost, instances_of
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.budget import Budget
from orchestrator.placement.online.greedy import allocate


class Draft:
    """A valid plan for a problem's chains, in a ledger of its own."""

    def __init__(self, problem: Problem, placements: Iterable[Placement]) -> None:
        """Take the placements that hold, and place the chains of the others afresh."""
        self._problem, self.ledger = problem, problem.base.copy()
        refused = []
        for placement in placements:
            if placement_faults(placement, self.ledger):
                refused.append(placement.chain)
            else:
                self.ledger.add(placement)
        self.fill(_largest_first(refused), Budget())

    @property
    def left_out(self) -> list[Chain]:
        return [chain for chain in self._problem.chains if not self.ledger.placements_of(chain.id)]

    @property
    def rejected(self) -> float:
        """In Mbit/s."""
        return fsum(chain.bandwidth for chain in self.left_out)

    def beats(self, other: "Draft") -> bool:
        """A plan that leaves out a running chain beats none."""
        if any(chain.id in self._problem.starts for chain in self.left_out):
            return False
        if not isclose(self.rejected, other.rejected, rel_tol=1e-12):
            return self.rejected < other.rejected
        return self.ledger.cost().total < other.ledger.cost().total

    def fill(self, chains: Iterable[Chain], budget: Budget) -> None:
        """Give each chain in turn its cheapest placement, if it has one."""
        for chain in chains:
            if not budget.is_spent() and isinstance(new := allocate(chain, self.ledger), Placement):
                self.ledger.add(new)

    def improve(self, budget: Budget) -> None:
        """Place the chains of each instance again, then each chain, until that saves nothing."""
        tolerance, improved = ROUNDING * self.ledger.cost().total, True
        while improved and not budget.is_spent():
            self.fill(_largest_first(self.left_out), budget)
            improved = False
            for chains in self._neighbourhoods():
                if budget.is_spent():
                    return
                improved |= self._recreate(chains, tolerance)

    def _neighbourhoods(self) -> list[Sequence[Chain]]:
        """The emptiest instances come first, since they are the likeliest to close."""
        tenants: dict[str, list[Chain]] = defaultdict(list)
        placed = [p for chain in self._problem.chains for p in self.ledger.placements_of(chain.id)]
        for placement in placed:
            for id in instances_of(placement):
                tenants[id].append(placement.chain)
        groups = [_largest_first(tenants[id]) for id in sorted(tenants, key=self.ledger.load)]
        groups += ([placement.chain] for placement in placed)
        return list({tuple(chain.id for chain in group): group for group in groups}.values())

    def _recreate(self, chains: Sequence[Chain], tolerance: float) -> bool:
        """Take some chains off and place them again. Keep that only if all fit, for less."""
        ledger, news = self.ledger, []
        olds = [ledger.placements_of(chain.id)[-1] for chain in chains]
        self._remove(olds)
        saving = added_cost(ledger, *olds)
        for chain in chains:
            if saving <= tolerance or not isinstance(new := allocate(chain, ledger), Placement):
                break
            saving -= added_cost(ledger, new)
            ledger.add(new)
            news.append(new)
        if len(news) == len(olds) and saving > tolerance:
            return True
        self._remove(news)
        for old in olds:
            ledger.add(old)
        return False

    def _remove(self, placements: Sequence[Placement]) -> None:
        for placement in placements:
            self.ledger.remove(placement, keep_instances=True)
        for id in instances_of(*placements):
            if self.ledger.is_idle(id) and id not in self._problem.base.instances:
                self.ledger.close(id)


def greedy_draft(problem: Problem, budget: Budget) -> Draft:
    """Return the running chains where they are, and the others as greedy places them."""
    draft = Draft(problem, ())
    for placement in problem.starts.values():
        draft.ledger.add(placement)
    draft.fill(draft.left_out, budget)
    return draft


def _largest_first(chains: Iterable[Chain]) -> list[Chain]:
    return sorted(chains, key=lambda chain: -chain.bandwidth)
