"""Ethernet frames as the packets of the fake flow table, and back."""

from orchestrator.steering.rules import VLAN_PRESENT

_TAG = b"\x81\x00"


def packet_of(frame):
    """Return the frame's Ethernet fields. All that follows them rides along as `payload`."""
    packet = {"eth_dst": int.from_bytes(frame[:6]), "eth_src": int.from_bytes(frame[6:12])}
    at, tags = 12, []
    while frame[at : at + 2] == _TAG:
        tags.append(int.from_bytes(frame[at + 2 : at + 4]) & 0xFFF | VLAN_PRESENT)
        at += 4
    if tags:
        packet["vlan_vid"] = tags[0]
    if tags[1:]:
        packet["inner_vlans"] = tuple(tags[1:])
    packet["eth_type"] = int.from_bytes(frame[at : at + 2])
    packet["payload"] = bytes(frame[at + 2 :])
    return packet


def frame_of(packet):
    tags = (packet["vlan_vid"], *packet.get("inner_vlans", ())) if "vlan_vid" in packet else ()
    return b"".join(
        [
            packet.get("eth_dst", 0).to_bytes(6),
            packet.get("eth_src", 0).to_bytes(6),
            *(_TAG + (tag & 0xFFF).to_bytes(2) for tag in tags),
            packet.get("eth_type", 0).to_bytes(2),
            packet.get("payload", b""),
        ]
    )
