"""The IP, ARP and neighbour discovery packets that the controller makes, and reads back.

Reading never raises. A frame that is not exactly what is expected is None.
"""

import struct
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from orchestrator.steering.addresses import Address
from orchestrator.steering.fields import ICMP, ICMPV6, SCTP, TCP, UDP
from orchestrator.steering.frames import (
    ADVERTISEMENT,
    ARP,
    BROADCAST,
    IPV4,
    IPV6,
    NEXT_HOP,
    SENDER,
    SOLICITATION,
)

_OWN_LINK_LOCAL, _ALL_NODES = IPv6Address("fe80::5f:c0ff:fe00:0"), IPv6Address("ff02::1")
_SOLICITED_NODE = int(IPv6Address("ff02::1:ff00:0"))
_ARP = struct.Struct("!6sH6s4s6s4s")
_ETHERNET_AND_IPV4 = bytes.fromhex("0001 0800 06 04")
_ECHOES = {ICMP: (8, 0), ICMPV6: (128, 129)}
_SYN, _RST, _ACK = 0x02, 0x04, 0x10
_CHECKSUM_AT = {ICMP: 2, ICMPV6: 2, TCP: 16, UDP: 6}
_SHORTEST_FRAME = 60


class Sample(NamedTuple):
    """The headers of a probe that looks like traffic: a SYN, an echo request or a datagram."""

    source: Address
    destination: Address
    protocol: int
    source_port: int = 0
    """For ICMP, the echo's identifier."""
    destination_port: int = 0
    answers: bool = False
    """It is a SYN-ACK or an echo reply."""

    def answer(self) -> "Sample":
        ports = self.source_port, self.destination_port
        near, far = ports if self.protocol in _ECHOES else ports[::-1]
        return Sample(self.destination, self.source, self.protocol, near, far, answers=True)

    def __str__(self) -> str:
        name = {TCP: "TCP", UDP: "UDP", SCTP: "SCTP"}.get(self.protocol)
        what = f"{name} to port {self.destination_port}" if name else f"protocol {self.protocol}"
        return f"{what} over IPv{self.source.version}"


class Claim(NamedTuple):
    """What an ARP or neighbour discovery message says of its sender, and asks."""

    mac: int
    address: Address
    asks_for: Address | None = None


def write_sample(sample: Sample, token: int, mac: int) -> bytes:
    """Return a frame to a MAC address. `token` has 32 bits, and `read_sample` finds it again."""
    protocol, ports = sample.protocol, struct.pack("!HH", *sample[3:5])
    if protocol == TCP:  # It has no payload, which a firewall would find odd in a SYN.
        numbers = (0, token + 1 & 0xFFFFFFFF) if sample.answers else (token, 0)
        flags = _SYN | _ACK * sample.answers
        body = ports + struct.pack("!IIBBH4x", *numbers, 5 << 4, flags, 0xFFFF)
    elif protocol == UDP:
        body = ports + struct.pack("!H2xI", 12, token)
    elif protocol in _ECHOES:
        kind = _ECHOES[protocol][sample.answers]
        body = struct.pack("!B3xH2xI", kind, sample.source_port, token)
    else:
        body = ports + struct.pack("!8xI", token)
    return _ip_frame(mac, SENDER, sample.source, sample.destination, protocol, body)


def read_sample(frame: bytes) -> tuple[Sample, int] | None:
    """Return a probe's headers as they are now, or those of a SYN-ACK to one, and its token."""
    if (found := _read_ip(frame)) is None or len(found[3]) < 12:
        return None
    source, destination, protocol, body = found
    if protocol in _ECHOES:
        kind, id, token = struct.unpack_from("!B3xH2xI", body)
        is_echo = kind == _ECHOES[protocol][0]
        return (Sample(source, destination, protocol, id), token) if is_echo else None
    sample = Sample(source, destination, protocol, *struct.unpack_from("!HH", body))
    if protocol != TCP:
        return sample, int.from_bytes(body[-4:])
    if len(body) < 20 or body[13] & (_SYN | _RST) != _SYN:
        return None
    if body[13] & _ACK:
        return sample._replace(answers=True), int.from_bytes(body[8:12]) - 1 & 0xFFFFFFFF
    return sample, int.from_bytes(body[4:8])


def ask_for(address: Address) -> bytes:
    """Return a question for a host's MAC address. ARP asks as in RFC 5227, from no address."""
    if isinstance(address, IPv4Address):
        return _arp_frame(BROADCAST, 1, Claim(SENDER, IPv4Address(0)), Claim(0, address))
    group = IPv6Address(_SOLICITED_NODE | int(address) & 0xFFFFFF)
    body = struct.pack("!B7x16sBB", SOLICITATION, address.packed, 1, 1) + SENDER.to_bytes(6)
    return _ip_frame(_multicast(group), SENDER, _OWN_LINK_LOCAL, group, ICMPV6, body)


def ask_anyone() -> bytes:
    """Return a ping that every IPv6 stack on a link answers, whatever its addresses."""
    body = struct.pack("!B11x", _ECHOES[ICMPV6][0])
    return _ip_frame(_multicast(_ALL_NODES), SENDER, _OWN_LINK_LOCAL, _ALL_NODES, ICMPV6, body)


def answer(question: Claim) -> bytes:
    """Return the answer that the address asked for is at NEXT_HOP."""
    target = question.asks_for
    assert target is not None
    if target.version == 4:
        return _arp_frame(question.mac, 2, Claim(NEXT_HOP, target), question)
    router_solicited_override = 0xE0
    body = struct.pack(
        "!B3xB3x16sBB", ADVERTISEMENT, router_solicited_override, target.packed, 2, 1
    )
    body += NEXT_HOP.to_bytes(6)
    return _ip_frame(question.mac, NEXT_HOP, target, question.address, ICMPV6, body)


def read_claim(frame: bytes) -> Claim | None:
    """Checks for a duplicate address say nothing of their sender, and announcements ask nothing."""
    mac, found = int.from_bytes(frame[6:12]), _read_ip(frame)
    sender: Address
    target: Address
    if int.from_bytes(frame[12:14]) == ARP and len(frame) >= 14 + _ARP.size:
        kinds, operation, stated, spa, _, tpa = _ARP.unpack_from(frame, 14)
        if kinds != _ETHERNET_AND_IPV4:
            return None
        mac, asks = int.from_bytes(stated), operation == 1
        sender, target = IPv4Address(spa), IPv4Address(tpa)
    elif found and found[2] == ICMPV6 and found[0].version == 6 and len(found[3]) >= 24:
        kind, target = found[3][0], IPv6Address(found[3][8:24])
        if kind not in (SOLICITATION, ADVERTISEMENT):
            return None
        asks = kind == SOLICITATION
        sender = found[0] if asks else target
        if found[3][24:26] == bytes((1 if asks else 2, 1)) and len(found[3]) >= 32:
            mac = int.from_bytes(found[3][26:32])
    else:
        return None
    if sender.is_unspecified or not is_foreign(mac):
        return None
    return Claim(mac, sender, target if asks and target != sender else None)


def is_foreign(mac: int) -> bool:
    """Tell whether a MAC address can be that of a host or an instance."""
    return bool(mac) and not mac >> 40 & 1 and mac >> 24 != SENDER >> 24


def _read_ip(frame: bytes) -> tuple[Address, Address, int, bytes] | None:
    kind, packet = int.from_bytes(frame[12:14]), frame[14:]
    if kind == IPV4 and len(packet) >= 20:
        body = packet[4 * (packet[0] & 15) : int.from_bytes(packet[2:4])]
        return ip_address(packet[12:16]), ip_address(packet[16:20]), packet[9], body
    if kind == IPV6 and len(packet) >= 40:
        body = packet[40 : 40 + int.from_bytes(packet[4:6])]
        return ip_address(packet[8:24]), ip_address(packet[24:40]), packet[6], body
    return None


def _ip_frame(
    to_mac: int, from_mac: int, source: Address, destination: Address, protocol: int, body: bytes
) -> bytes:
    addresses = source.packed + destination.packed
    if protocol in _CHECKSUM_AT:
        covered = b"" if protocol == ICMP else addresses + struct.pack("!HH", protocol, len(body))
        body = _with_checksum(body, _CHECKSUM_AT[protocol], covered)
    if source.version == 6:
        header = struct.pack("!IHBB", 6 << 28, len(body), protocol, 255) + addresses
        return _frame(to_mac, from_mac, IPV6, header + body)
    header = struct.pack("!BxH4xBB2x", 0x45, 20 + len(body), 64, protocol) + addresses
    return _frame(to_mac, from_mac, IPV4, _with_checksum(header, 10) + body)


def _arp_frame(to_mac: int, operation: int, sender: Claim, target: Claim) -> bytes:
    ends = (part for end in (sender, target) for part in (end.mac.to_bytes(6), end.address.packed))
    return _frame(to_mac, sender.mac, ARP, _ARP.pack(_ETHERNET_AND_IPV4, operation, *ends))


def _frame(to_mac: int, from_mac: int, kind: int, payload: bytes) -> bytes:
    frame = to_mac.to_bytes(6) + from_mac.to_bytes(6) + kind.to_bytes(2) + payload
    return frame.ljust(_SHORTEST_FRAME, b"\0")


def _multicast(group: IPv6Address) -> int:
    return 0x3333 << 32 | int(group) & 0xFFFFFFFF


def _with_checksum(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    """The ones' complement sum of 16-bit words is the remainder of their number by 2¹⁶ - 1."""
    checksum = 0xFFFF - int.from_bytes(pseudo_header + data) % 0xFFFF
    return data[:at] + checksum.to_bytes(2) + data[at + 2 :]
