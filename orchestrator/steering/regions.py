"""Regions of the address space, and an index that finds the ones that overlap."""

from collections.abc import Callable, Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network
from typing import Generic, NamedTuple, TypeVar

from orchestrator.model.match import Prefix
from orchestrator.steering.fields import MatchFields, ip

V = TypeVar("V")
_FEW, _MAX_VIEWS = 16, 16


class Region(NamedTuple):
    """The packets that enter at a node, from one prefix to another.

    A prefix is its length and its leading bits, since the classes of `ipaddress` are slow.
    """

    node: str
    version: int
    source_length: int
    destination_length: int
    source: int
    destination: int

    @classmethod
    def of(cls, node: str, source: Prefix | None, destination: Prefix) -> "Region":
        """A source of None is every address."""
        length, bits = _leading(source) if source else (0, 0)
        far_length, far_bits = _leading(destination)
        return cls(node, destination.version, length, far_length, bits, far_bits)

    def is_within(self, other: "Region") -> bool:
        """Tell whether a region that overlaps this one holds all of it."""
        return (
            self.source_length >= other.source_length
            and self.destination_length >= other.destination_length
        )

    @property
    def depth(self) -> int:
        """A number under 129² that is higher for a region within another.

        Two regions of equal depth do not overlap.
        """
        return self.source_length * 129 + self.destination_length

    def match(self) -> MatchFields:
        kind, width = (IPv4Network, 32) if self.version == 4 else (IPv6Network, 128)
        near, far = self.source_length, self.destination_length
        source, destination = self.source << width - near, self.destination << width - far
        return ip(src=kind((source, near)), dst=kind((destination, far)))


class _Table(Generic[V]):
    """The regions with one pair of prefix lengths."""

    __slots__ = ("_views", "values")

    def __init__(self) -> None:
        self.values: dict[Region, V] = {}
        self._views: dict[tuple[int, int], dict[tuple[int, int], dict[Region, None]]] = {}
        """By how many bits are cut off each prefix: the regions by the bits that are left."""

    def add(self, region: Region, value: V) -> None:
        self.values[region] = value
        for (i, j), view in self._views.items():
            view.setdefault((region.source >> i, region.destination >> j), {})[region] = None

    def remove(self, region: Region) -> None:
        del self.values[region]
        for (i, j), view in self._views.items():
            del view[bits := (region.source >> i, region.destination >> j)][region]
            if not view[bits]:
                del view[bits]

    def beginning_with(self, bits: tuple[int, int], i: int, j: int) -> Iterable[Region]:
        """Return the regions that have these bits, once `i` and `j` are cut off their prefixes."""
        if len(self.values) <= _FEW or (
            len(self._views) >= _MAX_VIEWS and (i, j) not in self._views
        ):
            return [r for r in self.values if (r.source >> i, r.destination >> j) == bits]
        if (i, j) not in self._views:
            view = self._views[i, j] = {}
            for each in self.values:
                view.setdefault((each.source >> i, each.destination >> j), {})[each] = None
        return self._views[i, j].get(bits, ())


class RegionIndex(Generic[V]):
    """Values by region, with one hash table for each pair of prefix lengths."""

    def __init__(self) -> None:
        self._tables: dict[tuple[str, int], dict[tuple[int, int], _Table[V]]] = {}

    def __getitem__(self, region: Region) -> V:
        return self._tables[region[:2]][region[2:4]].values[region]

    def get(self, region: Region) -> V | None:
        tables = self._tables.get(region[:2])
        table = tables and tables.get(region[2:4])
        return table.values.get(region) if table else None

    def ensure(self, region: Region, new: Callable[[], V]) -> V:
        """Return a region's value, which is made if it has none."""
        tables = self._tables.setdefault(region[:2], {})
        table = tables.get(region[2:4]) or tables.setdefault(region[2:4], _Table())
        if region not in table.values:
            table.add(region, new())
        return table.values[region]

    def remove(self, region: Region) -> None:
        tables = self._tables[region[:2]]
        tables[region[2:4]].remove(region)
        if not tables[region[2:4]].values:
            del tables[region[2:4]]

    def at(self, node: str) -> Iterator[tuple[Region, V]]:
        for version in 4, 6:
            for table in self._tables.get((node, version), {}).values():
                yield from table.values.items()

    def overlapping(self, region: Region, inner: bool = True) -> list[tuple[Region, V]]:
        """Return the regions that overlap one. Without `inner`, none that is strictly within it."""
        node, version, near, far, source, destination = region
        found = []
        for (a, b), table in self._tables.get((node, version), {}).items():
            if a <= near and b <= far:
                outer = region
                if a < near or b < far:
                    outer = Region(node, version, a, b, source >> near - a, destination >> far - b)
                if outer in table.values:
                    found.append((outer, table.values[outer]))
            elif inner or a < near or b < far:
                # Compare as many leading bits as the shorter prefix has.
                mine = source >> max(0, near - a), destination >> max(0, far - b)
                others = table.beginning_with(mine, max(0, a - near), max(0, b - far))
                found += [(other, table.values[other]) for other in others]
        return found


def _leading(prefix: Prefix) -> tuple[int, int]:
    length = prefix.prefixlen
    return length, int(prefix.network_address) >> prefix.max_prefixlen - length
