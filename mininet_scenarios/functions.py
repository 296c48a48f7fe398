"""What the lab's functions do, as nftables rules between the devices `west` and `east`.

Forward packets come in by `west`, and replies by `east`.
"""

from ipaddress import IPv4Address
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from orchestrator.drivers.options import Options, bad_option, read_options
from orchestrator.model.network import Function
from orchestrator.steering.frames import HEALTH, LLDP

Kind = Literal["pass", "firewall", "marker", "conntrack", "nat"]

TELNET = 23
_NAT_MAC = "06:00:00:00:00:01"
_TransportPort = Annotated[int, Field(ge=1, le=65535)]
_KIND_BY_NAME: dict[str, Kind] = {"firewall": "firewall", "marker": "marker"}
_KIND_OF_OPTION = {"block": "firewall", "dscp": "marker", "address": "nat"}


class _LabOptions(Options):
    kind: Kind | None = None
    block: tuple[_TransportPort, ...] = Field(default=(TELNET,), min_length=1)
    dscp: int = Field(default=46, ge=0, le=63)
    address: IPv4Address | None = None


class Recipe(NamedTuple):
    """How to turn an empty namespace into an instance."""

    rules: str
    ip_commands: tuple[str, ...] = ()
    sysctls: tuple[str, ...] = ()


def recipe(function: Function) -> Recipe:
    """Return what a function does in the lab. Its options are checked here."""
    own = function.driver.get("name", "lab") == "lab"
    options = read_options(function, _LabOptions) if own else _LabOptions()
    kind = options.kind or _KIND_BY_NAME.get(function.name, "pass")
    for option, needed in _KIND_OF_OPTION.items():
        if option in options.model_fields_set and kind != needed:
            raise bad_option(function, f"this option needs `kind: {needed}`", option)
    if kind in ("conntrack", "nat") and function.tagged:
        message = f"a {kind} function takes no VLAN tag, so it needs `tagged: false`"
        raise bad_option(function, message, "kind")
    match kind:
        case "firewall":
            ports = ", ".join(map(str, options.block))
            return _bump(f"meta l4proto {{ tcp, udp }} th dport {{ {ports} }} {_DROP}")
        case "marker":
            return _bump(f"ip dscp set {options.dscp}; ip6 dscp set {options.dscp}")
        case "conntrack":
            return _conntrack()
        case "nat":
            if options.address is None:
                raise bad_option(function, "a nat needs the `address` to translate to", "kind")
            return _nat(options.address)
    return _bump("")


_PROBES = f"{{ {HEALTH}, {LLDP} }}"
_DROP = 'counter name "dropped" drop'


def _wire(west: str, east: str, more: str = "") -> str:
    """Return the table that passes probes, counts the rest and then applies rules."""
    return f"""
        table netdev sfc {{
            counter forwarded {{}}
            counter reversed {{}}
            counter dropped {{}}
            {more}
            chain west {{
                type filter hook ingress device west priority 0
                ether type {_PROBES} fwd to east
                counter name "forwarded"
                {west}
            }}
            chain east {{
                type filter hook ingress device east priority 0
                ether type {_PROBES} fwd to west
                counter name "reversed"
                {east}
            }}
        }}
    """


def _bump(rules: str) -> Recipe:
    """A bump in the wire, which sees through a VLAN tag and leaves it on."""
    return Recipe(_wire(f"{rules}\nfwd to east", f"{rules}\nfwd to west"))


_STATEFUL = f"""
    table inet sfc {{
        counter dropped {{}}
        chain guard {{
            type filter hook forward priority 0
            meta mark 1 accept
            ct state established,related accept
            {_DROP}
        }}
    }}
"""


def _conntrack() -> Recipe:
    """A Linux bridge that lets in from the east only what the west asked for."""
    rules = _wire(f"vlan id 0-4095 {_DROP}\nmeta mark set 1", f"vlan id 0-4095 {_DROP}")
    commands = (
        # With no ageing the bridge floods, so it needs to know no MAC address.
        "link add name between type bridge ageing_time 0 mcast_snooping 0"
        " nf_call_iptables 1 nf_call_ip6tables 1",
        "link set between addrgenmode none",
        "link set west master between",
        "link set east master between",
        "link set between up",
    )
    # Writing these fails where br_netfilter is missing, without which nothing would be filtered.
    sysctls = "net.bridge.bridge-nf-call-iptables=1", "net.bridge.bridge-nf-call-ip6tables=1"
    return Recipe(rules + _STATEFUL, commands, sysctls)


def _nat(address: IPv4Address) -> Recipe:
    """A router that translates IPv4 sources, and passes IPv6 as it is.

    It cannot ask for the hosts' MAC addresses, so it learns them from their packets. With ARP
    turned off for that reason, a rule answers the requests for its own address.
    """
    answer_arp = (
        f"arp operation request arp daddr ip {address} arp operation set reply"
        " arp daddr ether set arp saddr ether arp daddr ip set arp saddr ip"
        f" arp saddr ether set {_NAT_MAC} arp saddr ip set {address}"
        f" ether daddr set ether saddr ether saddr set {_NAT_MAC} fwd to east"
    )
    learn = "update @macs { ip saddr : ether saddr } update @macs { ip daddr : ether daddr }"
    take = f"vlan id 0-4095 {_DROP}\nmeta pkttype set host"
    address_frames = "map macs { type ipv4_addr : ether_addr; flags dynamic; size 65535; }\n"
    for device in "west", "east":
        address_frames += f"""
            chain to_{device} {{
                type filter hook egress device {device} priority 0
                ether daddr set ip daddr map @macs
            }}
        """
    rules = _wire(
        f"meta protocol ip6 fwd to east\n{take}\n{learn}\nmeta mark set 1",
        f"meta protocol ip6 fwd to west\n{answer_arp}\n{take}",
        address_frames,
    )
    translation = f"""
        table ip translation {{
            chain source {{
                type nat hook postrouting priority 100
                oifname east snat to {address}
            }}
        }}
    """
    commands = (
        "link set west arp off",
        "link set east arp off",
        "route add default dev west",
        "route add default dev east table 1",
        "rule add iif west table 1",
    )
    no_filter = [f"net.ipv4.conf.{device}.rp_filter=0" for device in ("all", "west", "east")]
    return Recipe(rules + _STATEFUL + translation, commands, ("net.ipv4.ip_forward=1", *no_filter))
