"""Chains through bridges, routers and taps: shared, told apart, and without the controller."""

from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from orchestrator.control.messages.commands import AddChain, RemoveChain, UpdateChain
from orchestrator.model.network import HostPort
from orchestrator.steering.frames import BROADCAST, NEXT_HOP, SENDER
from orchestrator.steering.packets import read_claim
from orchestrator.steering.samples import RESERVED
from tests.support.fake import frames
from tests.support.fake.flow_table import frame_of, packet_of
from tests.support.fake.network import FakeNetwork
from tests.support.fake.square import WEB, leaks, matching, never_loses, on_port, running, square

MODES = ["tagged", "bridge", "routed", "tap"]
NAT = ip_network("192.0.2.1/32")
FIREWALL = ("firewall",)


def network(mode, ports=2, **more):
    return square({"b": 8}, firewall={"mode": mode, "ports": ports}, **more)


def reply(world, chain, port=80, **fields):
    return world.ping(chain.destination, chain.source, tcp_src=port, tcp_dst=40000, **fields)


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("ports", [1, 2])
@pytest.mark.parametrize("mode", MODES)
def test_both_directions_reach_their_host_with_the_controller_dead(mode, ports, version):
    world = running(network(mode, ports), [WEB])
    world.run(world.controller.is_quiet)
    world.crash()
    there, back = world.ping("a", "c", version=version), reply(world, WEB, version=version)
    assert (there.functions, there.packet["eth_dst"]) == (["firewall", "monitor"], world.mac("c"))
    assert (back.functions, back.packet["eth_dst"]) == (["monitor", "firewall"], world.mac("a"))
    assert leaks(world) == []


def test_an_untagged_function_may_have_one_port():
    world = running(square({"b": 8}, firewall={"tagged": False, "ports": 1}), [WEB])
    assert world.ping("a", "c").functions == ["firewall", "monitor"]
    assert reply(world, WEB).functions == ["monitor", "firewall"]


@pytest.mark.parametrize("mode", MODES)
def test_chains_between_all_sites_share_one_instance_and_each_goes_on_as_its_own(mode):
    pairs = [(one, other) for one in "acd" for other in "acd" if one != other]
    chains = [
        on_port(80 + i, source=one, destination=other, bandwidth=1, functions=("firewall", after))
        for i, (one, other) in enumerate(pairs * 2)
        for after in [("monitor", "nat")[i // 6]]
    ]
    world = running(network(mode), chains)
    assert [id for id in world.boxes if id.startswith("firewall")] == ["firewall-1"]
    for i, chain in enumerate(chains):
        there = world.ping(chain.source, chain.destination, tcp_dst=80 + i)
        assert (there.delivered[0], there.functions) == (chain.destination, [*chain.functions])
        assert reply(world, chain, 80 + i).functions == [*chain.functions][::-1]
    assert leaks(world) == []


@pytest.mark.parametrize("mode", ["bridge", "routed"])
def test_a_narrow_chain_comes_and_goes_on_the_instance_of_a_broad_one(mode):
    broad, narrow = replace(WEB, functions=FIREWALL), on_port(23, priority=1)
    world = running(network(mode), [broad])
    never_loses(world, broad)
    world.add(narrow)
    assert len(world.boxes) == 2
    assert world.ping("a", "c", tcp_dst=23).functions == ["firewall", "monitor"]
    assert leaks(world) == []
    world.ask(RemoveChain(narrow.id))
    assert world.ping("a", "c", tcp_dst=23).functions == ["firewall"]


def test_overlapping_chains_that_differ_on_both_sides_of_a_router_get_one_each():
    broad = replace(WEB, functions=("firewall", "monitor"))
    narrow = on_port(23, priority=1, functions=("nat", "firewall"))
    world = running(network("routed"), [broad, narrow])
    assert {"firewall-1", "firewall-2"} <= world.boxes.keys()


@pytest.mark.parametrize("mode", MODES)
def test_a_chain_meets_a_function_twice(mode):
    chain = replace(WEB, functions=("firewall", "monitor", "firewall"))
    world = running(network(mode), [chain])
    assert world.ping("a", "c").functions == reply(world, chain).functions == [*chain.functions]
    assert leaks(world) == []


def test_a_bridge_s_own_reset_goes_back_along_its_chain_to_the_sender():
    world = running(network("bridge"), [replace(WEB, functions=("monitor", "firewall"))])
    world.inject(
        "a", 1, frames.ethernet(frames.arp("10.0.0.1", "10.0.0.3", sender_mac=world.mac("a")))
    )
    world.run_for(0.1)
    box = world.boxes["firewall-1"]
    box.tags_seen.clear()
    world.ping("a", "c")
    reset = world.packet("c", "a", tcp_src=80, eth_dst=box.tags_seen.pop())
    journey = world.send("b", box.ports[0], reset)
    assert (journey.functions, journey.packet["eth_dst"]) == (["monitor"], world.mac("a"))


@pytest.mark.parametrize("mode", MODES)
def test_no_host_can_send_the_controller_what_looks_like_a_probe(mode):
    internet = {"c": (HostPort(1, (ip_network("0.0.0.0/0"),)),)}
    world = running(network(mode, hosts=internet, nat={"mode": "routed"}), [WEB])
    assert world.ping("a", "c", ipv4_dst=0x08080808).delivered
    for forged in {"eth_src": SENDER}, {"eth_dst": SENDER}, {"ipv4_dst": int(RESERVED[4][1])}:
        journey = world.ping("a", "c", **{"ipv4_dst": 0x08080808, **forged})
        assert (journey.punted, journey.nodes) == (None, ["a"])


def test_a_switch_that_cannot_restore_mac_addresses_fails_a_routed_chain_alone():
    world = FakeNetwork(network("routed"))
    world.switches["c"].table.unmaskable.add("eth_dst")
    world.start().ready().add(on_port(25, functions=("monitor",), priority=1))
    assert "switch c refuses the rules that restore" in world.ask(AddChain(WEB)).reason


def test_nothing_that_a_tap_sends_goes_anywhere():
    world = running(network("tap"), [WEB])
    port = world.boxes["firewall-1"].ports[0]
    for tag in {}, *({"vlan_vid": 0x1000 | label} for label in range(1, 4095)):
        assert world.send("b", port, world.packet("a", "c", **tag)).delivered is None


def test_fragments_go_on_from_a_router_with_every_function_that_may_be_due():
    dns = replace(WEB, id="dns", match=matching(17, (53, 53)), priority=1)
    rest = replace(WEB, id="rest", functions=FIREWALL)
    world = running(network("routed"), [rest, dns])
    fragment = frames.ip("10.0.0.1", "10.0.0.3", frames.udp(4000, 53), fragment="later")
    journey = world.send("a", 1, packet_of(frames.ethernet(fragment)))
    assert (journey.delivered, journey.functions) == (("c", 1), ["firewall", "monitor"])


def test_no_error_or_fragment_circles_between_routers_that_chains_cross_in_opposite_orders():
    dns = replace(WEB, id="dns", match=matching(17, (53, 53)))
    ntp = replace(WEB, id="ntp", functions=WEB.functions[::-1], match=matching(17, (123, 123)))
    rest = replace(WEB, id="rest", source="d", functions=ntp.functions)
    world = running(network("routed", monitor={"mode": "routed"}), [dns, ntp, rest, on_port(80)])
    assert len(world.boxes) == 2 and leaks(world) == []
    for near, far in ("10.0.0.3", "10.0.0.1"), ("10.0.0.1", "10.0.0.3"):
        error = frames.ethernet(frames.ip(near, far, frames.icmp(3, 4)))
        assert world.send("c" if near > far else "a", 1, packet_of(error)).delivered


def test_an_icmp_error_comes_back_through_a_router():
    world = running(network("routed"), [on_port(80)])
    error = frames.ethernet(frames.ip("10.0.0.3", "10.0.0.1", frames.icmp(3, 4)))
    assert world.send("c", 1, packet_of(error)).delivered == ("a", 1)


@pytest.fixture
def translating():
    """Two sites behind one routed NAT, with a router before it and a bridge after."""
    modes = {"nat": {"mode": "routed"}, "monitor": {"mode": "bridge"}}
    world = running(network("routed", **modes))

    def on_start(box):
        box.translates_to = int(NAT[0]) if box.function.name == "nat" else None

    world.on_start = on_start
    for port, source in (80, "a"), (81, "d"):
        functions = "firewall", "nat", "monitor"
        world.add(on_port(port, source=source, functions=functions, translated_source=NAT))
    return world


def test_sites_share_a_routed_nat_and_its_address(translating):
    world = translating
    assert len(world.boxes) == 3
    for port, source in (80, "a"), (81, "d"):
        assert world.ping(source, "c", tcp_dst=port).packet["ipv4_src"] == int(NAT[0])
        back = world.ping("c", source, tcp_src=port, tcp_dst=40000, ipv4_dst=int(NAT[0]))
        assert (back.delivered, back.packet["eth_dst"]) == ((source, 1), world.mac(source))
    assert leaks(world) == []


def test_the_switch_itself_answers_for_a_routed_nat_s_address(translating):
    question = frames.ethernet(frames.arp("10.0.0.3", NAT[0], sender_mac=translating.mac("c")))
    journey = translating.send("c", 1, packet_of(question))
    assert journey.delivered == ("c", 1)
    assert (journey.packet["arp_spa"], journey.packet["arp_sha"]) == (int(NAT[0]), NEXT_HOP)


@pytest.mark.parametrize(("own", "hop"), [("192.168.1.2", "192.168.1.1"), ("fe80::2", "fe80::1")])
def test_a_router_s_question_for_its_next_hop_is_answered_by_rules_after_the_first_time(own, hop):
    world = running(network("routed"), [WEB])
    box = world.boxes["firewall-1"]
    mac, port = box.macs[1], box.ports[1]
    asking = frames.ip(own, "ff02::1", frames.icmpv6(135, target=hop)) if ":" in own else None
    frame = frames.ethernet(asking or frames.arp(own, hop, sender_mac=mac), source=mac)
    world.inject("b", port, frame)
    world.run_for(1)
    world.restart().crash()
    ((out, answer),) = world.switches["b"].table.process(port, packet_of(frame))
    assert (out, answer["eth_src"], answer["eth_dst"]) == (port, NEXT_HOP, mac)
    said = read_claim(frame_of(answer).replace(NEXT_HOP.to_bytes(6), bytes.fromhex("0200000000aa")))
    assert said.address == ip_address(hop)


def test_a_router_without_a_gateway_is_answered_for_the_hosts_of_a_chain_that_comes_later():
    world = running(network("routed"), [WEB])
    box = world.boxes["firewall-1"]

    def question(host):
        asking = frames.arp("192.168.1.2", host, sender_mac=box.macs[1])
        return frames.ethernet(asking, source=box.macs[1])

    world.inject("b", box.ports[1], question("10.0.0.3"))
    world.run_for(0.1)
    world.add(replace(WEB, id="later", destination="d"))
    ((out, answer),) = world.switches["b"].table.process(
        box.ports[1], packet_of(question("10.0.0.4"))
    )
    assert (out, answer["arp_spa"], answer["arp_sha"]) == (box.ports[1], 0x0A000004, NEXT_HOP)


def test_hosts_in_a_subnet_are_told_apart_and_an_unknown_one_gets_a_broadcast():
    hosts = {"c": (HostPort(1, (ip_network("10.3.0.0/16"),)),)}
    world = running(network("routed", hosts=hosts), [WEB])

    def delivered_to(address):
        return world.ping("a", "c", ipv4_dst=int(ip_address(address))).packet["eth_dst"]

    assert delivered_to("10.3.9.9") == world.mac("c")  # The only one, and perhaps a router.
    world.inject("c", 1, frames.ethernet(frames.arp("10.3.9.9", "10.0.0.1", sender_mac=0x02AA)))
    world.inject("c", 1, frames.ethernet(frames.arp("10.0.0.1", "10.3.0.1", sender_mac=0x02BB)))
    world.run_for(0.1)
    world.restart()
    assert [*map(delivered_to, ["10.3.0.1", "10.3.9.9", "10.3.7.7"])] == [
        world.mac("c"),
        0x02AA,
        BROADCAST,
    ]
    assert reply(world, WEB, ipv4_src=0x0A030001).packet["eth_dst"] == world.mac("a")


@pytest.mark.parametrize("mode", MODES)
def test_a_restart_and_a_reload_change_no_rule(mode):
    world = running(network(mode), [WEB, on_port(23, priority=1)])
    world.run_for(2)
    world.changes.clear()
    world.restart().reload().ready().run_for(2)
    assert world.changes == []


@pytest.mark.parametrize("mode", MODES)
def test_updates_lose_no_packet_and_removal_leaves_nothing(mode):
    world = running(network(mode))
    chain = replace(WEB, functions=FIREWALL)
    world.add(chain)

    def watch():
        assert "firewall" in world.ping("a", "c").functions
        assert world.ping("a", "c").delivered and reply(world, chain).delivered

    world.watch = watch
    for functions in ("firewall", "monitor"), ("nat", "firewall"), FIREWALL:
        world.ask(UpdateChain(replace(chain, functions=functions)))
        assert world.ping("a", "c").functions == [*functions]
    world.watch = lambda: None
    world.ask(RemoveChain(chain.id))
    world.run_for(2)
    assert world.leftovers() == []


def test_a_reload_that_changes_a_function_s_mode_replaces_its_instances():
    world = running(network("tagged"), [WEB])
    world.reload(network=network("routed")).ready().run_for(2)
    assert world.ping("a", "c").instances[0].id == "firewall-2"
    assert "firewall-1" not in world.boxes


def test_opposite_chains_on_a_router_with_one_undeclared_port_are_refused_with_the_cure():
    world = running(network("routed"))
    world.network = network("routed", ports=1)  # What the driver gives.
    world.add(replace(WEB, functions=FIREWALL))
    back = replace(WEB, id="back", source="c", destination="a", functions=FIREWALL, priority=1)
    assert "give the function `ports: 1`" in world.ask(AddChain(back)).reason
    assert world.ping("a", "c").delivered


@pytest.mark.parametrize("mode", MODES)
def test_a_trace_names_each_instance(mode):
    hops = running(network(mode), [WEB]).controller.trace("web")
    forward = [hop for hop in hops if hop.direction == "forward"]
    assert [hop.instance for hop in forward if hop.instance] == ["firewall-1", "monitor-1"]
    assert (forward[-1].node, forward[-1].out_port) == ("c", 1)


@pytest.mark.parametrize("restart", [False, True])
def test_a_removed_chains_tap_runs_for_as_long_as_an_absent_switch_passes_its_packets(restart):
    chain = replace(WEB, functions=FIREWALL)
    world = running(network("tap"))
    world.add(chain)
    for node in "abc":
        world.set_reachable(node, False)
    world.run_for(1)
    world.ask(RemoveChain("web"))
    if restart:
        world.crash()
        world.start()
    world.run_for(30)
    assert world.ping("a", "c").functions == ["firewall"]
    for node in "abc":
        world.set_reachable(node, True)
    world.run_for(5)
    assert not world.ping("a", "c").delivered and world.leftovers() == []
