"""The packets that a chain claims, and the classifier entries that match them."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from orchestrator.model.chain import Chain, PortRange
from orchestrator.model.network import Prefix
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.pipeline import (
    CARRY_NEIGHBOURS,
    CHAINS,
    FIND_TRANSLATED,
    ICMP,
    ICMPV6,
    advertisement,
    arp,
    ip,
    solicitation,
)
from orchestrator.steering.rules import Fields, fields

MAX_ENTRIES = 4096
"""Classifier entries for one chain."""
TRANSPORTS = {6: "tcp", 17: "udp", 132: "sctp"}
PORT_MASK = 0xFFFF


class Selector(NamedTuple):
    """A box of packets: every field within its own range."""

    source: Prefix
    destination: Prefix
    protocol: int | None
    source_port: PortRange | None
    destination_port: PortRange | None

    def overlaps(self, other: "Selector") -> bool:
        return (
            (self.protocol is None or other.protocol is None or self.protocol == other.protocol)
            and _meet(self.source_port, other.source_port)
            and _meet(self.destination_port, other.destination_port)
            and _narrow(self.source, other.source) is not None
            and _narrow(self.destination, other.destination) is not None
        )


class Entry(NamedTuple):
    """A classifier entry. A guard drops what it matches."""

    priority: int
    match: Fields
    guard: bool = False


def selectors(chain: Chain, addresses: Addresses) -> tuple[list[Selector], ...]:
    """Return what the chain takes at its source and, if symmetric, at its destination."""
    match, forward = chain.match, []
    sources = [_narrow(p, match.source_prefix) for p in addresses.routable(chain.source)]
    targets = [_narrow(p, match.destination_prefix) for p in addresses.routable(chain.destination)]
    only = match.ip_version or _version_of(match.source_prefix or match.destination_prefix)
    protocol = ICMPV6 if (only, match.protocol) == (6, ICMP) else match.protocol
    only = only or {ICMP: 4, ICMPV6: 6}.get(protocol or 0)
    for source, target in product(filter(None, sources), filter(None, targets)):
        if source.version == target.version == (only or source.version):
            forward.append(
                Selector(source, target, protocol, match.source_port, match.destination_port)
            )
    if not chain.symmetric:
        return (forward,)
    reverse = [Selector(b, a, protocol, y, x) for a, b, _, x, y in forward]
    if translated := chain.translated_source:
        # A NAT may change the source port too, so replies are known by the rest.
        reverse += dict.fromkeys(
            each._replace(destination=translated, destination_port=None)
            for each in reverse.copy()
            if each.source.version == translated.version
        )
    return forward, reverse


def count_entries(lanes: tuple[list[Selector], ...]) -> int:
    return sum(
        len(_blocks(selector.source_port)) * len(_blocks(selector.destination_port))
        for lane in lanes
        for selector in lane
    )


def chain_entries(chain: Chain, addresses: Addresses, rank: int) -> list[list[Entry]]:
    """Return the classifier entries of each of the chain's lanes.

    `rank` is 0 or 1. It keeps two versions of a chain apart while their matches differ.
    """
    lanes = []
    for reverse, boxes in enumerate(selectors(chain, addresses)):
        priority = CHAINS + 4 * chain.priority + 2 * (not reverse) + rank
        lanes.append([entry for box in boxes for entry in _entries(box, priority)])
    if chain.symmetric and (prefix := chain.translated_source):
        # Only the NAT can answer for its own address.
        question = arp(tpa=prefix) if prefix.version == 4 else solicitation(prefix)
        lanes[1].append(Entry(FIND_TRANSLATED + prefix.prefixlen, fields(**question)))
    return lanes


def is_forward(priority: int) -> bool:
    """Tell which lane a chain's classifier entry feeds."""
    return priority < FIND_TRANSLATED and (priority - CHAINS) % 4 >= 2


def neighbour_entries(source: str, destination: str, addresses: Addresses) -> list[Entry]:
    """Return the entries for ARP and neighbour discovery from one node's hosts to another's."""
    matches = []
    for target in addresses.at(destination):
        if target.version == 4:
            matches.append(arp(tpa=target))
        else:
            matches += [solicitation(target), advertisement() | ip(dst=target)]
    return [Entry(CARRY_NEIGHBOURS, fields(**match)) for match in matches]


def _entries(selector: Selector, priority: int) -> Iterator[Entry]:
    match = ip(src=selector.source, dst=selector.destination)
    if selector.protocol is not None:
        match["ip_proto"] = selector.protocol
    if selector.source_port is None and selector.destination_port is None:
        yield Entry(priority, fields(**match))
        return
    names = [f"{TRANSPORTS[selector.protocol or 0]}_{end}" for end in ("src", "dst")]
    for blocks in product(_blocks(selector.source_port), _blocks(selector.destination_port)):
        ports = {name: b for name, b in zip(names, blocks, strict=True) if b is not None}
        yield Entry(priority, fields(**match, **ports))
    # A switch sees port 0 in every fragment. Unguarded, this chain's fragments would fall
    # through to a broader chain, and miss their functions.
    yield Entry(priority, fields(**match, **dict.fromkeys(names, 0)), guard=True)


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


def _meet(one: PortRange | None, other: PortRange | None) -> bool:
    return one is None or other is None or (one[0] <= other[1] and other[0] <= one[1])


def _narrow(prefix: Prefix, limit: Prefix | None) -> Prefix | None:
    """Return what two prefixes share."""
    if limit is None or limit is prefix:
        return prefix
    inner, outer = (prefix, limit) if prefix.prefixlen >= limit.prefixlen else (limit, prefix)
    return inner if inner.network_address in outer else None


def _version_of(prefix: Prefix | None) -> int | None:
    return None if prefix is None else prefix.version
