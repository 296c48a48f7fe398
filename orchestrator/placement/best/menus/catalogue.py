"""Every node's menus, and every chain's cheapest routes, written out as a tree of stops."""

import heapq
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from orchestrator.model.ledger import TOLERANCE
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.best.records import Records, record
from orchestrator.placement.best.relaxation import Task
from orchestrator.placement.compiled import in_place
from orchestrator.placement.search.arrays import Floats, Ints
from orchestrator.placement.search.lattice import lattice_of

MAX_FUNCTIONS, MAX_STEPS = 12, 10
MAX_MENUS, MAX_VIEWS = 250_000, 25_000_000
"""Over all nodes, and over all chains and the nodes near them."""
MAX_STOPS, MAX_TIES = 160, 60
"""In one chain's tree."""
MAX_DETOUR = 5.0
"""In links. A tree ends there."""
PASSING, FIRST, AGAIN = range(3)
"""A stop on a node where no step may run, a route's first stop on a node, and a later one."""

TREE = record("floor beyond hop", "first last sets")
"""No route costs less than `floor`, nor one outside the tree less than `floor + beyond`. `hop` is
what a link costs the chain. Its steps are `first` up to `last`, and its order allows `sets`."""
STOP = record("detour excess", "parent tie visit final past")
"""`detour` is what the arc to it adds to the least cost. Stops are in order of `excess`, that of
the cheapest route through them. A route may end on a `final` stop. `past` is the set of ties that
the way to it has met."""
MOVE = record("", "before after steps")
"""What one stop can do: from one of the chain's sets to another, by a set of steps."""
TIE = record("excess", "node start")
"""A chain and a node in its tree. `excess` is that of its first stop. Its sets of steps are
numbered from `start`."""


class Catalogue(NamedTuple):
    """Tree `i` has the rows from `spans[i]` up to `spans[i + 1]` of stops, moves and ties."""

    trees: Records
    spans: Ints
    stops: Records
    moves: Records
    ties: Records
    views: NDArray[np.uint16]
    """By tree and menu."""
    steps: Records
    sites: Records
    """By node and function, like `capacity`."""
    capacity: Floats
    spare: Ints
    """By node and menu: the cores that are left. Negative if the node cannot run the menu."""


def applies(problem: Problem) -> bool:
    """Tell whether menus matter, and their catalogue is small enough."""
    sites, chains, count = problem.empty.sites, problem.empty.chains, len(problem.functions)
    if not 2 < count <= MAX_FUNCTIONS or (chains["last"] - chains["first"]).max() > MAX_STEPS:
        return False
    sizes, cores = sites["cores"][:count], problem.atlas.cores
    return bool(
        len(cores) << count <= MAX_MENUS
        and len(chains) * min(len(cores), MAX_TIES) << count <= MAX_VIEWS
        and problem.hop > 0
        and problem.loss.any()
        and sizes.all()
        and not (sites["running"].any() or sites["room"].any())
        and ((2 * sizes.min() <= cores) & (cores < sizes.sum())).any()
    )


def members(count: int) -> Ints:
    """Return by set and element whether the set has it."""
    return np.arange(1 << count)[:, None] >> np.arange(count) & 1


@in_place
def tolls_of_sets(steps: Records, tree: Any, tolls: Floats, unit: float, by_set: Floats) -> None:
    """Fill in what each set of a tree's steps pays on one node, whose `tolls` are by function."""
    by_set[0], half = 0.0, 1
    for t in range(tree.first, tree.last):
        toll = steps[t].weight * tolls[steps[t].function] / unit
        for smaller in range(half):
            by_set[half + smaller] = by_set[smaller] + toll
        half *= 2


def catalogue_of(problem: Problem, tolls: Floats) -> Task[Catalogue]:
    """Write out the chains that may fit. `tolls` are by arc, for each Mbit/s."""
    empty, has = problem.empty, members(len(problem.functions))
    chains = empty.chains[problem.loss > 0]
    trees, spans = np.zeros(len(chains), TREE), np.zeros((len(chains) + 1, 3), np.int64)
    views, start = np.zeros((len(chains), len(has)), np.uint16), 0
    parts: list[tuple[Records, Records, Records]] = []
    for i, chain in enumerate(chains):
        first, last = int(chain["first"]), int(chain["last"])
        hop = chain["load"] * empty.totals["hop"][0]
        floor, beyond, found = _cheapest_stops(problem, chain, tolls, MAX_DETOUR * hop)
        stops, ties = _as_records(found)
        ties["start"] = start + (np.arange(len(ties)) << last - first)
        start += len(ties) << last - first
        sets, moves = _moves(problem.atlas.rules[first:last])
        parts.append((stops, moves, ties))
        trees[i] = floor, beyond, hop, first, last, sets
        spans[i + 1] = spans[i] + [len(part) for part in parts[-1]]
        views[i] = has[:, empty.steps["function"][first:last]] @ (1 << np.arange(last - first))
        yield 100
    stops, moves, ties = (np.concatenate(each) for each in zip(*parts, strict=True))
    sites = empty.sites.reshape(len(problem.atlas.cores), -1)
    spare = problem.atlas.cores[:, None] - has @ sites["cores"][0]
    spare[(sites["limit"] == 0) @ has.T > 0] = -1
    capacity = problem.capacity.reshape(sites.shape)
    return Catalogue(trees, spans, stops, moves, ties, views, empty.steps, sites, capacity, spare)


class _Stop(NamedTuple):
    excess: float
    parent: int
    node: int
    detour: float
    latency: float
    visit: int
    final: bool


def _cheapest_stops(
    problem: Problem, chain: np.void, tolls: Floats, longest: float
) -> tuple[float, float, list[_Stop]]:
    """Grow a tree best first. Return its floor, the excess of what is left, and its stops."""
    graph, arcs, paper = problem.atlas.graph, problem.empty.arcs, problem.paper
    source, destination = int(chain["source"]), int(chain["destination"])
    ahead = (chain["load"] * problem.atlas.distances[problem.atlas.row[destination]]).tolist()
    prices = chain["bandwidth"] * (arcs["cost"] + tolls)
    prices += prices[np.arange(len(arcs)) ^ 1] * chain["symmetric"]
    usable, limit = arcs["room"] + TOLERANCE >= chain["bandwidth"], float(chain["latency"])
    stops, nodes = list[_Stop](), set[int]()
    waiting = [_Stop(0.0, -1, source, 0.0, 0.0, PASSING if paper else FIRST, source == destination)]
    while (
        waiting and waiting[0].excess < longest and len(stops) < MAX_STOPS and len(nodes) < MAX_TIES
    ):
        stops.append(stop := heapq.heappop(waiting))
        nodes.add(stop.node)
        if paper and stop.final:
            continue
        seen = {stops[i].node for i in _lineage(stops, len(stops) - 1)}
        for arc in graph.arcs[graph.first[stop.node] : graph.first[stop.node + 1]].tolist():
            node, latency = int(graph.head[arc]), stop.latency + float(graph.latency[arc])
            if usable[arc] and latency <= limit and not (paper and node in seen):
                detour = float(prices[arc]) + ahead[node] - ahead[stop.node]
                rest = detour, latency, AGAIN if node in seen else FIRST, node == destination
                heapq.heappush(waiting, _Stop(stop.excess + detour, len(stops) - 1, node, *rest))
    kept = sorted({i for end, stop in enumerate(stops) if stop.final for i in _lineage(stops, end)})
    place = {old: new for new, old in enumerate([-1, *kept], -1)}
    beyond = min(longest, waiting[0].excess) if waiting else longest
    return ahead[source], beyond, [stops[i]._replace(parent=place[stops[i].parent]) for i in kept]


def _lineage(stops: list[_Stop], i: int) -> Iterator[int]:
    while i >= 0:
        yield i
        i = stops[i].parent


def _as_records(found: list[_Stop]) -> tuple[Records, Records]:
    stops, ties = [], list[tuple[float, int, int]]()
    tie_of, pasts = dict[int, int](), {-1: 0}
    for i, stop in enumerate(found):
        if stop.node not in tie_of:
            tie_of[stop.node] = len(ties)
            ties.append((stop.excess, stop.node, 0))
        tie, past = tie_of[stop.node], pasts[stop.parent]
        pasts[i] = past | 1 << tie
        stops.append((stop.detour, stop.excess, stop.parent, tie, stop.visit, stop.final, past))
    return np.array(stops, STOP), np.array(ties, TIE)


def _moves(rules: Ints) -> tuple[int, Records]:
    """Return the number of sets that a chain's order allows, and the moves between them."""
    lattice = lattice_of(rules, 1)
    count, moves = len(lattice.sets), np.zeros(len(lattice.later), MOVE)
    moves["before"] = np.repeat(np.arange(count), np.diff(lattice.first[: count + 1]))
    moves["after"] = lattice.later
    moves["steps"] = lattice.sets[moves["after"]] ^ lattice.sets[moves["before"]]
    return count, moves
