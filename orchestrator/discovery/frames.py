"""The frames that discovery sends, and the rules that bring them back to it.

Each run draws a MAC address of its own. The rules match that address, so they replace no rule that
is there, and take no packet from one.
"""

import hmac
import struct
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address, IPv6Address, IPv6Network
from typing import NamedTuple

from orchestrator.steering.fields import ICMPV6
from orchestrator.steering.frames import ARP, IPV6, LLDP, NEAREST_BRIDGE, PROBE_PREFIXES, SENDER
from orchestrator.steering.packets import Sample, ask_for, write_sample
from orchestrator.steering.rules import CONTROLLER, OWNER_MASK, Action, Rule, fields

COOKIE = 0x5FC1 << 48
"""Not the controller's, which would delete these rules as strays."""
TOP_PRIORITY = 0xFFFF

_TO_CONTROLLER = (Action("output", CONTROLLER),)
_ALL_NODES, _ALL_NODES_MAC = IPv6Address("ff02::1"), 0x333300000001
_SOLICITED_NODE_MAC = 0x3333FF000000
_NOBODY = IPv4Address(PROBE_PREFIXES[0].network_address)
_TOKEN = slice(48, 60)
"""Past the end of an ARP message, and within the shortest Ethernet frame."""
# LLDP's TLVs: a chassis id that is a MAC address, a port id, a time to live of 0 so that no
# neighbour keeps them, and the start of a system description, which ends with the token.
_LLDP = struct.Struct("!HB6s HBI HH H12s")


class Probe(NamedTuple):
    """A probe that has come back."""

    token: bytes
    is_direct: bool
    """It is the LLDP frame, which no bridge forwards."""


class Frames:
    """Writes and reads one run's frames. None of them changes a host's ARP or neighbour cache."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._mac = b"\x06" + hmac.digest(secret, b"address", "sha256")[:5]
        self._interface_id = int.from_bytes(self._mac)

    def token(self, datapath_id: int, port: int, epoch: int) -> bytes:
        """Return what marks a port's probes. A host cannot guess another port's."""
        origin = struct.pack("!QII", datapath_id, port, epoch)
        return hmac.digest(self._secret, origin, "sha256")[: _TOKEN.stop - _TOKEN.start]

    def probes(self, token: bytes) -> tuple[bytes, bytes]:
        """Return an LLDP frame for cables, and an ARP request, which bridges and firewalls pass."""
        header = NEAREST_BRIDGE.to_bytes(6) + self._mac + LLDP.to_bytes(2)
        body = _LLDP.pack(
            *(1 << 9 | 7, 4, self._mac),
            *(2 << 9 | 5, 7, 0),
            *(3 << 9 | 2, 0),
            *(6 << 9 | 12 + len(token), b"sfc discover"),
        )
        return header + body + token + bytes(2), self.ask_for(_NOBODY)[: _TOKEN.start] + token

    def is_own(self, frame: bytes) -> bool:
        return frame[6:12] == self._mac

    def read_probe(self, frame: bytes) -> Probe:
        """Read one of the run's own frames. One that is no probe has a token of no port."""
        return Probe(frame[_TOKEN], int.from_bytes(frame[12:14]) == LLDP)

    def ask_for(self, address: IPv4Address) -> bytes:
        """Return an ARP probe as in RFC 5227, which comes from no IP address."""
        return ask_for(address).replace(SENDER.to_bytes(6), self._mac, 2)

    def ping_all_nodes(self, prefix: IPv6Network) -> bytes:
        """Return a ping from within a prefix.

        To answer, a host with an address in that prefix must first ask for the sender, and so
        tells its address. It is left without a reply.
        """
        source = prefix.network_address + self._interface_id
        frame = write_sample(Sample(source, _ALL_NODES, ICMPV6), 0, _ALL_NODES_MAC)
        return frame[:6] + self._mac + frame[12:]

    def rules(self, present: Sequence[Rule]) -> tuple[Rule, ...]:
        """Return the rules to add to a switch that holds those `present`."""
        mac = int.from_bytes(self._mac)
        solicited = _SOLICITED_NODE_MAC | mac & 0xFFFFFF
        own = fields(eth_src=mac), fields(eth_dst=mac), fields(eth_dst=solicited)
        rules = (Rule(0, TOP_PRIORITY, match, _TO_CONTROLLER, cookie=COOKIE) for match in own)
        return *rules, *_overhearing(_first_table(present))


def may_hide_probes(present: Sequence[Rule]) -> bool:
    """Tell whether a rule ties with ours. OpenFlow leaves it open which of the two wins."""
    return any(
        rule.priority == TOP_PRIORITY and rule.actions != _TO_CONTROLLER and _takes_probes(rule)
        for rule in _first_table(present)
    )


def _takes_probes(rule: Rule) -> bool:
    match = dict(rule.match)
    return match.pop("eth_type", ARP) in (ARP, LLDP) and match.keys() <= {"in_port"}


def _first_table(rules: Sequence[Rule]) -> list[Rule]:
    return [rule for rule in rules if rule.table == 0 and rule.cookie & OWNER_MASK != COOKIE]


def _overhearing(table: Sequence[Rule]) -> Iterator[Rule]:
    """Yield rules for the hosts' own ARP and ICMPv6, where the table would drop that anyway."""
    catch_all = [rule for rule in table if not rule.match]
    floor = max(catch_all, key=lambda rule: rule.priority, default=None)
    if floor and not floor.drops:
        return
    priority = floor.priority + 1 if floor else 0
    if priority < TOP_PRIORITY and all(rule.priority != priority for rule in table):
        for match in fields(eth_type=ARP), fields(eth_type=IPV6, ip_proto=ICMPV6):
            yield Rule(0, priority, match, _TO_CONTROLLER, cookie=COOKIE)
