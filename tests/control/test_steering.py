"""Packets through the rules that the controller really installs."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, ip_network

import pytest

from orchestrator.control.chains.registry import Registry
from orchestrator.control.messages.commands import AddChain, Refusal, RemoveChain
from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import HostPort, Link
from orchestrator.steering.rules import VLAN_PRESENT
from tests.support.fake.network import FakeNetwork
from tests.support.fake.square import WEB, meter_rates, on_port, running, square
from tests.support.placement.small_cases import small_case


def ids(journey):
    return [instance.id for instance in journey.instances]


def host(port, *prefixes, mac=None):
    return HostPort(port, tuple(map(ip_network, prefixes)), mac)


def test_packets_follow_random_placements_exactly():
    followed = revisits = 0
    for seed in range(120):
        network, chains = small_case(seed, chains=4)
        chains = [replace(c, match=on_port(100 + i).match) for i, c in enumerate(chains)]
        world = FakeNetwork(network, chains, seed).start().ready()
        for i, chain in enumerate(chains):
            placement, version = world.view(chain.id).placement, (4, 6)[i % 2]
            there = world.ping(chain.source, chain.destination, version=version, tcp_dst=100 + i)
            back = world.ping(chain.destination, chain.source, version=version, tcp_src=100 + i)
            if placement is None:
                assert there.delivered is None and back.delivered is None
                continue
            planned = [step.instance for step in placement.steps]
            assert (there.nodes, ids(there)) == (list(placement.path), planned)
            assert there.delivered == (chain.destination, 1)
            if chain.symmetric:
                assert (back.nodes, ids(back)) == (there.nodes[::-1], planned[::-1])
            assert back.delivered == ((chain.source, 1) if chain.symmetric else None)
            followed += 1
            revisits += len(set(placement.path)) < len(placement.path)
    assert followed > 200 and revisits > 10


def test_a_detour_leaves_by_the_port_that_it_came_in_on():
    world = running(square(cores={"d": 2}))
    world.add(replace(WEB, destination="b"))
    assert world.ping("a", "b").nodes == ["a", "d", "a", "b"]
    assert world.ping("b", "a").functions == ["monitor", "firewall"]


@pytest.mark.parametrize("functions", [(), ("firewall", "monitor", "firewall")])
def test_both_ends_and_every_function_on_one_switch(functions):
    world = running()
    world.add(Chain("local", "a", "a", 1, functions))
    journey = world.ping("a", "a")
    assert (journey.delivered, journey.functions) == (("a", 1), list(functions))


def test_labels_go_round_and_come_back():
    world, used = running(), []
    for _ in range(3):
        world.add(WEB)
        [path, _] = world.part(Registry).chains["web"].serving.paths
        used += [(c.pool, c.label) for c in path.segments if c.node != c.to]
        world.ask(RemoveChain("web"))
        world.run_for(1)
        assert world.leftovers() == []
    assert len(set(used)) == len(used) == 6


def test_a_port_with_no_label_left_is_a_full_link():
    world = running(labels_per_port=8)
    views = [world.add(on_port(80 + i, functions=(), bandwidth=1)) for i in range(5)]
    assert {view.placement.path for view in views} == {("a", "b", "c"), ("a", "d", "c")}
    world.ask(RemoveChain("port-80"))
    world.ask(RemoveChain("port-81"))
    world.run_for(1)
    assert world.add(on_port(99, functions=())).placement.path == ("a", "b", "c")


def test_nothing_but_a_chains_own_packets_arrives():
    world = running()
    world.add(on_port(80, symmetric=False))
    assert world.ping("a", "c").delivered
    spoofed = world.packet("a", "c")
    strays = [
        world.ping("a", "c", tcp_dst=81),
        world.ping("a", "b"),
        world.ping("c", "a", tcp_src=80),
        world.send("b", 1, spoofed),
        world.send("a", 1, {"eth_type": 0x1234, "eth_dst": 2**48 - 1}),
        *(world.send(n, 1, {**spoofed, "vlan_vid": VLAN_PRESENT | 1}) for n in "abc"),
    ]
    assert [(journey.delivered, journey.instances) for journey in strays] == [(None, [])] * 8


def test_a_removed_chain_shadows_no_new_one():
    world = running()
    world.add(replace(WEB, priority=9))
    world.ask(RemoveChain("web"))
    assert world.ping("a", "c").delivered is None
    world.add(replace(WEB, functions=("nat",)))
    assert world.ping("a", "c").functions == ["nat"]


def test_overlapping_matches_need_different_priorities():
    world = running()
    world.add(replace(WEB, functions=()))
    for clash in on_port(80), Chain("back", "c", "a", 1):
        refusal = world.ask(AddChain(clash))
        assert (refusal.kind, refusal.constraint) == ("conflict", "match")
        assert "chain web" in refusal.reason
    world.add(on_port(80, priority=1))
    assert world.ping("a", "c").functions == ["firewall", "monitor"]
    assert world.ping("a", "c", tcp_dst=81).functions == []


def test_a_broad_chain_gets_neither_the_fragments_nor_the_packets_of_one_that_is_down():
    world = running(square(cores={"b": 2}))
    world.add(replace(WEB, functions=()))
    world.add(on_port(80, priority=1))
    assert world.ping("a", "c", tcp_src=0, tcp_dst=0).functions == ["firewall", "monitor"]
    world.set_power("b", False)
    world.run_for(1)
    assert world.view("port-80").state == "down"
    assert world.ping("a", "c").delivered is None
    assert world.ping("a", "c", tcp_src=0, tcp_dst=0).delivered is None
    assert world.ping("a", "c", tcp_dst=81).delivered


def test_a_match_that_fits_no_host_is_refused():
    chain = replace(WEB, match=Match(source_prefix=ip_network("192.0.2.0/24")))
    reason = "match: no packet from the hosts of a to those of c fits it"
    assert running().ask(AddChain(chain)) == Refusal("invalid", reason, field="match")


def test_subnets_uplinks_and_several_host_ports():
    hosts = {
        "a": (host(1, "10.1.0.0/16"),),
        "b": (host(1, "10.2.0.0/16"),),
        "c": (host(1, "0.0.0.0/0", mac="02:00:00:00:00:01"), host(2, "10.3.0.0/24")),
    }
    world = running(square(hosts=hosts))
    world.add(WEB)

    def port_for(address):
        return world.ping("a", "c", ipv4_dst=int(IPv4Address(address))).delivered

    assert port_for("198.51.100.7") == ("c", 1)
    assert port_for("10.3.0.9") == ("c", 2)
    assert port_for("10.2.0.1") is None


def test_replies_to_a_translated_address_come_back_through_the_same_untagged_instance():
    world = running(square(nat={"tagged": False}))
    outside = ip_network("192.0.2.1/32")
    chains = [
        on_port(port, functions=("nat", "firewall"), translated_source=outside) for port in (80, 81)
    ]
    nats = [world.add(chain).placement.steps[0].instance for chain in chains]
    assert nats[0] != nats[1]
    for port, nat in zip((80, 81), nats, strict=True):
        reply = world.ping("c", "a", ipv4_dst=int(outside[0]), tcp_src=port, tcp_dst=61000)
        assert (ids(reply), reply.delivered) == (["firewall-1", nat], ("a", 1))


def test_parallel_links_are_told_apart():
    world = running(square(extra_links=[Link("ab2", ("b", "a"), 100, 1, 1.5)]))
    assert world.add(WEB).placement.links == ("ab", "bc")
    world.set_link("ab", False)
    world.run_for(0.1)
    assert world.view("web").placement.links == ("ab2", "bc")
    assert world.ping("a", "c").delivered


@pytest.mark.parametrize("seed", range(8))
def test_parallel_links_take_the_cables_in_the_order_of_their_ports(seed):
    extra = [Link(f"ab{i}", ("b", "a"), 100, 1, 1 / i) for i in (2, 3)]
    world = FakeNetwork(square(extra_links=extra), seed=seed)
    for switch in world.switches.values():
        switch.ports = dict(world.rng.sample(list(switch.ports.items()), len(switch.ports)))
    world.start().ready()
    for id in "ab3", "ab2", "ab":
        assert world.add(WEB).placement.links == (id, "bc")
        world.set_link(id, False)
        world.run_for(0.1)


def test_a_parallel_link_is_used_although_its_twin_never_comes_up():
    world = FakeNetwork(square(extra_links=[Link("ab2", ("b", "a"), 100, 1, 1.5)]))
    world.set_link("ab2", False)
    world.start().ready().run_for(3)
    assert world.add(WEB).placement.links == ("ab", "bc")


def test_the_switches_carry_arp_and_discovery_between_a_chains_ends_only():
    world = running()
    world.add(replace(WEB, symmetric=False))
    world.crash()

    def arp(sender, target):
        return {"eth_type": 0x0806, "arp_spa": 0x0A000000 + sender, "arp_tpa": 0x0A000000 + target}

    target = int(IPv6Address("fd00::3"))
    asking = {"eth_type": 0x86DD, "ip_proto": 58, "icmpv6_type": 135, "icmpv6_code": 0}
    asking["ipv6_nd_target"] = target
    assert world.send("a", 1, arp(1, 3)).delivered == ("c", 1)
    assert world.send("c", 1, arp(3, 1)).delivered == ("a", 1)
    assert world.send("a", 1, asking).delivered == ("c", 1)
    assert world.send("a", 1, arp(1, 2)).delivered is None
    assert world.send("a", 1, arp(2, 3)).delivered is None


def test_the_trace_names_the_switches_rules_and_instances():
    world = running(square(cores={"b": 2}))
    world.add(WEB)
    hops = world.controller.trace("web")
    forward = [(hop.node, hop.instance) for hop in hops if hop.direction == "forward"]
    assert forward == [
        ("a", None),
        ("b", "firewall-1"),
        ("b", "monitor-1"),
        ("b", None),
        ("c", None),
    ]
    assert [hop.instance for hop in hops if hop.instance][2:] == ["monitor-1", "firewall-1"]
    assert "ipv4_dst=10.0.0.3, ipv4_src=10.0.0.1 -> meter" in hops[0].rules[1]
    assert (hops[-1].node, hops[-1].out_port) == ("a", 1)


def test_each_direction_has_a_meter_where_the_switch_has_any():
    world = FakeNetwork(square())
    world.switches["b"].max_meters = 0
    world.start().ready()
    assert world.add(WEB).metered
    for node in "ac":
        assert meter_rates(world, node) == [256, 256, 10_000]  # ARP, announcements and the chain.
    assert not world.add(Chain("other", "b", "d", 1)).metered
    assert any("no meters" in finding.message for finding in world.controller.doctor())


def test_a_rejection_names_the_links_that_have_no_label_left():
    world = running(labels_per_port=8)
    answers = [world.ask(AddChain(on_port(80 + i, functions=(), bandwidth=1))) for i in range(9)]
    assert "no label is left on link ab, link ad" in answers[-1].reason
