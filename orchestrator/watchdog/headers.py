"""The header space: its fields, and the kinds of packet that a switch can tell apart."""

from collections.abc import Mapping
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from orchestrator.model.match import Prefix
from orchestrator.steering.rules import VLAN_PRESENT
from orchestrator.watchdog.diagrams import Headers, Interval, box, difference, example, union

# The fields of a packet as it entered the network. Protocols that exclude each other share them:
# ARP has its operation in PROTOCOL, and ICMP its type and code in the ports.
ETH_TYPE, SOURCE, DESTINATION, PROTOCOL, SOURCE_PORT, DESTINATION_PORT, ND_TARGET = range(7)
OUTER_TAG, INNER_TAG = 7, 8
# What a NAT has since put in the place of a field.
NEW_DESTINATION, NEW_DESTINATION_PORT, NEW_SOURCE, NEW_SOURCE_PORT = range(9, 13)

OXM_FIELDS = {
    "eth_type": (ETH_TYPE, 16),
    "arp_spa": (SOURCE, 32),
    "arp_tpa": (DESTINATION, 32),
    "arp_op": (PROTOCOL, 16),
    "ipv4_src": (SOURCE, 32),
    "ipv4_dst": (DESTINATION, 32),
    "ipv6_src": (SOURCE, 128),
    "ipv6_dst": (DESTINATION, 128),
    "ip_proto": (PROTOCOL, 8),
    **{f"{name}_src": (SOURCE_PORT, 16) for name in ("tcp", "udp", "sctp")},
    **{f"{name}_dst": (DESTINATION_PORT, 16) for name in ("tcp", "udp", "sctp")},
    **{f"{name}_type": (SOURCE_PORT, 8) for name in ("icmpv4", "icmpv6")},
    **{f"{name}_code": (DESTINATION_PORT, 8) for name in ("icmpv4", "icmpv6")},
    "ipv6_nd_target": (ND_TARGET, 128),
}
"""The field and the width in bits of each modelled OXM field, besides ports, tags and MACs."""

IPV4, ARP, IPV6 = 0x0800, 0x0806, 0x86DD
ETH_TYPES = {4: IPV4, 6: IPV6}
TAG_TYPES = 0x8100, 0x88A8
ICMP, IPV6_FRAGMENT, ICMPV6 = 1, 44, 58
TRANSPORTS = {6: "TCP", 17: "UDP", 132: "SCTP"}


class Tag(NamedTuple):
    """A VLAN tag. Either its `vlan_vid` is known, or it is a host's and a field holds it."""

    vid: int = 0
    field: int | None = None
    eth_type: int = TAG_TYPES[0]


class Macs(NamedTuple):
    """A frame's MAC addresses. None is unknown: it may or may not be what a rule matches."""

    eth_src: int | None = None
    eth_dst: int | None = None


ROUTERS_OWN = -1
"""The source MAC address of what a routed function sends. No rule's match holds it."""


class Translated(NamedTuple):
    """Which ends of a packet a NAT has rewritten, so that rules see their NEW_ fields."""

    source: bool = False
    destination: bool = False

    def field(self, name: str) -> int:
        """Return the field that holds the present value of an OXM field."""
        if self.source and name in _NEW_SOURCES:
            return _NEW_SOURCES[name]
        if self.destination and name in _NEW_DESTINATIONS:
            return _NEW_DESTINATIONS[name]
        return OXM_FIELDS[name][0]


def _end(suffix: str, address: int, port: int) -> dict[str, int]:
    ports = {f"{name.lower()}_{suffix}": port for name in TRANSPORTS.values()}
    return {f"ipv4_{suffix}": address, f"ipv6_{suffix}": address, **ports}


_NEW_SOURCES = _end("src", NEW_SOURCE, NEW_SOURCE_PORT)
_NEW_DESTINATIONS = _end("dst", NEW_DESTINATION, NEW_DESTINATION_PORT)


def one_of(*values: int) -> list[Interval]:
    return [(value, value) for value in values]


def in_prefix(field: int, prefix: Prefix) -> Headers:
    span = int(prefix.network_address), int(prefix.broadcast_address)
    return box({ETH_TYPE: one_of(ETH_TYPES[prefix.version]), field: [span]})


def _below(bits: int) -> list[Interval]:
    return [(0, (1 << bits) - 1)]


def _ip(version: int, fields: Mapping[int, list[Interval]]) -> Headers:
    addresses = dict.fromkeys((SOURCE, DESTINATION), _below(32 if version == 4 else 128))
    return box({ETH_TYPE: one_of(ETH_TYPES[version]), **addresses, **fields})


def _transport(ports: list[Interval]) -> Headers:
    fields = {PROTOCOL: one_of(*TRANSPORTS), SOURCE_PORT: ports, DESTINATION_PORT: ports}
    return union(_ip(version, fields) for version in ETH_TYPES)


def _icmp(version: int, types: list[Interval]) -> Headers:
    protocol = one_of(ICMP if version == 4 else ICMPV6)
    return _ip(version, {PROTOCOL: protocol, SOURCE_PORT: types, DESTINATION_PORT: _below(8)})


def _others(version: int, *excluded: int) -> Headers:
    protocols = [p for p in range(256) if p not in TRANSPORTS and p not in excluded]
    return _ip(version, {PROTOCOL: one_of(*protocols)})


_ARP = box(
    {ETH_TYPE: one_of(ARP), SOURCE: _below(32), DESTINATION: _below(32), PROTOCOL: _below(8)}
)
# A switch skips IPv6's extension headers (43, 51 and 60), and shows 0 for one that is cut short.
_PORTLESS = union(
    [
        _icmp(4, _below(8)),
        _icmp(6, _below(8)),
        _others(4, ICMP),
        _others(6, ICMPV6, IPV6_FRAGMENT, 43, 51, 60),
    ]
)
_NOT_IP = difference(box({ETH_TYPE: _below(16)}), box({ETH_TYPE: one_of(IPV4, ARP, IPV6)}))

IP_PACKETS = box({ETH_TYPE: one_of(IPV4, IPV6)})
DATAGRAMS = union([_transport([(1, 0xFFFF)]), _PORTLESS])
"""What a fragment may be a part of."""
PORTLESS_FRAGMENTS = _transport(one_of(0))
"""A switch sees both ports as 0 in every fragment, the first included."""
LATER_IPV6_FRAGMENTS = _ip(6, {PROTOCOL: one_of(IPV6_FRAGMENT)})
"""These hide their protocol too."""
ICMP_ERRORS = union([_icmp(4, one_of(3, 11, 12)), _icmp(6, [(1, 4)])])
NEIGHBOUR_DISCOVERY = union([_ARP, _icmp(6, [(135, 136)])])
"""ARP, and IPv6's solicitations and advertisements."""
ALL_FRAMES = union([_transport(_below(16)), _PORTLESS, LATER_IPV6_FRAGMENTS, _ARP, _NOT_IP])

_TYPICAL = {ETH_TYPE: IPV4, PROTOCOL: 6, SOURCE_PORT: 40000, DESTINATION_PORT: 80}


def describe(headers: Headers) -> str:
    """Return one packet of a set, in words."""
    header = example(headers, _TYPICAL)
    tags = [str(header[tag] - VLAN_PRESENT) for tag in (OUTER_TAG, INNER_TAG) if tag in header]
    return _describe_untagged(header) + (f" with VLAN id {' over '.join(tags)}" if tags else "")


def _describe_untagged(header: Mapping[int, int]) -> str:
    kind, protocol = header[ETH_TYPE], header[PROTOCOL]
    if kind not in (IPV4, ARP, IPV6):
        return f"a frame of type {kind:#06x}"
    address = IPv6Address if kind == IPV6 else IPv4Address
    source, destination = (address(header.get(field, 0)) for field in (SOURCE, DESTINATION))
    ends = f"from {source} to {destination}"
    first, second = header[SOURCE_PORT], header[DESTINATION_PORT]
    if kind == ARP:
        return f"an ARP packet {ends}"
    if (kind, protocol) == (IPV6, IPV6_FRAGMENT):
        return f"a later IPv6 fragment {ends}"
    if (kind, protocol) in ((IPV4, ICMP), (IPV6, ICMPV6)):
        return f"an ICMP packet of type {first} {ends}"
    if protocol not in TRANSPORTS:
        return f"a packet of IP protocol {protocol} {ends}"
    if first == second == 0:
        return f"a fragment of {TRANSPORTS[protocol]} {ends}"
    return f"{TRANSPORTS[protocol]} from {source} port {first} to {destination} port {second}"
