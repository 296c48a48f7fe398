"""The down-sets of a chain's partial order, and the moves between them."""

import numpy as np
from numpy.typing import NDArray

from orchestrator.placement.compiled import inner, kernel
from orchestrator.placement.search.arrays import APART, BEFORE, Ints, Lattice

MAX_SETS = 8192
MAX_STATES = 2_200_000
"""Sets times nodes. It bounds the memory of a table."""
MAX_MOVES = 300_000_000
"""Moves times nodes. It bounds the time to fill a table."""


@kernel
def lattice_of(steps: Ints, nodes: int) -> Lattice:
    """Return the lattice, or one with no sets if it is too large to search on so many nodes."""
    most = max(len(steps) + 1, min(MAX_SETS, MAX_STATES // nodes))
    size = min(most, 1 << len(steps))
    sets, parent, added = (
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
    )
    count = _list_sets(steps, sets, parent, added)
    first = np.empty(count + 1, np.int64)
    later = np.empty(min(count * count // 2, MAX_MOVES // nodes), np.int32)
    moves = _list_moves(steps, sets[:count], first, later)
    if moves < 0:
        count = moves = 0
    return Lattice(sets[:count], parent[:count], added[:count], first, later[:moves])


@inner
def _list_sets(steps: Ints, sets: Ints, parent: Ints, added: Ints) -> int:
    """Fill in the sets and return their number, or 0 if they do not fit."""
    sets[0], count, listed = 0, 1, 0
    for _ in range(len(steps)):
        step = 0
        while listed >> step & 1 or steps[step, BEFORE] & ~listed:
            step += 1
        listed |= 1 << step
        for smaller in range(count):
            if steps[step, BEFORE] & ~sets[smaller] == 0:
                if count == len(sets):
                    return 0
                sets[count], parent[count], added[count] = sets[smaller] | 1 << step, smaller, step
                count += 1
    return count


@inner
def _list_moves(steps: Ints, sets: Ints, first: Ints, later: NDArray[np.int32]) -> int:
    """Fill in the moves and return their number, or -1 if they do not fit."""
    moves = 0
    for here in range(len(sets)):
        first[here] = moves
        for there in range(here + 1, len(sets)):
            bundle = sets[there] ^ sets[here]
            if bundle & sets[here] == 0 and kept_apart(steps, bundle) & bundle == 0:
                if moves == len(later):
                    return -1
                later[moves] = there
                moves += 1
    first[len(sets)] = moves
    return moves


@inner
def kept_apart(steps: Ints, bundle: int) -> int:
    """Return the steps that may not share a node with some step of the bundle."""
    apart = 0
    for step in range(len(steps)):
        apart |= steps[step, APART] * (bundle >> step & 1)
    return apart
