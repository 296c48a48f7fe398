"""ARP and neighbour discovery: what the controller relays, and what the switches carry."""

from ipaddress import ip_address, ip_network

import pytest

from orchestrator.control.messages.openflow import FrameReceived, SendFrame
from orchestrator.model.chain import Chain
from orchestrator.model.network import HostPort
from orchestrator.steering.pipeline import RELAY_NEIGHBOURS
from tests.support.fake import frames
from tests.support.fake.network import FakeNetwork
from tests.support.fake.square import running, square


def arp(sender, target):
    addresses = b"".join(bytes(6) + ip_address(each).packed for each in (sender, target))
    return bytes(12) + bytes.fromhex("0806 0001 0800 0604 0001") + addresses


def discovery(kind, source, destination, target):
    ends = ip_address(source).packed + ip_address(destination).packed
    message = bytes([kind]) + bytes(7) + ip_address(target).packed
    return bytes(12) + bytes.fromhex("86dd 6000 0000 0018 3aff") + ends + message


def relayed_to(world, datapath_id, frame):
    world.controller.handle(FrameReceived(datapath_id, 1, frame))
    orders = world.controller.step()
    return [
        (o.datapath_id, o.port) for o in orders if isinstance(o, SendFrame) and o.frame == frame
    ]


def test_arp_goes_to_the_one_port_that_it_concerns():
    world = running()
    assert relayed_to(world, 1, arp("10.0.0.1", "10.0.0.3")) == [(3, 1)]
    assert relayed_to(world, 1, arp("10.0.0.1", "10.9.9.9")) == []
    assert relayed_to(world, 1, arp("10.0.0.2", "10.0.0.3")) == []
    assert relayed_to(world, 1, arp("10.0.0.1", "10.0.0.3")[:-1]) == []


def test_an_answer_finds_the_link_local_address_that_asked():
    world = running()
    assert relayed_to(world, 1, discovery(135, "fe80::1", "ff02::1", "fd00::3")) == [(3, 1)]
    assert relayed_to(world, 3, discovery(136, "fd00::3", "fe80::1", "fd00::3")) == [(1, 1)]
    assert relayed_to(world, 3, discovery(136, "fd00::3", "fe80::9", "fd00::3")) == []


def test_a_frame_with_cargo_is_not_relayed():
    assert relayed_to(running(), 1, arp("10.0.0.1", "10.0.0.3") + bytes(1000)) == []


def hosts(*ports):
    return tuple(HostPort(n, tuple(map(ip_network, each))) for n, each in enumerate(ports, 20))


def sites(**unmaskable):
    """a, which has two ports, is joined to itself, b and c, but not to d. No controller runs."""
    subnets = hosts(["10.1.0.0/24", "fd01::/64"], ["10.2.0.0/24", "fd02::/64"])
    uplink = hosts(["10.0.0.3", "fd00::3"], ["0.0.0.0/0", "::/0"])
    world = FakeNetwork(
        square(hosts={"a": subnets, "c": uplink}), [Chain(n, "a", n, 1) for n in "abc"]
    )
    for node, fields in unmaskable.items():
        world.switches[node].table.unmaskable = fields
    world.start().ready().run_for(1)
    findings = world.controller.doctor()
    world.crash()
    return world, findings


def reached(world, layer, node="a", port=20):
    return world.reach(node, port, frames.ethernet(layer))


def nd(kind, source, destination, target):
    return frames.ip(source, destination, frames.icmpv6(kind, target=target))


FAR_ENDS = [("a", 21), ("b", 1), ("c", 20), ("c", 21)]


@pytest.mark.parametrize(
    "layer",
    [
        frames.arp("10.1.0.7", "10.1.0.7"),
        frames.arp("10.1.0.7", "10.1.0.7", operation=2),
        nd(136, "fd01::7", "ff02::1", "fd01::7"),
        nd(136, "fe80::7", "ff02::1", "fd01::7"),
        nd(136, "fd01::7", "fe80::3", "fd01::7"),
        nd(136, "fe80::7", "fe80::3", "fe80::7"),
        nd(135, "fe80::7", "ff02::1:ff00:3", "fe80::3"),
    ],
)
def test_what_names_no_receiver_reaches_the_other_ends_of_a_nodes_chains(layer):
    assert reached(sites()[0], layer) == FAR_ENDS


@pytest.mark.parametrize(
    "layer",
    [
        frames.arp("10.0.0.2", "10.0.0.2"),
        nd(136, "fd01::7", "ff02::1", "fd00::2"),
        nd(135, "::", "ff02::1:ff00:1", "fe80::1"),
        frames.ip("fe80::7", "fd00::2", frames.udp(1, 2)),
    ],
)
def test_a_forged_announcement_and_link_local_traffic_go_nowhere(layer):
    assert reached(sites()[0], layer) == []


def test_every_rule_for_neighbour_discovery_matches_the_code():
    """Otherwise the kernel datapath may ignore the target: CVE-2023-5366."""
    world, _ = sites()
    tables = [switch.table for switch in world.switches.values()]
    matches = [dict(rule.match) for table in tables for rule in table.rules.values()]
    assert {m.get("icmpv6_code") for m in matches if m.get("icmpv6_type") in (135, 136)} == {0}


def test_every_neighbour_route_is_metered():
    world, _ = sites()
    rates = {
        world.switches[node].table.meters[rule.meter].kbit_per_second
        for node, switch in world.switches.items()
        for rule in switch.table.rules.values()
        if rule.table == 1 and rule.priority > RELAY_NEIGHBOURS and not rule.drops
    }
    assert rates == {256}


@pytest.mark.parametrize("field", ["ipv6_nd_target", "arp_tpa", "arp_spa", "vlan_vid"])
def test_a_switch_that_refuses_an_optional_mask_works_without_and_is_named(field):
    world, findings = sites(a={field}, c={field})
    assert {(f.severity, f.subject) for f in findings if f"mask {field}" in f.message} == {
        ("warning", "node a"),
        ("warning", "node c"),
    }
    assert not [finding for finding in findings if finding.severity == "error"]
    questions = frames.arp("10.0.0.2", "10.1.0.7"), nd(135, "fd00::2", "ff02::1:ff00:7", "fd01::7")
    answers = frames.arp("10.1.0.7", "10.0.0.2", 2), nd(136, "fd01::7", "fd00::2", "fd01::7")
    assert all(("a", 20) in reached(world, layer, "b", 1) for layer in questions)
    assert all(("b", 1) in reached(world, layer) for layer in answers)
