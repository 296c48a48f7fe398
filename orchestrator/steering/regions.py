"""Regions of the address space, and an index that finds the ones that overlap."""

from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network
from typing import Generic, NamedTuple, TypeVar

from orchestrator.model.match import Prefix
from orchestrator.steering.fields import MatchFields, ip

V = TypeVar("V")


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


class RegionIndex(Generic[V]):
    """Values by region, with one hash table for each pair of prefix lengths."""

    def __init__(self) -> None:
        self._tables: dict[tuple[str, int], dict[tuple[int, int], dict[Region, V]]] = {}

    def __getitem__(self, region: Region) -> V:
        return self._tables[region[:2]][region[2:4]][region]

    def get(self, region: Region) -> V | None:
        return self._tables.get(region[:2], {}).get(region[2:4], {}).get(region)

    def setdefault(self, region: Region, value: V) -> V:
        tables = self._tables.setdefault(region[:2], {})
        return tables.setdefault(region[2:4], {}).setdefault(region, value)

    def remove(self, region: Region) -> None:
        tables = self._tables[region[:2]]
        del tables[region[2:4]][region]
        if not tables[region[2:4]]:
            del tables[region[2:4]]

    def at(self, node: str) -> Iterator[tuple[Region, V]]:
        for version in 4, 6:
            yield from self.overlapping(Region(node, version, 0, 0, 0, 0))

    def overlapping(self, region: Region) -> Iterator[tuple[Region, V]]:
        node, version, near, far, source, destination = region
        for (a, b), table in self._tables.get((node, version), {}).items():
            if a <= near and b <= far:
                outer = Region(node, version, a, b, source >> near - a, destination >> far - b)
                if outer in table:
                    yield outer, table[outer]
                continue
            # Compare as many leading bits as the shorter prefix has.
            mine = source >> max(0, near - a), destination >> max(0, far - b)
            i, j = max(0, a - near), max(0, b - far)
            for other, value in table.items():
                if (other.source >> i, other.destination >> j) == mine:
                    yield other, value


def _leading(prefix: Prefix) -> tuple[int, int]:
    return prefix.prefixlen, int(prefix.network_address) >> prefix.max_prefixlen - prefix.prefixlen
