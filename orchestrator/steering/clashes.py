"""Which chains ask for the same packets, with nothing to decide between them."""

from collections.abc import Hashable, Iterator
from typing import Generic, NamedTuple, TypeVar

from orchestrator.model.chain import MAX_PRIORITY, Chain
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


class _ByPort(Generic[K]):
    """One region's flow specs. Thousands may differ only in their port, so they are filed by it."""

    def __init__(self) -> None:
        self.shelves: dict[int | None, dict[int, dict[tuple[K, int], tuple[Chain, FlowSpec]]]] = {}

    def add(self, key: tuple[K, int], chain: Chain, spec: FlowSpec) -> None:
        side, port = _place(spec)
        self.shelves.setdefault(side, {}).setdefault(port, {})[key] = chain, spec

    def remove(self, key: tuple[K, int], spec: FlowSpec) -> None:
        side, port = _place(spec)
        shelf = self.shelves[side]
        del shelf[port][key]
        if not shelf[port]:
            del shelf[port]
        if not shelf:
            del self.shelves[side]

    def near(self, spec: FlowSpec) -> Iterator[tuple[tuple[K, int], tuple[Chain, FlowSpec]]]:
        for side, shelf in self.shelves.items():
            port = None if side is None else _only_port(spec, side)
            for holders in shelf.values() if port is None else [shelf.get(port, {})]:
                yield from holders.items()


def _only_port(spec: FlowSpec, side: int) -> int | None:
    ports = spec.destination_port if side else spec.source_port
    return ports[0] if ports and ports[0] == ports[1] else None


def _place(spec: FlowSpec) -> tuple[int | None, int]:
    sides = (0, 1) if spec.reply else (1, 0)  # A service's port says more than its client's.
    return next(((side, port) for side in sides if (port := _only_port(spec, side))), (None, 0))


class MatchIndex(Generic[K]):
    """Chains' flow specs, each chain under a key of the caller's."""

    def __init__(self) -> None:
        self._regions: RegionIndex[_ByPort[K]] = RegionIndex()
        self._filed: dict[K, tuple[Chain, list[FlowSpec]]] = {}

    def add(self, key: K, chain: Chain, specs: list[FlowSpec]) -> None:
        self._filed[key] = chain, specs
        for i, spec in enumerate(specs):
            self._regions.setdefault(region_of(chain, spec), _ByPort()).add((key, i), chain, spec)

    def discard(self, key: K) -> None:
        if key not in self._filed:
            return
        chain, specs = self._filed.pop(key)
        for i, spec in enumerate(specs):
            holders = self._regions[region := region_of(chain, spec)]
            holders.remove((key, i), spec)
            if not holders.shelves:
                self._regions.remove(region)

    def overlaps(
        self, chain: Chain, specs: list[FlowSpec], any_priority: bool = False
    ) -> Iterator[tuple[K, Overlap]]:
        """Yield the overlaps with other chains that priority does not settle, or all of them."""
        for spec in specs:
            for _, holders in self._regions.overlapping(region_of(chain, spec)):
                for (key, _), (other, theirs) in holders.near(spec):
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
    return Region.of(ingress(chain, spec), spec.source, spec.destination)
