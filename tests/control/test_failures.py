"""Links, switches, servers and instances that fail, and come back."""

import random
from dataclasses import replace

import pytest

from orchestrator.control.messages.commands import AddChain, RemoveChain, SetCompute
from orchestrator.control.messages.openflow import FrameReceived, Port, SendFrame, SwitchUp
from orchestrator.control.network.links import Links
from orchestrator.model.chain import Chain
from orchestrator.model.plan import Instance
from orchestrator.steering import frames
from tests.support.fake.square import WEB, never_loses, on_port, running, square

TWO_SITES = {"b": 2, "d": 2}


@pytest.mark.parametrize(
    ("fail", "seconds"),
    [
        (lambda world: world.set_link("bc", False), 0.05),
        (lambda world: world.set_link("bc", False, silently=True), 5),
        (lambda world: world.set_power("b", False), 0.05),
        (lambda world: world.submit(SetCompute("b", up=False)), 0.05),
    ],
)
def test_affected_chains_move_at_once_and_the_others_stay(fail, seconds):
    world = running(square(TWO_SITES))
    world.add(WEB)
    other = world.add(Chain("other", "a", "d", 1))
    never_loses(world, other.chain)
    fail(world)
    world.run_for(seconds)
    journey = world.ping("a", "c")
    assert (journey.nodes[-3:], journey.functions) == (["a", "d", "c"], ["firewall", "monitor"])
    assert world.view("other") == other
    assert world.controller.snapshot().metrics.seconds["recover"].buckets[-1][1] >= 1


def test_a_repair_needs_no_disk():
    world = running(square({"a": 2}))
    world.add(WEB)
    world.disk_full = True
    world.set_link("bc", False)
    world.run_for(0.05)
    assert world.ping("a", "c").delivered


def test_a_chain_with_no_room_is_down_with_its_reason_until_there_is_room():
    world = running(square(bandwidth=15))
    world.add(on_port(80))
    world.add(on_port(81))
    world.set_link("ab", False)
    world.run_for(1)
    view = world.view("port-80")
    assert view.state == "down" and view.reason.startswith("bandwidth") and "ab" in view.reason
    assert [r.chain.id for r in world.controller.snapshot().plan().rejected] == ["port-80"]
    assert world.ping("a", "c").delivered is None
    world.ask(RemoveChain("port-81"))
    world.run_for(1)
    assert world.view("port-80").state == "active" and world.ping("a", "c").delivered


def test_a_flapping_link_takes_no_chain_until_it_is_steady():
    world = running()
    for _ in range(4):
        for up in False, True:
            world.set_link("ab", up)
            world.run_for(0.2)
    link = world.controller.snapshot().links["ab"]
    assert link.up and link.damped
    assert world.add(on_port(80)).placement.path == ("a", "d", "c")
    world.run_for(5)
    assert world.add(on_port(81)).placement.path == ("a", "b", "c")


@pytest.mark.parametrize("nodes", ["b", "a", "ab", "abcd"])
def test_a_lost_control_channel_moves_nothing(nodes):
    world = running(square(TWO_SITES))
    view = world.add(WEB)
    changes = len(world.changes)
    never_loses(world, WEB)
    for reachable in False, True:
        for node in nodes:
            world.set_reachable(node, reachable)
        world.run_for(15)
        assert world.view("web") == view
    assert len(world.changes) == changes


@pytest.mark.parametrize("silently", [False, True])
def test_a_failed_instance_is_replaced(silently):
    world = running(square({"b": 2}))  # No spare core: the old one has to go first.
    world.add(WEB)
    world.run_for(1)
    if silently:
        world.boxes["firewall-1"].passes = False
    else:
        world.kill_instance("firewall-1")
    world.run_for(6)
    assert world.ping("a", "c").functions == ["firewall", "monitor"]
    assert "firewall-1" not in world.boxes


def test_an_instance_that_never_passed_a_probe_is_not_judged_by_probes():
    world = running()
    start = world.start_instance

    def start_opaque(instance):
        ports = start(instance)
        world.boxes[instance.id].passes = False
        return ports

    world.start_instance = start_opaque
    view = world.add(WEB)
    world.run_for(10)
    assert world.view("web") == view
    assert "no health probe" in world.controller.doctor()[0].message

    world.network = square(nat={"probe": True})
    refusal = world.restart().ask(AddChain(on_port(80, functions=("nat",), priority=1)))
    assert "no health probe comes through it" in refusal.reason


def test_only_a_function_marked_for_bypass_is_skipped_and_only_while_it_is_down():
    world = running()
    world.add(on_port(80, bypass=("monitor",)))
    world.add(on_port(81))
    world.will_not_start.add("monitor")
    world.kill_instance("monitor-1")
    functions = set()
    world.watch = lambda: functions.add(tuple(world.ping("a", "c", tcp_dst=81).delivered or ()))
    world.run(lambda: world.view("port-80").bypassed == ("monitor",))
    world.run(lambda: world.ping("a", "c").delivered)
    assert world.ping("a", "c").functions == ["firewall"]
    assert functions == {()} and "no such image" in world.view("port-81").reason
    world.will_not_start.clear()
    world.run_for(70)
    for port in 80, 81:
        assert world.ping("a", "c", tcp_dst=port).functions == ["firewall", "monitor"]


def test_after_a_compute_failure_the_restricted_ilp_packs_what_greedy_would_strand():
    world = running(square({"b": 3, "a": 2}, firewall={"rate": 10}, bandwidth=1000))
    world.ask(SetCompute("a", up=False))
    for port, bandwidth in enumerate([4, 4, 6, 6], start=80):
        world.add(on_port(port, functions=("firewall",), bandwidth=bandwidth, symmetric=False))
    world.ask(SetCompute("a", up=True))
    world.ask(SetCompute("b", up=False))
    world.run_for(2)
    assert {view.state for view in world.controller.snapshot().chains.values()} == {"active"}


def test_forged_replayed_and_malformed_probes_make_no_link_and_no_trouble():
    world, sent = running(), []
    world.set_link("ab", False, silently=True)
    world.run_for(6)
    world.on_output = sent.append
    world.run_for(2)
    probes = (o for o in sent if isinstance(o, SendFrame) and (o.datapath_id, o.port) == (1, 2))
    hello, rng = next(probes).frame, random.Random(1)
    forged = frames.write_probe(frames.Probe("hello", 1, 2, world.now), b"guess")
    mangled = [hello[:n] for n in range(len(hello) - 2)] + [rng.randbytes(n) for n in range(99)]
    for port, frame in [(1, hello), *((2, frame) for frame in [forged, *mangled])]:
        world.controller.handle(FrameReceived(2, port, frame))
        world.controller.handle(FrameReceived(2, 1, frame))
    world.run_for(11)
    world.controller.handle(FrameReceived(2, 2, hello))
    assert not world.part(Links).states["ab"].verified


def test_a_switch_that_the_scenario_does_not_name_gets_nothing():
    world = running()
    world.controller.handle(SwitchUp(99, (Port(1, "eth1", True),)))
    assert not any(getattr(order, "datapath_id", 0) == 99 for order in world.controller.step())
    assert "0x0000000000000063" in world.controller.doctor()[0].subject


def test_a_pinned_chain_moves_on_a_failure():
    world = running()
    world.add(replace(WEB, pinned=True))
    world.set_link("ab", False)
    world.run_for(0.05)
    assert world.ping("a", "c").nodes == ["a", "d", "c"]


def test_whatever_takes_over_a_dead_instances_ports_gets_none_of_its_packets():
    world = running()
    world.add(WEB)
    dead, world.calls_hang = world.boxes["firewall-1"], True
    world.kill_instance("firewall-1")
    world.run_for(0.05)
    world.start_instance(Instance("stranger", dead.instance.node, "monitor"))
    assert world.boxes["stranger"].ports == dead.ports
    assert world.ping("a", "c").delivered is None
