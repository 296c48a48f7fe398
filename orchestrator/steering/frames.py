"""The Ethernet frames that the controller writes and reads: probes, ARP and neighbour discovery.

Reading never raises. A frame that is not exactly what is expected is None.
"""

import hashlib
import hmac
import struct
from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import Literal, NamedTuple

IPV4, ARP, IPV6, LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
HEALTH = 0x88B5
"""IEEE 802's first ethertype for local use. Bridges pass it, and IP filters ignore it."""
SOLICITATION, ADVERTISEMENT = 135, 136
MAX_NEIGHBOUR_FRAME = 256
"""Bytes. Real ones have under 100, so a longer one is cargo."""

NEAREST_BRIDGE = 0x0180C200000E
SENDER, REFLECT, REFLECTED, THROUGH = (0x025FC0000000 + i for i in range(4))
NEXT_HOP = 0x025FC0800000
"""The MAC address that the switches stand for, towards a routed function and for a NAT."""
UNRESOLVED = NEXT_HOP, 0xFFFFFF800000
"""The range of addresses that the switches write, and must replace by a host's on delivery."""
MARKS = 0x025FC0C00000, 0xFFFFFFFFE000
"""The part of that range whose addresses stand for a direction and a label."""
BROADCAST = 0xFFFFFFFFFFFF
VLAN = 0x8100
PROBE_LABEL = 4094
PROBE_PREFIXES = ip_network("198.19.95.192/31"), ip_network("2001:2::5fc0:0/127")
"""From the ranges for benchmarks, of RFC 2544 and RFC 5180, far from where users begin."""

ProbeKind = Literal["hello", "echo", "health"]
_KINDS: dict[ProbeKind, tuple[int, int]] = {
    "hello": (NEAREST_BRIDGE, LLDP),
    "echo": (REFLECT, LLDP),
    "health": (THROUGH, HEALTH),
}
_HEARD: dict[int, ProbeKind] = {NEAREST_BRIDGE: "hello", REFLECTED: "echo", THROUGH: "health"}
# LLDP's TLVs: chassis id; port id; time to live; a system description that holds the time and the
# signature; and the end. The chassis id is typed as a component, since Ryu's link discovery would
# decode a locally assigned one as text.
_BODY = struct.Struct("!HBQ HBI HH Hd")
_SIGNATURE = 16
_HEADER = 14


class Probe(NamedTuple):
    """A hello finds the far end of a port, an echo comes back from it, and a health probe
    crosses an instance. The rest says where and when it was sent."""

    kind: ProbeKind
    datapath_id: int
    port: int
    sent: float
    stamp: int = SENDER
    """What the switch that reflected an echo has put in place of its source address."""


class Neighbour(NamedTuple):
    """An ARP or neighbour discovery message, by who sent it and who should get it."""

    sender: IPv4Address | IPv6Address
    receiver: IPv4Address | IPv6Address


def stamp(datapath_id: int, port: int) -> int:
    """Return the local unicast MAC address that stands for one port of one switch."""
    digest = hashlib.blake2s(datapath_id.to_bytes(8) + port.to_bytes(4), digest_size=5).digest()
    return 0x06 << 40 | int.from_bytes(digest)


def write_probe(probe: Probe, secret: bytes) -> bytes:
    destination, ethertype = _KINDS[probe.kind]
    header = destination.to_bytes(6) + SENDER.to_bytes(6) + ethertype.to_bytes(2)
    body = _BODY.pack(
        *(1 << 9 | 9, 1, probe.datapath_id),
        *(2 << 9 | 5, 7, probe.port),
        *(3 << 9 | 2, 120),
        *(6 << 9 | 8 + _SIGNATURE, probe.sent),
    )
    return header + body + _sign(probe.kind, body, secret) + bytes(2)


def read_probe(frame: bytes, secret: bytes) -> Probe | None:
    kind, end = _HEARD.get(int.from_bytes(frame[:6])), _HEADER + _BODY.size
    body, signature = frame[_HEADER:end], frame[end : end + _SIGNATURE]
    if kind is None or not hmac.compare_digest(signature, _sign(kind, body, secret)):
        return None
    values = _BODY.unpack(body)
    return Probe(kind, values[2], values[5], values[9], int.from_bytes(frame[6:12]))


def reflected(frame: bytes, datapath_id: int, port: int) -> bytes | None:
    """Return an echo as a switch sends it back from a port, or None for any other frame."""
    if frame[:6] != REFLECT.to_bytes(6):
        return None
    return REFLECTED.to_bytes(6) + stamp(datapath_id, port).to_bytes(6) + frame[12:]


def with_label(frame: bytes, label: int) -> bytes:
    return frame[:12] + VLAN.to_bytes(2) + label.to_bytes(2) + frame[12:]


def without_label(frame: bytes) -> tuple[bytes, int | None]:
    """Return a frame less its VLAN tag, and the id in that tag if it had one."""
    if int.from_bytes(frame[12:_HEADER]) != VLAN:
        return frame, None
    return frame[:12] + frame[16:], int.from_bytes(frame[_HEADER:16]) & 0xFFF


def read_neighbour(frame: bytes) -> Neighbour | None:
    if len(frame) > MAX_NEIGHBOUR_FRAME:
        return None
    ethertype, packet = int.from_bytes(frame[12:_HEADER]), frame[_HEADER:]
    if ethertype == ARP and len(packet) >= 28 and packet[:6] == b"\x00\x01\x08\x00\x06\x04":
        return Neighbour(IPv4Address(packet[14:18]), IPv4Address(packet[24:28]))
    if ethertype == IPV6 and len(packet) >= 64 and packet[6:8] == bytes((58, 255)):
        source, destination, target = (IPv6Address(packet[i : i + 16]) for i in (8, 24, 48))
        if packet[40] == SOLICITATION:
            return Neighbour(source, target)
        if packet[40] == ADVERTISEMENT:
            return Neighbour(target, destination)
    return None


def _sign(kind: ProbeKind, body: bytes, secret: bytes) -> bytes:
    # `hmac.digest` would let another thread have the interpreter, for up to 5 ms.
    return hmac.new(secret, kind.encode() + body, "sha256").digest()[:_SIGNATURE]
