"""Column generation: improve the mix of known placements, price every chain, and repeat.

Long tasks in this package are generators. They yield the work just done, counted in searches
and never in seconds, so that a run can be paused anywhere and repeated exactly.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from orchestrator.placement.best.columns import Columns, Matrix
from orchestrator.placement.best.descent import Counts, Rows, Shares, descend
from orchestrator.placement.best.pricing import ACCEPTED, REJECTED, Duals, Limits, Pricer
from orchestrator.placement.best.problem import Problem, Solution
from orchestrator.placement.best.records import Flags
from orchestrator.placement.search.arrays import Floats, Ints

T = TypeVar("T")
Task = Generator[float, None, T]
IDLE_ROUNDS = 3
"""A placement that has had no share for so long is dropped."""


class Mix(NamedTuple):
    """A fractional plan with its prices: all that it takes to carry on from it."""

    columns: Columns
    shares: Floats
    idle: Ints
    """By column: the rounds since it had a share."""
    rejected: Floats
    """By chain."""
    instances: Floats
    priced_rows: Ints
    prices: Floats
    stiffness: float


class Relaxed(NamedTuple):
    bound: float
    """Proven, for plans within the limits."""
    error: float
    """About how far that is from the relaxation's value."""
    mix: Mix
    duals: Duals


class Relaxation:
    """The linear relaxation over all placements. Each thread needs its own.

    It minimises the cost of plans that reject at most an `allowance`, or without one, their cost
    plus the bandwidth that they reject.
    """

    def __init__(self, problem: Problem, allowance: float | None, stop: Flags) -> None:
        self.problem, self.allowance, self.stop = problem, allowance, stop
        self.matrix = matrix = Matrix(problem)
        self.pricer = Pricer(problem, stop)
        self.room, self.level, self.scratch = np.zeros((3, matrix.size))
        self.room[: matrix.first_cell] = matrix.room
        self.room[matrix.allowance] = (allowance or 0.0) / matrix.loss_size
        self.unit = matrix.loss_size if allowance is None else problem.grain

        # A row that many chains share is as much stiffer than a cell as it takes chains to fill.
        chains, weights = len(problem.chains), problem.empty.steps["weight"]
        sites = np.clip(problem.capacity / (weights.mean() if len(weights) else 1), 1, chains)
        arcs = np.clip(matrix.arc_size / matrix.loss_size, 1, 10 * chains)
        # Counts move one at a time, so on a stiff node they could not trade cores, and would swing.
        nodes = np.full(matrix.nodes, 0.02 * (sites.mean() if len(sites) else 1.0))
        self.shape = np.ones(matrix.size)
        self.shape[: matrix.allowance] = np.concatenate((sites, arcs, nodes))

    def start(self, solution: Solution) -> Mix:
        columns, sites = self.matrix.columns(solution.routes), self.problem.state_of(solution).sites
        return Mix(
            columns,
            np.ones(len(columns.chain)),
            np.zeros(len(columns.chain), np.int64),
            (solution.routes.length < 0).astype(np.float64),
            (sites["shared"] + sites["own"]).astype(np.float64),
            np.zeros(0, np.int64),
            np.zeros(0),
            0.1 * self.unit,
        )

    def solve(
        self, mix: Mix, limits: Limits, rounds: int, enough: Callable[[Relaxed], bool]
    ) -> Task[Relaxed]:
        """Carry on from a mix for some rounds, or until a result is enough."""
        if self.allowance == 0:
            forced = (self.problem.loss > 0) & (limits.fate != REJECTED)
            limits = limits._replace(fate=np.where(forced, ACCEPTED, limits.fate))
        mix, bound = self._within(mix, limits), -np.inf
        while True:
            entries = mix.columns.rows.size + len(mix.instances) + 100
            passes = int(np.clip(300_000 // entries, 20, 300))
            relaxed = self._round(mix, limits, passes)
            mix, bound, rounds = relaxed.mix, max(bound, relaxed.bound), rounds - 1
            yield 60 + len(self.problem.chains) + passes * entries / 4000
            relaxed = relaxed._replace(bound=bound)
            if enough(relaxed) or rounds <= 0 or bound == np.inf:
                return relaxed

    def _within(self, mix: Mix, limits: Limits) -> Mix:
        """Drop what the limits rule out, and give its shares to the rest."""
        columns = mix.columns
        allowed = limits.fate[columns.chain] != REJECTED
        if limits.cells:
            banned = [step * self.matrix.nodes + node for step, node in limits.cells]
            allowed &= ~np.isin(columns.cells, banned).any(axis=1)
        for k, arc in limits.arcs:
            allowed &= ~((columns.chain == k) & (columns.arcs == arc).any(axis=1))
        return mix._replace(
            columns=columns.only(allowed),
            shares=mix.shares[allowed],
            idle=mix.idle[allowed],
            instances=np.clip(mix.instances, limits.least, limits.most),
        )

    def _round(self, mix: Mix, limits: Limits, passes: int) -> Relaxed:
        problem, matrix, columns = self.problem, self.matrix, mix.columns
        dual = np.zeros(matrix.size)
        dual[mix.priced_rows] = mix.prices
        live = dual > 0
        live[: matrix.first_cell] = live[columns.rows[columns.rows >= 0]] = True
        stiffness, live_rows = self.shape * mix.stiffness, np.flatnonzero(live)
        shares, open_ = self._shares(mix, limits)
        counts = self._counts(mix, limits, live_rows[matrix.first_cell :] - matrix.first_cell)
        rows = Rows(live_rows, self.room, stiffness, dual, self.level, self.scratch)
        descend(shares, counts, rows, passes, self.stop)

        duals = matrix.duals(dual)
        duals = duals._replace(rejection=1.0) if self.allowance is None else duals
        paid = shares.cost + (dual[shares.rows] * shares.weights * (shares.rows >= 0)).sum(axis=1)
        worth, count = np.full(len(problem.chains), np.inf), len(columns.chain)
        np.minimum.at(worth, columns.chain, paid[:count])
        priced = self.pricer.price(duals, limits, worth * (1 - 1e-10))
        bound = priced.value - duals.rejection * (self.allowance or 0.0) * (1 + 1e-11)

        # The mix may be dearer than it need be at these prices, and may not fit its rows.
        unserved = np.diff(shares.first) == 0
        dear = paid @ shares.value - priced.bounds[~unserved].sum()
        dear += priced.reduced @ (counts.value - priced.instances)
        excess = ((self.level - dual) / stiffness)[live_rows]
        nodes = slice(matrix.first_node, matrix.allowance)
        dear += dual[nodes] @ excess[nodes]
        misfit = dual[live_rows] @ np.abs(excess)
        error = np.inf if unserved.any() else abs(dear) + misfit
        factor = 1.0
        if misfit > 3 * abs(dear):
            factor = 1.4
        elif abs(dear) > 10 * misfit:
            factor = 1 / 1.2

        rejected = np.zeros(len(problem.chains))
        rejected[open_] = shares.value[count:]
        idle = np.where(shares.value[:count] > 0, 0, mix.idle + 1)
        kept, found = idle < IDLE_ROUNDS, matrix.columns(priced.routes)
        priced_rows = live_rows[dual[live_rows] > 0]
        mix = Mix(
            columns.only(kept).joined(found),
            np.append(shares.value[:count][kept], np.zeros(len(found.chain))),
            np.append(idle[kept], np.zeros_like(found.chain)),
            rejected,
            counts.value,
            priced_rows,
            dual[priced_rows],
            float(np.clip(mix.stiffness * factor, 0.02 * self.unit, 1e6 * self.unit)),
        )
        return Relaxed(bound, error, mix, duals)

    def _shares(self, mix: Mix, limits: Limits) -> tuple[Shares, Ints]:
        """Return the placements, followed by the rejections of the chains returned with them."""
        problem, matrix, columns = self.problem, self.matrix, mix.columns
        open_ = np.flatnonzero(limits.fate != ACCEPTED)
        rows = np.full((len(open_), columns.rows.shape[1]), -1)
        weights, cost = np.zeros(rows.shape), problem.loss[open_]
        if self.allowance is not None:
            rows[:, 0], weights[:, 0], cost = matrix.allowance, cost / matrix.loss_size, 0 * cost
        chain, value = np.append(columns.chain, open_), np.append(mix.shares, mix.rejected[open_])
        value[np.bincount(chain, value)[chain] == 0] = 1.0
        members = np.argsort(chain, kind="stable")
        shares = Shares(
            np.searchsorted(chain[members], np.arange(len(problem.chains) + 1)),
            members,
            np.vstack((columns.rows, rows)),
            np.vstack((columns.weights, weights)),
            np.append(columns.cost, cost),
            value / np.bincount(chain, value)[chain],
        )
        return shares, open_

    def _counts(self, mix: Mix, limits: Limits, cells: Ints) -> Counts:
        site, row, weight = self.matrix.instance_entries(cells)
        order = np.argsort(site, kind="stable")
        return Counts(
            np.searchsorted(site[order], np.arange(len(mix.instances) + 1)),
            row[order],
            weight[order],
            self.problem.empty.sites["cost"].copy(),
            limits.least.astype(np.float64),
            limits.most.astype(np.float64),
            mix.instances.copy(),
        )
