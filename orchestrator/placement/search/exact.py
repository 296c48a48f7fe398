"""The exact search: solve a relaxation, watch what its route got wrong, and solve again.

Each round's price is a lower bound, and the first route that breaks no rule is optimal. The
method is known as decremental state-space relaxation.
"""

import numpy as np

from orchestrator.placement.compiled import inner, kernel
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
    Offer,
    Route,
)
from orchestrator.placement.search.labels import Guide, Watch, search_labels, visit
from orchestrator.placement.search.table import Sums, Table, fill_table, relaxed_sums, trace

FIRST_LABELS = 2048
ROUNDING = 1e-12


@kernel
def find_route(
    graph: Graph, demand: Demand, lattice: Lattice, offer: Offer, cutoff: float, work_limit: int
) -> Route:
    """Return the cheapest route whose price is below the cutoff.

    INFEASIBLE proves that there is none. At the work limit the result is the best route known,
    with a bound below its price, or else GAVE_UP. The offer is changed to fit the paper's rules.
    """
    arcs = hops = np.empty(0, np.int64)
    if len(lattice.sets) == 0:
        return Route(TOO_MANY_SETS, np.inf, 0.0, arcs, hops)
    if demand.paper:
        _bar_the_ends(graph, demand, offer)
    sums = relaxed_sums(demand, lattice, offer)
    table = fill_table(graph, demand, lattice, sums, offer.arc_price, offer.cores)
    bound = table.arriving[0, demand.source]
    if (
        bound >= cutoff
        or demand.latency < 0
        or (demand.paper and demand.source == demand.destination)
    ):
        return Route(INFEASIBLE, np.inf, max(bound, cutoff), arcs, hops)

    best = Route(INFEASIBLE, cutoff, bound, arcs, hops)
    fastest = Table(table.arriving[:0], table.leaving[:0], table.via[:0])
    nodes, arcs = np.full(len(offer.cores), -1), np.full(len(graph.head), -1)
    watch = Watch(nodes, arcs, 0, False)
    arcs, hops = trace(graph, demand, lattice, sums, offer.cores, table)
    route = Route(FOUND, bound, bound, arcs, hops)
    size, work = FIRST_LABELS + 2 * len(lattice.sets), 0
    while True:
        if route.status == FOUND:
            price, late, words = _judge(graph, demand, offer, route, watch)
            if price < best.price and not late:
                best = Route(FOUND, price, bound, route.arcs, route.hops)
            if late and len(fastest.via) == 0:
                fastest = _fastest(graph, demand, lattice, offer, sums)
            elif words == watch.words and not watch.everything:
                bound = best.price
            watch = Watch(watch.nodes, watch.arcs, words, watch.everything)
        elif route.status == INFEASIBLE and not watch.everything:
            bound = best.price
        elif not watch.everything:
            size = max(size, min(4 * size, work_limit - work))
        if watch.everything or bound >= best.price * (1 - ROUNDING):
            break
        if work >= work_limit:
            watch = Watch(np.full(len(nodes), -1), np.full(len(graph.head), -1), 0, True)
        guide = Guide(sums, table, fastest)
        route, made = search_labels(graph, demand, lattice, offer, guide, watch, best.price, size)
        work += made
        if not watch.everything:
            bound = max(bound, route.bound)
    if best.status == FOUND:
        return Route(FOUND, best.price, min(bound, best.price), best.arcs, best.hops)
    return Route(GAVE_UP if watch.everything else INFEASIBLE, np.inf, bound, best.arcs, best.hops)


@inner
def _bar_the_ends(graph: Graph, demand: Demand, offer: Offer) -> None:
    """No step runs on the source, no route returns to it, and none leaves the destination."""
    for step in range(len(demand.steps)):
        offer.opens[step, demand.source] = IMPOSSIBLE
    for arc in range(len(graph.head)):
        if graph.head[arc] == demand.source or graph.head[arc ^ 1] == demand.destination:
            offer.arc_price[arc] = np.inf


@inner
def _fastest(graph: Graph, demand: Demand, lattice: Lattice, offer: Offer, sums: Sums) -> Table:
    """Return the table of the least latency to finish."""
    latency = np.empty(len(graph.head))
    for arc in range(len(latency)):
        latency[arc] = graph.latency[arc] if offer.arc_price[arc] < np.inf else np.inf
    free = Sums(np.full(sums.price.shape, 0.0), sums.cores)
    return fill_table(graph, demand, lattice, free, latency, offer.cores)


@inner
def _judge(
    graph: Graph, demand: Demand, offer: Offer, route: Route, watch: Watch
) -> tuple[float, bool, int]:
    """Watch the resources that a route overuses or underpays.

    Return its real price, whether it is too slow, and the number of words now watched.
    """
    path = np.empty(len(route.arcs) + 1, np.int64)
    path[0], price, latency, words = demand.source, 0.0, 0.0, watch.words
    for hop in range(len(route.arcs)):
        arc = route.arcs[hop]
        path[hop + 1] = graph.head[arc]
        price += offer.arc_price[arc]
        latency += graph.latency[arc]
        visits = crossings = 1
        for before in range(hop):
            visits += path[before + 1] == path[hop + 1]
            other = route.arcs[before]
            crossings += other == arc or (demand.symmetric and other == arc ^ 1)
        if demand.paper and visits > 1:
            price, words = np.inf, _watch(watch.nodes, path[hop + 1], words)
        elif crossings > offer.crossings[arc] and not demand.paper:
            price, words = np.inf, _watch(watch.arcs, arc, words)
            if demand.symmetric:
                watch.arcs[arc ^ 1] = watch.arcs[arc]

    for step in range(len(route.hops)):
        node, bundle = path[route.hops[step]], 0
        for other in range(len(route.hops)):
            bundle |= (path[route.hops[other]] == node) << other
        if bundle & (1 << step) - 1 == 0:
            real = visit(demand.steps, offer, node, bundle)[0]
            price += real
            if real == np.inf:
                words = _watch(watch.nodes, node, words)
    if route.price * (1 + ROUNDING) < price < np.inf:
        # Copies of a function were priced as if they shared an instance. Next they would try
        # the same on every other node of the route.
        for hop in range(len(path)):
            words = _watch(watch.nodes, path[hop], words)
    return price, latency > demand.latency, words


@inner
def _watch(watched: Ints, resource: int, words: int) -> int:
    if watched[resource] >= 0:
        return words
    watched[resource] = words
    return words + 1
