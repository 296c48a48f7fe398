"""Matches on addresses and on kinds of packet, written as a switch reports them."""

from collections.abc import Mapping

from orchestrator.model.match import Prefix
from orchestrator.steering import frames
from orchestrator.steering.rules import Fields

ICMP, TCP, UDP, FRAGMENT, ICMPV6, SCTP = 1, 6, 17, 44, 58, 132
TRANSPORTS = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}
EXTENSION_HEADERS = frozenset({0, 43, FRAGMENT, 51, 60})
"""A switch skips these in IPv6, and gives the protocol that follows them."""

MatchFields = dict[str, int | tuple[int, int]]


def ip(**prefixes: Prefix) -> MatchFields:
    """Match IP packets by `src` and `dst`."""
    version = next(iter(prefixes.values())).version
    kind: MatchFields = {"eth_type": frames.IPV4 if version == 4 else frames.IPV6}
    return kind | _masked({f"ipv{version}_{end}": prefix for end, prefix in prefixes.items()})


def arp(**prefixes: Prefix) -> MatchFields:
    """Match ARP packets by `spa` and `tpa`."""
    kind: MatchFields = {"eth_type": frames.ARP}
    return kind | _masked({f"arp_{end}": prefix for end, prefix in prefixes.items()})


def solicitation(target: Prefix | None = None) -> MatchFields:
    return _discovery(frames.SOLICITATION, target)


def advertisement(target: Prefix | None = None) -> MatchFields:
    return _discovery(frames.ADVERTISEMENT, target)


def question(target: Prefix) -> MatchFields:
    """Match what asks for the MAC address of an IPv4 or IPv6 address."""
    return arp(tpa=target) if target.version == 4 else solicitation(target)


def overlap(one: Fields, other: Fields) -> bool:
    """Tell whether some packet fits both matches."""
    theirs = dict(other)
    for name, mine in one:
        if name in theirs:
            (a, a_mask), (b, b_mask) = with_mask(mine), with_mask(theirs[name])
            if (a ^ b) & a_mask & b_mask:
                return False
    return True


def with_mask(value: int | tuple[int, int]) -> tuple[int, int]:
    return (value, -1) if isinstance(value, int) else value


def _discovery(kind: int, target: Prefix | None) -> MatchFields:
    """Match the code too, which is always 0 (RFC 4861), whether or not there is a target.

    An Open vSwitch with CVE-2023-5366 leaves the target out of a flow that it caches in the kernel,
    unless the rule that decided matches the code. One packet's fate would then be every target's.
    """
    match: MatchFields = {"eth_type": frames.IPV6, "ip_proto": ICMPV6}
    match |= {"icmpv6_type": kind, "icmpv6_code": 0}
    return match if target is None else match | _masked({"ipv6_nd_target": target})


def _masked(prefixes: Mapping[str, Prefix]) -> MatchFields:
    """Leave out a mask that is full, and a field that is empty."""
    match: MatchFields = {}
    for name, prefix in prefixes.items():
        value = int(prefix.network_address)
        if prefix.prefixlen == prefix.max_prefixlen:
            match[name] = value
        elif prefix.prefixlen:
            match[name] = value, int(prefix.netmask)
    return match
