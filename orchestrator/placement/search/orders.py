"""The fallback for a chain whose functions can run in too many orders: search only some of them.

A few promising sequences are made by list scheduling. Each is searched together with the orders
close to it, which keeps the lattice small.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from orchestrator.model.graph import distances
from orchestrator.placement.search.arrays import (
    BEFORE,
    CORES,
    FOUND,
    FUNCTION,
    INFEASIBLE,
    Floats,
    Ints,
    SearchResult,
)
from orchestrator.placement.search.query import Query

WINDOWS = 4, 1
"""A step may trade places with those fewer than so many away. The next is tried at a work limit."""


def search_some_orders(query: Query, work_limit: int) -> SearchResult | None:
    """Return the cheapest route in some of the orders that a chain allows, if they have one."""
    before = query.demand.steps[:, BEFORE].tolist()
    if sum(mask.bit_count() for mask in before) == len(before) * (len(before) - 1) // 2:
        return None
    sequences, found = set(_sequences(query.with_fixed_steps(), before)), []
    for sequence in sorted(sequences):
        for window in WINDOWS:
            route = _near(query, sequence, window).search(work_limit // len(sequences))
            if route.status == FOUND:
                found.append(route)
            if route.status in (FOUND, INFEASIBLE):
                break
    return min(found, key=lambda route: route.price, default=None)


def _near(query: Query, sequence: Sequence[int], window: int) -> Query:
    steps = query.demand.steps.copy()
    for place, step in enumerate(sequence):
        steps[step, BEFORE] |= sum(1 << other for other in sequence[: max(0, place + 1 - window)])
    return query._replace(demand=query.demand._replace(steps=steps))


def _sequences(query: Query, before: list[int]) -> Iterator[tuple[int, ...]]:
    """Yield the steps as listed, as their nodes lie on the way, and nearest first."""
    demand, arrays = query.demand, query.arrays
    lengths = arrays.graph.latency if demand.latency < np.inf else arrays.arc_cost
    from_node = distances(query.ledger.network, lengths)
    there, back = from_node(demand.source), from_node(demand.destination)
    hosts = [_hosts(query, step) for step in range(len(before))]
    yield _schedule(before, min)
    if not all(np.isfinite(there[nodes]).any() for nodes in hosts):
        return

    def closest(step: int, length: Floats) -> int:
        return int(hosts[step][np.argmin(length[hosts[step]])])

    homes = [closest(step, there + back) for step in range(len(before))]
    progress = [there[node] - back[node] for node in homes]
    yield _schedule(before, lambda ready: min(ready, key=progress.__getitem__))

    here = demand.source

    def nearest(ready: list[int]) -> int:
        nonlocal here
        length = from_node(here)
        step = min(ready, key=lambda each: length[closest(each, length)])
        here = closest(step, length)
        return step

    yield _schedule(before, nearest)


def _hosts(query: Query, step: int) -> Ints:
    """Return the nodes that have room for a step, or could open an instance for it."""
    residual, (function, cores) = query.residual, query.demand.steps[step, [FUNCTION, CORES]]
    room = residual.room[:, function]
    may_open = (room >= 0) & (residual.supply[:, function] > 0) & (residual.cores >= cores)
    return np.flatnonzero(may_open | (room >= residual.sizes[step, 0]))


def _schedule(before: list[int], choose: Callable[[list[int]], int]) -> tuple[int, ...]:
    sequence, done = list[int](), 0
    while ready := [i for i, mask in enumerate(before) if not (done >> i & 1 or mask & ~done)]:
        sequence.append(choose(ready))
        done |= 1 << sequence[-1]
    return tuple(sequence)
