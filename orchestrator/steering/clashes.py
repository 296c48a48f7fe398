"""Which chains ask for the same packets, with nothing to decide between them."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import product
from typing import Generic, NamedTuple, TypeVar

from orchestrator.model.chain import MAX_PRIORITY, Chain
from orchestrator.model.match import PortRange
from orchestrator.steering.addresses import shared
from orchestrator.steering.flow_specs import (
    MAX_ENTRIES,
    FlowSpec,
    count_entries,
    holds_ports,
    ingress,
)
from orchestrator.steering.regions import Region, RegionIndex

K = TypeVar("K", bound=Hashable)
_ALL_PORTS = 0, 0xFFFF
MAX_SERVICE_PORTS = 1024
"""A range up to this size names services, and leaves clients nearly all of their ports."""


class Overlap(NamedTuple):
    """A chain's flow spec and another chain's, which have packets in common."""

    chain: Chain
    spec: FlowSpec
    other: Chain
    other_spec: FlowSpec

    @property
    def is_clash(self) -> bool:
        if self.spec.translated and self.other_spec.translated:
            return not self._nats_can_be_told_apart()
        if self.spec.reply == self.other_spec.reply:
            return True
        # "b to c on 443" meets the replies of "c to b on 22" only from port 22 to port 443. No
        # client uses such a port, so the forward chain may have those packets.
        forward, replies = sorted((self.spec, self.other_spec), key=lambda s: s.reply)
        first, last = forward.destination_port or (0, MAX_SERVICE_PORTS)
        return last - first >= MAX_SERVICE_PORTS or replies.destination_port is not None

    def explain(self) -> str:
        """Say what is wrong, and what to change."""
        node, other = ingress(self.chain, self.spec), self.other
        if self.spec.translated and self.other_spec.translated:
            return (
                f"translated_source: at {node}, replies to {self.spec.destination} cannot be "
                f"told from those of chain {other.id}, at any priority; give one chain another "
                "address, or destinations or destination ports that the other lacks"
            )
        theirs = "the replies of chain" if self.other_spec.reply else "chain"
        takes = "already take" if self.other_spec.reply else "already takes"
        mine = "this chain's replies" if self.spec.reply else "these packets"
        found = f"match: {theirs} {other.id} {takes} some of {mine} at {node}"
        if self.spec.contains(self.other_spec) and other.priority < MAX_PRIORITY:
            if self.other_spec.contains(self.spec):
                return f"{found}; narrow a match, or give one chain a higher priority"
            advice = f"first give chain {other.id} `priority: {other.priority + 1}`"
            return f"{found}; {advice}, and this chain can have the rest"
        if other.priority == MAX_PRIORITY:
            return f"{found}; narrow a match, or lower one chain's priority"
        return f"{found}; to take them, give this chain `priority: {other.priority + 1}`"

    def _nats_can_be_told_apart(self) -> bool:
        """The higher chain gets all the replies, which is right if it has sent all the requests."""
        low, high = sorted((self.chain, self.other), key=lambda chain: chain.priority)
        inner, outer = low.match.source_prefix, high.match.source_prefix
        return (
            low.priority < high.priority
            and low.source == high.source
            and high.source_host in (None, low.source_host)
            and (outer is None or (inner is not None and shared(inner, outer) == inner))
            and holds_ports(high.match.source_port, low.match.source_port)
        )


_Cell = tuple[int, int]
"""The bucket of a flow spec's first source port, and that of its first destination port."""
_Filed = tuple[K, int, Chain, FlowSpec]
"""The caller's key, and a flow spec's place among those of its chain."""
_FEW = 4


class _ByPort(Generic[K]):
    """One region's flow specs. Thousands may differ only in their ports, so they are filed by them.

    Each shelf has the ranges of about one size on each side, in buckets of that size.
    """

    __slots__ = ("_few", "_shelves")

    def __init__(self) -> None:
        self._few: tuple[_Filed[K], ...] = ()
        """All of them, until they are too many to look through."""
        self._shelves: dict[_Cell, dict[_Cell, dict[tuple[K, int], _Filed[K]]]] | None = None

    def __bool__(self) -> bool:
        return bool(self._few or self._shelves)

    def add(self, new: _Filed[K]) -> None:
        self._few += (new,)
        if self._shelves or len(self._few) > _FEW:
            self._shelves = self._shelves or {}
            for each in self._few:
                sizes, cell = _place(each[3])
                self._shelves.setdefault(sizes, {}).setdefault(cell, {})[each[:2]] = each
            self._few = ()

    def remove(self, key: tuple[K, int], spec: FlowSpec) -> None:
        if not self._shelves:
            self._few = tuple([each for each in self._few if each[:2] != key])
            return
        sizes, cell = _place(spec)
        shelf = self._shelves[sizes]
        del shelf[cell][key]
        if not shelf[cell]:
            del shelf[cell]
        if not shelf:
            del self._shelves[sizes]

    def near(self, spec: FlowSpec) -> Sequence[_Filed[K]]:
        if not self._shelves:
            return self._few
        found: list[_Filed[K]] = []
        for (i, j), shelf in self._shelves.items():
            sources, targets = _buckets(spec.source_port, i), _buckets(spec.destination_port, j)
            is_few = len(sources) * len(targets) < len(shelf)
            for cell in product(sources, targets) if is_few else shelf:
                if cell in shelf:
                    found += shelf[cell].values()
        return found


def _place(spec: FlowSpec) -> tuple[_Cell, _Cell]:
    (a, b), (c, d) = spec.source_port or _ALL_PORTS, spec.destination_port or _ALL_PORTS
    i, j = (b - a).bit_length(), (d - c).bit_length()
    return (i, j), (a >> i, c >> j)


def _buckets(ports: PortRange | None, bits: int) -> range:
    """Return those in which a range of under 2 ** bits more ports could begin, and meet these."""
    first, last = ports or _ALL_PORTS
    return range(max(0, first + 1 - (1 << bits)) >> bits, (last >> bits) + 1)


class MatchIndex(Generic[K]):
    """Chains' flow specs, each chain under a key of the caller's."""

    def __init__(self) -> None:
        self._regions: RegionIndex[_ByPort[K]] = RegionIndex()
        self._filed: dict[K, tuple[Chain, list[FlowSpec]]] = {}

    def add(self, key: K, chain: Chain, specs: list[FlowSpec]) -> None:
        self._filed[key] = chain, specs
        for i, spec in enumerate(specs):
            self._regions.ensure(region_of(chain, spec), _ByPort).add((key, i, chain, spec))

    def discard(self, key: K) -> None:
        if key not in self._filed:
            return
        chain, specs = self._filed.pop(key)
        for i, spec in enumerate(specs):
            holders = self._regions[region := region_of(chain, spec)]
            holders.remove((key, i), spec)
            if not holders:
                self._regions.remove(region)

    def overlaps(
        self, chain: Chain, specs: list[FlowSpec], any_priority: bool = False
    ) -> Iterator[tuple[K, Overlap]]:
        """Yield the overlaps with other chains that priority does not settle, or all of them."""
        for spec in specs:
            for _, holders in self._regions.overlapping(region_of(chain, spec)):
                for key, _, other, theirs in holders.near(spec):
                    rivals = other.priority == chain.priority or any_priority
                    rivals = rivals or (spec.translated and theirs.translated)
                    if rivals and spec.meets(theirs) and other.id != chain.id:
                        yield key, Overlap(chain, spec, other, theirs)

    def clashes(self, chain: Chain, specs: list[FlowSpec]) -> Iterator[tuple[K, Overlap]]:
        return (found for found in self.overlaps(chain, specs) if found[1].is_clash)


def flaw(chain: Chain, specs: list[FlowSpec]) -> str | None:
    """Return why no switch could take a chain's match, whatever other chains there are."""
    if not specs:
        near = chain.source_host or f"the hosts of {chain.source}"
        others = "the hosts" if chain.source_host else "those"
        ends = f"{near} to {chain.destination_host or f'{others} of {chain.destination}'}"
        return f"match: no packet from {ends} fits it"
    if (count := count_entries(specs)) > MAX_ENTRIES:
        return f"match: it takes {count} rules; the limit is {MAX_ENTRIES}"
    return None


def region_of(chain: Chain, spec: FlowSpec) -> Region:
    return spec.region or Region.of(ingress(chain, spec), spec.source, spec.destination)
