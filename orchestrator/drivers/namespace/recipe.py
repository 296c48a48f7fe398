"""How an empty network namespace becomes an instance, before any program runs in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from orchestrator.steering.frames import NEXT_HOP

SIDES = "inside", "outside"
"""An instance's devices. Forward packets come in by the first, and replies by the second."""
ROUTER_MACS = "0a:5f:c0:00:00:01", "0a:5f:c0:00:00:02"
FROM_INSIDE = 0x5FC0
"""The firewall mark of a packet that came in by `inside`."""

Address = IPv4Address | IPv6Address


@dataclass(frozen=True)
class Recipe:
    """With only its `sides`, an instance has no address, and sends nothing of its own."""

    sides: tuple[str, ...]
    macs: tuple[str, ...] = ()
    """One for each side, if they are fixed."""
    sysctls: tuple[str, ...] = ()
    ip_commands: tuple[str, ...] = ()
    ipv6_commands: tuple[str, ...] = ()
    rules: str = ""
    """For nftables."""
    run: tuple[str, ...] = ()
    """The program and its arguments."""
    ends_within: float | None = None
    """The seconds to wait for the program to end, if it is to."""


def mac_text(mac: int) -> str:
    return mac.to_bytes(6).hex(":")


def router(sides: tuple[str, ...], addresses: Sequence[Address], macs: Sequence[str]) -> Recipe:
    """A router that sends what enters by one device out of the other, whatever its addresses.

    Routing table N leads out of side N, counting from 1, to a gateway that the switch stands for.
    `addresses` go to the last side.
    """
    last, next_hop = sides[-1], mac_text(NEXT_HOP)
    # The sides' own addresses are never chosen as a source, being link-scope or deprecated. So
    # MASQUERADE and proxies take one that the user gives to `outside`, and otherwise that of `lo`.
    ipv4 = ["address add 169.254.3.2/32 dev lo scope global"]
    ipv6 = ["address add fd5f:c0:0:3::2/128 dev lo"]
    for n, side in enumerate(sides, 1):
        own4, own6 = f"169.254.{n}.2", f"fd5f:c0:0:{n}::2"
        ipv4.append(f"address add {own4}/30 dev {side} scope link")
        ipv6.append(f"address add {own6}/128 dev {side} nodad preferred_lft 0")
        ipv6.append(f"address add fe80::2/64 dev {side} nodad")
        for commands, own, gateway in (ipv4, own4, f"169.254.{n}.1"), (ipv6, own6, "fe80::1"):
            commands += [
                f"neighbour add {gateway} lladdr {next_hop} dev {side} nud permanent",
                f"route add default via {gateway} dev {side} table {n}",
                f"rule add priority {1000 + n} iif {sides[-n]} lookup {n}",
                f"rule add priority {1010 + n} from {own} lookup {n}",
            ]
            if side == last:
                commands.append(f"route add default via {gateway} dev {side}")
    for commands in ipv4, ipv6:
        commands.append(f"rule add priority 1020 fwmark {FROM_INSIDE} lookup 1")
    ipv4 += [f"address add {a}/32 dev {last}" for a in addresses if a.version == 4]
    ipv6 += [f"address add {a}/128 dev {last} nodad" for a in addresses if a.version == 6]
    off = [f"net.{key.format(d)}=0" for d in ("all", "default", *sides) for key in _TURNED_OFF]
    macs = macs or ROUTER_MACS
    return Recipe(
        sides,
        (macs[0], macs[-1])[: len(sides)],
        (*_ROUTER_SYSCTLS, *off),
        tuple(ipv4),
        tuple(ipv6),
        _ROUTER_RULES,
    )


_TURNED_OFF = (
    "ipv4.conf.{}.rp_filter",
    "ipv4.conf.{}.send_redirects",
    "ipv4.conf.{}.accept_redirects",
    "ipv6.conf.{}.accept_dad",  # Or an address that the program adds is unusable for a second.
)
_ROUTER_SYSCTLS = (
    "net.ipv4.ip_forward=1",
    "net.ipv6.conf.all.forwarding=1",
    "net.ipv4.icmp_errors_use_inbound_ifaddr=1",
    # The kernel's resets and errors take the mark of the packet that they answer.
    "net.ipv4.fwmark_reflect=1",
    "net.ipv6.fwmark_reflect=1",
)
_ROUTER_RULES = f"""
    table inet sfc_router {{
        chain arrivals {{
            type filter hook prerouting priority 200
            iifname inside meta mark 0 meta mark set {FROM_INSIDE}
        }}
        chain redirects {{
            type filter hook output priority 0
            icmpv6 type nd-redirect drop
        }}
    }}
"""
