"""Large neighbourhood search over instance counts: free some of them, and dive again.

Where cores are short, a plan's cost rests on which instances run where, and LNS over chains seldom
changes several of those at once. This is fix-and-optimize, with a dive in place of a MIP solver.
"""

import numpy as np

from orchestrator.placement.best.colgen.diving import fix_counts, round_off
from orchestrator.placement.best.colgen.master import Fractional, Master, MasterResult
from orchestrator.placement.best.colgen.pricing import Decisions
from orchestrator.placement.best.lns.annealer import Annealer
from orchestrator.placement.best.params import REDIVING
from orchestrator.placement.best.state import Flags
from orchestrator.placement.best.strategy import Incumbent, Task
from orchestrator.placement.search.arrays import Floats, Ints


def redive(annealer: Annealer) -> Task[None]:
    """Improve the incumbent's counts, as the relaxation values them, and make plans of them."""
    problem, incumbent, random = annealer.problem, annealer.incumbent, annealer.random
    while True:
        allowance = problem.lost(incumbent.best)
        master, anything = Master(problem, allowance, annealer.stop), Decisions.none(problem)
        tolerance = REDIVING.tolerance * incumbent.best.cost
        current = yield from _value(master, master.start(incumbent.best), np.inf, tolerance)
        planned, tries = current.bound, 0
        # LNS may meanwhile find a plan that these counts could not even match.
        while problem.lost(incumbent.best) == allowance and current.bound <= incumbent.best.cost:
            counts, free = _whole(current.point.instances), _neighbourhood(annealer)
            least, most = np.where(free, 0, counts), np.where(free, anything.most, counts)
            decisions = anything._replace(least=least, most=most)
            found = yield from master.solve(current.point, decisions, REDIVING.first_rounds, _never)
            jitter = random.uniform(0, REDIVING.jitter, len(counts))
            found = yield from fix_counts(
                master, found, decisions, REDIVING.batch, jitter, current.bound
            )
            if found.bound < current.bound and (_whole(found.point.instances) != counts).any():
                found = yield from _value(master, found.point, current.bound, tolerance)
                if found.bound + found.error < current.bound + current.error:
                    current = found
            tries += 1
            if tries % REDIVING.tries_per_plan == 0 and current.bound < planned - tolerance:
                planned = current.bound
                yield from _make_plan(master, current, annealer)


def _whole(instances: Floats) -> Ints:
    return np.round(instances).astype(np.int64)


def _never(result: MasterResult) -> bool:
    return False


def _value(
    master: Master, point: Fractional, cutoff: float, tolerance: float
) -> Task[MasterResult]:
    """Solve the relaxation with all counts fixed as they are."""
    counts = _whole(point.instances)
    fixed = Decisions.none(master.problem)._replace(least=counts, most=counts)
    return master.solve(
        point, fixed, REDIVING.last_rounds, lambda r: r.bound >= cutoff or r.error <= tolerance
    )


def _neighbourhood(annealer: Annealer) -> Flags:
    """Draw some functions, or some nodes near each other, and return their sites."""
    problem, random = annealer.problem, annealer.random
    free = np.zeros(problem.shape, np.bool_)
    hosts = np.flatnonzero(problem.empty.sites["limit"].reshape(problem.shape).any(axis=1))
    if random.random() < REDIVING.by_function:
        free[:, random.permutation(free.shape[1])[: random.integers(*REDIVING.functions)]] = True
    else:
        chain = problem.empty.chains[random.integers(len(problem.chains))]
        end = chain["source"] if random.random() < 0.5 else chain["destination"]
        distances = problem.static.distances[problem.static.row[end], hosts]
        nearest = np.argsort(
            distances * random.uniform(REDIVING.blur, 1, len(hosts)), kind="stable"
        )
        free[hosts[nearest[: random.integers(*REDIVING.nodes)]]] = True
    return free.ravel()


def _make_plan(master: Master, result: MasterResult, annealer: Annealer) -> Task[None]:
    incumbent = annealer.incumbent
    if plan := (yield from round_off(master, result.point, annealer)):
        aside = Incumbent(plan, result.bound, incumbent.least_lost, incumbent.duals)
        searches, temperature = REDIVING.polish
        for work in annealer.cycle(
            plan, searches * len(plan.routes.length), temperature, aside=aside
        ):
            incumbent.offer(aside.best)
            yield work
