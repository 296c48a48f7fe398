"""Ethernet frames as the packets of the fake flow table, and back.

Headers are read as Open vSwitch reads them in its default mode for fragments. It drops nothing
for being malformed: the fields of a header that it cannot read are zero.
"""

import struct
from itertools import zip_longest

from orchestrator.steering.rules import VLAN_PRESENT

IPV4, IPV6, ARP = 0x0800, 0x86DD, 0x0806
TAG, SERVICE_TAG = 0x8100, 0x88A8
NO_ETH_TYPE = 0x05FF
"""The type of an 802.3 frame, which has a length in its place."""
FRAGMENT, AUTHENTICATION = 44, 51
PLAIN_TAG = TAG, 0
"""The type of an ordinary tag, and its four bits of priority and drop eligibility."""

_EXTENSIONS = 0, 43, FRAGMENT, AUTHENTICATION, 60
_TRANSPORTS = {6: ("tcp", 20), 17: ("udp", 8), 132: ("sctp", 12)}
_CHECKSUMS = {6: 16, 17: 6, 58: 2}
"""Where each protocol keeps a checksum that covers the IPv6 addresses."""
_ARP_FIELDS = {
    "arp_op": (6, 2),
    "arp_sha": (8, 6),
    "arp_spa": (14, 4),
    "arp_tha": (18, 6),
    "arp_tpa": (24, 4),
}
"""Each field's offset and size."""
_SNAP = bytes.fromhex("aaaa03 000000")


def packet_of(frame):
    """Return the frame's OXM fields. All that follows its type rides along as `payload`.

    Under stacked tags these are the fields that show once a single tag is left.
    """
    packet = {"eth_dst": int.from_bytes(frame[:6]), "eth_src": int.from_bytes(frame[6:12])}
    at, tags = 12, []
    while (kind := int.from_bytes(frame[at : at + 2])) in (TAG, SERVICE_TAG) and frame[at + 5 :]:
        bits, vid = divmod(int.from_bytes(frame[at + 2 : at + 4]), 0x1000)
        tags.append((vid | VLAN_PRESENT, (kind, bits)))
        at += 4
    body = packet["payload"] = bytes(frame[at + 2 :])
    if kind < 0x600:
        packet["length"], kind = kind, NO_ETH_TYPE
        if body[:6] == _SNAP and int.from_bytes(body[6:8]) >= 0x600:
            kind, body = int.from_bytes(body[6:8]), body[8:]
    packet["eth_type"] = kind
    if read := {IPV4: _ipv4, IPV6: _ipv6, ARP: _arp}.get(kind):
        packet |= read(body)
    return with_tags(packet, tags)


def frame_of(packet):
    """Return the frame. Only the Ethernet fields are written: the rest is the `payload`."""
    tags = (kind << 16 | bits << 12 | vid & 0xFFF for vid, (kind, bits) in tags_of(packet))
    return b"".join(
        [
            packet.get("eth_dst", 0).to_bytes(6),
            packet.get("eth_src", 0).to_bytes(6),
            *(tag.to_bytes(4) for tag in tags),
            packet.get("length", packet.get("eth_type", 0)).to_bytes(2),
            packet.get("payload", b""),
        ]
    )


def with_field(packet, name, value):
    """Return the packet with a field set. Those of ARP and IPv6 are set in its `payload` too."""
    changed = {**packet, name: value}
    if "payload" in packet and name in packet and name.startswith(("arp", "ipv6", "icmpv6")):
        start = len(_SNAP) + 2 if "length" in packet else 0
        body = bytearray(packet["payload"][start:])
        (_set_arp if name in _ARP_FIELDS else _set_ipv6)(body, name, value)
        changed["payload"] = packet["payload"][:start] + body
    return changed


def _set_arp(body, name, value):
    at, size = _ARP_FIELDS[name]
    if len(body) >= 28:
        body[at : at + size] = value.to_bytes(size)


def _set_ipv6(body, name, value):
    end = 40 + int.from_bytes(body[4:6])
    if end > len(body):
        return
    protocol, upper = _skip_extensions(body[6], body[40:end])
    start = end - len(upper)
    places = {"ipv6_src": (8, 16), "ipv6_dst": (24, 16)}
    if protocol == 58 and len(upper) >= 8:
        places |= {"icmpv6_type": (start, 1), "icmpv6_code": (start + 1, 1)}
        if len(upper) >= 24:
            places["ipv6_nd_target"] = start + 8, 16
            places |= {option: (start + at, 6) for option, at in _link_addresses(upper).items()}
    if name in places:
        (at, size), before = places[name], _sum(body)
        body[at : at + size] = value.to_bytes(size)
        if protocol in _CHECKSUMS and len(upper) >= max(8, _CHECKSUMS[protocol] + 2):
            at = start + _CHECKSUMS[protocol]
            checksum = int.from_bytes(body[at : at + 2])
            if checksum or protocol != 17:  # In UDP, zero means that there is none.
                checksum = (checksum + before - _sum(body)) % 0xFFFF
                body[at : at + 2] = (checksum or 0xFFFF * (protocol == 17)).to_bytes(2)


def _sum(data):
    return sum(struct.unpack_from(f"!{len(data) // 2}H", data))


def _link_addresses(discovery):
    """Return the offsets of the MAC addresses in a neighbour discovery message's options."""
    found, at = {}, 24
    while len(discovery) >= at + 8 and discovery[at + 1]:
        if discovery[at] in (1, 2) and discovery[at + 1] == 1:
            found.setdefault("ipv6_nd_sll" if discovery[at] == 1 else "ipv6_nd_tll", at + 2)
        at += 8 * discovery[at + 1]
    return found


def tags_of(packet):
    """Return the tags, outermost first: each a `vlan_vid`, and a form such as PLAIN_TAG."""
    if "vlan_vid" not in packet:
        return []
    vids = packet["vlan_vid"], *packet.get("inner_vlans", ())
    return list(zip_longest(vids, packet.get("tag_forms", ()), fillvalue=PLAIN_TAG))


def with_tags(packet, tags):
    packet = {k: v for k, v in packet.items() if k not in ("vlan_vid", "inner_vlans", "tag_forms")}
    if tags:
        vids, forms = zip(*tags, strict=True)
        packet["vlan_vid"] = vids[0]
        if vids[1:]:
            packet["inner_vlans"] = vids[1:]
        if set(forms) != {PLAIN_TAG}:
            packet["tag_forms"] = forms
    return packet


def _arp(data):
    if len(data) < 28 or data[:6] != bytes.fromhex("0001 0800 06 04"):
        data = bytes(28)
    found = {name: int.from_bytes(data[at : at + size]) for name, (at, size) in _ARP_FIELDS.items()}
    return found | {"arp_op": 0 if data[6] else data[7]}


def _ipv4(data):
    start, end = 4 * (int.from_bytes(data[:1]) & 15), int.from_bytes(data[2:4])
    if not 20 <= start <= end <= len(data):
        return {"ipv4_src": 0, "ipv4_dst": 0, "ip_proto": 0}
    is_fragment = int.from_bytes(data[6:8]) & 0x3FFF
    return {
        "ipv4_src": int.from_bytes(data[12:16]),
        "ipv4_dst": int.from_bytes(data[16:20]),
        **_upper_layer(4, data[9], b"" if is_fragment else data[start:end]),
    }


def _ipv6(data):
    end = 40 + int.from_bytes(data[4:6])
    if end > len(data):
        return {"ipv6_src": 0, "ipv6_dst": 0, "ip_proto": 0}
    return {
        "ipv6_src": int.from_bytes(data[8:24]),
        "ipv6_dst": int.from_bytes(data[24:40]),
        **_upper_layer(6, *_skip_extensions(data[6], data[40:end])),
    }


def _skip_extensions(protocol, data):
    """Return the protocol after the extension headers, and as much of it as a lookup sees."""
    is_fragment = False
    while protocol in _EXTENSIONS:
        if len(data) < 8:
            return 0, b""
        size = 4 * (data[1] + 2) if protocol == AUTHENTICATION else 8 * (data[1] + 1)
        if protocol == FRAGMENT:
            size, offset_and_flags = 8, int.from_bytes(data[2:4])
            if offset_and_flags >> 3:
                return FRAGMENT, b""
            is_fragment |= bool(offset_and_flags)
        if len(data) < size:
            return 0, b""
        protocol, data = data[0], data[size:]
    return protocol, b"" if is_fragment else data


def _upper_layer(version, protocol, data):
    found = {"ip_proto": protocol}
    if protocol in _TRANSPORTS:
        name, size = _TRANSPORTS[protocol]
        if len(data) < size or (name == "tcp" and not size <= 4 * (data[12] >> 4) <= len(data)):
            data = b""
        found[f"{name}_src"], found[f"{name}_dst"] = divmod(int.from_bytes(data[:4]), 1 << 16)
    elif (version, protocol) in ((4, 1), (6, 58)):
        kind, code = data[:2] if len(data) >= 8 else (0, 0)
        found[f"icmpv{version}_type"], found[f"icmpv{version}_code"] = kind, code
        if version == 6 and kind in (135, 136):
            is_whole = code == 0 and len(data) >= 24
            found["ipv6_nd_target"] = int.from_bytes(data[8:24]) if is_whole else 0
            name = "ipv6_nd_sll" if kind == 135 else "ipv6_nd_tll"
            at = _link_addresses(data).get(name) if is_whole else None
            found[name] = int.from_bytes(data[at : at + 6]) if at else 0
    return found
