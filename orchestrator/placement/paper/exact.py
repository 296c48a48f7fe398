"""The exact method: model (19), solved in two stages.

The printed penalty r is so large that it hides the cost from a solver's tolerances. So the
first stage finds the least rejected bandwidth, and the second the least cost within it.
Algorithm 1 supplies the first solution. If that rejects nothing, there is no first stage.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pulp

from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Plan
from orchestrator.placement.budget import Budget, Progress
from orchestrator.placement.paper.completion import (
    adopt,
    better,
    complete,
    rejected_bandwidth,
)
from orchestrator.placement.paper.estimates import shortest_path_bound
from orchestrator.placement.paper.model import Model, routable
from orchestrator.placement.sequence import stopped
from orchestrator.placement.solver import Result, Solver, Watcher

FIRST_STAGE_SHARE = 0.6


class _Incumbent(NamedTuple):
    ledger: Ledger
    plan: Plan


def plan_ilp(ledger: Ledger, chains: Sequence[Chain], budget: Budget, *, solver: Solver) -> Plan:
    """Return an optimal plan, or the best that the budget allowed. The ledger is empty."""
    first = ledger.copy()
    best = _Incumbent(first, complete(first, chains, budget))
    wanted = [chains[k] for k in routable(ledger.network, chains)]
    rejection = rejected_bandwidth(best.plan, wanted) > 0

    def with_bound(plan: Plan, bound: float | None) -> Plan:
        floor = shortest_path_bound(ledger.network, wanted, rejected_bandwidth(plan, wanted))
        return replace(plan, lower_bound=min(max(floor, bound or 0.0), plan.cost.total))

    model = Model.build(ledger, chains, budget, rejection=rejection)
    if model is None:
        note = "The model was not built in time. This plan is Algorithm 1's."
        return replace(with_bound(best.plan, None), status=stopped(budget), notes=(note,))

    run = _Run(model, chains, solver, best)
    least_rejection = not rejection or run.minimize_rejection(budget.share(FIRST_STAGE_SHARE))
    least_cost, bound = run.minimize_cost(budget, rejected_bandwidth(run.best.plan, wanted))
    plan = with_bound(run.best.plan, bound)
    if least_rejection and least_cost:
        return replace(plan, status="optimal")
    notes = [] if least_rejection else ["It is not proven that this much must be rejected."]
    if run.best is best:
        notes.append("The solver found nothing better than Algorithm 1's plan.")
    if run.too_coarse:
        notes.append("The solver's optimum passes a limit by less than its tolerance.")
    cut_short = budget.is_spent() or not run.too_coarse
    return replace(plan, status=stopped(budget) if cut_short else "done", notes=tuple(notes))


class _Run:
    """The two stages on one model, and the best plan that they have seen."""

    def __init__(
        self, model: Model, chains: Sequence[Chain], solver: Solver, best: _Incumbent
    ) -> None:
        self.model, self.chains, self.solver, self.best = model, chains, solver, best
        self.too_coarse = False

    def minimize_rejection(self, budget: Budget) -> bool:
        """Tell whether the rejected bandwidth is now proven the least."""
        # In units of the smallest chain, so that the solver's tolerances suit any scale.
        unit = self._smallest_bandwidth()

        def watch(rejected: float | None, bound: float | None) -> None:
            figures = "" if rejected is None else f": {rejected * unit:,.6g} Mbit/s"
            figures += "" if bound is None else f", at least {max(0.0, bound) * unit:,.6g}"
            budget.report(Progress(f"least rejection{figures}"))

        objective = pulp.LpAffineExpression(self.model.rejected_bandwidth(1 / unit))
        return self._solve(objective, budget, watch).status == "optimal" and not self.too_coarse

    def minimize_cost(self, budget: Budget, rejected: float) -> tuple[bool, float | None]:
        """Tell whether the cost is now proven the least, and return the solver's bound."""
        unit = self._smallest_bandwidth()
        cap = self.model.rejected_bandwidth(1 / unit), pulp.LpConstraintLE, rejected / unit + 1e-7
        self.model.add_rows("least_rejection", [cap])

        def watch(cost: float | None, bound: float | None) -> None:
            budget.report(Progress("least cost", cost or self.best.plan.cost.total, bound))

        result = self._solve(self.model.cost(), budget, watch)
        return result.status == "optimal" and not self.too_coarse, result.bound

    def _smallest_bandwidth(self) -> float:
        return min((k.chain.bandwidth for k in self.model.commodities), default=1.0)

    def _solve(self, objective: pulp.LpAffineExpression, budget: Budget, watch: Watcher) -> Result:
        watch(None, None)
        self.model.problem.setObjective(objective)
        self.model.start_from(self.best.ledger)
        result = self.solver.minimize(self.model.problem, budget, warm_start=True, watch=watch)
        if result.status == "infeasible":
            raise FailedError(
                f"solver {self.solver.name} calls the model infeasible, though a plan is known. "
                "Try another solver, or the method best"
            )
        if result.objective is not None:
            ledger = self.model.ledger.copy()
            self.too_coarse |= not adopt(ledger, self.model.placements())
            plan = complete(ledger, self.chains, budget)
            if better(self.best.plan, plan) is plan:
                self.best = _Incumbent(ledger, plan)
        return result
