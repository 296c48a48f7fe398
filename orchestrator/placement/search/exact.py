"""The exact search: solve a relaxation, enforce what its route got wrong, and solve again.

Each round's price is a lower bound, and the first route that breaks no rule is optimal. The
method is decremental state-space relaxation: Righini and Salani, "New dynamic programming
algorithms for the resource constrained elementary shortest path problem" (Networks, 2008).
"""

import numpy as np

from orchestrator.placement.compiled import inner
from orchestrator.placement.search.arrays import (
    FOUND,
    GAVE_UP,
    IMPOSSIBLE,
    INFEASIBLE,
    TOO_MANY_SETS,
    Demand,
    Graph,
    Ints,
    Lattice,
    PricedGraph,
    SearchResult,
)
from orchestrator.placement.search.label_setting import CriticalSet, Guide, search_labels, visit
from orchestrator.placement.search.relaxation import CostToGo, Sums, fill_table, relaxed_sums, trace

FIRST_LABELS = 2048
"""Room for labels in the first round. A round that runs out is repeated with four times more."""
PRICE_TOLERANCE = 1e-12


@inner
def find_route(
    graph: Graph,
    demand: Demand,
    lattice: Lattice,
    priced: PricedGraph,
    cutoff: float,
    work_limit: int,
) -> SearchResult:
    """Return the cheapest route whose price is below the cutoff.

    INFEASIBLE proves that there is none. At the work limit the result is the best route known,
    with a bound below its price, or else GAVE_UP. `priced` is changed to fit the rule set.
    """
    arcs = hops = np.empty(0, np.int64)
    if len(lattice.sets) == 0:
        return SearchResult(TOO_MANY_SETS, np.inf, 0.0, arcs, hops)
    _bar_the_ends(graph, demand, priced)
    sums = relaxed_sums(demand, lattice, priced)
    table = fill_table(graph, demand, lattice, sums, priced.arc_price, priced.cores)
    bound = table.arriving[0, demand.source]
    if (
        bound >= cutoff
        or demand.latency < 0
        or (demand.simple_path and demand.source == demand.destination)
    ):
        return SearchResult(INFEASIBLE, np.inf, max(bound, cutoff), arcs, hops)

    best = SearchResult(INFEASIBLE, cutoff, bound, arcs, hops)
    fastest = CostToGo(table.arriving[:0], table.leaving[:0], table.via[:0])
    nodes, arcs = np.full(len(priced.cores), -1), np.full(len(graph.head), -1)
    critical = CriticalSet(nodes, arcs, 0, False)
    arcs, hops = trace(graph, demand, lattice, sums, priced.cores, table)
    route = SearchResult(FOUND, bound, bound, arcs, hops)
    size, work = FIRST_LABELS + 2 * len(lattice.sets), 0
    while True:
        if route.status == FOUND:
            price, late, words = _judge(graph, demand, priced, route, critical)
            if price < best.price and not late:
                best = SearchResult(FOUND, price, bound, route.arcs, route.hops)
            if late and len(fastest.via) == 0:
                fastest = _fastest(graph, demand, lattice, priced, sums)
            elif words == critical.words and not critical.everything:
                bound = best.price
            critical = CriticalSet(critical.nodes, critical.arcs, words, critical.everything)
        elif route.status == INFEASIBLE and not critical.everything:
            bound = best.price
        elif not critical.everything:
            size = max(size, min(4 * size, work_limit - work))
        if critical.everything or bound >= best.price * (1 - PRICE_TOLERANCE):
            break
        if work >= work_limit:
            critical = CriticalSet(np.full(len(nodes), -1), np.full(len(graph.head), -1), 0, True)
        guide = Guide(sums, table, fastest)
        route, made = search_labels(
            graph, demand, lattice, priced, guide, critical, best.price, size
        )
        work += made
        if not critical.everything:
            bound = max(bound, route.bound)
    if best.status == FOUND:
        return SearchResult(FOUND, best.price, min(bound, best.price), best.arcs, best.hops)
    return SearchResult(
        GAVE_UP if critical.everything else INFEASIBLE, np.inf, bound, best.arcs, best.hops
    )


@inner
def _bar_the_ends(graph: Graph, demand: Demand, priced: PricedGraph) -> None:
    """Keep steps off the source, and a simple path from returning to it or passing its end."""
    if not demand.functions_on_source:
        for step in range(len(demand.steps)):
            priced.opens[step, demand.source] = IMPOSSIBLE
    if demand.simple_path:
        for arc in range(len(graph.head)):
            if graph.head[arc] == demand.source or graph.head[arc ^ 1] == demand.destination:
                priced.arc_price[arc] = np.inf


@inner
def _fastest(
    graph: Graph, demand: Demand, lattice: Lattice, priced: PricedGraph, sums: Sums
) -> CostToGo:
    """Return the table of the least latency to finish."""
    latency = np.empty(len(graph.head))
    for arc in range(len(latency)):
        latency[arc] = graph.latency[arc] if priced.arc_price[arc] < np.inf else np.inf
    free = Sums(np.full(sums.price.shape, 0.0), sums.cores)
    return fill_table(graph, demand, lattice, free, latency, priced.cores)


@inner
def _judge(
    graph: Graph, demand: Demand, priced: PricedGraph, route: SearchResult, critical: CriticalSet
) -> tuple[float, bool, int]:
    """Add the resources that a route overuses or underpays to the critical set.

    Return its real price, whether it is too slow, and the size of that set.
    """
    path = np.empty(len(route.arcs) + 1, np.int64)
    path[0], price, latency, words = demand.source, 0.0, 0.0, critical.words
    for hop in range(len(route.arcs)):
        arc = route.arcs[hop]
        path[hop + 1] = graph.head[arc]
        price += priced.arc_price[arc]
        latency += graph.latency[arc]
        visits = crossings = 1
        for before in range(hop):
            visits += path[before + 1] == path[hop + 1]
            other = route.arcs[before]
            crossings += other == arc or (demand.symmetric and other == arc ^ 1)
        if demand.simple_path and visits > 1:
            price, words = np.inf, _make_critical(critical.nodes, path[hop + 1], words)
        elif crossings > priced.crossings[arc] and not demand.simple_path:
            price, words = np.inf, _make_critical(critical.arcs, arc, words)
            if demand.symmetric:
                critical.arcs[arc ^ 1] = critical.arcs[arc]

    for step in range(len(route.hops)):
        node, bundle = path[route.hops[step]], 0
        for other in range(len(route.hops)):
            bundle |= (path[route.hops[other]] == node) << other
        if bundle & (1 << step) - 1 == 0:
            real = visit(demand.steps, priced, node, bundle)[0]
            price += real
            if real == np.inf:
                words = _make_critical(critical.nodes, node, words)
    if route.price * (1 + PRICE_TOLERANCE) < price < np.inf:
        # Copies of a function were priced as if they shared an instance. Next they would try
        # the same on every other node of the route.
        for hop in range(len(path)):
            words = _make_critical(critical.nodes, path[hop], words)
    return price, latency > demand.latency, words


@inner
def _make_critical(words_by_resource: Ints, resource: int, words: int) -> int:
    if words_by_resource[resource] >= 0:
        return words
    words_by_resource[resource] = words
    return words + 1
