"""Anneals the nodes' menus alone, with every chain on its cheapest placement at the tolls.

One step draws a node's menu afresh, from what each of its menus would cost with the other nodes as
they are. Rates are kept only by tolls that follow the load, so the result is a sketch.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from orchestrator.placement.best.menus.catalogue import FIRST, PASSING, Catalogue, tolls_of_sets
from orchestrator.placement.best.records import Flags, Records
from orchestrator.placement.best.state import below, uniform
from orchestrator.placement.compiled import in_place, kernel
from orchestrator.placement.search.arrays import Floats, Ints

DRIFT = 0.02


class Kitchen(NamedTuple):
    catalogue: Catalogue
    menus: Ints
    """By node."""
    counts: Ints
    """By node and function, like `tolls`."""
    tolls: Floats
    paid: Floats
    """By tree: about what the chain pays beyond its floor."""
    totals: Records


@kernel
def redraw(kitchen: Kitchen, draws: int, heat: float, pace: float, stop: Flags) -> None:
    """Draw menus for random nodes. A toll moves by `pace` for a whole instance of excess load."""
    catalogue, count = kitchen.catalogue, len(kitchen.catalogue.trees)
    widest = longest = most = 1
    for i in range(count):
        tree = catalogue.trees[i]
        widest, most = max(widest, 1 << tree.last - tree.first), max(most, tree.sets)
        longest = max(longest, catalogue.spans[i + 1, 0] - catalogue.spans[i, 0])
    table, chosen = np.empty((count, widest)), np.empty((count, widest), np.int64)
    forward, back = np.empty((longest + 1, most)), np.empty((longest + 1, most))
    tolls = np.empty((len(kitchen.menus), widest))
    costs, near = np.empty(catalogue.spare.shape[1]), np.empty(count, np.int64)
    loads, listed = np.empty(kitchen.tolls.shape[1]), np.empty(len(costs), np.int64)
    for _ in range(draws):
        if stop[0]:
            return
        node, found, menus = below(kitchen.totals[0], len(kitchen.menus)), 0, 0
        for menu in range(len(costs)):
            if catalogue.spare[node, menu] >= 0:
                listed[menus], costs[menus] = menu, _stock(kitchen, node, menu)
                menus += 1
        for i in range(count):
            if _price_views(kitchen, i, node, forward, back, tolls, table[i], chosen[i]):
                near[found] = i
                found += 1
                for place in range(menus):
                    costs[place] += table[i, catalogue.views[i, listed[place]]]
        menu = kitchen.menus[node] = listed[_draw(kitchen.totals[0], costs[:menus], heat)]
        _stock(kitchen, node, menu)
        for function in range(len(loads)):
            loads[function] = 0.0
        for place in range(found):
            i = near[place]
            tree, view = catalogue.trees[i], catalogue.views[i, menu]
            kitchen.paid[i] = table[i, view]
            for t in range(tree.first, tree.last):
                step = catalogue.steps[t]
                loads[step.function] += step.weight * (chosen[i, view] >> t - tree.first & 1)
        _follow(kitchen, node, loads, pace)


@in_place
def _stock(kitchen: Kitchen, node: int, menu: int) -> float:
    """Count a menu's instances, with spare cores where they earn most, and return their cost."""
    cost, best, gain, extra = 0.0, 0, 0.0, 0
    for function in range(kitchen.tolls.shape[1]):
        kitchen.counts[node, function] = menu >> function & 1
        if menu >> function & 1:
            site = kitchen.catalogue.sites[node, function]
            each = (
                site.cost
                - kitchen.tolls[node, function] * kitchen.catalogue.capacity[node, function]
            )
            more = min(kitchen.catalogue.spare[node, menu] // site.cores, site.limit - 1)
            cost += each
            if more * each < gain:
                best, gain, extra = function, more * each, more
    kitchen.counts[node, best] += extra
    return cost + gain


@in_place
def _draw(totals: Any, costs: Floats, heat: float) -> int:
    least, total, drawn = np.inf, 0.0, 0
    for cost in costs:
        least = min(least, cost)
    for place in range(len(costs)):
        if costs[place] < least + 12 * heat:
            weight = math.exp((least - costs[place]) / heat)
            total += weight
            drawn = place if uniform(totals) * total < weight else drawn
    return drawn


@in_place
def _follow(kitchen: Kitchen, node: int, loads: Floats, pace: float) -> None:
    """Raise the tolls of overloaded instances. Those of other functions drift to their mean."""
    tolls, counts, capacity = (
        kitchen.tolls[node],
        kitchen.counts[node],
        kitchen.catalogue.capacity[node],
    )
    earned = running = 0.0
    for function in range(len(loads)):
        if counts[function]:
            excess = min(loads[function] / capacity[function] - counts[function], 1.0)
            tolls[function] = max(0.0, tolls[function] + pace * excess / capacity[function])
            earned, running = earned + tolls[function] * capacity[function], running + 1
    for function in range(len(loads)):
        if running and not counts[function]:
            tolls[function] += DRIFT * (earned / running / capacity[function] - tolls[function])


@in_place
def _price_views(
    kitchen: Kitchen,
    i: int,
    node: int,
    forward: Floats,
    back: Floats,
    tolls: Floats,
    table: Floats,
    chosen: Ints,
) -> bool:
    """Fill in, by view of a node, what a chain pays and the steps it runs there.

    Return False if the node is too far from its routes to matter.
    """
    catalogue = kitchen.catalogue
    tree, here, there = catalogue.trees[i], catalogue.spans[i], catalogue.spans[i + 1]
    stops, moves = catalogue.stops[here[0] : there[0]], catalogue.moves[here[1] : there[1]]
    ties, size, tie = catalogue.ties[here[2] : there[2]], 1 << tree.last - tree.first, -1
    for t in range(len(ties)):
        tie = t if ties[t].node == node else tie
        tolls[t, 0] = np.inf
    if tie < 0 or ties[tie].excess > kitchen.paid[i] + 0.5 * tree.hop:
        return False
    # First without the node. No later stop can lead to less than that.
    without, count = tree.beyond + 2 * tree.hop + _dearest(kitchen, tree, ties), 0
    for done in range(tree.sets):
        forward[0, done] = np.inf if done else 0.0
    while count < len(stops) and stops[count].excess < without:
        stop = stops[count]
        come, leave = forward[stop.parent + 1], forward[count + 1]
        for done in range(tree.sets):
            leave[done], back[count + 1, done] = come[done] + stop.detour, np.inf
        if stop.visit != PASSING and stop.tie != tie:
            each, view = tolls[stop.tie], catalogue.views[i, kitchen.menus[ties[stop.tie].node]]
            if each[0]:
                tolls_of_sets(catalogue.steps, tree, kitchen.tolls[ties[stop.tie].node], 1.0, each)
            for move in moves:
                if move.steps & ~view == 0:
                    paid = come[move.before] + stop.detour + each[move.steps]
                    leave[move.after] = min(leave[move.after], paid)
        without = min(without, leave[tree.sets - 1]) if stop.final else without
        count += 1
    for steps in range(size):
        table[steps], chosen[steps] = np.inf, steps
    for s in range(count - 1, -1, -1):
        stop = stops[s]
        come, earlier, later = forward[stop.parent + 1], back[stop.parent + 1], back[s + 1]
        later[tree.sets - 1] = 0.0 if stop.final else later[tree.sets - 1]
        if stop.tie == tie and stop.visit == FIRST:
            for move in moves:
                paid = come[move.before] + stop.detour + later[move.after]
                table[move.steps] = min(table[move.steps], paid)
        elif stop.past >> tie & 1:
            for done in range(tree.sets):
                earlier[done] = min(earlier[done], later[done] + stop.detour)
            if stop.visit != PASSING and stop.tie != tie:
                each, view = tolls[stop.tie], catalogue.views[i, kitchen.menus[ties[stop.tie].node]]
                for move in moves:
                    if move.steps & ~view == 0:
                        paid = later[move.after] + stop.detour + each[move.steps]
                        earlier[move.before] = min(earlier[move.before], paid)
    tolls_of_sets(catalogue.steps, tree, kitchen.tolls[node], 1.0, tolls[tie])
    for steps in range(size):
        table[steps] += tolls[tie, steps]
    table[0], half = without, 1
    while half < size:
        for pair in range(size // 2):
            view = 2 * pair - (pair & half - 1)
            if table[view] <= table[view + half]:
                table[view + half], chosen[view + half] = table[view], chosen[view]
        half *= 2
    return True


@in_place
def _dearest(kitchen: Kitchen, tree: Any, ties: Records) -> float:
    """Return a chain's tolls at the mean of its nodes."""
    paid = 0.0
    for t in range(tree.first, tree.last):
        for tie in ties:
            paid += (
                kitchen.catalogue.steps[t].weight
                * kitchen.tolls[tie.node, kitchen.catalogue.steps[t].function]
            )
    return paid / len(ties)
