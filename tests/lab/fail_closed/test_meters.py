"""Meters give a chain what it reserved, and give ARP and neighbour discovery little."""

import contextlib
import socket
import struct
import time

import pytest

from tests.support.lab.capture import Capture
from tests.support.lab.machines import assert_converse, hosts, tcp_connection
from tests.support.lab.packets import REPLY, advertisement, arp, solicitation, udp
from tests.support.lab.scenarios import chain, link

pytestmark = pytest.mark.lab

RESERVED = 4
"""In Mbit/s: little enough for an emulated machine."""
NEIGHBOUR_RATE = 256_000
"""In bit/s, for each route."""
SCENARIO = {
    "nodes": {"a": {"cores": 0}, "b": {"cores": 0}},
    "links": [link("a", "b")],
    "chains": [chain("all", "a", "b", bandwidth=RESERVED)],
}


def goodput(near, far, seconds):
    """Keep a connection full for a while, and return what came out of it in Mbit/s."""
    near.setblocking(False)
    far.settimeout(0.01)
    received, began = 0, time.monotonic()
    while (elapsed := time.monotonic() - began) < seconds:
        with contextlib.suppress(BlockingIOError):
            near.send(bytes(1 << 16))
        with contextlib.suppress(TimeoutError):
            received += len(far.recv(1 << 20))
    return received * 8 / elapsed / 1e6


def test_one_tcp_connection_gets_most_of_its_reservation(lab):
    assert lab.client.chain("all")["metered"]
    with tcp_connection(*hosts(lab, "a", "b"), 5001) as ends:
        goodput(*ends, seconds=2)  # Slow start, and the meter's first burst.
        # Headers take 4.4% of a full frame, and each timeout idles for 0.2 s, or 2.5%: room for
        # four. A full bucket adds 3%. Too small a burst gives about half.
        assert 0.85 * RESERVED <= goodput(*ends, seconds=8) <= 1.1 * RESERVED
        # A reset, or the rest would go on to fill the meter in the next test.
        ends[0].setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


SHAPES = {
    "ARP request": lambda a, b: arp(a, b.address(4), padding=1400),
    "ARP reply": lambda a, b: arp(a, b.address(4), operation=REPLY, padding=1400),
    "gratuitous ARP": lambda a, b: arp(a, a.address(4), padding=1400),
    "solicitation": lambda a, b: solicitation(a, b.address(6), padding=1400),
    "advertisement": lambda a, b: advertisement(a, a.address(6), to=b, padding=1400),
    "unsolicited advertisement": lambda a, b: advertisement(a, a.address(6), padding=1400),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_big_frames_shaped_as_neighbour_discovery_are_held_to_a_small_rate(lab, shape):
    a, b = hosts(lab, "a", "b")
    packets = [shape(a, b) for _ in range(500)]
    with Capture(lab) as capture:
        began = time.monotonic()
        capture.send_before(udp(a, b, 6000), packets)
        elapsed = time.monotonic() - began
    bits = sum(8 * len(packet.frame) for packet in packets if capture.deliveries(packet))
    assert bits <= NEIGHBOUR_RATE * (elapsed + 1), "more than the rate, and a second's burst"

    lab.forget_neighbours("a", "b")
    for version in 4, 6:
        assert_converse(a, b, version)
