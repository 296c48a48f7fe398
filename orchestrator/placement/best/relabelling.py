"""Anneals the instances alone, where chains share a few lists of functions in a fixed order.

A layout's value is what it costs with every chain on its shortest way through the list, at tolls
that stand in for the rates. One table for each list serves all its chains, so a layout is valued
in microseconds. Bandwidth and latency are left out, so the result is a sketch.
"""

import math
from typing import NamedTuple

import numpy as np

from orchestrator.placement.best.lists import Lists
from orchestrator.placement.best.records import Flags, Records
from orchestrator.placement.best.state import below, uniform
from orchestrator.placement.compiled import in_place, kernel
from orchestrator.placement.search.arrays import Floats, Ints

TOLL_ROUNDS = 14


class Layout(NamedTuple):
    counts: Ints
    """By node and function, like `tolls`."""
    tolls: Floats


class _Scratch(NamedTuple):
    open: Ints
    """By function, the nodes that run it. There are `opened` of them."""
    opened: Ints
    onward: Floats
    """By place in `functions`, open node and destination: the price of 1 Mbit/s from there."""
    excess: Floats
    """By node and function, in Mbit/s."""
    trying: Floats
    work: Floats


@kernel
def relabel(
    lists: Lists,
    current: Layout,
    best: Layout,
    totals: Records,
    trials: int,
    heat: float,
    stop: Flags,
) -> tuple[float, float]:
    """Anneal a layout in place. Return the value of the `best` that it met, and the additions."""
    nodes, functions = current.counts.shape
    scratch = _Scratch(
        np.empty((functions, nodes), np.int64),
        np.empty(functions, np.int64),
        np.empty((len(lists.functions), nodes, nodes)),
        np.empty((nodes, functions)),
        np.empty((nodes, functions)),
        np.zeros(1),
    )
    trial = Layout(np.empty((nodes, functions), np.int64), np.empty((nodes, functions)))
    value, least = _value(lists, current.counts, current.tolls, scratch), np.inf
    for done in range(trials):
        if stop[0]:
            break
        if done % 64 == 0:
            value = _tighten(lists, current, value, np.inf, 4 * heat * uniform(totals[0]), scratch)
        if value < least:
            least = value
            _copy(current, best)
        _copy(current, trial)
        if _change(lists, trial, totals):
            ceiling = value - heat * math.log(1 - uniform(totals[0]))
            found = _value(lists, trial.counts, trial.tolls, scratch)
            if found < ceiling:
                found = _tighten(lists, trial, found, ceiling, 3 * heat, scratch)
            if found < ceiling:
                value = found
                _copy(trial, current)
    return least, scratch.work[0]


@in_place
def _copy(source: Layout, target: Layout) -> None:
    for node in range(source.counts.shape[0]):
        for function in range(source.counts.shape[1]):
            target.counts[node, function] = source.counts[node, function]
            target.tolls[node, function] = source.tolls[node, function]


@in_place
def _change(lists: Lists, layout: Layout, totals: Records) -> bool:
    """Change an instance, or pass instances round some near nodes. Tell whether the result fits."""
    counts, tolls, random = layout.counts, layout.tolls, totals[0]
    hosts, functions = lists.near.shape[1], counts.shape[1]
    node = start = lists.near[0, below(random, hosts)]
    held = _take(lists, layout, totals, node)
    toll, kind = tolls[node, held] if held >= 0 else 0.0, uniform(random)
    if kind < 0.45:
        held, toll = below(random, functions + 1) - 1, 0.0
    for _ in range(0 if kind < 0.25 else 1 + int(2.5 * uniform(random) ** 3)):
        node = lists.near[node, min(1 + int(hosts * uniform(random) ** 4), hosts - 1)]
        taken = _take(lists, layout, totals, node)
        its_toll = tolls[node, taken] if taken >= 0 else 0.0
        if not _put(lists, layout, node, held, toll):
            return False
        held, toll = taken, its_toll
    if not _put(lists, layout, start, held, toll):
        return False
    for function in range(functions):
        supply = 0.0
        for node in range(len(counts)):
            supply += counts[node, function] * lists.capacity[node, function]
        if supply < lists.needed[function]:
            return False
    return True


@in_place
def _take(lists: Lists, layout: Layout, totals: Records, node: int) -> int:
    """Draw one of a node's cores. Close its instance and return the function, or -1 if idle."""
    core = below(totals[0], lists.cores[node])
    for function in range(layout.counts.shape[1]):
        core -= layout.counts[node, function] * lists.sites[node, function].cores
        if core < 0:
            layout.counts[node, function] -= 1
            return function
    return -1


@in_place
def _put(lists: Lists, layout: Layout, node: int, function: int, toll: float) -> bool:
    if function < 0:
        return True
    layout.counts[node, function] += 1
    layout.tolls[node, function], left = toll, lists.cores[node]
    for other in range(layout.counts.shape[1]):
        left -= layout.counts[node, other] * lists.sites[node, other].cores
    return left >= 0 and layout.counts[node, function] <= lists.sites[node, function].limit


@in_place
def _value(lists: Lists, counts: Ints, tolls: Floats, scratch: _Scratch) -> float:
    """Return the Lagrangian value of a layout at some tolls, and leave its tables in `scratch`."""
    nodes, value = len(counts), 0.0
    for function in range(counts.shape[1]):
        opened = 0
        for node in range(nodes):
            site, count = lists.sites[node, function], counts[node, function]
            room = site.room + count * lists.capacity[node, function]
            if room > 0:
                scratch.open[function, opened], scratch.excess[node, function] = node, -room
                value += count * site.cost - tolls[node, function] * room
                opened += 1
        scratch.opened[function] = opened
    for i in range(len(lists.spans) - 1):
        first, last = lists.spans[i, 0], lists.spans[i + 1, 0]
        for place in range(last - 1, first - 1, -1):
            function, later = lists.functions[place], lists.functions[min(place + 1, last - 1)]
            for a in range(scratch.opened[function]):
                node, row = scratch.open[function, a], scratch.onward[place, a]
                for end in range(nodes):
                    way = lists.distances[node, end] + tolls[node, function]
                    row[end] = way if place == last - 1 else np.inf
                for b in range(scratch.opened[later] if place < last - 1 else 0):
                    way = lists.distances[node, scratch.open[later, b]] + tolls[node, function]
                    rest = scratch.onward[place + 1, b]
                    for end in range(nodes):
                        row[end] = way + rest[end] if way + rest[end] < row[end] else row[end]
            scratch.work[0] += nodes * (
                4 + scratch.opened[function] * (1 + scratch.opened[later]) / 4
            )
        for demand in lists.demands[lists.spans[i, 1] : lists.spans[i + 1, 1]]:
            value += (
                demand.load * _next(lists, scratch, first, demand.source, demand.destination)[0]
            )
    scratch.work[0] += len(lists.demands) * (3 + scratch.opened[lists.functions[0]])
    return value


@in_place
def _next(lists: Lists, scratch: _Scratch, place: int, node: int, end: int) -> tuple[float, int]:
    """Return the price of 1 Mbit/s from a node through the rest of a list, and where it goes."""
    function, least, best = lists.functions[place], np.inf, 0
    for a in range(scratch.opened[function]):
        price = lists.distances[node, scratch.open[function, a]] + scratch.onward[place, a, end]
        if price < least:
            least, best = price, scratch.open[function, a]
    return least, best


@in_place
def _tighten(
    lists: Lists, layout: Layout, value: float, ceiling: float, hope: float, scratch: _Scratch
) -> float:
    """Raise a layout's value by subgradient steps on its tolls, or until it reaches the ceiling.

    Each step aims for the ceiling, or the best value so far, and `hope` more.
    """
    trying = Layout(layout.counts, scratch.trying)
    _copy(layout, trying)
    now = value if ceiling < np.inf else _value(lists, trying.counts, trying.tolls, scratch)
    for _ in range(TOLL_ROUNDS):
        length = _excesses(lists, trying.tolls, scratch) if value < ceiling else 0.0
        if length == 0:
            break
        step = ((ceiling if ceiling < np.inf else value) + hope - now) / length
        for function in range(len(scratch.opened)):
            for node in scratch.open[function, : scratch.opened[function]]:
                toll = trying.tolls[node, function] + step * scratch.excess[node, function]
                trying.tolls[node, function] = max(toll, 0.0)
        now, hope = _value(lists, trying.counts, trying.tolls, scratch), 0.8 * hope
        if now > value:
            value = now
            _copy(trying, layout)
    return value


@in_place
def _excesses(lists: Lists, tolls: Floats, scratch: _Scratch) -> float:
    """Add the loads to `excess`. Return the sum of its squares where a toll can follow it."""
    for i in range(len(lists.spans) - 1):
        for demand in lists.demands[lists.spans[i, 1] : lists.spans[i + 1, 1]]:
            node = demand.source
            for place in range(lists.spans[i, 0], lists.spans[i + 1, 0]):
                node = _next(lists, scratch, place, node, demand.destination)[1]
                scratch.excess[node, lists.functions[place]] += demand.load
                scratch.work[0] += 3 + scratch.opened[lists.functions[place]]
    length = 0.0
    for function in range(len(scratch.opened)):
        for node in scratch.open[function, : scratch.opened[function]]:
            if scratch.excess[node, function] > 0 or tolls[node, function] > 0:
                length += scratch.excess[node, function] ** 2
    return length
