"""The three tasks that prove bounds, each with a weight that follows its progress."""

import math
from collections.abc import Callable, Collection
from functools import partial

from orchestrator.model.ledger import UNITS
from orchestrator.placement.best.colgen.branching import BranchTree
from orchestrator.placement.best.colgen.diving import dive
from orchestrator.placement.best.colgen.master import Master, MasterResult
from orchestrator.placement.best.colgen.pricing import Decisions
from orchestrator.placement.best.configurations.bound import raise_bound
from orchestrator.placement.best.lns.annealer import Annealer
from orchestrator.placement.best.params import DIVING, MASTER, RUN
from orchestrator.placement.best.strategy import OPTIMAL, Task


class Bounds:
    """Owns the branch trees, and writes what they prove to the annealer's incumbent."""

    def __init__(self, annealer: Annealer, strategies: Collection[str]) -> None:
        self.annealer, self.problem, self.incumbent = annealer, annealer.problem, annealer.incumbent
        self.diving, self.branching = "diving" in strategies, "branch-and-price" in strategies
        self.undecided = Decisions.none(self.problem)
        self.cost_tree: BranchTree | None = None
        """None until the root has been solved."""
        self.rejection_tree: BranchTree | None = None
        self._configuration_weight = RUN.configuration_weight

    def _lost(self) -> float:
        return self.problem.lost(self.incumbent.best)

    def _tree(self, master: Master, root: MasterResult, cutoff: Callable[[], float]) -> BranchTree:
        tree = BranchTree(master, root, cutoff, self.annealer, self.diving)
        if not self.branching:
            tree.waiting.clear()
        return tree

    def on_cost(self) -> Task[None]:
        """Bound the plans that reject no more than the best. Start again if it rejects less."""
        incumbent, fixed, point = self.incumbent, self.problem.fixed_cost, None

        def cutoff() -> float:
            return (incumbent.best.cost + fixed) * (1 - OPTIMAL / 2) - fixed

        def enough(share: float, result: MasterResult) -> bool:
            incumbent.prove(result.bound)
            incumbent.duals, gap = result.duals, cutoff() - result.bound
            return result.error <= share * gap or gap <= 0 or self._lost() < allowance

        while True:
            allowance, self.cost_tree = self._lost(), None
            master = Master(self.problem, allowance, self.annealer.stop)
            point, (rounds, share) = point or master.start(incumbent.best), MASTER.first_root
            root = yield from master.solve(point, self.undecided, rounds, partial(enough, share))
            if self.diving and self._lost() == allowance:
                yield from dive(master, root, self.undecided, DIVING.root_batch, self.annealer)
            point, (rounds, share) = root.point, MASTER.root
            root = yield from master.solve(point, self.undecided, rounds, partial(enough, share))
            point, self.cost_tree = root.point, self._tree(master, root, cutoff)
            growth = self.cost_tree.grow()
            while self._lost() == allowance:
                work = next(growth, self.problem.iteration)
                incumbent.prove(min(self.cost_tree.bound, incumbent.best.cost))
                yield work

    def cost_weight(self) -> float:
        return self.cost_tree.weight(self.incumbent.best.cost) if self.cost_tree else 1.0

    def on_rejection(self) -> Task[None]:
        """Bound the rejected bandwidth, by the same method with all costs at zero."""
        problem, incumbent, (rounds, share) = self.problem, self.incumbent, MASTER.rejection_root
        master = Master(problem.costless(), None, self.annealer.stop)
        # Two plans' rejected bandwidths differ by a multiple of the quantum.
        units = (max(1, round(loss * UNITS)) for loss in set(problem.loss.tolist()) if loss)
        quantum = math.gcd(*units) / UNITS

        def cutoff() -> float:  # A hundredth of the quantum is kept back for rounding.
            return self._lost() - 0.99 * quantum + len(problem.chains) / UNITS

        def prove(bound: float) -> None:
            bound = self._lost() if bound >= cutoff() else bound
            incumbent.least_lost = max(incumbent.least_lost, bound)

        def enough(result: MasterResult) -> bool:
            prove(result.bound)
            incumbent.rejection_duals, gap = result.duals, cutoff() - result.bound
            return result.error <= share * gap or gap <= 0

        root = yield from master.solve(master.start(incumbent.best), self.undecided, rounds, enough)
        self.rejection_tree = self._tree(master, root, cutoff)
        for work in self.rejection_tree.grow():
            prove(self.rejection_tree.bound)
            yield work

    def rejection_weight(self) -> float:
        if self._lost() <= self.incumbent.least_lost:
            return 0.0
        return self.rejection_tree.weight(self._lost()) if self.rejection_tree else 1.0

    def by_configurations(self) -> Task[None]:
        """Bound the cost more tightly where cores are scarce, starting from the root's duals."""
        incumbent, earlier = self.incumbent, -math.inf
        leading, lagging = RUN.leading_weight, RUN.lagging_weight

        def prove(bound: float, annealed: bool) -> None:
            nonlocal earlier
            incumbent.prove(min(bound, incumbent.best.cost))
            if annealed:
                lead = bound - max(earlier, self.cost_tree.bound if self.cost_tree else 0.0)
                leads = lead > RUN.configuration_lead * (incumbent.best.cost - incumbent.bound)
                earlier, self._configuration_weight = bound, leading if leads else lagging

        assert incumbent.duals is not None  # This task has no weight until the root is solved.
        yield from raise_bound(self.problem, incumbent.duals, self.annealer.stop, prove)

    def configuration_weight(self) -> float:
        return self._configuration_weight if self.cost_tree and not self._lost() else 0.0

    def spare_weight(self) -> float:
        """Return the weight of a search for plans that shares this thread."""
        return RUN.spare_weight if self.cost_tree else 0.0
