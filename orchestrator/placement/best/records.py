"""The records that the compiled planner works on.

A site is one function on one node, numbered `node * functions + function`. A seat is a place
for one shared instance on a site; only the practical rules need them. The steps of all chains
are numbered in one sequence. Instances that other chains keep running are never counted: they
appear only as room.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from orchestrator.placement.search.arrays import Floats, Graph, Ints, Lattice

Records = NDArray[Any]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int32]


def record(floats: str, ints: str) -> np.dtype[Any]:
    fields = [(name, "f8") for name in floats.split()] + [(name, "i8") for name in ints.split()]
    return np.dtype(fields, align=True)


CHAIN = record(
    "bandwidth load latency floor routing",
    "source destination symmetric first last sets_from sets_to moves_from moves_to kept lifted",
)
"""`floor` is the least that its route can cost, and `routing` what it does cost. Its steps are
`first` up to `last`. A `kept` chain may not be rejected."""

STEP = record("weight", "chain function whole")
"""`weight` is the Mbit/s that it counts as. A dedicated step takes `whole` instances."""

SITE = record(
    "rate cost room load largest toll hint",
    "cores barred first running top users shared own planned limit touched",
)
"""`room` is on the `running` instances of other chains, whose seats come first. `largest` is the
most room on one open seat. `shared` and `own` count new instances, of which there may be `limit`.
`planned` instances hold their cores even while idle, and cost a search nothing."""

SEAT = record("room load", "users")
ARC = record("cost room load toll hint", "")
"""A `toll` counts in the search and in the annealer's objective, a `hint` only in the search."""

TOTALS = record("cost toll rejected hop", "paper functions random")
"""`hop` is the cost of 1 Mbit/s on a typical link, and `random` the generator's state."""


class Routes(NamedTuple):
    """A route for each chain, or a length of -1."""

    length: Indices
    arcs: Indices
    hops: Indices
    """By step, like the next two."""
    sites: Indices
    seats: Indices

    def copy(self) -> "Routes":
        return Routes(*(array.copy() for array in self))


class State(NamedTuple):
    """A plan in the making, and what it leaves free."""

    chains: Records
    steps: Records
    sites: Records
    seats: Records
    arcs: Records
    cores: Ints
    totals: Records
    routes: Routes

    def copy(self) -> "State":
        return State(*(part.copy() for part in self))  # type: ignore[arg-type]


class Atlas(NamedTuple):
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


class Terms(NamedTuple):
    """What a search pays beyond links and tolls, and how hard it tries."""

    opening: float
    """The share of a new instance's cost."""
    hint: float
    noise: float
    """The most that is added at random to each step's and each arc's price."""
    push: float
    """If positive, what is full may be used at about this price."""
    thorough: bool
    work_limit: int
    step_toll: Floats
    """By step and node, or empty."""
    banned: Flags
    """By chain and arc, or empty."""


NO_STEP_TOLLS = np.zeros((0, 0))
NO_BANS = np.zeros((0, 0), np.bool_)
