"""What an instance of the `namespace` driver does with frames. The test stands for its switch."""

import contextlib
import select
import socket
from ipaddress import ip_address

import pytest

from mininet_scenarios import system
from orchestrator.drivers.namespace.recipe import ROUTER_MACS, mac_text
from orchestrator.model.plan import Instance
from orchestrator.steering.frames import NEXT_HOP, SENDER
from tests.support.lab import packets
from tests.support.lab.machines import Machine

pytestmark = pytest.mark.lab

INSIDE, OUTSIDE = 0, 1
NEAR, FAR = ("10.0.0.1", "fd00::1"), ("10.0.0.2", "fd00::2")
PUBLIC = "203.0.113.9", "2001:db8::9"
both_versions = pytest.mark.parametrize("version", [4, 6])


class Cables:
    def __init__(self, ports):
        self.namespace = f"sfc-{ports[0].removesuffix('-w')}"
        self.ends = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in set(ports)]
        for end, port in zip(self.ends, ports, strict=False):
            end.bind((port, 0x0003))

    def send(self, side, packet):
        self.ends[side].send(packet.frame)

    def receive(self, packet):
        """Return the side and the bytes of the next frame that holds a packet's payload."""
        while ready := select.select(self.ends, [], [], 10)[0]:
            if packet.serial in (frame := ready[0].recv(2048)):
                return self.ends.index(ready[0]), frame
        pytest.fail("nothing came out")

    def cross(self, side, packet):
        self.send(side, packet)
        return self.receive(packet)

    def socket(self, version):
        with system.entered(self.namespace):
            return socket.socket(
                socket.AF_INET6 if version == 6 else socket.AF_INET, socket.SOCK_DGRAM
            )

    def count(self, name):
        listing = system.run(
            *system.inside(self.namespace), "nft", f"list counter netdev sfc {name}"
        )
        return int(listing.partition("packets")[2].split()[0])


@pytest.fixture
def start(namespace_driver):
    with contextlib.ExitStack() as stack:

        def start(options, **keys):
            cables = Cables(namespace_driver(options, **keys).start(Instance("f-1", "a", "f")))
            for end in cables.ends:
                stack.enter_context(end)
            return cables

        yield start


def udp(side, source, destination, version, port=6000, *, mac=NEXT_HOP, **options):
    sender = Machine("", "", source, mac_text(mac))
    return packets.udp(
        sender, Machine("", "", destination, ROUTER_MACS[side]), port, version, **options
    )


def addresses(frame):
    spans = ((26, 30), (30, 34)) if frame[12:14] == b"\x08\x00" else ((22, 38), (38, 54))
    return tuple(str(ip_address(frame[start:end])) for start, end in spans)


def for_both(rule):
    """Return options that give a rule to iptables and to ip6tables, with $1 the public address."""
    return {"run": ["sh", "-ec", f'f() {{ {rule}; }}; f "$0" ip 32; f "$1" ip6 128', *PUBLIC]}


@both_versions
def test_a_router_sends_a_packet_out_of_its_other_side_whatever_its_addresses(start, version):
    cables = start({"run": "true"}, mode="routed")
    for side in INSIDE, OUTSIDE:
        for ends in (NEAR, FAR), (FAR, NEAR):
            left_by, frame = cables.cross(side, udp(side, *ends, version))
            assert left_by == 1 - side
            assert (frame[:6], frame[6:12].hex(":")) == (NEXT_HOP.to_bytes(6), ROUTER_MACS[left_by])


@pytest.mark.parametrize(
    "options",
    [
        for_both("$2tables -t nat -A POSTROUTING -o outside -j SNAT --to $1"),
        for_both(
            "ip address add $1/$3 dev outside;"
            " $2tables -t nat -A POSTROUTING -o outside -j MASQUERADE"
        ),
        for_both("$2tables -t nat -A POSTROUTING -o outside -j MASQUERADE") | {"address": PUBLIC},
        {"kind": "nat", "address": PUBLIC},
    ],
)
def test_a_router_translates(start, options):
    cables = start(options, mode="routed")
    for i, version in enumerate((4, 6)):
        side, frame = cables.cross(INSIDE, udp(INSIDE, NEAR, FAR, version))
        assert (side, *addresses(frame)) == (OUTSIDE, PUBLIC[i], FAR[i])
        reply = udp(OUTSIDE, FAR, PUBLIC, version, 40000, source_port=6000)
        side, frame = cables.cross(OUTSIDE, reply)
        assert (side, *addresses(frame)) == (INSIDE, FAR[i], NEAR[i])


@both_versions
@pytest.mark.parametrize("address", [PUBLIC, ()])
def test_a_proxy_answers_by_inside_and_asks_by_outside(start, version, address):
    redirect = for_both(
        "$2tables -t nat -A PREROUTING -i inside -p udp -j REDIRECT --to-ports 3128"
    )
    cables, i = start(redirect | {"address": address}, mode="routed"), version == 6
    request = udp(INSIDE, NEAR, FAR, version)
    with cables.socket(version) as proxy, cables.socket(version) as upstream:
        proxy.bind((("169.254.1.2", "fd5f:c0:0:1::2")[i], 3128))
        proxy.settimeout(10)
        cables.send(INSIDE, request)
        proxy.sendto(*proxy.recvfrom(64))
        side, frame = cables.receive(request)
        assert (side, *addresses(frame)) == (INSIDE, FAR[i], NEAR[i])
        upstream.sendto(request.serial, (FAR[i], 6000))
        side, frame = cables.receive(request)
        own = address or ("169.254.3.2", "fd5f:c0:0:3::2")
        assert (side, *addresses(frame)) == (OUTSIDE, own[i], FAR[i])


@both_versions
def test_an_error_goes_back_by_the_side_that_the_packet_came_in_by(start, version):
    cables = start(for_both("$2tables -A FORWARD -j REJECT"), mode="routed")
    for side in INSIDE, OUTSIDE:
        left_by, frame = cables.cross(side, udp(side, NEAR, FAR, version))
        assert (left_by, addresses(frame)[1]) == (side, NEAR[version == 6])


@pytest.mark.parametrize("ports", [1, 2])
@pytest.mark.parametrize("mode", ["tagged", "bridge", "routed"])
def test_a_firewall_filters_probes_but_counts_only_traffic(start, mode, ports):
    cables = start({"kind": "firewall"}, mode=mode, ports=ports)
    for mac in SENDER, NEXT_HOP:
        for version in 4, 6:
            pair = [udp(INSIDE, NEAR, FAR, version, port, mac=mac) for port in (23, 80)]
            blocked, allowed = (p.tagged(4094) for p in pair) if mode == "tagged" else pair
            cables.send(INSIDE, blocked._replace(frame=blocked.frame[:-16] + allowed.frame[-16:]))
            side, frame = cables.cross(INSIDE, allowed)
            assert (side, frame[-24:]) == (ports - 1, allowed.frame[-24:])
    assert (cables.count("forwarded"), cables.count("dropped")) == (4, 2)


@pytest.mark.parametrize("mode", ["bridge", "routed"])
def test_a_stateful_firewall_admits_only_replies(start, mode):
    cables = start({"kind": "conntrack"}, mode=mode)
    for version in 4, 6:
        assert cables.cross(INSIDE, udp(INSIDE, NEAR, FAR, version))[0] == OUTSIDE
        unasked, reply = (
            udp(OUTSIDE, FAR, NEAR, version, port, source_port=6000, mac=2) for port in (1, 40000)
        )
        cables.send(OUTSIDE, unasked._replace(frame=unasked.frame[:-16] + reply.frame[-16:]))
        side, frame = cables.cross(OUTSIDE, reply)
        assert (side, frame[-24:]) == (INSIDE, reply.frame[-24:])


@pytest.mark.parametrize("options", [{"kind": "conntrack"}, {"kind": "nat", "address": PUBLIC[0]}])
def test_an_untagged_function_passes_probes_as_they_are(start, options):
    cables = start(options, tagged=False)
    for version in 4, 6:
        probe = udp(INSIDE, NEAR, FAR, version, mac=SENDER)
        assert cables.cross(INSIDE, probe) == (OUTSIDE, probe.frame)
    assert cables.count("forwarded") == 0


def test_an_untagged_nat_answers_the_sender_that_the_request_names(start):
    cables = start({"kind": "nat", "address": PUBLIC[0]}, tagged=False)
    request = packets.arp(Machine("", "", FAR, "02:00:00:00:00:02"), PUBLIC[0])
    relabelled = request.frame[:6] + NEXT_HOP.to_bytes(6) + request.frame[12:]
    side, frame = cables.cross(OUTSIDE, request._replace(frame=relabelled))
    assert (side, frame[:6].hex(":")) == (OUTSIDE, "02:00:00:00:00:02")
