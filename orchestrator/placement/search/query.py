"""From a chain and a ledger to arrays, and from a route back to a placement."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from orchestrator.model.chain import Chain, anti_affinity_pairs, latency_for_links
from orchestrator.model.ledger import TOLERANCE, Ledger, instances_for, members_for
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement, Step, step_on
from orchestrator.model.rule_set import RuleSet
from orchestrator.placement.search import effort
from orchestrator.placement.search.arrays import (
    COPIES,
    FUNCTION,
    Demand,
    Floats,
    Prices,
    SearchResult,
)
from orchestrator.placement.search.network_arrays import NetworkArrays, arrays_of
from orchestrator.placement.search.pricing import Residual, search_residual
from orchestrator.placement.search.vacancies import Vacancies

WORK_LIMIT = 1_000_000
"""Labels. A search that uses them all takes a few tenths of a second."""


class FixedStep(NamedTuple):
    """A step whose instances are settled before the search."""

    node: str
    instances: tuple[str, ...]


class Query(NamedTuple):
    """One chain's search. The diagnosis lifts constraints by replacing its parts."""

    chain: Chain
    ledger: Ledger
    arrays: NetworkArrays
    demand: Demand
    residual: Residual
    prices: Prices
    fixed: Mapping[int, FixedStep]
    """By position. What these steps take is already missing from `vacancies`."""
    vacancies: Vacancies

    @classmethod
    def of(
        cls,
        chain: Chain,
        ledger: Ledger,
        prices: Prices | None = None,
        fixed: Mapping[int, FixedStep] | None = None,
        vacancies: Vacancies | None = None,
    ) -> "Query":
        arrays, vacancies = arrays_of(ledger.network), vacancies or Vacancies(chain, ledger)
        demand = demand_of(chain, ledger.network, ledger.rule_set)
        residual, prices = residual_of(chain, ledger, vacancies), prices or arrays.prices
        return cls(chain, ledger, arrays, demand, residual, prices, fixed or {}, vacancies)

    def search(self, work_limit: int) -> SearchResult:
        query, graph = self.with_fixed_steps(), self.arrays.graph
        if not effort.is_brief.get():
            return search_residual(graph, query.demand, query.residual, query.prices, work_limit)
        effort.require_small_table(query.demand, len(self.arrays.nodes))
        limit = min(work_limit, effort.BRIEF_WORK_LIMIT)
        route = search_residual(graph, query.demand, query.residual, query.prices, limit)
        effort.require_proven(route)
        return route

    def with_fixed_steps(self) -> "Query":
        """Make each fixed step a function of its own, with room on its node alone."""
        if not self.fixed:
            return self
        residual, prices, steps = self.residual, self.prices, self.demand.steps.copy()
        nodes, functions = residual.room.shape
        room = np.full((nodes, len(self.fixed)), -1.0)
        for column, (position, step) in enumerate(self.fixed.items()):
            room[self.ledger.network.node_index[step.node], column] = residual.sizes[position, 0]
            steps[:, COPIES] &= ~(1 << position)
            steps[position, [FUNCTION, COPIES]] = functions + column, 1 << position
        free = np.zeros_like(room)
        return self._replace(
            demand=self.demand._replace(steps=steps),
            residual=residual._replace(
                room=np.hstack((residual.room, room)),
                supply=np.hstack((residual.supply, free.astype(np.int64))),
            ),
            prices=prices._replace(
                use=np.hstack((prices.use, free)), opening=np.hstack((prices.opening, free))
            ),
        )

    def shape(self, route: SearchResult) -> Placement:
        """Return a route as a placement whose steps name no instances."""
        return placement_of(self.chain, self.arrays, route.arcs.tolist(), route.hops.tolist())

    def placement(self, route: SearchResult) -> Placement:
        """Return a route as a placement. Unless instances are pooled, each step gets its own."""
        if self.ledger.rule_set.pooled:
            return self.shape(route)
        chain, hops, load = self.chain, route.hops.tolist(), self.chain.load
        path, links = _path_and_links(chain, self.arrays, route.arcs.tolist())
        vacancies, functions, steps = self.vacancies.copy(), self.ledger.network.functions, []
        for position in _in_packet_order(chain, hops):
            name, hop = chain.functions[position], hops[position]
            if position in self.fixed:
                members = list(self.fixed[position].instances)
            else:
                members, count = [], members_for(chain, functions[name])
                while len(members) < count:
                    members += [vacancies.choose(path[hop], name, load / count, members)]
            steps.append(step_on(name, hop, members))
        return Placement(chain, path, links, tuple(steps))


def demand_of(chain: Chain, network: Network, rule_set: RuleSet) -> Demand:
    names, functions = chain.functions, network.functions
    copies: dict[str, int] = {}
    for step, name in enumerate(names):
        copies[name] = copies.get(name, 0) | 1 << step
    apart = [0] * len(names)
    for one, other in anti_affinity_pairs(chain, network):
        apart[one] |= 1 << other
        apart[other] |= 1 << one
    cells: list[int] = []
    for step, (name, before) in enumerate(zip(names, chain.predecessors, strict=True)):
        index, cores = network.function_index[name], functions[name].cores
        cells += index, cores, before, apart[step], copies[name]
    return Demand(
        network.node_index[chain.source],
        network.node_index[chain.destination],
        float(chain.bandwidth),
        bool(chain.symmetric),
        rule_set.simple_paths,
        rule_set.functions_on_source,
        latency_for_links(chain, network) + TOLERANCE,
        np.array(cells, np.int64).reshape(-1, 5),
    )


def residual_of(chain: Chain, ledger: Ledger, vacancies: Vacancies) -> Residual:
    network, load, pooled = ledger.network, chain.load, ledger.rule_set.pooled
    sizes: list[float] = []
    recounted: dict[str, Floats] = {}
    for name in chain.functions:
        function = network.functions[name]
        if pooled and chain.is_dedicated(name, network):
            sizes += instances_for(load, function.rate), 1
            recounted[name] = _own_instances(chain, ledger, name)
        elif pooled:
            sizes += load, function.rate
        elif name in vacancies.plain:
            sizes += load, (function.rate + TOLERANCE) // load * load
        else:
            members, counted = members_for(chain, function), vacancies.counts_instances(name)
            that_fit = (function.rate + TOLERANCE) // (load / members)
            sizes += (members, that_fit > 0) if counted else (load, that_fit * load)
            if name not in recounted and (column := vacancies.room(name)) is not None:
                recounted[name] = column
    room = ledger.room
    if recounted:
        room = room.copy()
        for name, column in recounted.items():
            room[:, network.function_index[name]] = column
    table = np.array(sizes, np.float64).reshape(-1, 2)
    residual = Residual(ledger.bandwidth_left, ledger.cores_left, ledger.supply_left, room, table)
    return less_barred(residual, ledger) if ledger.barred else residual


def _own_instances(chain: Chain, ledger: Ledger, function: str) -> Floats:
    """Return, by node, how many instances of a function are dedicated to a chain."""
    count = np.zeros(len(ledger.network.nodes))
    for instance in ledger.owned_by(chain.id):
        count[ledger.network.node_index[instance.node]] += instance.function == function
    return count


def less_barred(residual: Residual, ledger: Ledger) -> Residual:
    """Return the residual capacity less the links, nodes and sites that the ledger bars."""
    network, bandwidth, room = ledger.network, residual.bandwidth.copy(), residual.room.copy()
    for kind, name, function in ledger.barred:
        links = [name] if kind == "link" and name in network.links else []
        if kind in ("node", "compute", "site") and name in network.nodes:
            node = network.node_index[name]
            if kind != "site":
                room[node] = -1
            elif function in network.functions:
                room[node, network.function_index[function]] = -1
            if kind == "node":
                links = [link.id for link in network.incident[name]]
        for link in links:
            arc = 2 * network.link_index[link]
            bandwidth[arc] = bandwidth[arc + 1] = -1
    return Residual(bandwidth, residual.cores, residual.supply, room, residual.sizes)


def placement_of(
    chain: Chain, arrays: NetworkArrays, arcs: list[int], hops: list[int]
) -> Placement:
    """Return the placement with these arcs and hops. Its steps name no instances."""
    steps = [Step(chain.functions[i], hops[i]) for i in _in_packet_order(chain, hops)]
    return Placement(chain, *_path_and_links(chain, arrays, arcs), tuple(steps))


def _path_and_links(
    chain: Chain, arrays: NetworkArrays, arcs: list[int]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    heads, links = arrays.heads, arrays.links
    return (chain.source, *[heads[arc] for arc in arcs]), tuple([links[arc] for arc in arcs])


def _in_packet_order(chain: Chain, hops: list[int]) -> list[int]:
    """Return the positions in the order that packets meet their steps."""
    # A step has more predecessors than any of them has, so its mask is the larger number.
    keys = zip(hops, chain.predecessors, chain.functions, range(len(hops)), strict=True)
    return [key[-1] for key in sorted(keys)]
