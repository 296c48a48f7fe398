"""Placements as columns of the master problem, and the numbering of the rows that they touch.

The rows are those of the sites, the arcs, the nodes, the allowance for rejection, and then the
cells. A cell is one step on one node, and its row is constraint (14). Rows are scaled to their
capacity, so that tolerances suit any units.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from orchestrator.placement.best.pricing import Duals
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.best.records import NO_STEP_TOLLS, Indices, Routes
from orchestrator.placement.search.arrays import Floats, Ints


class Columns(NamedTuple):
    """Placements, one to a row of each array. Short rows are padded with -1."""

    chain: Ints
    cost: Floats
    arcs: Indices
    hops: Indices
    cells: Ints
    """By the chain's steps: step * nodes + node."""
    rows: Ints
    weights: Floats

    def only(self, which: np.ndarray) -> "Columns":
        return Columns(*(array[which] for array in self))

    def joined(self, other: "Columns") -> "Columns":
        pairs: Iterable[tuple[Any, Any]] = zip(self, other, strict=True)
        return Columns(*(_stacked(top, bottom) for top, bottom in pairs))


def _stacked(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    if top.shape[1:] == bottom.shape[1:]:
        return np.concatenate((top, bottom))
    both = np.full((len(top) + len(bottom), max(top.shape[1], bottom.shape[1])), -1, top.dtype)
    both[: len(top), : top.shape[1]], both[len(top) :, : bottom.shape[1]] = top, bottom
    return both


class Matrix:
    """Turns routes into columns and back."""

    def __init__(self, problem: Problem) -> None:
        chains, sites, arcs = problem.empty.chains, problem.empty.sites, problem.empty.arcs
        self.problem, self.nodes = problem, len(problem.atlas.cores)
        self.first_arc = len(sites)
        self.first_node = self.first_arc + len(arcs)
        self.allowance = self.first_node + self.nodes
        self.first_cell = self.allowance + 1
        self.size = self.first_cell + problem.cell_sites.size
        self.arc_size = np.maximum(arcs["room"], chains["bandwidth"].min())
        self.loss_size = float(chains["bandwidth"].mean())
        rooms = sites["room"] / problem.capacity, np.maximum(arcs["room"], 0) / self.arc_size
        self.room = np.concatenate((*rooms, problem.atlas.cores, [0.0]))
        """Of the rows before the cells."""
        self._longest = int((chains["last"] - chains["first"]).max())

    def columns(self, routes: Routes) -> Columns:
        problem, ks = self.problem, np.flatnonzero(routes.length >= 0)
        chains, width = problem.empty.chains[ks], max(0, int(routes.length.max()))
        arcs = np.where(np.arange(width) < routes.length[ks, None], routes.arcs[ks, :width], -1)
        steps = chains["first"][:, None] + np.arange(self._longest)
        real = steps < chains["last"][:, None]
        steps = np.where(real, steps, 0)
        sites = np.where(real, routes.sites[steps], -1)
        cells = np.where(real, steps * self.nodes + sites // max(1, len(problem.functions)), -1)

        crossed = arcs
        if chains["symmetric"].any():
            back = np.where((arcs >= 0) & (chains["symmetric"][:, None] > 0), arcs ^ 1, -1)
            crossed = np.hstack((arcs, back))
        carried = chains["bandwidth"][:, None] * (crossed >= 0)
        cost = (carried * problem.empty.arcs["cost"][crossed]).sum(axis=1)
        rows = [sites, np.where(crossed >= 0, self.first_arc + crossed, -1)]
        weights = [problem.empty.steps["weight"][steps] / problem.capacity[sites]]
        weights.append(carried / self.arc_size[crossed])
        if problem.cell_sites.size:
            linked = real & problem.needs_new.ravel()[cells]
            rows.append(np.where(linked, self.first_cell + cells, -1))
            weights.append(np.ones(cells.shape))
        entries = np.hstack([*rows, np.full((len(ks), 1), -1)])
        weights.append(np.zeros((len(ks), 1)))
        order = np.argsort(entries < 0, axis=1, kind="stable")
        order = order[:, : max(1, (entries >= 0).sum(axis=1).max(initial=0))]
        packed = (np.take_along_axis(each, order, 1) for each in (entries, np.hstack(weights)))
        return Columns(ks, cost, arcs, routes.hops[steps], cells, *packed)

    def routes(self, columns: Columns) -> Routes:
        """Return some placements, of different chains, as routes."""
        problem, routes = self.problem, self.problem.empty.routes.copy()
        ks, arcs, real = columns.chain, columns.arcs, columns.cells >= 0
        routes.length[ks], routes.arcs[ks, : arcs.shape[1]] = (arcs >= 0).sum(axis=1), arcs
        steps, nodes = np.divmod(columns.cells[real], self.nodes)
        routes.hops[steps] = columns.hops[real]
        routes.sites[steps] = (
            nodes * len(problem.functions) + problem.empty.steps["function"][steps]
        )
        return routes

    def instance_entries(self, cells: Ints) -> tuple[Ints, Ints, Floats]:
        """Return the columns, rows and weights of the instance counts, with some cells' rows."""
        problem, sites = self.problem, np.arange(self.first_arc)
        nodes = self.first_node + sites // max(1, len(problem.functions))
        return (
            np.concatenate((sites, sites, problem.cell_sites.ravel()[cells])),
            np.concatenate((sites, nodes, self.first_cell + cells)),
            np.concatenate(
                (-np.ones(len(sites)), problem.empty.sites["cores"], -np.ones(len(cells)))
            ),
        )

    def duals(self, prices: Floats) -> Duals:
        """Return the prices of all rows in the problem's own units."""
        cells = prices[self.first_cell :].reshape(self.problem.cell_sites.shape)
        return Duals(
            prices[: self.first_arc] / self.problem.capacity,
            prices[self.first_arc : self.first_node] / self.arc_size,
            cells if cells.size else NO_STEP_TOLLS,
            prices[self.allowance] / self.loss_size,
            prices[self.first_node : self.allowance],
        )
