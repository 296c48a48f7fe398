"""A step whose load exceeds one instance's rate, spread by connection."""

from dataclasses import replace

import pytest

from orchestrator.control.messages.commands import AddChain, Drain, RemoveChain, UpdateChain
from tests.support.fake import flow_table
from tests.support.fake.network import FakeNetwork
from tests.support.fake.square import WEB, leaks, running, square

MODES = ["tagged", "bridge", "routed", "tap"]
PORTS = range(40000, 40090)


def network(mode=None, cores=4, **more):
    """WEB's load of 20 takes three firewalls. The bridge before them writes MAC addresses."""
    firewall = {"mode": mode, "scale_out": True, "rate": 7, **more}
    return square({"b": cores}, firewall=firewall, monitor={"mode": "bridge"})


def members(world):
    """Return the firewall that each connection meets, which must be the same both ways."""
    found = {}
    for port in PORTS:
        there = world.ping("a", "c", tcp_src=port)
        back = world.ping("c", "a", tcp_src=80, tcp_dst=port)
        if there.delivered:
            assert there.instances == back.instances[::-1]
            assert (there.packet["eth_dst"], back.packet["eth_dst"]) == (
                world.mac("c"),
                world.mac("a"),
            )
            found[port] = there.instances[0].id
    return found


@pytest.mark.parametrize("mode", MODES)
def test_connections_use_all_members_and_stay_with_theirs_through_a_restart_and_a_repair(mode):
    world = running(network(mode), [WEB])
    before = members(world)
    assert len(before) == len(PORTS) and len({*before.values()}) == 3
    world.run_for(3)
    world.changes.clear()
    assert members(world.restart()) == before and leaks(world) == []
    assert [change for _, change in world.changes if hasattr(change.item, "match")] == []
    world.set_link("bc", False)
    world.run_for(1)
    assert members(world) == before
    world.ask(RemoveChain("web"))
    world.run_for(2)
    assert world.leftovers() == []


@pytest.mark.parametrize("stateful", [False, True])
@pytest.mark.parametrize("mode", MODES[:3])
def test_a_failed_member_is_replaced_in_place_on_a_full_node_while_the_others_go_on(mode, stateful):
    world = running(network(mode, stateful=stateful), [WEB])
    others = {port: id for port, id in members(world).items() if id != "firewall-2"}
    some = [*others][:4]
    world.watch = lambda: (
        all(world.ping("a", "c", tcp_src=p).delivered for p in some) or pytest.fail("lost")
    )
    world.kill_instance("firewall-2")
    world.run_for(2)
    assert members(world) == dict.fromkeys(PORTS, "firewall-4") | others
    assert leaks(world) == []


def test_a_failed_member_of_a_tap_lets_no_packet_past_uncopied():
    world = running(network("tap", cores=5), [WEB])
    world.slow_to_start.add("firewall")
    world.kill_instance("firewall-2")
    world.run_for(1)
    assert members(world) == {}


@pytest.mark.parametrize("version", [4, 6])
def test_a_spread_tap_returns_a_packet_to_the_port_that_it_came_in_by(version):
    local = replace(WEB, source="b", destination="b", functions=("firewall",), order=None)
    world = running(network("tap"), [local])
    journey = world.ping("b", "b", version=version)
    assert len(world.controller.snapshot().chains["web"].placement.steps[0].instances) > 1
    assert (journey.functions, journey.delivered) == (["firewall"], ("b", 1))
    assert journey.packet["eth_dst"] == world.mac("b") and leaks(world) == []


def test_more_bandwidth_adds_a_member_and_moves_only_its_connections():
    world = running(network(cores=5, stateful=True), [WEB])
    before = members(world)
    world.ask(UpdateChain(replace(WEB, bandwidth=13)))
    after = members(world)
    assert {after[port] for port in PORTS if after[port] != before[port]} == {"firewall-4"}


def test_a_switch_without_groups_gets_a_clear_refusal():
    world = FakeNetwork(network())
    world.switches["b"].max_groups = 0
    reason = world.start().ready().ask(AddChain(WEB)).reason
    assert "needs select groups, and the switch of b has none" in reason
    assert [each.subject for each in world.controller.doctor()] == ["node b"]
    assert world.add(replace(WEB, bandwidth=3)).placement.steps[0].instances == ("firewall-1",)


@pytest.mark.parametrize("symmetric", [True, False])
def test_doctor_names_a_switch_whose_hash_differs_by_direction(monkeypatch, symmetric):
    if not symmetric:
        monkeypatch.setattr(flow_table, "_select", lambda weights, packet: packet["tcp_src"] % 4)
    world = running(network())
    world.run_for(1)
    found = [each for each in world.controller.doctor() if "two directions" in each.message]
    assert len(found) == (0 if symmetric else 4)


@pytest.mark.parametrize("stateful", [False, True])
def test_a_drain_moves_a_spread_step_once_unless_it_is_stateful(stateful):
    firewall = {"scale_out": True, "rate": 7, "stateful": stateful}
    world = running(square({"b": 4, "d": 4}, firewall=firewall), [WEB])
    answer = world.ask(Drain("node", "b", drained=True))
    world.run_for(5)
    assert answer.moved == (() if stateful else ("web",))
    assert world.view("web").placement.path == tuple("abc" if stateful else "adc")
    assert [event.kind for event in world.controller.events()].count("moved") == len(answer.moved)
