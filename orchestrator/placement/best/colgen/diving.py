"""Diving: round a few instance counts, generate columns again, and repeat until all are whole.

Sadykov, Vanderbeck, Pessoa, Tahiri and Uchoa, "Primal Heuristics for Branch and Price: The Assets
of Diving Methods", INFORMS Journal on Computing 31(2), 2019.
"""

import numpy as np

from orchestrator.placement.best.colgen.master import Fractional, Master, MasterResult
from orchestrator.placement.best.colgen.pricing import Decisions
from orchestrator.placement.best.lns.annealer import Annealer
from orchestrator.placement.best.params import DIVING, WORK
from orchestrator.placement.best.problem import Solution
from orchestrator.placement.best.strategy import Task
from orchestrator.placement.search.arrays import Floats


def dive(
    master: Master, result: MasterResult, decisions: Decisions, share: float, annealer: Annealer
) -> Task[None]:
    """Make the instance counts whole, round that solution to a plan, and polish it."""
    jitter = annealer.random.uniform(0, DIVING.jitter, len(result.point.instances))
    result = yield from fix_counts(master, result, decisions, share, jitter)
    if plan := (yield from round_off(master, result.point, annealer)):
        searches, temperature = DIVING.polish
        yield from annealer.cycle(plan, searches * len(master.problem.chains), temperature)


def fix_counts(
    master: Master, result: MasterResult, decisions: Decisions, share: float, jitter: Floats
) -> Task[MasterResult]:
    """Round up a share of the fractional counts at a time, largest first, until all are whole."""
    problem, (rounds, error) = master.problem, DIVING.solve
    size, functions = problem.empty.sites["cores"], len(problem.functions)
    while result.bound < np.inf:
        whole = np.floor(result.point.instances + DIVING.integrality).astype(np.int64)
        above = result.point.instances - whole
        waiting = np.flatnonzero(above > DIVING.integrality)
        if not len(waiting):
            break
        least, most = decisions.least.copy(), decisions.most.copy()
        waiting = waiting[np.argsort(-(above + jitter)[waiting], kind="stable")]
        batch = waiting[: 1 + int(share * len(waiting))]
        left = problem.cores_left(np.maximum(least, whole))
        for site in batch[above[batch] >= DIVING.min_fraction * above[batch[0]]]:
            if left[site // functions] >= size[site]:
                left[site // functions] -= size[site]
                least[site] = whole[site] + 1
            else:
                most[site] = whole[site]
        decisions = decisions._replace(least=least, most=most)
        result = yield from master.solve(
            result.point, decisions, rounds, lambda each: each.error < error * master.unit
        )
    return result


def round_off(master: Master, point: Fractional, annealer: Annealer) -> Task[Solution | None]:
    """Offer a plan that gives each chain its column with the largest share, the surest first."""
    problem, used = master.problem, np.flatnonzero(point.shares > DIVING.integrality)
    used = used[np.argsort(-point.shares[used], kind="stable")]
    ks, first = np.unique(point.columns.chain[used], return_index=True)
    shares = np.zeros(len(problem.chains))
    shares[ks] = np.round(point.shares[used[first]], 1)
    order = np.lexsort((-problem.empty.chains["load"], -shares))
    instances = np.floor(point.instances + DIVING.integrality).astype(np.int64)
    annealer.duals = annealer.incumbent.duals
    plan = annealer.build(instances, master.matrix.routes(point.columns.only(used[first])), order)
    annealer.incumbent.offer(plan)
    yield WORK.rounding.of(len(problem.chains))
    return plan
