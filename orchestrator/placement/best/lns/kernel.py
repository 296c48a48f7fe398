"""The compiled loop of LNS, which accepts moves as in simulated annealing.

Less rejected bandwidth always wins. Otherwise the objective is the cost plus the dual prices. The
most that it may rise is drawn before each move, so that one that cannot pass is abandoned early.
"""

import math
from typing import NamedTuple

import numpy as np

from orchestrator.placement.best.lns.operators import (
    Move,
    attracted,
    change_instances,
    draw,
    eject,
    finish,
    on_detour,
    remove,
    remove_related,
    restore,
    skewed,
)
from orchestrator.placement.best.params import MOVES, SEARCH
from orchestrator.placement.best.state import (
    Flags,
    Routes,
    State,
    StaticData,
    below,
    change,
    copy_route,
    take_off,
    uniform,
)
from orchestrator.placement.best.subgraph_search import SearchOptions, find
from orchestrator.placement.compiled import in_place, kernel
from orchestrator.placement.search.arrays import Floats

SAME = 1e-9
"""Sums of bandwidths that differ by less than this are equal."""


class Temperature(NamedTuple):
    """The mean rise that is accepted."""

    cost: float
    bandwidth: float


@kernel
def anneal(
    state: State,
    static: StaticData,
    scale: SearchOptions,
    move: Move,
    temperature: Temperature,
    searches: int,
    best: Routes,
    record: Floats,
    stop: Flags,
) -> None:
    """Make moves for a number of searches, each with a random multiple of the prices in `scale`.

    A state that beats the `record`, a rejected bandwidth and a cost, is copied to `best`.
    """
    totals, counters = state.totals[0], move.counters[0]
    effort = False, SEARCH.lns_work_limit, scale.step_duals, scale.banned
    instance_share = MOVES.instance_share if len(state.sites) else 0.0
    while searches > 0 and not stop[0]:
        rejected = totals.rejected
        threshold = totals.cost + totals.dual - temperature.cost * math.log(1 - uniform(totals))
        counters.keeping = uniform(totals) < MOVES.keep_instances
        guide = scale.guide * uniform(totals)
        noise = scale.noise * uniform(totals) ** MOVES.noise_skew
        kind, seed = uniform(totals), _seed(state)
        leader = state.routes.length[seed] < 0
        allowance = rejected + SAME
        if leader:
            allowance -= temperature.bandwidth * math.log(1 - uniform(totals))
        searches -= 1

        # Ruin
        if kind < instance_share:
            change_instances(state, static, move)
            if leader:
                remove(state, move, seed)
        elif kind < instance_share + MOVES.ejection_share or leader:
            counters.keeping = leader = True
            remove(state, move, seed)
            ejection = scale.ejection * skewed(totals, MOVES.ejection_factor)
            options = SearchOptions(1.0, guide, noise, ejection, *effort)
            if find(state, static, options, seed, _reach(state, seed), np.inf)[0] < np.inf:
                eject(state, move, seed)
        else:
            remove_related(state, move, seed)
        _arrange(state, move, seed if leader else -1)

        # Recreate: first the removed chains, then those that a new instance attracts
        options = SearchOptions(1.0, guide, noise, 0.0, *effort)
        removed, drawn = counters.removed, attracted(state, static, move)
        drawn, gain = _choose(state, move, drawn)
        expected = waiting = 0.0
        for k in move.removed[:removed]:
            expected += _expected(state, move, k)
            waiting += state.chains[k].bandwidth
        done = 0
        while done < removed + drawn and totals.rejected - waiting <= allowance and not stop[0]:
            k = move.removed[done] if done < removed else move.picks[done - removed]
            chain, at_home = state.chains[k], np.inf
            if done < removed:
                at_home = _price_at_home(state, k)
                expected -= _expected(state, move, k)
                room = threshold + gain - expected - totals.cost - totals.dual
                if totals.rejected - waiting < rejected - SAME or allowance > rejected + SAME:
                    room = np.inf
                waiting -= chain.bandwidth
            else:
                room = totals.cost + totals.dual
                if room > threshold + gain and totals.rejected > rejected - SAME:
                    break
                gain -= MOVES.attraction * (chain.routing - chain.lower_bound)
                remove(state, move, k)
                room -= totals.cost + totals.dual
            cutoff = (
                min(room, at_home) - totals.displacement + _extras(state, move, k, guide, noise)
            )
            searches -= 1
            if find(state, static, options, k, _reach(state, k), cutoff)[0] < np.inf:
                if not change(state, k, 1, False):
                    break
            elif done >= removed:
                restore(state, move, k)
            elif at_home < np.inf:
                copy_route(chain, k, state.home, state.routes)
                change(state, k, 1, True)
            elif chain.kept:
                break
            done += 1

        accepted = done >= removed and totals.rejected <= allowance
        if abs(totals.rejected - rejected) <= SAME:
            accepted &= totals.cost + totals.dual <= threshold
        finish(state, move, not accepted)
        if accepted and totals.displaced <= totals.max_displaced:
            _keep_if_best(state, best, record)


@in_place
def _seed(state: State) -> int:
    """Draw a chain, more likely one that is rejected or on a detour."""
    totals, count = state.totals[0], len(state.chains)
    k, (chance, per_chain, in_all) = below(totals, count), MOVES.rejected_seed
    if totals.rejected > SAME and uniform(totals) < chance:
        for _ in range(min(per_chain * count, in_all)):
            other = below(totals, count)
            if state.routes.length[other] < 0 and state.chains[other].lower_bound < np.inf:
                return other
    for _ in range(MOVES.detour_draws):
        if on_detour(state.chains[k]):
            break
        k = below(totals, count)
    return k


@in_place
def _price_at_home(state: State, k: int) -> float:
    """Return what a chain would add to the objective where it runs now, if that is of use."""
    totals = state.totals[0]
    if totals.displacement <= 0:
        return np.inf
    before = totals.cost + totals.dual
    copy_route(state.chains[k], k, state.home, state.routes)
    fits = change(state, k, 1, True)
    price = totals.cost + totals.dual - before if fits else np.inf
    take_off(state, k)
    return price


@in_place
def _reach(state: State, k: int) -> float:
    chain, hop = state.chains[k], state.totals[0].hop
    return max(chain.routing, chain.lower_bound) + SEARCH.lns_detour * chain.load * hop


@in_place
def _arrange(state: State, move: Move, leader: int) -> None:
    """Shuffle the removed chains, at times largest first, with the leader in front."""
    count, removed = move.counters[0].removed, move.removed
    for left in range(count, 1, -1):
        draw(state, removed, left)
    by_size = uniform(state.totals[0]) < MOVES.largest_first
    for i in range(1, count):
        while i and removed[i - 1] != leader:
            larger = state.chains[removed[i]].load > state.chains[removed[i - 1]].load
            if removed[i] != leader and not (by_size and larger):
                break
            removed[i], removed[i - 1] = removed[i - 1], removed[i]
            i -= 1


@in_place
def _choose(state: State, move: Move, count: int) -> tuple[int, float]:
    """Move some attracted chains to the front. Return how many, and what they may save."""
    picks, gain = move.picks, 0.0
    for i in range(min(count, MOVES.max_attracted)):
        best, most = i, -1.0
        for _ in range(MOVES.attracted_best_of):
            other = i + below(state.totals[0], count - i)
            chain = state.chains[picks[other]]
            if chain.routing - chain.lower_bound > most:
                best, most = other, chain.routing - chain.lower_bound
        picks[i], picks[best] = picks[best], picks[i]
        gain += MOVES.attraction * most
    return min(count, MOVES.max_attracted), gain


@in_place
def _expected(state: State, move: Move, k: int) -> float:
    """Return what a removed chain is expected to add to the objective."""
    chain, saving, duals = state.chains[k], MOVES.expected_saving, 0.0
    if move.saved.length[k] < 0:
        return 0.0
    for t in range(chain.first, chain.last):
        duals += state.steps[t].weight * state.sites[move.saved.sites[t]].dual
    return chain.routing - saving * (chain.routing - chain.lower_bound) + (1 - saving) * duals


@in_place
def _extras(state: State, move: Move, k: int, guide: float, noise: float) -> float:
    """Return about how much a search adds to a chain's real price."""
    chain, saved, guides = state.chains[k], move.saved, 0.0
    if saved.length[k] < 0:
        return np.inf
    for hop in range(saved.length[k]):
        for back in range(1 + chain.symmetric):
            guides += chain.bandwidth * state.arcs[saved.arcs[k, hop] ^ back].guide
    for t in range(chain.first, chain.last):
        guides += state.steps[t].weight * state.sites[saved.sites[t]].guide
    draws = chain.last - chain.first + saved.length[k] + 1
    return MOVES.guide_slack * guide * guides + noise * draws + 1e-9 * chain.routing


@in_place
def _keep_if_best(state: State, best: Routes, record: Floats) -> None:
    totals = state.totals[0]
    cheaper = totals.rejected <= record[0] + SAME and totals.cost < record[1] * (1 - 1e-11)
    if cheaper or totals.rejected < record[0] - SAME:
        record[0], record[1] = totals.rejected, totals.cost
        for k in range(len(state.chains)):
            copy_route(state.chains[k], k, state.routes, best)
