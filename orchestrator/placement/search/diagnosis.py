"""Why a chain does not fit.

Constraints are lifted one after another until a route appears. The last one lifted binds, and
the route, searched for so that it oversteps as little as it can, supplies the numbers.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from orchestrator.model.chain import Chain, anti_affinity_pairs
from orchestrator.model.ledger import (
    TOLERANCE,
    UNLIMITED,
    Ledger,
    Resource,
    instances_for,
    members_for,
)
from orchestrator.model.plan import (
    MAX_MEMBERS,
    Constraint,
    Placement,
    Rejection,
    Step,
    steps_by_position,
)
from orchestrator.placement.search.arrays import (
    APART,
    FOUND,
    INFEASIBLE,
    TOO_MANY_SETS,
    Prices,
    SearchResult,
)
from orchestrator.placement.search.effort import is_cheapest
from orchestrator.placement.search.orders import search_some_orders
from orchestrator.placement.search.query import WORK_LIMIT, Query

LIFTED_WORK_LIMIT = 50_000
_WORDS = {"anti_affinity": "anti-affinity", "work_limit": "work limit"}


def outcome_of(query: Query, work_limit: int = WORK_LIMIT) -> Placement | Rejection:
    """Search, and return the placement found or the reason why there is none."""
    route = query.search(work_limit)
    if route.status == FOUND:
        found = query.placement(route)
        if is_cheapest(route):
            return found
        return _with_caveat(found, "the search stopped at its limit")
    if route.status == INFEASIBLE:
        return explain(query)
    if plain := plain_cause(query.chain, query.ledger) or _too_few_cores_in_all(query):
        return plain
    if fallback := search_some_orders(query, work_limit):
        return _with_caveat(query.placement(fallback), "only some of its orders were searched")
    return gave_up(query, route)


def _with_caveat(placement: Placement, cause: str) -> Placement:
    return replace(placement, caveat=f"its placement may not be the cheapest, since {cause}")


def gave_up(query: Query, route: SearchResult) -> Rejection:
    chain = query.chain
    if route.status == TOO_MANY_SETS:
        reason = (
            f"{len(chain.functions)} functions can run in too many orders to search on "
            f"{len(query.arrays.nodes)} nodes, and it fits in none of those that were tried; "
            "fix more of their order"
        )
    else:
        reason = "the search stopped at its limit before it found a placement; one may exist"
    return _rejection(chain, "work_limit", reason)


def explain(query: Query) -> Rejection:
    """Name the binding constraint of a chain that is proven not to fit."""
    if plain := plain_cause(query.chain, query.ledger):
        return plain
    chain, lifted = query.chain, query
    for constraint, lift, describe in _LIFTS:
        lifted = lift(lifted)
        route = lifted.search(LIFTED_WORK_LIMIT)
        if route.status == FOUND:
            found = query.shape(route)
            if reason := describe(query, found):
                if constraint != "latency" and (always := _always_too_slow(query, found)):
                    return _rejection(chain, "latency", always)
                return _rejection(chain, constraint, reason)
    if route.status != INFEASIBLE:
        return _rejection(chain, "capacity", "several constraints together leave no placement")
    reason = f"no route over working links joins {chain.source} to {chain.destination}"
    return _rejection(chain, "connectivity", reason)


def plain_cause(chain: Chain, ledger: Ledger) -> Rejection | None:
    """Return a rejection that takes no search to see, if there is one."""
    if ledger.rule_set.simple_paths and chain.source == chain.destination:
        reason = f"the paper's rules need two different ends, and both are {chain.source}"
        return _rejection(chain, "rules", reason)
    for end in chain.source, chain.destination:
        if Resource("node", end) in ledger.barred:
            return _rejection(chain, "connectivity", f"node {end} is not available")
    for name in chain.functions:
        function = ledger.network.functions[name]
        rate, members = function.rate, members_for(chain, function)
        if not ledger.rule_set.pooled and members == 1 and chain.load > rate + TOLERANCE:
            reason = f"the chain puts {chain.load:g} Mbit/s on {name}; an instance takes {rate:g}"
            if function.scale_out:
                reason += f", and a step is spread over at most {MAX_MEMBERS}"
            return _rejection(chain, "rate", reason)
    return None


def _too_few_cores_in_all(query: Query) -> Rejection | None:
    network, ledger = query.ledger.network, query.ledger
    need = sum(
        network.functions[name].cores
        for name in set(query.chain.functions)
        if not any(ledger.instances_at(node, name) for node in network.nodes)
    )
    left = int(np.maximum(query.residual.cores, 0).sum(dtype=np.float64))
    reason = f"its new instances need {need}, and the whole network has {left} left"
    return _rejection(query.chain, "cores", reason) if need > left else None


def _rejection(chain: Chain, constraint: Constraint, reason: str) -> Rejection:
    return Rejection(chain, f"{_WORDS.get(constraint, constraint)}: {reason}", constraint)


def _lift_latency(query: Query) -> Query:
    free = np.zeros_like(query.prices.use)
    timed = Prices(query.arrays.graph.latency, free, free)
    return query._replace(demand=query.demand._replace(latency=np.inf), prices=timed)


def _always_too_slow(query: Query, found: Placement) -> str | None:
    """Room is of no use to a chain whose latency limit fails even with room everywhere."""
    if _too_slow(query, found) is None:
        return None
    lifted = query
    for _, lift, _ in reversed(_LIFTS):
        lifted = lift(lifted)
    route = lifted.search(LIFTED_WORK_LIMIT)
    return _too_slow(query, query.shape(route), "") if is_cheapest(route) else None


def _too_slow(query: Query, found: Placement, among: str = " with room") -> str | None:
    chain, latency = query.chain, found.latency(query.ledger.network)
    if chain.max_latency is None or latency <= chain.max_latency:
        return None
    through = f" through {_listed(chain.functions)}" if chain.functions else ""
    return (
        f"the fastest route{among}{through} takes {latency:g} ms; "
        f"the limit is {chain.max_latency:g} ms"
    )


def _lift_bandwidth(query: Query) -> Query:
    left, need = query.residual.bandwidth, query.chain.bandwidth
    shortage = np.maximum(1 - left / need, 0) + 1e-6
    return query._replace(
        residual=query.residual._replace(bandwidth=np.where(left > -0.5, np.inf, left)),
        prices=query.prices._replace(arc=shortage),
    )


def _too_narrow(query: Query, found: Placement) -> str | None:
    chain, network, left = query.chain, query.ledger.network, query.residual.bandwidth
    arcs = Counter(map(network.arc, found.links, found.path))
    if chain.symmetric:
        arcs.update({arc ^ 1: count for arc, count in arcs.items()})
    arc = max(arcs, key=lambda arc: arcs[arc] * chain.bandwidth - left[arc], default=None)
    if arc is None or arcs[arc] * chain.bandwidth <= left[arc]:
        return None
    heads = query.arrays.heads
    return (
        f"no route has room; the nearest needs {arcs[arc] * chain.bandwidth:g} Mbit/s from "
        f"{heads[arc ^ 1]} to {heads[arc]}, where {max(left[arc], 0):g} Mbit/s are left"
    )


def _lift_anti_affinity(query: Query) -> Query:
    steps = query.demand.steps.copy()
    steps[:, APART] = 0
    return query._replace(demand=query.demand._replace(steps=steps))


def _too_close(query: Query, found: Placement) -> str | None:
    names, pairs = query.chain.functions, anti_affinity_pairs(query.chain, query.ledger.network)
    apart = {frozenset((names[i], names[j])) for i, j in pairs}
    for one, other in combinations(found.steps, 2):
        pair, node = (one.function, other.function), found.path[one.hop]
        if node == found.path[other.hop] and frozenset(pair) in apart:
            return (
                f"{pair[0]} and {pair[1]} need 2 different nodes, and no route has enough nodes "
                f"with cores or room for them; they would share {node}"
            )
    return None


def _lift_cores(query: Query) -> Query:
    residual, network = query.residual, query.ledger.network
    sizes = np.array([function.cores for function in network.functions.values()])
    never = sizes > np.array([node.cores for node in network.nodes.values()])[:, None]
    # A data centre that is full says more than a node that could never run the function.
    shortage = np.maximum(sizes - residual.cores[:, None], 0) + 1e-3 + never * sizes.sum() * 100.0
    return query._replace(
        residual=residual._replace(cores=np.full_like(residual.cores, UNLIMITED**2)),
        prices=query.prices._replace(opening=shortage),
    )


def _too_few_cores(query: Query, found: Placement) -> str | None:
    network, opened = query.ledger.network, _opened(query, found)
    for node in dict.fromkeys(node for node, _ in opened):
        new = {function: count for (where, function), count in opened.items() if where == node}
        need = sum(count * network.functions[name].cores for name, count in new.items())
        left = max(query.residual.cores[network.node_index[node]], 0)
        if need > left:
            return (
                f"no route has the cores for new instances; the nearest needs {need} on {node} "
                f"for {_listed(tuple(new))}, and {left} of {network.nodes[node].cores} are left"
                + _barred_source(query)
            )
    return None


def _barred_source(query: Query) -> str:
    source, ledger = query.chain.source, query.ledger
    may_be_missed = not ledger.rule_set.functions_on_source and not ledger.instances
    if may_be_missed and ledger.network.nodes[source].cores:
        return f" (the paper's rules allow no function on the source, {source})"
    return ""


def _lift_supply(query: Query) -> Query:
    residual = query.residual
    shortage = (residual.supply <= 0) + (residual.room < 0) * 1.0
    plenty = residual._replace(
        supply=np.full_like(residual.supply, UNLIMITED), room=np.maximum(residual.room, 0)
    )
    prices = query.prices._replace(opening=shortage, use=(residual.room < 0).astype(np.float64))
    return query._replace(residual=plenty, prices=prices)


def _too_few_instances(query: Query, found: Placement) -> str | None:
    network, residual, opened = query.ledger.network, query.residual, _opened(query, found)
    for function, hop, _ in _free_steps(query, found):
        node = found.path[hop]
        site = network.node_index[node], network.function_index[function]
        if residual.room[site] < 0 or opened[node, function] > max(residual.supply[site], 0):
            limits = network.functions[function].nodes
            where = [n for n in network.nodes if limits is None or limits.get(n, 0) != 0]
            usable = sum(residual.room[network.node_index[n], site[1]] >= 0 for n in where)
            running = sum(len(query.ledger.instances_at(n, function)) for n in where)
            return (
                f"{_lack(query, function)}, and no more "
                f"can start there; it may run on {len(where)} of {len(network.nodes)} nodes "
                f"({usable} available), with {running} running"
            )
    return None


def _lack(query: Query, function: str) -> str:
    """Say what the running instances do not offer."""
    load = query.chain.load
    members = members_for(query.chain, query.ledger.network.functions[function])
    lack = f"no {function} within reach has {load:g} Mbit/s free"
    if members > 1 and not query.ledger.rule_set.pooled:
        lack = (
            f"no node within reach has {members} of {function} with {load / members:g} Mbit/s free"
        )
    if conflicts := query.vacancies.conflicts(function):
        instance, tenant = min(conflicts.items())
        lack += f" ({instance} could not tell this chain's packets from those of {tenant})"
    return lack


def _free_steps(query: Query, found: Placement) -> list[Step]:
    """Return the steps for which the search had to find room."""
    steps = list(found.steps)
    for position in query.fixed:
        steps.remove(steps_by_position(found)[position])
    return steps


def _opened(query: Query, found: Placement) -> Counter[tuple[str, str]]:
    """Return the new instances of a placement, by node and function."""
    network, residual = query.ledger.network, query.residual
    opened: Counter[tuple[str, str]] = Counter()
    for (node, name), count in Counter(
        (found.path[s.hop], s.function) for s in _free_steps(query, found)
    ).items():
        need, rate = residual.sizes[query.chain.functions.index(name)]
        room = max(residual.room[network.node_index[node], network.function_index[name]], 0)
        if count * need > room + TOLERANCE or room == 0:
            opened[node, name] = instances_for(count * need - room, rate)
    return opened


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(dict.fromkeys(names))


_Describe = Callable[[Query, Placement], str | None]
_LIFTS: tuple[tuple[Constraint, Callable[[Query], Query], _Describe], ...] = (
    ("latency", _lift_latency, _too_slow),
    ("bandwidth", _lift_bandwidth, _too_narrow),
    ("anti_affinity", _lift_anti_affinity, _too_close),
    ("cores", _lift_cores, _too_few_cores),
    ("supply", _lift_supply, _too_few_instances),
)
