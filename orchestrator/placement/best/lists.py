"""The problem as a few lists of functions that many chains share, for `relabelling`."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from orchestrator.placement.best.problem import Problem
from orchestrator.placement.best.records import Records, record
from orchestrator.placement.search.arrays import APART, BEFORE, Floats, Ints

MAX_LISTS, MAX_NODES = 8, 300
DEMAND = record("load", "source destination")


class Lists(NamedTuple):
    """List `i` has the functions and the demands from `spans[i]` up to `spans[i + 1]`."""

    spans: Ints
    functions: Ints
    demands: Records
    distances: Floats
    near: Ints
    """By node, the nodes with cores, the nearest first."""
    sites: Records
    """By node and function, like `capacity`."""
    capacity: Floats
    cores: Ints
    needed: Floats
    """By function: the Mbit/s that new instances must carry."""


def lists_of(problem: Problem) -> Lists | None:
    """Return the problem as shared lists, or None if it is not of that kind."""
    empty, cores, count = problem.empty, problem.atlas.cores, len(problem.functions)
    sizes, rules = empty.sites["cores"][:count], problem.atlas.rules
    if problem.paper or len(cores) > MAX_NODES or not (count and cores.any() and sizes.all()):
        return None
    crowded = np.median(cores[cores > 0]) < sizes.sum()
    if not crowded or (rules[:, APART].any() and cores.max() >= 2 * sizes.min()):
        return None
    groups: dict[tuple[int, ...], list[tuple[float, int, int]]] = {}
    for chain in empty.chains[(problem.loss > 0) & (empty.chains["last"] > empty.chains["first"])]:
        steps = slice(chain["first"], chain["last"])
        ranks = [before.bit_count() for before in rules[steps, BEFORE].tolist()]
        order = tuple(empty.steps["function"][steps][np.argsort(ranks)].tolist())
        groups.setdefault(order, []).append((chain["load"], chain["source"], chain["destination"]))
        if len(groups) > MAX_LISTS or len(set(ranks)) < len(ranks):
            return None
    if not groups:
        return None
    sites, distances = empty.sites.reshape(len(cores), count), _distances(problem)
    hosts = np.flatnonzero(sites["limit"].any(axis=1))
    weights = empty.steps["weight"] * (problem.loss > 0)[empty.steps["chain"]]
    lists = Lists(
        np.cumsum([(0, 0), *((len(order), len(each)) for order, each in groups.items())], axis=0),
        np.array([function for order in groups for function in order], np.int64),
        np.array([demand for each in groups.values() for demand in each], DEMAND),
        distances,
        np.ascontiguousarray(hosts[np.argsort(distances[:, hosts], axis=1, kind="stable")]),
        sites,
        problem.capacity.reshape(sites.shape),
        cores,
        np.bincount(empty.steps["function"], weights, count) - sites["room"].sum(axis=0),
    )
    return lists if len(hosts) else None


def _distances(problem: Problem) -> Floats:
    heads, arcs, nodes = problem.atlas.graph.head, problem.empty.arcs, len(problem.atlas.cores)
    direct, usable = np.full((nodes, nodes), np.inf), np.flatnonzero(arcs["room"] > 0)
    np.minimum.at(direct, (heads[usable ^ 1], heads[usable]), arcs["cost"][usable])
    ends = np.nonzero(direct < np.inf)
    return shortest_path(csr_array((direct[ends], ends), shape=direct.shape))
