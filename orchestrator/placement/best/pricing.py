"""The Lagrangian bound: what any plan must cost, worked out from any prices at all.

Put a price on each limit that ties chains together, and the problem falls apart into one search
for each chain and one knapsack for each node. Their sum, less the worth of the limits, is a lower
bound whether or not the prices are good and the master's solver was exact. It rests only on each
search's own proven bound, so it also holds when a search gives up.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from orchestrator.model.ledger import TOLERANCE
from orchestrator.placement.best.nearby import sweep
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.best.records import NO_BANS, NO_STEP_TOLLS, Flags, Routes, Terms
from orchestrator.placement.search.arrays import Floats, Ints

WORK_LIMIT = 50_000
ROUNDING = 1e-11
"""The share of the sum of a bound's terms that is given up to floating-point error."""
ACCEPTED, OPEN, REJECTED = 1, 0, -1


class Duals(NamedTuple):
    """Prices, none of them negative."""

    site: Floats
    """For each Mbit/s on a site: constraint (5)."""
    arc: Floats
    """For each Mbit/s on an arc: constraint (2)."""
    step: Floats
    """By step and node, or empty: constraint (14), that a step needs a whole instance."""
    rejection: float
    """For each Mbit/s that is rejected."""
    core: Floats
    """For each core of a node: constraint (4). The bound keeps that constraint, and needs none."""


class Limits(NamedTuple):
    """What branching has decided."""

    least: Ints
    """Instances, by site, like `most`."""
    most: Ints
    fate: NDArray[np.int8]
    """By chain."""
    cells: frozenset[tuple[int, int]] = frozenset()
    """Steps and the nodes that they may not use."""
    arcs: frozenset[tuple[int, int]] = frozenset()
    """Chains and the arcs that they may not use."""

    @classmethod
    def none(cls, problem: Problem) -> "Limits":
        most = problem.empty.sites["limit"].copy()
        return cls(np.zeros_like(most), most, np.zeros(len(problem.chains), np.int8))


class Priced(NamedTuple):
    """The relaxation's answer to some prices."""

    value: float
    """No plan within the limits has a lower cost plus price for what it rejects."""
    bounds: Floats
    """By chain: the least that it pays, for a route or for its rejection."""
    routes: Routes
    """Only those below their cutoff."""
    instances: Floats
    reduced: Floats
    """By site: what one more instance adds to the value."""


class Pricer:
    """Prices all chains. Each thread needs its own."""

    def __init__(self, problem: Problem, stop: Flags) -> None:
        self.problem, self.stop, self.state = problem, stop, problem.empty.copy()

    def price(self, duals: Duals, limits: Limits, cutoffs: Floats) -> Priced:
        problem, state = self.problem, self.state
        sites, arcs = state.sites, state.arcs
        sites["toll"], sites["limit"], arcs["toll"] = duals.site, limits.most, duals.arc
        declined = np.where(limits.fate == ACCEPTED, np.inf, duals.rejection * problem.loss)
        cutoffs = np.minimum(cutoffs, declined)
        order = np.flatnonzero(problem.searchable & (limits.fate != REJECTED))
        bounds = np.where(limits.fate == REJECTED, np.inf, problem.floors)
        state.routes.length[:], state.routes.sites[:] = -1, -1
        prices = np.where(cutoffs < np.inf, cutoffs, 0.0)
        terms = self._terms(duals, limits)
        sweep(state, problem.atlas, terms, order, cutoffs, prices, bounds, False, self.stop)

        bounds = np.minimum(bounds, declined)
        instances, reduced = self._best_instances(duals, limits)
        parts = np.array([
            bounds.sum(),
            reduced @ instances,
            -duals.site @ (sites["room"] + TOLERANCE * sites["running"]),
            -duals.arc @ (np.maximum(arcs["room"], 0) + TOLERANCE),
        ])  # fmt: skip
        size = np.abs(parts[np.isfinite(parts)]).sum() + sites["cost"] @ instances
        return Priced(parts.sum() - ROUNDING * size, bounds, state.routes, instances, reduced)

    def _terms(self, duals: Duals, limits: Limits) -> Terms:
        step_toll, banned = duals.step if duals.step.size else NO_STEP_TOLLS, NO_BANS
        if limits.cells:
            step_toll = step_toll.copy()
            step_toll[tuple(np.transpose(list(limits.cells)))] = np.inf
        if limits.arcs:
            banned = np.zeros((len(limits.fate), len(duals.arc)), np.bool_)
            banned[tuple(np.transpose(list(limits.arcs)))] = True
        return Terms(0.0, 0.0, 0.0, 0.0, True, WORK_LIMIT, step_toll, banned)

    def _best_instances(self, duals: Duals, limits: Limits) -> tuple[Floats, Floats]:
        """Fill each node's cores with the instances that earn the most, in fractions."""
        problem, sites = self.problem, self.state.sites
        reduced = sites["cost"] - duals.site * problem.capacity
        if duals.step.size:
            reduced -= np.bincount(problem.cell_sites.ravel(), duals.step.ravel(), len(sites))
        shape = len(problem.atlas.cores), len(problem.functions)
        size = np.maximum(sites["cores"], 1e-12).reshape(shape)
        left = problem.atlas.cores - (limits.least * sites["cores"]).reshape(shape).sum(axis=1)
        wanted = np.where(reduced < 0, limits.most - limits.least, 0).reshape(shape) * size
        each = reduced.reshape(shape) / size
        order = np.arange(shape[0])[:, None], np.argsort(each, axis=1, kind="stable")
        before = np.cumsum(wanted[order], axis=1) - wanted[order]
        taken = np.zeros(shape)
        taken[order] = np.clip(left[:, None] - before, 0, wanted[order])
        taken = np.where(size < 1, wanted, taken)
        return limits.least + (taken / size).ravel(), reduced
