"""The compiled passes of the menus bound. `bound` says what the prices mean.

Each side takes a choice with a likelihood of exp(-price / heat). A pass moves each price until the
chain and the node agree better on how likely its view is, as in Sinkhorn's iteration. Likelihoods
would underflow, so they are kept as prices in units of the heat, and added by `_either`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from orchestrator.placement.best.menus.catalogue import (
    AGAIN,
    FIRST,
    PASSING,
    Catalogue,
    tolls_of_sets,
)
from orchestrator.placement.best.records import Flags, Records
from orchestrator.placement.compiled import in_place, inner, kernel
from orchestrator.placement.search.arrays import Floats

NEVER = 1e30
"""The price of what cannot be. Unlike infinity, it can be subtracted."""
UNLIKELY = 1e-7
"""A view that both sides find less likely keeps its price."""
_FINE, _FAR = 64, 24
_SOFTENING = np.append(np.log1p(np.exp(-np.arange(_FINE * _FAR) / _FINE)), (0.0, 0.0))


class Market(NamedTuple):
    catalogue: Catalogue
    prices: Floats
    """By tie and view. `NEVER` for a view that no menu of the node gives."""
    tolls: Floats
    """By node and function, for each Mbit/s."""


class Heat(NamedTuple):
    """Of a chain's choice of placement and of views, in links; of a node's choice, in cost."""

    routes: float
    views: float
    menus: float


@kernel
def earnings(market: Market, earned: Floats) -> None:
    """Add up, by node and menu, what the chains pay for it."""
    catalogue = market.catalogue
    for i in range(len(catalogue.trees)):
        views = catalogue.views[i]
        for t in range(catalogue.spans[i, 2], catalogue.spans[i + 1, 2]):
            row, prices = earned[catalogue.ties[t].node], market.prices[catalogue.ties[t].start :]
            for menu in range(len(views)):
                row[menu] += prices[views[menu]]


@kernel
def negotiate(market: Market, heat: Heat, odds: Floats, loads: Floats, stop: Flags) -> float:
    """Move every price once. The `odds`, by node and menu, follow, and the `loads` are added up.

    Without `odds`, only lower each price to the least for a view that offers as much, and return
    at most what the chains then pay beyond their floors.
    """
    catalogue, paid = market.catalogue, 0.0
    for i in range(len(catalogue.trees)):
        if stop[0]:
            return -np.inf
        tree, here, there = catalogue.trees[i], catalogue.spans[i], catalogue.spans[i + 1]
        stops, moves = catalogue.stops[here[0] : there[0]], catalogue.moves[here[1] : there[1]]
        ties, size = catalogue.ties[here[2] : there[2]], 1 << tree.last - tree.first
        of_routes, of_views = heat.routes * tree.hop, heat.views * tree.hop
        cover, price = np.empty((len(ties), size)), np.empty((len(ties), 3, size))
        for t in range(len(ties)):
            _price_sets(market, tree, ties[t], of_routes, of_views, cover[t], price[t])
        rest = np.full((len(ties), 3, size), NEVER)
        total = _walk(tree, stops, moves, of_routes, price, rest)
        paid += total * of_routes
        step = 1 / (1 / of_views + 1 / of_routes + 1 / heat.menus)
        for t in range(len(ties)):
            node, prices = ties[t].node, market.prices[ties[t].start :]
            if len(odds):
                wanted, offered = rest[t, PASSING], price[t, PASSING]
                _use(market, tree, price[t], rest[t], total, loads[node])
                _want(prices, of_views, cover[t], wanted)
                _agree(catalogue.views[i], odds[node], wanted, offered, prices, step, heat.menus)
            else:
                for view in range(size):
                    prices[view] = (cover[t, view] - cover[t, 0]) * of_views
    return paid


@in_place
def _either(one: float, other: float) -> float:
    """Return -log(exp(-one) + exp(-other)), which is never above either."""
    apart = min(abs(one - other), _FAR) * _FINE
    cell = np.uint32(apart)
    low = _SOFTENING[cell]
    return min(one, other) - low - (apart - cell) * (_SOFTENING[cell + np.uint32(1)] - low)


@in_place
def _price_sets(
    market: Market,
    tree: Any,
    tie: Any,
    of_routes: float,
    of_views: float,
    cover: Floats,
    price: Floats,
) -> None:
    """Price each set of steps on a node: by the views that cover it, and for each visit."""
    size, tolls = len(cover), price[AGAIN]
    for view in range(size):
        cover[view] = market.prices[tie.start + view] * (1 / of_views)
    tolls_of_sets(market.catalogue.steps, tree, market.tolls[tie.node], of_routes, tolls)
    half = 1
    while half < size:
        for pair in range(size // 2):
            less = np.uint32(2 * pair - (pair & half - 1))
            cover[less] = _either(cover[less], cover[less + np.uint32(half)])
        half *= 2
    for steps in range(size):
        tolls[steps] = tolls[steps] if cover[steps] * of_views < NEVER / 2 else NEVER
        price[FIRST, steps] = tolls[steps] + (cover[steps] - cover[0]) * (of_views / of_routes)
        price[PASSING, steps] = NEVER


@inner
def _walk(
    tree: Any, stops: Records, moves: Records, heat: float, price: Floats, rest: Floats
) -> float:
    """Return the price of any placement. Fill in that of the `rest` around each set of steps."""
    forward = np.full((len(stops) + 1, tree.sets), NEVER)
    back = np.full((len(stops) + 1, tree.sets), NEVER)
    forward[0, 0], total = 0.0, tree.beyond / heat
    for s in range(len(stops)):
        stop = stops[s]
        come, leave, each = forward[stop.parent + 1], forward[s + 1], price[stop.tie, stop.visit]
        for done in range(tree.sets):
            leave[done] = come[done]
        for move in moves:
            after, paid = (
                np.uint32(move.after),
                come[np.uint32(move.before)] + each[np.uint32(move.steps)],
            )
            if paid < leave[after] + _FAR:
                leave[after] = _either(leave[after], paid)
        for done in range(tree.sets):
            leave[done] += stop.detour / heat
        if stop.final:
            total = _either(total, leave[tree.sets - 1])
    for s in range(len(stops) - 1, -1, -1):
        stop = stops[s]
        come, earlier, later = forward[stop.parent + 1], back[stop.parent + 1], back[s + 1]
        each, around = price[stop.tie, stop.visit], rest[stop.tie, stop.visit]
        if stop.final:
            later[tree.sets - 1] = _either(later[tree.sets - 1], 0.0)
        likely = False
        for done in range(tree.sets):
            likely |= forward[s + 1, done] + later[done] < total + _FAR
            later[done] += stop.detour / heat
        if not likely:
            continue
        for done in range(tree.sets):
            earlier[done] = _either(earlier[done], later[done])
        for move in moves:
            before, steps, onward = (
                np.uint32(move.before),
                np.uint32(move.steps),
                later[np.uint32(move.after)],
            )
            if come[before] + each[steps] + onward < total + _FAR:
                earlier[before] = _either(earlier[before], each[steps] + onward)
                around[steps] = _either(around[steps], come[before] + onward)
    return total


@in_place
def _use(
    market: Market, tree: Any, price: Floats, rest: Floats, total: float, loads: Floats
) -> None:
    """Add a tie's expected loads to its node's. In `rest[PASSING]`, price each set's likelihood."""
    idle = 1.0
    for visit in FIRST, AGAIN:
        for steps in range(1, price.shape[1]):
            if rest[visit, steps] < NEVER / 2:
                surprise = rest[visit, steps] + price[visit, steps] - total
                likelihood = math.exp(-surprise)
                if visit == FIRST:
                    rest[PASSING, steps], idle = surprise, idle - likelihood
                for t in range(tree.first, tree.last):
                    step = market.catalogue.steps[t]
                    loads[step.function] += step.weight * likelihood * (steps >> t - tree.first & 1)
    rest[PASSING, 0] = -math.log(max(idle, UNLIKELY))


@in_place
def _want(prices: Floats, heat: float, cover: Floats, wanted: Floats) -> None:
    """From the priced likelihood of each set of steps, work out the likelihood of each view."""
    size, half = len(cover), 1
    for steps in range(size):
        wanted[steps] -= cover[steps] if wanted[steps] < NEVER else 0.0
    while half < size:
        for pair in range(size // 2):
            less = np.uint32(2 * pair - (pair & half - 1))
            wanted[less + np.uint32(half)] = _either(wanted[less + np.uint32(half)], wanted[less])
        half *= 2
    for view in range(size):
        surprise = wanted[view] + prices[view] * (1 / heat)
        wanted[view] = math.exp(-surprise) if surprise < _FAR else 0.0


@in_place
def _agree(
    views: NDArray[np.uint16],
    odds: Floats,
    wanted: Floats,
    offered: Floats,
    prices: Floats,
    step: float,
    heat: float,
) -> None:
    """Raise the price of each view that the chain wants more often than the node offers it."""
    total = 0.0
    for view in range(len(offered)):
        offered[view] = 0.0
    for menu in range(len(views)):
        offered[views[menu]] += odds[menu]
    for view in range(len(offered)):
        total += offered[view]
    for view in range(len(offered)):
        likely, offered[view] = offered[view] / total, 1 / total
        if max(likely, wanted[view]) > UNLIKELY:
            change = step * 2 * (wanted[view] - likely) / (wanted[view] + likely + UNLIKELY)
            prices[view] += change
            offered[view] *= math.exp(change / heat)
    for menu in range(len(views)):
        odds[menu] *= offered[views[menu]]
