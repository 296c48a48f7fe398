"""The ruin operators: they remove chains, directly or by closing the instances that they share."""

from typing import Any, NamedTuple

from orchestrator.model.ledger import TOLERANCE
from orchestrator.placement.best.params import MOVES
from orchestrator.placement.best.state import (
    Records,
    Routes,
    State,
    StaticData,
    below,
    change,
    clear_route,
    copy_route,
    count_of,
    held,
    record,
    reserve,
    take_off,
    to_open,
    uniform,
)
from orchestrator.placement.compiled import in_place
from orchestrator.placement.search.arrays import Ints

COUNTERS = record("", "removed touched opened keeping")
MAX_OPENED = 8
ROUNDED_UP = 1.000001
"""A factor that covers the rounding in a route's cost."""


class Move(NamedTuple):
    """One ruin-and-recreate move in progress. It owns what it takes to undo the move."""

    counters: Records
    """How far the next three are filled, and whether emptied instances stay reserved."""
    removed: Ints
    touched: Ints
    opened: Ints
    limits: Ints
    """By site, as they are between moves."""
    saved: Routes
    picks: Ints
    """Room for a list of candidates."""


@in_place
def _touch(state: State, move: Move, index: int) -> None:
    if not state.sites[index].touched:
        state.sites[index].touched = 1
        move.touched[move.counters[0].touched] = index
        move.counters[0].touched += 1


@in_place
def remove(state: State, move: Move, k: int) -> None:
    """Take a chain off, and add it to those that the move must place."""
    chain, counters = state.chains[k], move.counters[0]
    if chain.removed:
        return
    chain.removed, move.removed[counters.removed] = 1, k
    counters.removed += 1
    copy_route(chain, k, state.routes, move.saved)
    if state.routes.length[k] < 0:
        return
    if counters.keeping:
        for index in state.routes.sites[chain.first : chain.last]:
            _touch(state, move, index)
            reserve(state, index, min(held(state.sites[index]), state.sites[index].limit))
    take_off(state, k)


@in_place
def restore(state: State, move: Move, k: int) -> None:
    copy_route(state.chains[k], k, move.saved, state.routes)
    if state.routes.length[k] >= 0:
        change(state, k, 1, True)


@in_place
def finish(state: State, move: Move, undo: bool) -> None:
    counters = move.counters[0]
    for index in move.touched[: counters.touched]:
        reserve(state, index, 0)
        state.sites[index].limit, state.sites[index].touched = move.limits[index], 0
    for k in move.removed[: counters.removed]:
        state.chains[k].removed = 0
        if undo and state.routes.length[k] >= 0:
            change(state, k, -1, True)
    if undo:
        for k in move.removed[: counters.removed]:
            restore(state, move, k)
    counters.removed = counters.touched = counters.opened = 0


@in_place
def draw(state: State, picks: Ints, count: int) -> int:
    """Return one of the first picks at random, and put the last of them in its place."""
    i = below(state.totals[0], count)
    picks[i], picks[count - 1] = picks[count - 1], picks[i]
    return picks[count - 1]


@in_place
def skewed(totals: Any, shape: tuple[float, float, int]) -> float:
    """Return a random number, given the least, the span and the skew."""
    return shape[0] + shape[1] * uniform(totals) ** shape[2]


@in_place
def on_detour(chain: Any) -> bool:
    return chain.routing > chain.lower_bound * ROUNDED_UP


@in_place
def _steps_on(state: State, picks: Ints, first: int, last: int) -> int:
    """List the steps on a range of sites, and return their number."""
    count, sites = 0, state.routes.sites
    for t in range(len(sites)):
        picks[count] = t
        count += (first <= sites[t]) & (sites[t] < last)
    return count


@in_place
def _remove_from_sites(state: State, move: Move, first: int, last: int, wanted: int) -> None:
    count = _steps_on(state, move.picks, first, last) if wanted else 0
    for left in range(count, max(0, count - wanted), -1):
        remove(state, move, state.steps[draw(state, move.picks, left)].chain)


@in_place
def _remove_from_arc(state: State, move: Move, arc: int, wanted: int, room: float) -> None:
    """Remove some chains that cross an arc, and then more until it has room."""
    count, routes, link = 0, state.routes, state.arcs[arc]
    for k in range(len(state.chains)):
        if state.chains[k].removed:
            continue
        either = state.chains[k].symmetric
        for hop in range(routes.length[k]):
            if routes.arcs[k, hop] | either == arc | either:
                move.picks[count] = k
                count += 1
                break
    while count and (wanted > 0 or link.load + room > link.room + TOLERANCE):
        remove(state, move, draw(state, move.picks, count))
        count, wanted = count - 1, wanted - 1


@in_place
def _close(state: State, move: Move, index: int) -> None:
    """Remove chains until a site has one instance less, and keep it from opening that again."""
    site, totals, routes, slots = state.sites[index], state.totals[0], state.routes, state.slots
    _touch(state, move, index)
    site.limit = max(held(site) - 1, 0)
    reserve(state, index, min(site.reserved, site.limit))
    count, slot = _steps_on(state, move.picks, index, index + 1), -1
    for other in range(site.first + site.running, site.first + site.top):
        if slots[other].users and (slot < 0 or slots[other].load < slots[slot].load):
            slot = other
    spare = below(totals, MOVES.site_bystanders)
    for left in range(count, 0, -1):
        t = draw(state, move.picks, left)
        if count_of(site) > site.limit and (slot < 0 or routes.slots[t] == slot):
            remove(state, move, state.steps[t].chain)
        elif spare:
            remove(state, move, state.steps[t].chain)
            spare -= 1
        if move.counters[0].removed > MOVES.max_removed:
            return


@in_place
def _last_share(state: State, index: int) -> float:
    """Return how much of its last instance a site uses."""
    site = state.sites[index]
    return (site.load - site.room) / site.rate - (site.shared - 1) if site.shared else 1.0


@in_place
def _emptiest_site(state: State, first: int, last: int, tries: int, skip: int) -> int:
    """Return the emptiest of a few sites with new instances, drawn from a range, or -1."""
    best, count = -1, 0
    for index in range(first, last):
        count += index != skip and count_of(state.sites[index]) > 0
    if not count:
        return -1
    for _ in range(tries):
        nth = below(state.totals[0], count)
        for index in range(first, last):
            nth -= index != skip and count_of(state.sites[index]) > 0
            if nth < 0:
                if best < 0 or _last_share(state, index) < _last_share(state, best):
                    best = index
                break
    return best


@in_place
def _open(state: State, move: Move, index: int) -> int:
    """Reserve one more instance, closing others for their cores. Return the last site closed."""
    site, totals, counters, closed = state.sites[index], state.totals[0], move.counters[0], -1
    node, wanted = index // totals.functions, held(site) + 1
    if wanted > site.limit:
        return closed
    first = node * totals.functions
    for _ in range(MOVES.max_closed):
        if state.cores[node] >= (wanted - held(site)) * site.cores:
            _touch(state, move, index)
            reserve(state, index, wanted)
            if counters.opened < MAX_OPENED:
                move.opened[counters.opened] = index
                counters.opened += 1
            break
        tries = 1 + below(totals, MOVES.emptiest_on_node)
        closed = _emptiest_site(state, first, first + totals.functions, tries, index)
        if closed < 0:
            break
        _close(state, move, closed)
    return closed


@in_place
def eject(state: State, move: Move, k: int) -> None:
    """Make room for the route that is written down for a chain, and then forget that route."""
    chain, totals, wanted = state.chains[k], state.totals[0], state.routes
    for hop in range(wanted.length[k]):
        for back in range(1 + chain.symmetric):
            arc = wanted.arcs[k, hop] ^ back
            if state.arcs[arc].load + chain.bandwidth > state.arcs[arc].room + TOLERANCE:
                _remove_from_arc(state, move, arc, 0, chain.bandwidth)
    for t in range(chain.first, chain.last):
        index, whole = wanted.sites[t], state.steps[t].whole
        site = state.sites[index]
        if not to_open(site, state.slots, whole, chain.load, 1, totals.pooled):
            continue
        if whole or not site.users:
            _open(state, move, index)
            continue
        for left in range(_steps_on(state, move.picks, index, index + 1), 0, -1):
            remove(state, move, state.steps[draw(state, move.picks, left)].chain)
            if not to_open(site, state.slots, whole, chain.load, 1, totals.pooled):
                break
    clear_route(chain, k, wanted)


@in_place
def remove_related(state: State, move: Move, k: int) -> None:
    """Remove a chain with a few that share one of its sites, nodes or arcs."""
    chain, totals, routes = state.chains[k], state.totals[0], state.routes
    others, kind = int(skewed(totals, MOVES.related)), uniform(totals)
    same_arc, same_node = MOVES.relation
    if routes.length[k] > 0 and (kind < same_arc or chain.first == chain.last):
        arc = routes.arcs[k, below(totals, routes.length[k])]
        _remove_from_arc(state, move, arc, others, 0.0)
    elif routes.length[k] >= 0 and chain.first < chain.last:
        first, width = routes.sites[chain.first + below(totals, chain.last - chain.first)], 1
        if kind < same_node:
            first, width = first - first % totals.functions, totals.functions
        _remove_from_sites(state, move, first, first + width, others)
    remove(state, move, k)


@in_place
def _elsewhere(state: State, static: StaticData, index: int) -> int:
    """Return the same function's site a short random walk away."""
    totals, graph = state.totals[0], static.graph
    start = node = index // totals.functions
    for _ in range(MOVES.max_walk):
        degree = graph.first[node + 1] - graph.first[node]
        if degree:
            node = graph.head[graph.arcs[graph.first[node] + below(totals, degree)]]
        usable = state.sites[index + (node - start) * totals.functions].limit > 0
        if node != start and usable and uniform(totals) < MOVES.walk_stop:
            break
    return index + (node - start) * totals.functions


@in_place
def _open_service(state: State, static: StaticData, move: Move) -> None:
    """Open what a node near some chain's end lacks of its functions. One alone may save nothing."""
    totals = state.totals[0]
    chain = state.chains[below(totals, len(state.chains))]
    if chain.first == chain.last:
        return
    end = chain.source if below(totals, 2) else chain.destination
    index = end * totals.functions + state.steps[chain.first].function
    if below(totals, 2) or not state.sites[index].limit:
        index = _elsewhere(state, static, index)
    for t in range(chain.first, chain.last):
        site = index - index % totals.functions + state.steps[t].function
        if not held(state.sites[site]):
            _open(state, move, site)


@in_place
def change_instances(state: State, static: StaticData, move: Move) -> None:
    """Close, open, move, replace or swap instances."""
    totals, kind, sites = state.totals[0], uniform(state.totals[0]), len(state.sites)
    opening, closing, replacing, merging = MOVES.instance_moves
    index = _emptiest_site(state, 0, sites, 1 + below(totals, MOVES.emptiest_in_network), -1)
    if index < 0 or kind < opening:
        if uniform(totals) < MOVES.whole_service:
            _open_service(state, static, move)
        else:
            _open(state, move, below(totals, sites))
        return
    node = index // totals.functions
    _close(state, move, index)
    if kind < closing:
        nearby = _elsewhere(state, static, index)
        _remove_from_sites(state, move, nearby, nearby + 1, below(totals, MOVES.nearby_bystanders))
    elif kind < replacing:
        _open(state, move, node * totals.functions + below(totals, totals.functions))
    else:
        target = _elsewhere(state, static, index)
        closed = _open(state, move, target)
        if closed >= 0 and uniform(totals) < MOVES.swap:
            _open(state, move, node * totals.functions + closed % totals.functions)
        elif kind < merging:
            second = _elsewhere(state, static, target)
            if second != target and count_of(state.sites[second]):
                _close(state, move, second)


@in_place
def attracted(state: State, static: StaticData, move: Move) -> int:
    """List the placed chains that an opened instance may give a cheaper route."""
    count, functions = 0, state.totals[0].functions
    if not move.counters[0].opened:
        return 0
    for k in range(len(state.chains)):
        chain, drawn = state.chains[k], False
        if chain.removed or state.routes.length[k] < 0 or not on_detour(chain):
            continue
        for index in move.opened[: move.counters[0].opened]:
            way = static.distances[static.row[chain.source], index // functions]
            way += static.distances[static.row[chain.destination], index // functions]
            if way * chain.load * ROUNDED_UP < chain.routing:
                for t in range(chain.first, chain.last):
                    drawn |= state.steps[t].function == index % functions
        move.picks[count] = k
        count += drawn
    return count
