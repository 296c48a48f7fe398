"""Why a chain does not fit.

Constraints are lifted one after another until a route appears. The last one lifted binds, and
the route, searched for so that it oversteps as little as it can, supplies the numbers.
"""

from collections import Counter
from collections.abc import Callable
from itertools import combinations

import numpy as np

from orchestrator.model.ledger import TOLERANCE, UNLIMITED, instances_for
from orchestrator.model.plan import Constraint, Placement, Rejection
from orchestrator.placement.search.arrays import (
    APART,
    FOUND,
    INFEASIBLE,
    TOO_MANY_SETS,
    Prices,
    Route,
)
from orchestrator.placement.search.request import Request, unpinned

WORK_LIMIT = 50_000
_WORDS = {"anti_affinity": "anti-affinity", "work_limit": "work limit"}


def gave_up(request: Request, route: Route) -> Rejection:
    chain = request.chain
    if route.status == TOO_MANY_SETS:
        reason = (
            f"{len(chain.functions)} functions can run in too many orders to search on "
            f"{len(request.layout.nodes)} nodes; fix more of their order"
        )
    else:
        reason = "the search stopped at its limit before it found a placement; one may exist"
    return _rejection(request, "work_limit", reason)


def explain(request: Request) -> Rejection:
    """Name the binding constraint of a chain that is proven not to fit."""
    if plain := plain_cause(request):
        return plain
    lifted = request
    for constraint, lift, describe in _LIFTS:
        lifted = lift(lifted)
        route = lifted.search(WORK_LIMIT)
        if route.status == FOUND:
            found = unpinned(
                request.chain, request.layout, route.arcs.tolist(), route.hops.tolist()
            )
            if reason := describe(request, found):
                return _rejection(request, constraint, reason)
    chain = request.chain
    if route.status != INFEASIBLE:
        return _rejection(request, "capacity", "several constraints together leave no placement")
    reason = f"no route over working links joins {chain.source} to {chain.destination}"
    return _rejection(request, "connectivity", reason)


def plain_cause(request: Request) -> Rejection | None:
    """Return a rejection that takes no search to see, if there is one."""
    chain, ledger = request.chain, request.ledger
    if ledger.rules == "paper" and chain.source == chain.destination:
        reason = f"the paper's rules need two different ends, and both are {chain.source}"
        return _rejection(request, "rules", reason)
    for end in chain.source, chain.destination:
        if ("node", end, "") in ledger.barred:
            return _rejection(request, "connectivity", f"node {end} is not available")
    for name in chain.functions:
        rate = ledger.network.functions[name].rate
        if ledger.rules == "practical" and chain.load > rate + TOLERANCE:
            reason = f"the chain puts {chain.load:g} Mbit/s on {name}; an instance takes {rate:g}"
            return _rejection(request, "rate", reason)
    return None


def _rejection(request: Request, constraint: Constraint, reason: str) -> Rejection:
    return Rejection(request.chain, f"{_WORDS.get(constraint, constraint)}: {reason}", constraint)


def _lift_latency(request: Request) -> Request:
    free = np.zeros_like(request.prices.use)
    timed = Prices(request.layout.graph.latency, free, free)
    return request._replace(demand=request.demand._replace(latency=np.inf), prices=timed)


def _too_slow(request: Request, found: Placement) -> str | None:
    chain, latency = request.chain, found.latency(request.ledger.network)
    if chain.max_latency is None or latency <= chain.max_latency:
        return None
    through = f" through {_listed(chain.functions)}" if chain.functions else ""
    return (
        f"the fastest route with room{through} takes {latency:g} ms; "
        f"the limit is {chain.max_latency:g} ms"
    )


def _lift_bandwidth(request: Request) -> Request:
    left, need = request.stock.bandwidth, request.chain.bandwidth
    shortage = np.maximum(1 - left / need, 0) + 1e-6
    return request._replace(
        stock=request.stock._replace(bandwidth=np.where(left > -0.5, np.inf, left)),
        prices=request.prices._replace(arc=shortage),
    )


def _too_narrow(request: Request, found: Placement) -> str | None:
    chain, network, left = request.chain, request.ledger.network, request.stock.bandwidth
    arcs = Counter(map(network.arc, found.links, found.path))
    if chain.symmetric:
        arcs.update({arc ^ 1: count for arc, count in arcs.items()})
    arc = max(arcs, key=lambda arc: arcs[arc] * chain.bandwidth - left[arc], default=None)
    if arc is None or arcs[arc] * chain.bandwidth <= left[arc]:
        return None
    heads = request.layout.heads
    return (
        f"no route has room; the nearest needs {arcs[arc] * chain.bandwidth:g} Mbit/s from "
        f"{heads[arc ^ 1]} to {heads[arc]}, where {max(left[arc], 0):g} Mbit/s are left"
    )


def _lift_anti_affinity(request: Request) -> Request:
    steps = request.demand.steps.copy()
    steps[:, APART] = 0
    return request._replace(demand=request.demand._replace(steps=steps))


def _too_close(request: Request, found: Placement) -> str | None:
    apart = {*request.ledger.network.anti_affinity, *request.chain.anti_affinity}
    for one, other in combinations(found.steps, 2):
        pair, node = (one.function, other.function), found.path[one.hop]
        if node == found.path[other.hop] and (pair in apart or pair[::-1] in apart):
            return (
                f"{pair[0]} and {pair[1]} need 2 different nodes, and no route has enough nodes "
                f"with cores or room for them; they would share {node}"
            )
    return None


def _lift_cores(request: Request) -> Request:
    stock, functions = request.stock, request.ledger.network.functions.values()
    shortage = np.maximum(np.array([f.cores for f in functions]) - stock.cores[:, None], 0) + 1e-3
    return request._replace(
        stock=stock._replace(cores=np.full_like(stock.cores, UNLIMITED**2)),
        prices=request.prices._replace(opening=shortage),
    )


def _too_few_cores(request: Request, found: Placement) -> str | None:
    network, opened = request.ledger.network, _opened(request, found)
    for node in dict.fromkeys(node for node, _ in opened):
        new = {function: count for (where, function), count in opened.items() if where == node}
        need = sum(count * network.functions[name].cores for name, count in new.items())
        left = max(request.stock.cores[network.node_index[node]], 0)
        if need > left:
            return (
                f"no route has the cores for new instances; the nearest needs {need} on {node} "
                f"for {_listed(tuple(new))}, and {left} of {network.nodes[node].cores} are left"
            )
    return None


def _lift_supply(request: Request) -> Request:
    stock = request.stock
    shortage = (stock.supply <= 0) + (stock.room < 0) * 1.0
    plenty = stock._replace(
        supply=np.full_like(stock.supply, UNLIMITED), room=np.maximum(stock.room, 0)
    )
    prices = request.prices._replace(opening=shortage, use=(stock.room < 0).astype(np.float64))
    return request._replace(stock=plenty, prices=prices)


def _too_few_instances(request: Request, found: Placement) -> str | None:
    network, stock, opened = request.ledger.network, request.stock, _opened(request, found)
    for function, hop, _ in found.steps:
        node = found.path[hop]
        site = network.node_index[node], network.function_index[function]
        if stock.room[site] < 0 or opened[node, function] > max(stock.supply[site], 0):
            limits = network.functions[function].nodes
            where = [n for n in network.nodes if limits is None or limits.get(n, 0) != 0]
            usable = sum(stock.room[network.node_index[n], site[1]] >= 0 for n in where)
            running = sum(len(request.ledger.instances_at(n, function)) for n in where)
            return (
                f"no {function} within reach has {request.chain.load:g} Mbit/s free, and no more "
                f"can start there; it may run on {len(where)} of {len(network.nodes)} nodes "
                f"({usable} available), with {running} running"
            )
    return None


def _opened(request: Request, found: Placement) -> Counter[tuple[str, str]]:
    """Return the new instances of a placement, by node and function."""
    network, stock = request.ledger.network, request.stock
    opened: Counter[tuple[str, str]] = Counter()
    for (node, name), count in Counter(
        (found.path[s.hop], s.function) for s in found.steps
    ).items():
        need, rate = stock.sizes[request.chain.functions.index(name)]
        room = max(stock.room[network.node_index[node], network.function_index[name]], 0)
        if count * need > room + TOLERANCE or room == 0:
            opened[node, name] = instances_for(count * need - room, rate)
    return opened


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(dict.fromkeys(names))


_Describe = Callable[[Request, Placement], str | None]
_LIFTS: tuple[tuple[Constraint, Callable[[Request], Request], _Describe], ...] = (
    ("latency", _lift_latency, _too_slow),
    ("bandwidth", _lift_bandwidth, _too_narrow),
    ("anti_affinity", _lift_anti_affinity, _too_close),
    ("cores", _lift_cores, _too_few_cores),
    ("supply", _lift_supply, _too_few_instances),
)
