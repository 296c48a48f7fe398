"""A quick way to rule out most of the chains whose packets cannot be like another's."""

from collections.abc import Hashable
from math import inf
from typing import Generic, TypeVar
from zlib import crc32

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.match import Prefix

K = TypeVar("K", bound=Hashable)
Box = list[float]
"""Where a chain's packets lie: five lower ends, and then the five upper ones, negated."""
_ALL = -inf, inf
_EMPTY = inf


def box_of(chain: Chain, backwards: bool = False) -> Box:
    """Return a box that holds the chain's source and match, or else those of its replies.

    A NAT leaves nothing of the source to go by. Addresses are rounded, so boxes may meet where
    matches do not, but never the other way round.
    """
    match = chain.match
    near = _node(chain.source), match.source_port or _ALL, _addresses(match.source_prefix)
    far = (
        _node(chain.destination),
        match.destination_port or _ALL,
        _addresses(match.destination_prefix),
    )
    if backwards:
        near, far = far, near
    ranges = *((_ALL,) * 3 if chain.translated_source and not backwards else near), *far[1:]
    return [*(low for low, _ in ranges), *(-high for _, high in ranges)]


def _node(name: str) -> tuple[float, float]:
    return (crc32(name.encode(errors="surrogatepass")),) * 2


def _addresses(prefix: Prefix | None) -> tuple[float, float]:
    if prefix is None:
        return _ALL
    return float(int(prefix.network_address)), float(int(prefix.broadcast_address))


class Boxes(Generic[K]):
    """Boxes by key, in one array, so that comparing with thousands takes microseconds."""

    def __init__(self) -> None:
        self._columns: dict[K, int] = {}
        self._keys: dict[int, K] = {}
        self._free = [0]
        self._ends = np.full((10, 1), _EMPTY)

    def __eq__(self, other: object) -> bool:
        """A replica of the ledger is sent only those that differ."""
        return (
            isinstance(other, Boxes)
            and (self._keys, self._free) == (other._keys, other._free)
            and np.array_equal(self._ends, other._ends)
        )

    def add(self, key: K, box: Box) -> None:
        if not self._free:
            size = self._ends.shape[1]
            self._ends = np.hstack((self._ends, np.full((10, size), _EMPTY)))
            self._free += range(2 * size - 1, size - 1, -1)
        column = self._columns[key] = self._free.pop()
        self._ends[:, column], self._keys[column] = box, key

    def remove(self, key: K) -> None:
        self._free.append(column := self._columns.pop(key))
        del self._keys[column]
        self._ends[:, column] = _EMPTY

    def meeting(self, box: Box) -> list[K]:
        limits = -np.array(box[5:] + box[:5])
        columns = np.flatnonzero((self._ends <= limits[:, None]).all(axis=0)).tolist()
        return [self._keys[column] for column in columns if column in self._keys]

    def copy(self) -> "Boxes[K]":
        twin = Boxes[K]()
        twin._columns, twin._keys = dict(self._columns), dict(self._keys)
        twin._free, twin._ends = list(self._free), self._ends.copy()
        return twin
