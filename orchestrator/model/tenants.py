"""An index of the chains on instances that not all chains may share."""

from collections.abc import Iterable
from typing import NamedTuple

from orchestrator.model.boxes import Boxes, box_of
from orchestrator.model.chain import Chain
from orchestrator.model.network import Function
from orchestrator.model.sharing import can_share

_Key = tuple[str, str]
"""A function, and a chain's destination."""


class Tenancy(NamedTuple):
    """One version of a chain on one instance."""

    chain: Chain
    function: str
    instance: str


class Tenants:
    """Tenancies by function and destination, since chains that end elsewhere never conflict."""

    def __init__(self) -> None:
        self._tenancies: dict[int, Tenancy] = {}
        """By a number that grows with each."""
        self._index: dict[_Key, Boxes[int]] = {}
        self._numbers: dict[str, range] = {}
        self._next = 0

    def record(self, chain: str, tenancies: Iterable[Tenancy]) -> None:
        """Replace all that is known of one chain."""
        for number in self._numbers.pop(chain, ()):
            self._index[_key(self._tenancies.pop(number))].remove(number)
        first = self._next
        for tenancy in tenancies:
            if (key := _key(tenancy)) not in self._index:
                self._index[key] = Boxes()
            self._index[key].add(self._next, box_of(tenancy.chain))
            self._tenancies[self._next], self._next = tenancy, self._next + 1
        if self._next > first:
            self._numbers[chain] = range(first, self._next)

    def conflicts(self, chain: Chain, function: Function) -> dict[str, str]:
        """Return the instances that a chain may not share, each with a tenant that is why."""
        # With one port, replies come out where another chain's requests do.
        ends = (chain.destination, chain.source) if function.ports == 1 else (chain.destination,)
        return {
            instance: other.id
            for backwards, end in enumerate(ends)
            if (boxes := self._index.get((function.name, end)))
            for number in sorted(boxes.meeting(box_of(chain, bool(backwards))))
            for other, _, instance in [self._tenancies[number]]
            if other.id != chain.id and not can_share(function, chain, other)
        }

    def copy(self) -> "Tenants":
        twin = Tenants()
        twin._tenancies, twin._numbers = dict(self._tenancies), dict(self._numbers)
        twin._index = {key: boxes.copy() for key, boxes in self._index.items()}
        twin._next = self._next
        return twin


def _key(tenancy: Tenancy) -> _Key:
    return tenancy.function, tenancy.chain.destination
