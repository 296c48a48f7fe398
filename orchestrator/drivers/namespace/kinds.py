"""The lab's functions, as nftables rules on an instance's devices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, get_args

from orchestrator.drivers.namespace.recipe import FROM_INSIDE, Address, Recipe, mac_text
from orchestrator.model.network import EffectiveMode, Mode
from orchestrator.steering.frames import HEALTH, LLDP, SENDER

Kind = Literal["pass", "firewall", "marker", "conntrack", "nat"]

TELNET = 23
MODES: Mapping[Kind, tuple[EffectiveMode, ...]] = {
    **dict.fromkeys(get_args(Kind), ("untagged", *get_args(Mode))),
    "conntrack": ("untagged", "bridge", "routed"),
    "nat": ("untagged", "routed"),
}
"""The modes that each kind can serve."""

_NAT_MAC = "06:00:00:00:00:01"
_PROBE = f"ether saddr {mac_text(SENDER)}"
_NO_PROBE = f"ether saddr != {mac_text(SENDER)}"
_PROBE_TYPE = f"ether type {{ {HEALTH}, {LLDP} }}"
_MARK = f"meta mark set {FROM_INSIDE}"


def _drop(condition: str = "") -> str:
    return f'{condition} {_NO_PROBE} counter name "dropped"\n{condition} drop'


def firewall_rules(ports: Sequence[int]) -> str:
    return _drop(f"meta l4proto {{ tcp, udp }} th dport {{ {', '.join(map(str, ports))} }}")


def marker_rules(dscp: int) -> str:
    return f"ip dscp set {dscp}; ip6 dscp set {dscp}"


def counting(base: Recipe, rules: Sequence[str] = ("", ""), more: str = "") -> Recipe:
    """Count all but probes as they come in, and then apply each side's rules."""
    chains = "".join(
        f"""
            chain {side} {{
                type filter hook ingress device {side} priority 0
                {_NO_PROBE} counter name "{counter}"
                {own}
            }}
        """
        for side, counter, own in zip(base.sides, ("forwarded", "reversed"), rules, strict=False)
    )
    table = f"""
        table netdev sfc {{
            counter forwarded {{}}
            counter reversed {{}}
            counter dropped {{}}
            {more}
            {chains}
        }}
    """
    return replace(base, rules=base.rules + table)


def stateless(base: Recipe, mode: EffectiveMode, rules: str) -> Recipe:
    """Apply rules to each packet. As a bump in the wire, it sees through a tag and leaves it on."""
    ending = {"routed": "accept", "tap": "drop"}.get(mode)
    endings = [ending or f"fwd to {other}" for other in reversed(base.sides)]
    return counting(base, [f"{rules}\n{each}" for each in endings])


def _guard(exempt: str = "") -> str:
    """Return the table that lets in from outside only what the inside asked for."""
    return f"""
        table inet sfc {{
            counter dropped {{}}
            chain guard {{
                type filter hook forward priority 0
                meta mark {FROM_INSIDE} accept
                ct state established,related accept
                {exempt}
                {_drop()}
            }}
        }}
    """


# Whatever comes from inside would pass, so probes need not leave connections behind.
_UNTAGGED_INSIDE = f"{_PROBE} fwd to outside"
_UNTAGGED_OUTSIDE = f"{_PROBE_TYPE} fwd to inside"
_NO_TAG = _drop("vlan id 0-4095")


def conntrack(base: Recipe, mode: EffectiveMode) -> Recipe:
    """A stateful firewall, on a router or on a Linux bridge."""
    base = replace(base, rules=base.rules + _guard())
    if mode == "routed":
        return counting(base)
    commands = (
        # With no ageing the bridge floods, so it needs to know no MAC address.
        "link add name between type bridge ageing_time 0 mcast_snooping 0"
        " nf_call_iptables 1 nf_call_ip6tables 1",
        "link set between addrgenmode none",
        "link set inside master between",
        "link set outside master between",
        "link set between up",
    )
    # Writing these fails where br_netfilter is missing, without which nothing would be filtered.
    sysctls = "net.bridge.bridge-nf-call-iptables=1", "net.bridge.bridge-nf-call-ip6tables=1"
    rules = f"{_UNTAGGED_INSIDE}\n{_NO_TAG}\n{_MARK}", f"{_UNTAGGED_OUTSIDE}\n{_NO_TAG}"
    return counting(replace(base, ip_commands=commands, sysctls=sysctls), rules)


def nat(base: Recipe, mode: EffectiveMode, addresses: Sequence[Address]) -> Recipe:
    """A router that translates sources. An IP version without an address passes as it is."""
    by_version = {address.version: address for address in addresses}
    exempt = "".join(f"meta nfproto ipv{v} accept\n" for v in (4, 6) if v not in by_version)
    translation = "".join(
        f"""
            table {"ip" if version == 4 else "ip6"} translation {{
                chain source {{
                    type nat hook postrouting priority 100
                    oifname outside snat to {address}
                }}
            }}
        """
        for version, address in by_version.items()
    )
    base = replace(base, rules=base.rules + _guard(exempt) + translation)
    return counting(base) if mode == "routed" else _in_the_wire(base, by_version[4])


def _in_the_wire(base: Recipe, address: Address) -> Recipe:
    """Make an IPv4 NAT take frames that are addressed to the hosts.

    It cannot ask for the hosts' MAC addresses, so it learns them from their packets. With ARP
    turned off for that reason, a rule answers the requests for its own address.
    """
    answer_arp = (
        f"arp operation request arp daddr ip {address} arp operation set reply"
        " ether daddr set arp saddr ether"
        " arp daddr ether set arp saddr ether arp daddr ip set arp saddr ip"
        f" arp saddr ether set {_NAT_MAC} arp saddr ip set {address}"
        f" ether saddr set {_NAT_MAC} fwd to outside"
    )
    learn = "update @macs { ip saddr : ether saddr } update @macs { ip daddr : ether daddr }"
    take = f"{_NO_TAG}\nmeta pkttype set host"
    address_frames = "map macs { type ipv4_addr : ether_addr; flags dynamic; size 65535; }\n"
    for side in base.sides:
        address_frames += f"""
            chain to_{side} {{
                type filter hook egress device {side} priority 0
                {_NO_PROBE} ether daddr set ip daddr map @macs
            }}
        """
    rules = (
        f"{_UNTAGGED_INSIDE}\nmeta protocol ip6 fwd to outside\n{take}\n{learn}\n{_MARK}",
        f"{_UNTAGGED_OUTSIDE}\nmeta protocol ip6 fwd to inside\n{answer_arp}\n{take}",
    )
    commands = (
        "link set inside arp off",
        "link set outside arp off",
        "route add default dev inside",
        "route add default dev outside table 1",
        "rule add iif inside table 1",
    )
    no_filter = [f"net.ipv4.conf.{device}.rp_filter=0" for device in ("all", *base.sides)]
    routing = replace(base, ip_commands=commands, sysctls=("net.ipv4.ip_forward=1", *no_filter))
    return counting(routing, rules, address_frames)
