"""Puts chains on a state and takes them off again, with the ledger's arithmetic."""

import math
from typing import Any

import numpy as np

from orchestrator.model.ledger import TOLERANCE
from orchestrator.placement.best.records import Records, Routes, State
from orchestrator.placement.compiled import in_place, kernel
from orchestrator.placement.search.arrays import IMPOSSIBLE, Ints


@in_place
def uniform(totals: Any) -> float:
    """Return a number from 0 up to 1, by a linear congruential generator."""
    totals.random = totals.random * 6364136223846793005 + 1442695040888963407
    return (totals.random >> 24 & (1 << 40) - 1) / 2.0**40


@in_place
def below(totals: Any, count: int) -> int:
    return int(uniform(totals) * count)


@in_place
def count_of(site: Any) -> int:
    return site.shared + site.own


@in_place
def held(site: Any) -> int:
    """Return the instances whose cores are taken."""
    return max(site.shared + site.own, site.planned)


@in_place
def _pooled(site: Any, load: float) -> int:
    needed = math.ceil(min((load - site.room - TOLERANCE) / site.rate, IMPOSSIBLE))
    return max(needed, 0 if site.room > 0 else 1)


@in_place
def to_open(site: Any, seats: Records, whole: int, load: float, copies: int, paper: int) -> float:
    """Return how many more instances a site must hold for some copies of a step."""
    if site.barred or (load > site.rate + TOLERANCE and not paper):
        return IMPOSSIBLE
    if whole:
        fresh = copies * whole
    elif paper:
        fresh = _pooled(site, site.load + copies * load) - site.shared
    elif copies == 1:
        fresh = 0 if site.largest + TOLERANCE >= load else 1
    else:
        left = float(copies)
        for index in range(site.first, site.first + site.top):
            seat = seats[index]
            if seat.users or index < site.first + site.running:
                left -= max(0.0, np.floor((seat.room - seat.load + TOLERANCE) / load))
        fresh = math.ceil(max(left, 0.0) / np.floor((site.rate + TOLERANCE) / load))
    return float(max(0, count_of(site) + fresh - held(site)))


@in_place
def plan(state: State, index: int, planned: int) -> None:
    """Set the number of instances that a site holds ready."""
    site = state.sites[index]
    before = held(site)
    site.planned = planned
    state.cores[index // state.totals[0].functions] -= (held(site) - before) * site.cores


@in_place
def _best_seat(site: Any, seats: Records, load: float) -> int:
    """Return the fullest open seat with room, or else the first that is not open."""
    best, least, vacant = -1, np.inf, -1
    for index in range(site.first, site.first + site.top):
        seat = seats[index]
        if seat.users == 0 and index >= site.first + site.running:
            vacant = index if vacant < 0 else vacant
        elif load - TOLERANCE <= seat.room - seat.load < least:
            best, least = index, seat.room - seat.load
    if best >= 0:
        return best
    return vacant if vacant >= 0 else site.first + site.top


@in_place
def _sit(site: Any, seats: Records, index: int, load: float, sign: int) -> None:
    seat = seats[index]
    seat.users += sign
    seat.load = seat.load + sign * load if seat.users else 0.0
    if index >= site.first + site.running and seat.users == (sign > 0):
        site.shared += sign
    site.top, site.largest = max(site.top, index + 1 - site.first), -1.0
    for other in range(site.first, site.first + site.top):
        if seats[other].users or other < site.first + site.running:
            site.largest = max(site.largest, seats[other].room - seats[other].load)


@in_place
def change(state: State, k: int, sign: int, seated: bool) -> bool:
    """Add a chain's route to the state, or with a sign of -1 take it off. Tell whether it fits.

    Unless the route is `seated` already, each step takes the seat that fits it best.
    """
    chain, routes, totals, fits = state.chains[k], state.routes, state.totals[0], True
    routing = toll = 0.0
    for hop in range(routes.length[k]):
        for back in range(1 + chain.symmetric):
            arc = state.arcs[routes.arcs[k, hop] ^ back]
            arc.load += sign * chain.bandwidth
            fits &= arc.load <= arc.room + TOLERANCE
            routing += arc.cost * chain.bandwidth
            toll += arc.toll * chain.bandwidth
    for t in range(chain.first, chain.last):
        step, site = state.steps[t], state.sites[routes.sites[t]]
        node, count, holding = routes.sites[t] // totals.functions, count_of(site), held(site)
        if step.whole:
            site.own += sign * step.whole
        else:
            site.users += sign
            site.load = site.load + sign * chain.load if site.users else 0.0
            if totals.paper:
                site.shared = _pooled(site, site.load) if site.users else 0
            else:
                if not seated:
                    routes.seats[t] = _best_seat(site, state.seats, chain.load)
                _sit(site, state.seats, routes.seats[t], chain.load, sign)
        state.cores[node] -= (held(site) - holding) * site.cores
        totals.cost += (count_of(site) - count) * site.cost
        toll += site.toll * step.weight
        fits &= count_of(site) <= site.limit and state.cores[node] >= 0
    chain.routing = routing
    totals.cost += sign * routing
    totals.toll += sign * toll
    totals.rejected -= sign * chain.bandwidth
    return fits


@in_place
def copy_route(chain: Any, k: int, source: Routes, target: Routes) -> None:
    target.length[k] = source.length[k]
    for hop in range(source.length[k]):
        target.arcs[k, hop] = source.arcs[k, hop]
    for t in range(chain.first, chain.last):
        target.hops[t], target.sites[t] = source.hops[t], source.sites[t]
        target.seats[t] = source.seats[t]


@in_place
def clear_route(chain: Any, k: int, routes: Routes) -> None:
    routes.length[k] = -1
    for t in range(chain.first, chain.last):
        routes.sites[t] = -1


@kernel
def adopt(state: State, wanted: Routes, order: Ints, seated: bool) -> None:
    """Give chains that have no route their wanted one, in order, if it fits or is `seated`."""
    for k in order:
        if wanted.length[k] >= 0 > state.routes.length[k]:
            copy_route(state.chains[k], k, wanted, state.routes)
            if not change(state, k, 1, seated) and not seated:
                change(state, k, -1, True)
                clear_route(state.chains[k], k, state.routes)
