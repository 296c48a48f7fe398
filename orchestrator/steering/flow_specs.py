"""The packets that a chain claims, and the classifier entries that match them."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from orchestrator.model.chain import MAX_PRIORITY, Chain
from orchestrator.model.match import PortRange, Prefix, ports_meet
from orchestrator.steering.addresses import Addresses, hull, shared, within
from orchestrator.steering.fields import ICMP, ICMPV6, TRANSPORTS, ip
from orchestrator.steering.pipeline import CHAINS
from orchestrator.steering.regions import Region
from orchestrator.steering.rules import Fields, fields

MAX_ENTRIES = 4096
"""Classifier entries for one chain."""
PORT_MASK = 0xFFFF
_LEVELS = 8
_PORT_FIELDS = {protocol: (f"{name}_src", f"{name}_dst") for protocol, name in TRANSPORTS.items()}
_End = tuple[str, str | None, Prefix | None]
"""A node, the name of a host of it, and the prefix that a match limits it to."""


class Level(IntEnum):
    """The order of entries within one priority of chains.

    FORWARD and REPLIES each begin a pair, which keeps two versions of a chain apart while their
    matches differ. The levels around them hold drop rules only.
    """

    UNDER_ALL = 0
    REPLIES = 1
    OVER_REPLIES = 3
    FORWARD = 4
    OVER_ALL = 6


class Detail(IntEnum):
    """How closely drop rules follow a match. Each step takes fewer rules, and drops more."""

    EXACT = 0
    ANY_SOURCE_PORT = 1
    ANY_PORT = 2
    ONE_PREFIX = 3


class FlowSpec(NamedTuple):
    """A set of packets that enter at one node, with each header field within its own range."""

    source: Prefix
    """It may span gaps between the node's addresses, since a switch admits no others."""
    destination: Prefix
    protocol: int | None
    source_port: PortRange | None
    destination_port: PortRange | None
    reply: bool = False
    translated: bool = False
    """The destination is a NAT's address."""
    region: Region | None = None
    """Where the indexes file it, if that has been worked out."""

    @property
    def has_ports(self) -> bool:
        return bool(self.source_port or self.destination_port)

    def meets(self, other: "FlowSpec") -> bool:
        """Tell whether two flow specs whose addresses overlap have a packet in common."""
        return (
            ports_meet(self.destination_port, other.destination_port)
            and ports_meet(self.source_port, other.source_port)
            and (self.protocol is None or other.protocol in (None, self.protocol))
        )

    def contains(self, other: "FlowSpec") -> bool:
        return (
            self.protocol in (None, other.protocol)
            and holds_ports(self.source_port, other.source_port)
            and holds_ports(self.destination_port, other.destination_port)
            and shared(other.source, self.source) == other.source
            and shared(other.destination, self.destination) == other.destination
        )


class ClassifierEntry(NamedTuple):
    """A place in the classifier table."""

    priority: int
    match: Fields


@lru_cache(1 << 9)
def flow_specs(chain: Chain, addresses: Addresses) -> list[FlowSpec]:
    """Return what the chain takes at its source and, if symmetric, at its destination.

    An admission asks several times, so the list is shared and must not be changed.
    """
    match, only = chain.match, chain.match.version
    protocol = ICMPV6 if (only, match.protocol) == (6, ICMP) else match.protocol
    only = only or {ICMP: 4, ICMPV6: 6}.get(protocol or 0)
    start = chain.source, chain.source_host, match.source_prefix
    end = chain.destination, chain.destination_host, match.destination_prefix
    near, far = match.source_port, match.destination_port
    # A NAT may change the source port too, so its replies are known by the rest.
    ports = {(False, False): (near, far), (True, False): (far, near), (True, True): (far, None)}
    return [
        FlowSpec(source, target, protocol, *ports[reply, translated], reply, translated, region)
        for source, target, _, _, _, reply, translated, region in _between(
            start, end, only, chain.symmetric, chain.translated_source, addresses
        )
    ]


@lru_cache(1 << 9)
def _between(
    start: _End,
    end: _End,
    only: int | None,
    symmetric: bool,
    outside: Prefix | None,
    addresses: Addresses,
) -> list[FlowSpec]:
    """Return the flow specs of a chain for every protocol. Many chains have the same ends."""

    def spec(source: Prefix, target: Prefix, reply: bool, translated: bool = False) -> FlowSpec:
        region = Region.of(end[0] if reply else start[0], source, target)
        return FlowSpec(source, target, None, None, None, reply, translated, region)

    found = []
    for version in [only] if only else [4, 6]:
        sources = within(addresses.at(*start[:2]), start[2], version)
        targets = within(addresses.at(*end[:2]), end[2], version)
        if not sources or not targets:
            continue
        for near in addresses.spanning(sources, *start[:2]):
            found += [spec(near, target, False) for target in targets]
        for far in addresses.spanning(targets, *end[:2]) if symmetric else ():
            found += [spec(far, source, True) for source in sources]
            if outside and outside.version == version:
                found.append(spec(far, outside, True, True))
    return found


def ingress(chain: Chain, spec: FlowSpec) -> str:
    return chain.destination if spec.reply else chain.source


def traffic_of(chain: Chain) -> tuple[object, ...]:
    """Return all that decides which packets a chain takes."""
    ends = chain.source, chain.destination, chain.ends, chain.symmetric
    return *ends, chain.match, chain.priority, chain.translated_source


def count_entries(specs: Iterable[FlowSpec]) -> int:
    return sum(len(_blocks(s.source_port)) * len(_blocks(s.destination_port)) for s in specs)


def coarsened(specs: list[FlowSpec], detail: Detail) -> dict[FlowSpec, FlowSpec]:
    """Return a flow spec for each that holds it. Many may have the same."""
    hulls: dict[tuple[bool, bool, int], Prefix] = {}
    if detail >= Detail.ONE_PREFIX:
        groups: dict[tuple[bool, bool, int], list[Prefix]] = {}
        for spec in specs:
            groups.setdefault(_group(spec), []).append(spec.destination)
        hulls = {group: hull(prefixes) for group, prefixes in groups.items()}
    result = {}
    for spec in specs:
        ports = spec.source_port, spec.destination_port
        if detail >= Detail.ANY_PORT:
            ports = None, None
        elif detail == Detail.ANY_SOURCE_PORT:
            ports = (ports[0], None) if spec.reply else (None, ports[1])
        destination = hulls.get(_group(spec), spec.destination)
        result[spec] = spec._replace(
            destination=destination, source_port=ports[0], destination_port=ports[1], region=None
        )
    return result


def entries(spec: FlowSpec, priority: int, level: int) -> Iterator[ClassifierEntry]:
    """Yield the entries of a flow spec, for a chain of that priority."""
    place = CHAINS + _LEVELS * priority + level
    match = _address_fields(spec.source, spec.destination)
    if spec.protocol is not None:
        match += fields(ip_proto=spec.protocol)
    if not spec.has_ports:
        yield ClassifierEntry(place, tuple(sorted(match)))
        return
    near, far = _PORT_FIELDS[spec.protocol or 0]
    for source, target in product(_blocks(spec.source_port), _blocks(spec.destination_port)):
        ports = [(name, b) for name, b in ((near, source), (far, target)) if b is not None]
        yield ClassifierEntry(place, tuple(sorted([*match, *ports])))


@lru_cache(1 << 11)
def _address_fields(source: Prefix, destination: Prefix) -> Fields:
    return fields(**ip(src=source, dst=destination))


def own_level(spec: FlowSpec, rank: int) -> int:
    """Return the level at which a version of that rank, 0 or 1, carries a flow spec's packets."""
    return (Level.REPLIES if spec.reply else Level.FORWARD) + rank


def is_forward(priority: int) -> bool | None:
    """Tell which path an entry at a chain's own level feeds. None: it is no such entry."""
    place, level = divmod(priority - CHAINS, _LEVELS)
    if not 0 <= place <= MAX_PRIORITY:
        return None
    if level in (Level.FORWARD, Level.FORWARD + 1):
        return True
    return False if level in (Level.REPLIES, Level.REPLIES + 1) else None


def holds_ports(outer: PortRange | None, inner: PortRange | None) -> bool:
    return outer is None or (inner is not None and outer[0] <= inner[0] and inner[1] <= outer[1])


def _group(spec: FlowSpec) -> tuple[bool, bool, int]:
    return spec.reply, spec.translated, spec.source.version


def _blocks(ports: PortRange | None) -> list[int | tuple[int, int] | None]:
    """Cover a range of ports with aligned blocks, each a value or a value and its mask."""
    if ports is None:
        return [None]
    blocks: list[int | tuple[int, int] | None] = []
    first, last = max(ports[0], 1), ports[1]
    while first <= last:
        size = min(first & -first, 1 << (last - first + 1).bit_length() - 1)
        blocks.append(first if size == 1 else (first, PORT_MASK & -size))
        first += size
    return blocks
