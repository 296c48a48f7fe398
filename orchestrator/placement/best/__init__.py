"""The batch planner: a plan for many chains, with a proof of how good it is.

`problem` turns a ledger into arrays, `portfolio` runs the strategies on them, and `solution` turns
the result back. `colgen` and `configurations.bound` prove lower bounds. `lns`, `location` and
`configurations.gibbs` search for plans, and `repair` mends one for sharing rules and spread steps.
docs/internals/best.md explains how they fit together.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from math import fsum

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import TOLERANCE, Ledger
from orchestrator.model.plan import Plan
from orchestrator.placement.best.loading import warm_up
from orchestrator.placement.best.params import RUN
from orchestrator.placement.best.portfolio import Portfolio
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.best.repair import Draft, greedy_draft
from orchestrator.placement.best.solution import advise, explain_the_rest, to_ledger, to_placements
from orchestrator.placement.best.strategy import OPTIMAL
from orchestrator.placement.budget import Budget
from orchestrator.placement.online import greedy

__all__ = ["plan_best", "warm_up"]


def plan_best(
    ledger: Ledger,
    chains: Sequence[Chain],
    budget: Budget,
    *,
    seed: int = 0,
    target_gap: float = 0.0,
    iterations: int | None = None,
    without: Collection[str] = (),
) -> Plan:
    """Return a plan for the whole ledger with the chains placed. The ledger is not changed.

    A chain that the ledger already holds starts from there, and is never rejected. It stays put
    if it has two placements, or one that could not be made again. The ledger's other chains and
    its idle instances stay too, and the bound is for plans that keep them.

    The run ends when the budget does, at a proven `target_gap`, after `iterations`, or when it
    has long made no progress. A seed and `iterations` make it repeatable. `without` names the
    entries of `portfolio.STRATEGIES` to switch off.
    """
    started = budget.clock()
    problem = Problem(ledger, chains, budget)
    seconds, share, most = RUN.reserve_to_stop
    reserve = RUN.reserve_per_reading * (budget.clock() - started)
    reserve += seconds + min(share * budget.remaining(), most)
    if not problem.is_exact:
        return _plan_and_repair(problem, budget, reserve, without, (seed, target_gap, iterations))
    run = Portfolio(problem, budget, reserve, without)
    status = run.solve(seed, target_gap, iterations)
    result = to_ledger(problem, run.incumbent.best.routes)
    plan = result.plan("best", explain_the_rest(problem, result, run.tried, budget))
    plan = replace(plan, status=status, notes=advise(problem, result, run.incumbent))
    return _with_bandwidth_bound(_with_bound(plan, run), run)


def _plan_and_repair(
    problem: Problem,
    budget: Budget,
    reserve: float,
    without: Collection[str],
    ending: tuple[int, float, int | None],
) -> Plan:
    """Return the better of the repaired plan and greedy's, with what is still proven of it."""
    started = budget.clock()
    first = greedy_draft(problem, budget)
    tried = not budget.is_spent()
    # Judging a plan and placing again what fails takes about as long as greedy did.
    mending = (budget.clock() - started) / (budget.remaining() or 1)
    solving = budget.share((1 - RUN.repair_share) * max(1 - mending, RUN.repair_share))
    run = Portfolio(problem, solving, reserve, without)
    status = run.solve(*ending)
    repaired = Draft(problem, to_placements(problem, run.incumbent.best.routes))
    improving = budget.share(RUN.improving_share)
    for draft in (repaired, first) if repaired.beats(first) else (first, repaired):
        draft.improve(improving)
    best = repaired if repaired.beats(first) else first
    plan = best.ledger.plan("best", explain_the_rest(problem, best.ledger, tried, budget))

    # A bound covers only the plans that carry as much as the incumbent did.
    surplus = run.incumbent.best.rejected - best.rejected
    is_bounded = problem.has_bound and surplus >= -TOLERANCE
    is_alike = is_bounded and surplus <= TOLERANCE
    plan = replace(plan, notes=advise(problem, best.ledger, run.incumbent if is_alike else None))
    plan = _with_bound(plan, run) if is_bounded else plan
    if status == "optimal" and (plan.gap is None or plan.gap > OPTIMAL):
        status = greedy.stopped(budget) if improving.is_spent() else "done"
    plan = replace(plan, status=status)
    return _with_bandwidth_bound(plan, run) if problem.has_bound else plan


def _with_bound(plan: Plan, run: Portfolio) -> Plan:
    # The bound and the ledger add costs in different orders, so at the optimum they may cross.
    bound = run.incumbent.bound + run.problem.fixed_cost
    return replace(plan, lower_bound=min(bound, plan.cost.total))


def _with_bandwidth_bound(plan: Plan, run: Portfolio) -> Plan:
    problem = run.problem
    staying = fsum(placement.chain.bandwidth for placement in problem.base.placements)
    most = staying + fsum(problem.loss) - run.incumbent.least_lost
    carried = fsum(placement.chain.bandwidth for placement in plan.placements)
    return replace(plan, bandwidth_bound=carried if most < carried + TOLERANCE else most)
