"""Builders of real frames, odd ones included. Checksums are zero, since no switch reads them.

    ethernet(ip("fd00::1", "fd00::3", udp(4000, 53), fragment="later"), tags=[0])

Each layer is a pair: the number that names it in the layer below, and its bytes. An address is
text, or an object of `ipaddress`.
"""

import struct
from ipaddress import ip_address

from tests.support.fake.packets import ARP, AUTHENTICATION, FRAGMENT, IPV4, IPV6, TAG

HOP_BY_HOP, ROUTING, DESTINATION_OPTIONS = 0, 43, 60
EXTENSIONS = HOP_BY_HOP, ROUTING, DESTINATION_OPTIONS, AUTHENTICATION
FRAGMENTS = {"first": (0, 1), "later": (185, 1), "last": (370, 0), "atomic": (0, 0)}
"""The offset and the "more fragments" flag of each kind."""


def ethernet(layer, tags=(), source=0x020000000001, destination=0x020000000002, tag_type=TAG):
    """Return a frame. `tags` are outermost first, and one with VLAN id 0 is a priority tag."""
    kind, body = layer
    stack = b"".join(struct.pack("!HH", tag_type, tag) for tag in tags)
    return destination.to_bytes(6) + source.to_bytes(6) + stack + kind.to_bytes(2) + body


def arp(sender, target, operation=1, sender_mac=0):
    head = struct.pack("!HHBBH", 1, IPV4, 6, 4, operation)
    asker = sender_mac.to_bytes(6) + ip_address(sender).packed
    return ARP, head + asker + bytes(6) + ip_address(target).packed


def ip(source, destination, layer, fragment=None, extensions=()):
    """`fragment` is a key of FRAGMENTS. Over IPv4, each of `extensions` is a word of options."""
    source, destination = ip_address(source), ip_address(destination)
    addresses, (protocol, body) = source.packed + destination.packed, layer
    offset, more = FRAGMENTS[fragment or "atomic"]
    if source.version == 4:
        words, flags = 5 + len(extensions), more << 13 | offset
        head = struct.pack("!BxH2xHBB2x", 64 | words, 4 * words + len(body), flags, 64, protocol)
        return IPV4, head + addresses + b"\x01" * 4 * len(extensions) + body
    if fragment:
        protocol, body = FRAGMENT, struct.pack("!BxHI", protocol, offset << 3 | more, 1) + body
    for kind in reversed(extensions):
        length = 2 if kind == AUTHENTICATION else 1
        protocol, body = kind, struct.pack("!BB14x", protocol, length) + body
    return IPV6, struct.pack("!IHBB", 6 << 28, len(body), protocol, 255) + addresses + body


def tcp(source, destination):
    return 6, struct.pack("!HH8xBB6x", source, destination, 5 << 4, 0x10)


def udp(source, destination):
    return 17, struct.pack("!HHH2x", source, destination, 8)


def sctp(source, destination):
    return 132, struct.pack("!HH8x", source, destination)


def icmp(kind, code=0):
    return 1, struct.pack("!BB6x", kind, code)


def icmpv6(kind, code=0, target=None, mac=None):
    """`target` and `mac` are those of a neighbour solicitation or advertisement."""
    body = struct.pack("!BB6x", kind, code) + (ip_address(target).packed if target else b"")
    return 58, body if mac is None else body + bytes((1 if kind == 135 else 2, 1)) + mac.to_bytes(6)


def truncated(layer, size):
    return layer[0], layer[1][:size]


def random_layer(rng, sources, destinations, ports):
    """Return what follows the tags in a frame of any kind. Both lists hold both IP versions."""
    source = ip_address(rng.choice(sources))
    target = rng.choice([a for a in destinations if ip_address(a).version == source.version])

    def maybe_cut(layer):
        return truncated(layer, rng.randrange(len(layer[1]) + 1)) if rng.random() < 0.1 else layer

    if rng.random() < 0.1 and source.version == 4:
        return maybe_cut(arp(source, target, rng.choice((1, 2, 257))))
    code = rng.choice((0, 0, 4))
    upper = rng.choice(
        [
            *(each(*rng.choices(ports, k=2)) for each in (tcp, tcp, udp, udp, sctp)),
            icmp(rng.choice((0, 3, 8, 11)), code),
            icmpv6(rng.choice((1, 2, 128)), code),
            icmpv6(rng.choice((135, 136)), code, target),
            (rng.choice((47, 50, 59)), bytes(8)),
        ]
    )
    fragment = rng.choice([*FRAGMENTS, *[None] * 8])
    extensions = rng.sample(EXTENSIONS, rng.choice((0, 0, 0, 1, 3)))
    kind, body = maybe_cut(ip(source, target, maybe_cut(upper), fragment, extensions))
    snap = bytes.fromhex("aaaa03 000000") + kind.to_bytes(2) + body
    others = [(len(snap), snap), (len(body), body), (0x88B5, body), (0x88CC, body)]
    return rng.choice(others) if rng.random() < 0.08 else (kind, body)
