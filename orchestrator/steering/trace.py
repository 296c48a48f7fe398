"""Following a packet through one switch's rules, and writing rules for people."""

from collections.abc import Iterable, Mapping
from ipaddress import IPv4Network, IPv6Network

from orchestrator.steering.fields import with_mask
from orchestrator.steering.pipeline import PORTS, UNTAGGED
from orchestrator.steering.rules import (
    CONTROLLER,
    IN_PORT,
    VLAN_PRESENT,
    Action,
    Fields,
    Group,
    Rule,
)

Packet = dict[str, int]


def sample(match: Fields) -> Packet:
    """Return a packet that fits a match."""
    return {name: value if isinstance(value, int) else value[0] for name, value in match}


def cross(
    rules: Iterable[Rule], groups: Mapping[int, Group], packet: Packet
) -> tuple[list[Rule], list[int]]:
    """Return the rules that a packet meets and the ports that it leaves by, and change it.

    In a group it takes the first bucket that has actions.
    """
    ranked = sorted(rules, key=lambda rule: -rule.priority)
    met: list[Rule] = []
    ports: list[int] = []

    def apply(actions: Iterable[Action]) -> None:
        for kind, value in actions:
            if kind == "output":
                ports.append(packet["in_port"] if value == IN_PORT else value)
            elif kind == "group":
                apply(next((each.actions for each in groups[value].buckets if each.actions), ()))
            elif kind != "push_vlan":
                packet["vlan_vid" if kind == "pop_vlan" else kind] = value

    table: int | None = PORTS
    packet.setdefault("vlan_vid", UNTAGGED)
    while rule := next((r for r in ranked if r.table == table and _fits(packet, r.match)), None):
        met.append(rule)
        apply(rule.actions)
        table = rule.goto
    return met, ports


def describe(rule: Rule) -> str:
    match = ", ".join(f"{name}={_value(name, value)}" for name, value in rule.match) or "any"
    effects = [] if rule.meter is None else [f"meter {rule.meter}"]
    for kind, value in rule.actions:
        if kind == "output":
            port = {IN_PORT: "in_port", CONTROLLER: "controller"}.get(value, value)
            effects.append(f"output {port}")
        elif kind == "group":
            effects.append(f"group {value}")
        else:
            effects.append(kind if kind.endswith("_vlan") else f"set {kind}={_value(kind, value)}")
    if rule.goto is not None:
        effects.append(f"go to table {rule.goto}")
    return (
        f"table {rule.table}, priority {rule.priority}: {match} -> {', '.join(effects) or 'drop'}"
    )


def _fits(packet: Packet, match: Fields) -> bool:
    for name, wanted in match:
        value, mask = with_mask(wanted)
        if name not in packet or packet[name] & mask != value:
            return False
    return True


def _value(name: str, given: int | tuple[int, int]) -> str:
    value, mask = (given, None) if isinstance(given, int) else given
    if name in ("eth_dst", "eth_src", "arp_sha", "arp_tha", "ipv6_nd_sll", "ipv6_nd_tll"):
        return "/".join(part.to_bytes(6).hex(":") for part in (value, mask) if part is not None)
    if name != "arp_op" and name.startswith(("ipv4_", "ipv6_", "arp_")):
        kind = IPv6Network if name.startswith("ipv6_") else IPv4Network
        return str(kind(value).network_address if mask is None else kind((value, mask.bit_count())))
    if name == "vlan_vid":
        return str(value & ~VLAN_PRESENT) if value else "none"
    if name == "eth_type":
        return f"{value:#06x}"
    return str(value) if mask is None else f"{value}-{value | ~mask & 0xFFFF}"
