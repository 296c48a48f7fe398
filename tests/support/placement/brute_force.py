"""Exact answers for small cases, by trying everything and asking the verifier.

It shares no code with the searches. Up to 5 nodes, 3 steps and 3 chains take a moment.
"""

import math
from dataclasses import replace
from functools import cache
from itertools import combinations, combinations_with_replacement, islice, permutations, product

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Rejection, Step, step_on
from orchestrator.model.verifier import placement_faults, shape_faults


def added_cost(placement, ledger):
    """Return what a placement would add to the ledger's cost."""
    after = ledger.copy()
    after.add(placement)
    opened = (i for name, i in after.instances.items() if name not in ledger.instances)
    functions = ledger.network.functions
    return placement.routing_cost(ledger.network) + sum(functions[i.function].cost for i in opened)


def cheapest_placement(chain, ledger, allowed=lambda placement: True):
    """Return the allowed placement that adds the least cost, or None if there is none."""
    best, least = None, math.inf
    for shape in _shapes(chain, ledger, only_cheapest=True):
        if shape.routing_cost(ledger.network) >= least:
            break
        for placement in filter(allowed, _pinnings(shape, ledger)):
            if (cost := added_cost(placement, ledger)) < least:
                best, least = placement, cost
    return best


def optimal_plan(network, chains, rules):
    """Return a plan with the least rejected bandwidth, and then the least cost."""
    empty = Ledger(network, rules)
    options = [
        [
            shape
            for shape in _undominated(_shapes(chain, empty), network)
            if any(_pinnings(shape, empty))
        ]
        for chain in chains
    ]
    floors = [each[0].routing_cost(network) if each else 0 for each in options]
    best, least = None, (math.inf, math.inf)

    def extend(ledger, rejected, position):
        nonlocal best, least
        lost, cost = sum(r.chain.bandwidth for r in rejected), ledger.cost().total
        if position == len(chains):
            if (lost, cost) < least:
                best, least = ledger.plan("brute force", rejected), (lost, cost)
            return
        later = zip(chains[position:], options[position:], strict=True)
        lost += sum(chain.bandwidth for chain, each in later if not each)
        cost += sum(floors[position + 1 :])
        for shape in options[position]:
            if (lost, cost + shape.routing_cost(network)) >= least:
                break
            for placement in _pinnings(shape, ledger):
                after = ledger.copy()
                after.add(placement)
                extend(after, rejected, position + 1)
        if not options[position] or lost + chains[position].bandwidth <= least[0]:
            extend(ledger, [*rejected, Rejection(chains[position], "capacity")], position + 1)

    extend(empty, [], 0)
    return best


def _shapes(chain, ledger, only_cheapest=False):
    """Return the unpinned placements whose shape and links are allowed, by routing cost."""
    network, found = ledger.network, []
    for routes in _routes(chain, ledger):
        routes.sort(key=lambda route: sum(network.links[link].cost for link in route[1]))
        for names, (path, links, hops) in product(
            _orders(chain), routes[:1] if only_cheapest else routes
        ):
            # The verifier wants an instance named under the practical rules; any name will do.
            steps = tuple(Step(name, hop, "?") for name, hop in zip(names, hops, strict=True))
            shape = Placement(chain, path, links, steps)
            if not any(shape_faults(shape, network, ledger.rules)):
                found.append(shape)
    return sorted(found, key=lambda shape: shape.routing_cost(network))


def _orders(chain):
    if chain.order is None:
        return [chain.functions]
    return [
        names
        for names in sorted(set(permutations(chain.functions)))
        if all(list(sequence) == sorted(sequence, key=names.index) for sequence in chain.order)
    ]


def _routes(chain, ledger):
    """Yield, for each choice of nodes for the steps, the routes through them that fit.

    Between two steps a route is a simple path, since a loop there only uses more.
    """
    network, count = ledger.network, len(chain.functions)
    delay = sum(network.functions[name].delay for name in chain.functions)
    limit = math.inf if chain.max_latency is None else chain.max_latency - delay

    @cache
    def fits(path, links):
        part = Chain(chain.id, path[0], path[-1], chain.bandwidth, (), None, limit)
        part = replace(part, symmetric=True) if chain.symmetric else part
        return not placement_faults(Placement(part, path, links, ()), ledger)

    @cache
    def legs(start, end):
        return list(_simple_paths(network, (start,), (), end))

    @cache
    def through(stops):
        if not stops:
            return [((chain.source,), (), ())]
        longer = {}
        for path, links, hops in through(stops[:-1]):
            for nodes, names in legs(path[-1], stops[-1]):
                route = path + nodes[1:], links + names
                arcs = tuple(sorted(zip(route[1], route[0], strict=False)))
                longer.setdefault(arcs, (*route, (*hops, len(route[1]))))
        return [route for route in longer.values() if fits(*route[:2])]

    if ledger.rules == "paper":
        for path, links in legs(chain.source, chain.destination):
            if fits(path, links):
                for hops in combinations_with_replacement(range(1, len(path)), count):
                    yield [(path, links, hops)]
        return
    for stops in product(network.nodes, repeat=count):
        yield [
            (path, links, hops[:-1]) for path, links, hops in through((*stops, chain.destination))
        ]


def _simple_paths(network, path, links, end):
    if path[-1] == end:
        yield path, links
        return
    for link in network.incident[path[-1]]:
        if (node := link.other_end(path[-1])) not in path:
            yield from _simple_paths(network, (*path, node), (*links, link.id), end)


def _undominated(options, network):
    """Drop a shape if one with the same sites needs only some of its arcs."""
    kept, arcs_by_sites = [], {}
    for shape in sorted(options, key=lambda shape: len(shape.links)):
        sites = tuple(sorted((step.function, shape.path[step.hop]) for step in shape.steps))
        arcs = list(zip(shape.links, shape.path, strict=False))
        needs = {(arc, arcs[:i].count(arc)) for i, arc in enumerate(arcs)}
        rivals = arcs_by_sites.setdefault(sites, [])
        if not any(rival <= needs for rival in rivals):
            rivals.append(needs)
            kept.append(shape)
    return sorted(kept, key=lambda shape: shape.routing_cost(network))


def _pinnings(shape, ledger):
    """Yield every way to give a shape its instances that the verifier accepts."""
    pinnings = [()]
    for function, hop, _ in shape.steps:
        node = shape.path[hop]
        pinnings = [
            (*steps, step_on(function, hop, members))
            for steps in pinnings
            for members in _members(ledger, shape, steps, node, function)
        ]
    for steps in pinnings:
        placement = Placement(shape.chain, shape.path, shape.links, steps)
        if not placement_faults(placement, ledger):
            yield placement


def _members(ledger, shape, steps, node, function):
    if ledger.rules == "paper":
        return [()]
    spec = ledger.network.functions[function]
    count = math.ceil(shape.chain.load / spec.rate) if spec.scale_out else 1
    running = [instance.id for instance in ledger.instances_at(node, function)]
    here = [s for s in steps if (shape.path[s.hop], s.function) == (node, function)]
    known = list(dict.fromkeys([*running, *(id for step in here for id in step.instances)]))
    taken = {id for step in steps for id in step.instances}
    new = list(islice((id for id in ledger.new_ids(function) if id not in taken), count))
    return [
        (*some, *new[: count - size])
        for size in range(count, -1, -1)
        for some in combinations(known, size)
    ]
