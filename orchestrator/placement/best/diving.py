"""From a fractional mix to whole instances, a few at a time, and then to a route for each chain."""

from typing import NamedTuple

import numpy as np

from orchestrator.placement.best.columns import Matrix
from orchestrator.placement.best.pricing import Limits
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.best.records import Routes
from orchestrator.placement.best.relaxation import Mix, Relaxation, Relaxed, Task
from orchestrator.placement.search.arrays import Floats, Ints

WHOLE = 5e-3
"""A count this near to a whole number is taken as one."""


class Sketch(NamedTuple):
    """What a plan should look like. It need not fit."""

    instances: Ints
    routes: Routes
    order: Ints
    """The chains, those first whose routes matter most."""


def cores_left(problem: Problem, instances: Ints) -> Ints:
    taken = instances * problem.empty.sites["cores"]
    shape = len(problem.atlas.cores), len(problem.functions)
    return problem.atlas.cores - taken.reshape(shape).sum(axis=1)


def dive(
    relaxation: Relaxation, limits: Limits, relaxed: Relaxed, share: float, jitter: Floats
) -> Task[Relaxed]:
    """Round up a share of the fractional counts, the largest first, and solve again, to the end."""
    problem = relaxation.problem
    size, functions = problem.empty.sites["cores"], len(problem.functions)
    while relaxed.bound < np.inf:
        whole = np.floor(relaxed.mix.instances + WHOLE).astype(np.int64)
        above = relaxed.mix.instances - whole
        waiting = np.flatnonzero(above > WHOLE)
        if not len(waiting):
            break
        least, most = limits.least.copy(), limits.most.copy()
        waiting = waiting[np.argsort(-(above + jitter)[waiting], kind="stable")]
        batch = waiting[: 1 + int(share * len(waiting))]
        left = cores_left(problem, np.maximum(least, whole))
        for site in batch[above[batch] >= 0.7 * above[batch[0]]]:
            if left[site // functions] >= size[site]:
                left[site // functions] -= size[site]
                least[site] = whole[site] + 1
            else:
                most[site] = whole[site]
        limits = limits._replace(least=least, most=most)
        relaxed = yield from relaxation.solve(
            relaxed.mix,
            limits,
            3,
            lambda result: result.error < 0.1 * relaxation.unit,
        )
    return relaxed


def sketch(matrix: Matrix, mix: Mix) -> Sketch:
    """Give each chain the route that has its largest share."""
    problem, used = matrix.problem, np.flatnonzero(mix.shares > WHOLE)
    used = used[np.argsort(-mix.shares[used], kind="stable")]
    ks, first = np.unique(mix.columns.chain[used], return_index=True)
    shares = np.zeros(len(problem.chains))
    shares[ks] = np.round(mix.shares[used[first]], 1)
    order = np.lexsort((-problem.empty.chains["load"], -shares))
    instances = np.floor(mix.instances + WHOLE).astype(np.int64)
    return Sketch(instances, matrix.routes(mix.columns.only(used[first])), order)
