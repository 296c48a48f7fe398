"""Ruin and recreate, accepted as in simulated annealing.

Less rejected bandwidth always wins. Otherwise the objective is the cost plus the tolls. The most
that it may rise is drawn before each trial, so that a hopeless one is given up early.
"""

import math
from typing import NamedTuple

import numpy as np

from orchestrator.placement.best.nearby import find
from orchestrator.placement.best.records import Atlas, Flags, Routes, State, Terms
from orchestrator.placement.best.ruin import (
    Trial,
    attracted,
    change_instances,
    clear_the_way,
    draw,
    finish,
    lift,
    lift_related,
)
from orchestrator.placement.best.state import below, change, clear_route, copy_route, uniform
from orchestrator.placement.compiled import in_place, kernel
from orchestrator.placement.search.arrays import Floats

WORK_LIMIT = 2_000
SAME = 1e-9
"""Sums of bandwidths that differ by less than this are equal."""


class Heat(NamedTuple):
    cost: float
    """The mean rise in the objective that is accepted."""
    bandwidth: float
    """The same for rejected bandwidth."""
    noise: float
    push: float
    instances: float
    """The share of trials that start from an instance."""
    pushes: float
    """The share that start from a chain that forces its way."""
    hope: float
    """The share of its detour that a lifted chain is expected to shed."""
    attraction: float
    """The same for a chain that a new instance may draw."""
    most_attracted: int


@kernel
def anneal(
    state: State,
    atlas: Atlas,
    terms: Terms,
    trial: Trial,
    heat: Heat,
    searches: int,
    best: Routes,
    record: Floats,
    stop: Flags,
) -> None:
    """Run trials for a number of searches.

    A state that beats the `record`, a rejected bandwidth and a cost, is copied to `best`.
    """
    totals, tally, tolls, bans = state.totals[0], trial.tally[0], terms.step_toll, terms.banned
    while searches > 0 and not stop[0]:
        rejected = totals.rejected
        ceiling = totals.cost + totals.toll - heat.cost * math.log(1 - uniform(totals))
        tally.keeping = uniform(totals) < 0.6
        hint, noise = 1.5 * uniform(totals), heat.noise * uniform(totals) ** 3
        kind, seed = uniform(totals), _seed(state)
        leader = state.routes.length[seed] < 0
        allowance = rejected + SAME
        if leader:
            allowance -= heat.bandwidth * math.log(1 - uniform(totals))
        searches -= 1

        if kind < heat.instances:
            change_instances(state, atlas, trial)
            if leader:
                lift(state, trial, seed)
        elif kind < heat.instances + heat.pushes or leader:
            tally.keeping = leader = True
            lift(state, trial, seed)
            push = heat.push * (4 * uniform(totals) ** 3 + 1e-3)
            forcing = Terms(1.0, hint, noise, push, False, WORK_LIMIT, tolls, bans)
            find(state, atlas, forcing, seed, _reach(state, seed), np.inf)
            _force(state, trial, seed)
        else:
            lift_related(state, trial, seed)
        _arrange(state, trial, seed if leader else -1)

        terms = Terms(1.0, hint, noise, 0.0, False, WORK_LIMIT, tolls, bans)
        lifted, drawn = tally.lifted, attracted(state, atlas, trial)
        drawn, gain = _choose(state, trial, drawn, heat)
        expected, waiting = _expect(state, trial, heat.hope)
        done = 0
        while done < lifted + drawn and totals.rejected - waiting <= allowance and not stop[0]:
            k = trial.lifted[done] if done < lifted else trial.picks[done - lifted]
            chain = state.chains[k]
            if done < lifted:
                expected -= _expected(state, trial, k, heat.hope)
                room = ceiling + gain - expected - totals.cost - totals.toll
                if totals.rejected - waiting < rejected - SAME or allowance > rejected + SAME:
                    room = np.inf
                waiting -= chain.bandwidth
            else:
                room = totals.cost + totals.toll
                if room > ceiling + gain and totals.rejected > rejected - SAME:
                    break
                gain -= heat.attraction * (chain.routing - chain.floor)
                lift(state, trial, k)
                room -= totals.cost + totals.toll
            cutoff = room + _extras(state, trial, k, hint, noise)
            price = find(state, atlas, terms, k, _reach(state, k), cutoff)[0]
            searches -= 1
            if not _settle(state, trial, k, price, done >= lifted):
                break
            done += 1

        accepted = done >= lifted and totals.rejected <= allowance
        if abs(totals.rejected - rejected) <= SAME:
            accepted &= totals.cost + totals.toll <= ceiling
        finish(state, trial, not accepted)
        if accepted:
            _keep_if_best(state, best, record)


@in_place
def _seed(state: State) -> int:
    """Draw a chain, more likely one that is rejected or on a detour."""
    totals, count = state.totals[0], len(state.chains)
    k = below(totals, count)
    if totals.rejected > SAME and uniform(totals) < 0.5:
        for _ in range(min(4 * count, 2000)):
            other = below(totals, count)
            if state.routes.length[other] < 0 and state.chains[other].floor < np.inf:
                return other
    for _ in range(4):
        if state.chains[k].routing > state.chains[k].floor * 1.000001:
            break
        k = below(totals, count)
    return k


@in_place
def _reach(state: State, k: int) -> float:
    chain = state.chains[k]
    return max(chain.routing, chain.floor) + 1.3 * chain.load * state.totals[0].hop


@in_place
def _force(state: State, trial: Trial, k: int) -> None:
    """Make room for the route that is written down for a chain, but is not yet placed."""
    chain, routes = state.chains[k], state.routes
    if routes.length[k] >= 0:
        clear_the_way(state, trial, k, routes)
    clear_route(chain, k, routes)


@in_place
def _arrange(state: State, trial: Trial, leader: int) -> None:
    """Shuffle the lifted chains, at times largest first, with the leader in front."""
    count, lifted = trial.tally[0].lifted, trial.lifted
    for left in range(count, 1, -1):
        draw(state, lifted, left)
    by_size = uniform(state.totals[0]) < 0.5
    for i in range(1, count):
        while i and lifted[i - 1] != leader:
            larger = state.chains[lifted[i]].load > state.chains[lifted[i - 1]].load
            if lifted[i] != leader and not (by_size and larger):
                break
            lifted[i], lifted[i - 1] = lifted[i - 1], lifted[i]
            i -= 1


@in_place
def _choose(state: State, trial: Trial, count: int, heat: Heat) -> tuple[int, float]:
    """Move some attracted chains to the front. Return how many, and what they may save."""
    picks, gain = trial.picks, 0.0
    for i in range(min(count, heat.most_attracted)):
        best, most = i, -1.0
        for _ in range(3):
            other = i + below(state.totals[0], count - i)
            chain = state.chains[picks[other]]
            if chain.routing - chain.floor > most:
                best, most = other, chain.routing - chain.floor
        picks[i], picks[best] = picks[best], picks[i]
        gain += heat.attraction * most
    return min(count, heat.most_attracted), gain


@in_place
def _expected(state: State, trial: Trial, k: int, hope: float) -> float:
    chain = state.chains[k]
    if trial.saved.length[k] < 0:
        return 0.0
    return (
        chain.routing - hope * (chain.routing - chain.floor) + (1 - hope) * _tolls(state, trial, k)
    )


@in_place
def _expect(state: State, trial: Trial, hope: float) -> tuple[float, float]:
    """Return what the lifted chains are expected to cost, and their bandwidth."""
    cost = bandwidth = 0.0
    for i in range(trial.tally[0].lifted):
        cost += _expected(state, trial, trial.lifted[i], hope)
        bandwidth += state.chains[trial.lifted[i]].bandwidth
    return cost, bandwidth


@in_place
def _tolls(state: State, trial: Trial, k: int) -> float:
    chain, paid = state.chains[k], 0.0
    for t in range(chain.first, chain.last):
        paid += state.steps[t].weight * state.sites[trial.saved.sites[t]].toll
    return paid


@in_place
def _extras(state: State, trial: Trial, k: int, hint: float, noise: float) -> float:
    """Return about how much a search adds to a chain's real price."""
    chain, saved, hints = state.chains[k], trial.saved, 0.0
    if saved.length[k] < 0:
        return np.inf
    for hop in range(saved.length[k]):
        for back in range(1 + chain.symmetric):
            hints += chain.bandwidth * state.arcs[saved.arcs[k, hop] ^ back].hint
    for t in range(chain.first, chain.last):
        hints += state.steps[t].weight * state.sites[saved.sites[t]].hint
    draws = chain.last - chain.first + saved.length[k] + 1
    return 1.3 * hint * hints + noise * draws + 1e-9 * chain.routing


@in_place
def _settle(state: State, trial: Trial, k: int, price: float, optional: bool) -> bool:
    """Place a chain on the route just found. Tell whether the trial can go on."""
    chain = state.chains[k]
    if price < np.inf:
        return change(state, k, 1, False)
    if optional:
        copy_route(chain, k, trial.saved, state.routes)
        change(state, k, 1, True)
    return optional or not chain.kept


@in_place
def _keep_if_best(state: State, best: Routes, record: Floats) -> None:
    totals = state.totals[0]
    if totals.rejected < record[0] - SAME or (
        totals.rejected <= record[0] + SAME and totals.cost < record[1] * (1 - 1e-11)
    ):
        record[0], record[1] = totals.rejected, totals.cost
        for k in range(len(state.chains)):
            copy_route(state.chains[k], k, state.routes, best)
