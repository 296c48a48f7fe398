"""The ways to take a plan partly apart: by chains, and by the instances that they share."""

from typing import NamedTuple

import numpy as np

from orchestrator.model.ledger import TOLERANCE
from orchestrator.placement.best.records import Atlas, Records, Routes, State
from orchestrator.placement.best.state import (
    below,
    change,
    clear_route,
    copy_route,
    count_of,
    held,
    plan,
    to_open,
    uniform,
)
from orchestrator.placement.compiled import in_place
from orchestrator.placement.search.arrays import Ints

TALLY = np.dtype([(name, "i8") for name in ("lifted", "touched", "opened", "keeping")])
MAX_OPENED = 8
MAX_LIFTED = 250


class Trial(NamedTuple):
    """One change in progress, with what it takes to undo it."""

    tally: Records
    """How far the next three are filled, and whether emptied instances stay planned."""
    lifted: Ints
    touched: Ints
    opened: Ints
    limits: Ints
    """By site, as they are between trials."""
    saved: Routes
    picks: Ints
    """Room for a list of candidates."""


@in_place
def _touch(state: State, trial: Trial, index: int) -> None:
    if not state.sites[index].touched:
        state.sites[index].touched = 1
        trial.touched[trial.tally[0].touched] = index
        trial.tally[0].touched += 1


@in_place
def lift(state: State, trial: Trial, k: int) -> None:
    """Take a chain off, and add it to those that the trial must place."""
    chain, tally = state.chains[k], trial.tally[0]
    if chain.lifted:
        return
    chain.lifted, trial.lifted[tally.lifted] = 1, k
    tally.lifted += 1
    copy_route(chain, k, state.routes, trial.saved)
    if state.routes.length[k] < 0:
        return
    for t in range(chain.first, chain.last if tally.keeping else 0):
        index = state.routes.sites[t]
        _touch(state, trial, index)
        plan(state, index, min(held(state.sites[index]), state.sites[index].limit))
    change(state, k, -1, True)
    clear_route(chain, k, state.routes)


@in_place
def finish(state: State, trial: Trial, undo: bool) -> None:
    tally = trial.tally[0]
    for i in range(tally.touched):
        index = trial.touched[i]
        plan(state, index, 0)
        state.sites[index].limit, state.sites[index].touched = trial.limits[index], 0
    for i in range(tally.lifted):
        k = trial.lifted[i]
        state.chains[k].lifted = 0
        if undo and state.routes.length[k] >= 0:
            change(state, k, -1, True)
    for i in range(tally.lifted if undo else 0):
        k = trial.lifted[i]
        copy_route(state.chains[k], k, trial.saved, state.routes)
        if state.routes.length[k] >= 0:
            change(state, k, 1, True)
    tally.lifted = tally.touched = tally.opened = 0


@in_place
def draw(state: State, picks: Ints, count: int) -> int:
    """Return one of the first picks at random, and put the last of them in its place."""
    i = below(state.totals[0], count)
    picks[i], picks[count - 1] = picks[count - 1], picks[i]
    return picks[count - 1]


@in_place
def _steps_on(state: State, picks: Ints, first: int, last: int) -> int:
    """List the steps on a range of sites, and return their number."""
    count, sites = 0, state.routes.sites
    for t in range(len(sites)):
        picks[count] = t
        count += (first <= sites[t]) & (sites[t] < last)
    return count


@in_place
def lift_from_sites(state: State, trial: Trial, first: int, last: int, wanted: int) -> None:
    count = _steps_on(state, trial.picks, first, last) if wanted else 0
    for left in range(count, max(0, count - wanted), -1):
        lift(state, trial, state.steps[draw(state, trial.picks, left)].chain)


@in_place
def lift_from_arc(state: State, trial: Trial, arc: int, wanted: int, room: float) -> None:
    """Lift some chains that cross an arc, and then more until it has room."""
    count, routes, record = 0, state.routes, state.arcs[arc]
    for k in range(len(state.chains)):
        either = state.chains[k].symmetric
        for hop in range(0 if state.chains[k].lifted else routes.length[k]):
            if routes.arcs[k, hop] | either == arc | either:
                trial.picks[count] = k
                count += 1
                break
    while count and (wanted > 0 or record.load + room > record.room + TOLERANCE):
        lift(state, trial, draw(state, trial.picks, count))
        count, wanted = count - 1, wanted - 1


@in_place
def close(state: State, trial: Trial, index: int) -> None:
    """Lift chains until a site has one instance less, and keep it from opening that again."""
    site, totals, routes = state.sites[index], state.totals[0], state.routes
    _touch(state, trial, index)
    site.limit = max(held(site) - 1, 0)
    plan(state, index, min(site.planned, site.limit))
    count, seat = _steps_on(state, trial.picks, index, index + 1), -1
    for other in range(site.first + site.running, 0 if totals.paper else site.first + site.top):
        if state.seats[other].users and (
            seat < 0 or state.seats[other].load < state.seats[seat].load
        ):
            seat = other
    spare = below(totals, 3)
    for left in range(count, 0, -1):
        t = draw(state, trial.picks, left)
        if count_of(site) > site.limit and (seat < 0 or routes.seats[t] == seat):
            lift(state, trial, state.steps[t].chain)
        elif spare:
            lift(state, trial, state.steps[t].chain)
            spare -= 1
        if trial.tally[0].lifted > MAX_LIFTED:
            return


@in_place
def _last_share(state: State, index: int) -> float:
    """Return how much of its last instance a site uses."""
    site = state.sites[index]
    return (site.load - site.room) / site.rate - (site.shared - 1) if site.shared else 1.0


@in_place
def open_site(state: State, first: int, last: int, stride: int, tries: int, skip: int) -> int:
    """Return the emptiest of a few sites with new instances, drawn from a range, or -1."""
    best, count = -1, 0
    for index in range(first, last, stride):
        count += index != skip and count_of(state.sites[index]) > 0
    for _ in range(tries if count else 0):
        nth = below(state.totals[0], count)
        for index in range(first, last, stride):
            nth -= index != skip and count_of(state.sites[index]) > 0
            if nth < 0:
                if best < 0 or _last_share(state, index) < _last_share(state, best):
                    best = index
                break
    return best


@in_place
def open_one(state: State, trial: Trial, index: int) -> int:
    """Plan one more instance, closing others for their cores. Return the last site closed."""
    site, totals, tally, closed = state.sites[index], state.totals[0], trial.tally[0], -1
    node, wanted = index // totals.functions, held(site) + 1
    if wanted > site.limit:
        return closed
    first = node * totals.functions
    for _ in range(4):
        if state.cores[node] >= (wanted - held(site)) * site.cores:
            _touch(state, trial, index)
            plan(state, index, wanted)
            if tally.opened < MAX_OPENED:
                trial.opened[tally.opened] = index
                tally.opened += 1
            break
        closed = open_site(state, first, first + totals.functions, 1, 1 + below(totals, 3), index)
        if closed < 0:
            break
        close(state, trial, closed)
    return closed


@in_place
def clear_the_way(state: State, trial: Trial, k: int, wanted: Routes) -> None:
    """Lift the chains, and close the instances, that keep a chain from a route."""
    chain, totals = state.chains[k], state.totals[0]
    for hop in range(wanted.length[k]):
        for back in range(1 + chain.symmetric):
            arc = wanted.arcs[k, hop] ^ back
            if state.arcs[arc].load + chain.bandwidth > state.arcs[arc].room + TOLERANCE:
                lift_from_arc(state, trial, arc, 0, chain.bandwidth)
    for t in range(chain.first, chain.last):
        index, whole = wanted.sites[t], state.steps[t].whole
        site = state.sites[index]
        if not to_open(site, state.seats, whole, chain.load, 1, totals.paper):
            continue
        if whole or not site.users:
            open_one(state, trial, index)
            continue
        for left in range(_steps_on(state, trial.picks, index, index + 1), 0, -1):
            lift(state, trial, state.steps[draw(state, trial.picks, left)].chain)
            if not to_open(site, state.seats, whole, chain.load, 1, totals.paper):
                break


@in_place
def lift_related(state: State, trial: Trial, k: int) -> None:
    """Lift a chain with a few that share one of its sites, nodes or arcs."""
    chain, totals, routes = state.chains[k], state.totals[0], state.routes
    others, kind = int(7 * uniform(totals) ** 2 + 0.6), uniform(totals)
    if routes.length[k] > 0 and (kind < 0.2 or chain.first == chain.last):
        lift_from_arc(state, trial, routes.arcs[k, below(totals, routes.length[k])], others, 0.0)
    elif routes.length[k] >= 0 and chain.first < chain.last:
        first, width = routes.sites[chain.first + below(totals, chain.last - chain.first)], 1
        if kind < 0.5:
            first, width = first - first % totals.functions, totals.functions
        lift_from_sites(state, trial, first, first + width, others)
    lift(state, trial, k)


@in_place
def _elsewhere(state: State, atlas: Atlas, index: int) -> int:
    """Return the same function's site a short random walk away."""
    totals, graph = state.totals[0], atlas.graph
    start = node = index // totals.functions
    for _ in range(6):
        degree = graph.first[node + 1] - graph.first[node]
        if degree:
            node = graph.head[graph.arcs[graph.first[node] + below(totals, degree)]]
        usable = state.sites[index + (node - start) * totals.functions].limit > 0
        if node != start and usable and uniform(totals) < 0.7:
            break
    return index + (node - start) * totals.functions


@in_place
def change_instances(state: State, atlas: Atlas, trial: Trial) -> None:
    """Close, open, move, replace or swap instances."""
    totals, kind, sites = state.totals[0], uniform(state.totals[0]), len(state.sites)
    index = open_site(state, 0, sites, 1, 1 + below(totals, 4), -1)
    if index < 0 or kind < 0.2:
        open_one(state, trial, below(totals, sites))
        return
    node = index // totals.functions
    close(state, trial, index)
    if kind < 0.5:
        nearby = _elsewhere(state, atlas, index)
        lift_from_sites(state, trial, nearby, nearby + 1, below(totals, 4))
    elif kind < 0.6:
        open_one(state, trial, node * totals.functions + below(totals, totals.functions))
    else:
        target = _elsewhere(state, atlas, index)
        closed = open_one(state, trial, target)
        if closed >= 0 and uniform(totals) < 0.8:
            open_one(state, trial, node * totals.functions + closed % totals.functions)
        elif kind < 0.7:
            second = _elsewhere(state, atlas, target)
            if second != target and count_of(state.sites[second]):
                close(state, trial, second)


@in_place
def attracted(state: State, atlas: Atlas, trial: Trial) -> int:
    """List the placed chains that an opened instance may give a cheaper route."""
    count, functions = 0, state.totals[0].functions
    for k in range(len(state.chains) if trial.tally[0].opened else 0):
        chain, drawn = state.chains[k], False
        if chain.lifted or state.routes.length[k] < 0 or chain.routing <= chain.floor * 1.000001:
            continue
        for i in range(trial.tally[0].opened):
            node, function = trial.opened[i] // functions, trial.opened[i] % functions
            way = atlas.distances[atlas.row[chain.source], node]
            way += atlas.distances[atlas.row[chain.destination], node]
            for t in range(
                chain.first, chain.last if way * chain.load * 1.000001 < chain.routing else 0
            ):
                drawn |= state.steps[t].function == function
        trial.picks[count] = k
        count += drawn
    return count
