"""The cheapest plan that displaces at most so many of the running chains.

It is LNS from the present plan, with a price on each chain that is not where it runs now. That
price is the Lagrange multiplier of the cap, and is adjusted until the cap just holds.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.best.lns.annealer import Annealer
from orchestrator.placement.best.params import NEARBY
from orchestrator.placement.best.problem import Problem, Solution
from orchestrator.placement.best.solution import to_placements
from orchestrator.placement.best.strategy import Duals, Incumbent
from orchestrator.placement.best.subgraph_search import NO_STEP_DUALS
from orchestrator.placement.budget import Budget
from orchestrator.placement.online import greedy
from orchestrator.placement.search import Prices


def plan_nearby(
    ledger: Ledger,
    chains: Sequence[Chain],
    max_displaced: int,
    budget: Budget,
    prices: Prices | None = None,
) -> list[Placement]:
    """Return new placements for some running chains. Within its budget, a call repeats exactly.

    With `prices`, the search also weighs what they charge beyond the scenario's costs.
    Sharing rules and spread steps are left to the verifier.
    """
    problem, stop = Problem(ledger, chains, budget), np.zeros(1, np.bool_)
    start, count = Solution.of(problem.start()), len(problem.chains)
    if not start.cost:
        return []
    problem.learn(*problem.search_alone(stop))
    problem.empty = problem.empty._replace(home=start.routes)
    totals, annealer = problem.empty.totals, Annealer(problem, Incumbent(start), [count], stop)
    totals["max_displaced"] = max_displaced
    if prices is not None:
        columns = [ledger.network.function_index[name] for name in problem.functions]
        tolls = (
            prices.use[:, columns].ravel(),
            np.maximum(prices.arc - problem.arrays.prices.arc, 0),
        )
        annealer.duals = Duals(*tolls, NO_STEP_DUALS, 0.0, np.zeros(len(ledger.cores_left)))

    per_chain, least, most = NEARBY.searches
    searches = min(max(per_chain * count, least), most) // NEARBY.levels
    price = NEARBY.first_price
    for level in range(NEARBY.levels):
        if budget.is_spent():
            break
        totals["displacement"] = displacement = price * start.cost / count
        cooled = 1 - level / (NEARBY.levels - 1) * (1 - NEARBY.end_temperature)
        annealer.run(searches, NEARBY.temperature * displacement * cooled, 1.0)
        is_over = problem.state_of(annealer.current).totals["displaced"][0] > max_displaced
        price = max(price * NEARBY.price_step ** (1 if is_over else -1), NEARBY.min_price)
    return list(to_placements(problem, annealer.best.routes))


def warm_up() -> None:
    """Load the compiled parts that `plan_nearby` needs, or compile them."""
    ledger, chain = greedy.smallest_case()
    ledger.add(cast(Placement, greedy.allocate(chain, ledger)))
    plan_nearby(ledger, [chain], 1, Budget())
