"""A plan in the making, as compiled code holds it, and how chains are added and taken off.

This repeats the ledger's arithmetic on arrays, for speed. A site is one function on one node,
numbered `node * functions + function`. A slot is a place for one shared instance on a site; pooled
instances need none. The steps of all chains are numbered in one sequence. Instances that other
chains keep running are never counted: they appear only as room.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from orchestrator.model.ledger import TOLERANCE
from orchestrator.model.rule_set import RuleSet
from orchestrator.placement.compiled import in_place, kernel
from orchestrator.placement.search.arrays import IMPOSSIBLE, Floats, Graph, Ints, Lattice

Records = NDArray[Any]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int32]


def record(floats: str, ints: str) -> np.dtype[Any]:
    fields = [(name, "f8") for name in floats.split()] + [(name, "i8") for name in ints.split()]
    return np.dtype(fields, align=True)


CHAIN = record(
    "bandwidth load latency lower_bound routing",
    "source destination symmetric first last sets_from sets_to moves_from moves_to "
    "kept removed displaced",
)
"""`lower_bound` is the least that its route can cost, and `routing` what it does cost. Its steps
are `first` up to `last`. A `kept` chain may not be rejected. A `displaced` one is not at `home`."""
STEP = record("weight", "chain function whole")
"""`weight` is the Mbit/s that it counts as. A dedicated or spread step takes `whole` instances."""
SITE = record(
    "rate cost room load largest dual guide",
    "cores barred first running top users shared own reserved limit touched",
)
"""`room` is on the `running` instances of other chains, whose slots come first. `largest` is the
most room in one open slot. `shared` and `own` count new instances, of which there may be `limit`.
`reserved` instances hold their cores even while idle, and cost a search nothing."""
SLOT = record("room load", "users")
ARC = record("cost room load dual guide", "")
"""A `dual` price counts in the search and in LNS's objective, a `guide` only in the search."""
TOTALS = record(
    "cost dual rejected hop displacement",
    "functions random displaced max_displaced " + " ".join(RuleSet._fields),
)
"""`hop` is the cost of 1 Mbit/s on a typical link, and `random` the generator's state. If
`displacement` is positive, each chain that is not at `home` adds that much to `dual`."""


class Routes(NamedTuple):
    """A route for each chain, or a length of -1."""

    length: Indices
    arcs: Indices
    hops: Indices
    """By step, like the next two."""
    sites: Indices
    slots: Indices

    def copy(self) -> "Routes":
        return Routes(*(array.copy() for array in self))


class State(NamedTuple):
    """The routes of a plan in the making, and the residual capacity that they leave."""

    chains: Records
    steps: Records
    sites: Records
    slots: Records
    arcs: Records
    cores: Ints
    totals: Records
    routes: Routes
    home: Routes
    """Where the chains run now. It is empty unless displacement has a price."""

    def copy(self) -> "State":
        return State(*(part.copy() for part in self))  # type: ignore[arg-type]


class StaticData(NamedTuple):
    """What only the search reads. All threads share it."""

    graph: Graph
    rules: Ints
    """`Demand.steps`, for all chains."""
    lattices: Lattice
    """End to end. A chain with an empty range makes its own for each search."""
    cores: Ints
    """By node, before any chain is placed."""
    row: Ints
    """By node, its row of `distances`. Row 0 is all zeros, for nodes that have none."""
    distances: Floats
    measured: Flags


class Instances(NamedTuple):
    """Instances without routes, and the dual prices of their rates, by node and function."""

    counts: Ints
    duals: Floats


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
    return max(site.shared + site.own, site.reserved)


@in_place
def _pooled_count(site: Any, load: float) -> int:
    needed = math.ceil(min((load - site.room - TOLERANCE) / site.rate, IMPOSSIBLE))
    return max(needed, 0 if site.room > 0 else 1)


@in_place
def to_open(site: Any, slots: Records, whole: int, load: float, copies: int, pooled: int) -> float:
    """Return how many more instances a site must hold for some copies of a step."""
    if site.barred or (load > max(whole, 1) * site.rate + TOLERANCE and not pooled):
        return IMPOSSIBLE
    if whole:
        fresh = copies * whole
    elif pooled:
        fresh = _pooled_count(site, site.load + copies * load) - site.shared
    elif copies == 1:
        fresh = 0 if site.largest + TOLERANCE >= load else 1
    else:
        left = float(copies)
        for index in range(site.first, site.first + site.top):
            slot = slots[index]
            if slot.users or index < site.first + site.running:
                left -= max(0.0, np.floor((slot.room - slot.load + TOLERANCE) / load))
        fresh = math.ceil(max(left, 0.0) / np.floor((site.rate + TOLERANCE) / load))
    return float(max(0, count_of(site) + fresh - held(site)))


@in_place
def reserve(state: State, index: int, reserved: int) -> None:
    """Set the number of instances that a site holds ready."""
    site = state.sites[index]
    before = held(site)
    site.reserved = reserved
    state.cores[index // state.totals[0].functions] -= (held(site) - before) * site.cores


@in_place
def _best_slot(site: Any, slots: Records, load: float) -> int:
    """Return the fullest open slot with room, or else the first that is not open."""
    best, least, vacant = -1, np.inf, -1
    for index in range(site.first, site.first + site.top):
        slot = slots[index]
        if slot.users == 0 and index >= site.first + site.running:
            vacant = index if vacant < 0 else vacant
        elif load - TOLERANCE <= slot.room - slot.load < least:
            best, least = index, slot.room - slot.load
    if best >= 0:
        return best
    return vacant if vacant >= 0 else site.first + site.top


@in_place
def _occupy(site: Any, slots: Records, index: int, load: float, sign: int) -> None:
    slot = slots[index]
    slot.users += sign
    slot.load = slot.load + sign * load if slot.users else 0.0
    if index >= site.first + site.running and slot.users == (sign > 0):
        site.shared += sign
    site.top, site.largest = max(site.top, index + 1 - site.first), -1.0
    for other in range(site.first, site.first + site.top):
        if slots[other].users or other < site.first + site.running:
            site.largest = max(site.largest, slots[other].room - slots[other].load)


@in_place
def change(state: State, k: int, sign: int, assigned: bool) -> bool:
    """Add a chain's route to the state, or with a sign of -1 take it off. Tell whether it fits.

    Unless its slots are `assigned` already, each step takes the one that fits it best.
    """
    chain, routes, totals, fits = state.chains[k], state.routes, state.totals[0], True
    routing = dual = 0.0
    for hop in range(routes.length[k]):
        for back in range(1 + chain.symmetric):
            arc = state.arcs[routes.arcs[k, hop] ^ back]
            arc.load += sign * chain.bandwidth
            fits &= arc.load <= arc.room + TOLERANCE
            routing += arc.cost * chain.bandwidth
            dual += arc.dual * chain.bandwidth
    for t in range(chain.first, chain.last):
        step, site = state.steps[t], state.sites[routes.sites[t]]
        node, count, holding = routes.sites[t] // totals.functions, count_of(site), held(site)
        if step.whole:
            site.own += sign * step.whole
        else:
            site.users += sign
            site.load = site.load + sign * chain.load if site.users else 0.0
            if totals.pooled:
                site.shared = _pooled_count(site, site.load) if site.users else 0
            else:
                if not assigned:
                    routes.slots[t] = _best_slot(site, state.slots, chain.load)
                _occupy(site, state.slots, routes.slots[t], chain.load, sign)
                slot = state.slots[routes.slots[t]]
                fits &= slot.load <= slot.room + 2 * TOLERANCE
        state.cores[node] -= (held(site) - holding) * site.cores
        totals.cost += (count_of(site) - count) * site.cost
        dual += site.dual * step.weight
        fits &= count_of(site) <= site.limit and state.cores[node] >= 0
    if totals.displacement > 0:
        chain.displaced = not _is_at_home(state, k)
        totals.displaced += sign * chain.displaced
        dual += totals.displacement * chain.displaced
    chain.routing = routing
    totals.cost += sign * routing
    totals.dual += sign * dual
    totals.rejected -= sign * chain.bandwidth
    return fits


@in_place
def _is_at_home(state: State, k: int) -> bool:
    chain, routes, home = state.chains[k], state.routes, state.home
    if routes.length[k] != home.length[k]:
        return False
    same = True
    for hop in range(routes.length[k]):
        same &= routes.arcs[k, hop] == home.arcs[k, hop]
    for t in range(chain.first, chain.last):
        same &= routes.sites[t] == home.sites[t] and routes.slots[t] == home.slots[t]
    return same


@in_place
def copy_route(chain: Any, k: int, source: Routes, target: Routes) -> None:
    target.length[k] = source.length[k]
    for hop in range(source.length[k]):
        target.arcs[k, hop] = source.arcs[k, hop]
    for t in range(chain.first, chain.last):
        target.hops[t], target.sites[t] = source.hops[t], source.sites[t]
        target.slots[t] = source.slots[t]


@in_place
def clear_route(chain: Any, k: int, routes: Routes) -> None:
    routes.length[k] = -1
    for t in range(chain.first, chain.last):
        routes.sites[t] = -1


@in_place
def take_off(state: State, k: int) -> None:
    change(state, k, -1, True)
    clear_route(state.chains[k], k, state.routes)


@kernel
def adopt(state: State, wanted: Routes, order: Ints, assigned: bool) -> None:
    """Give chains that have no route their wanted one, in order, if it fits or is `assigned`."""
    for k in order:
        if wanted.length[k] >= 0 and state.routes.length[k] < 0:
            copy_route(state.chains[k], k, wanted, state.routes)
            if not change(state, k, 1, assigned) and not assigned:
                take_off(state, k)
