"""The master problem on its own, for callers who want its prices and no plan."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.best.colgen.master import Master
from orchestrator.placement.best.colgen.pricing import Decisions
from orchestrator.placement.best.lns.annealer import fill
from orchestrator.placement.best.params import MASTER
from orchestrator.placement.best.problem import Problem, Solution
from orchestrator.placement.best.strategy import complete
from orchestrator.placement.budget import Budget
from orchestrator.placement.online.greedy import smallest_case
from orchestrator.placement.search.arrays import Floats


class Relaxed(NamedTuple):
    """A solution of the linear relaxation. The prices are as in `Duals`."""

    instances: Floats
    """New ones, by node and function of the network, like `site`."""
    site: Floats
    core: Floats
    arc: Floats


def pooled_remainder(ledger: Ledger, leaving: Iterable[Placement] = ()) -> Ledger:
    """Return a ledger with no chains, and the room that this one has once some have left.

    Each site's room is pooled, so that one chain may stand for many.
    """
    ledger, network = ledger.copy(), ledger.network
    for placement in leaving:
        ledger.remove(placement)
    left = Ledger(network, ledger.rules)
    left.rule_set, left.barred = ledger.rule_set._replace(pooled=True), ledger.barred
    left.bandwidth_left, left.cores_left = ledger.bandwidth_left, ledger.cores_left
    left.supply_left, left.room = ledger.supply_left, ledger.room
    if not ledger.rule_set.pooled:
        for node, function in {(each.node, each.function) for each in ledger.instances.values()}:
            site = network.node_index[node], network.function_index[function]
            left.room[site] = sum(max(room, 0) for room in ledger.rooms(node, function).values())
    return left


def relax(ledger: Ledger, chains: Sequence[Chain], markup: float, budget: Budget) -> Relaxed:
    """Solve the relaxation with a fixed amount of work, and instances' costs times `markup`.

    Rejection has a price here, so that there is a solution whatever fits.
    """
    problem, stop = Problem(ledger, chains, budget), np.zeros(1, np.bool_)
    problem.empty.sites["cost"] *= markup
    state = problem.empty.copy()
    fill(problem, state, problem.everyone, stop)
    greedy = Solution.of(state)
    carried = problem.loss[greedy.routes.length >= 0].sum()
    unit_cost = greedy.cost / carried if greedy.cost else 1.0
    problem.loss = problem.loss * unit_cost * MASTER.rejection_price
    master, (rounds, error) = Master(problem, None, stop), MASTER.prices_only
    master.unit = problem.cost_scale
    result = complete(
        master.solve(
            master.start(greedy),
            Decisions.none(problem),
            rounds,
            lambda result: result.error <= error * greedy.cost or budget.is_spent(),
        )
    )

    def by_function(by_site: Floats) -> Floats:
        grid, index = np.zeros(ledger.room.shape), ledger.network.function_index
        grid[:, [index[name] for name in problem.functions]] = by_site.reshape(problem.shape)
        return grid

    duals = result.duals
    return Relaxed(
        by_function(result.point.instances), by_function(duals.site), duals.core, duals.arc
    )


def warm_up() -> None:
    """Load the compiled parts that `relax` needs, or compile them."""
    ledger, chain = smallest_case()
    relax(ledger, [chain], 1.0, Budget())
