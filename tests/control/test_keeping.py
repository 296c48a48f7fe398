"""Connections survive: a chain stays on its stateful instances, and a pinned one on all."""

from dataclasses import replace

import pytest

from orchestrator.control.messages.commands import (
    AddChain,
    Drain,
    RemoveChain,
    Reoptimize,
    SetCompute,
    UpdateChain,
)
from orchestrator.model.network import Link
from tests.support.fake.square import WEB, leaks, on_port, running, square

KINDS = {
    "tagged": {},
    "untagged": {"tagged": False},
    "bridge": {"mode": "bridge"},
    "routed": {"mode": "routed"},
}
NATTED = replace(WEB, functions=("nat",))
CROSS = Link("bd", ("b", "d"), 100, 1, 5)


@pytest.fixture(params=KINDS)
def world(request):
    """The NAT is on b. Node d could have one too, and a dear link joins the two."""
    nat = {"stateful": True, **KINDS[request.param]}
    world = running(square({"b": 4, "d": 4}, extra_links=[CROSS], nat=nat), [NATTED])
    world.tags = seen_by_nat(world)
    return world


def seen_by_nat(world):
    box = world.boxes["nat-1"]
    box.tags_seen.clear()
    assert world.ping("a", "c").delivered and world.ping("c", "a", tcp_src=80).delivered
    return set(box.tags_seen)


def is_kept(world):
    return seen_by_nat(world) == world.tags and not losses(world) and not leaks(world)


def losses(world):
    return [e.message for e in world.controller.events() if e.kind == "connections"]


def isolate(world, up, *links):
    for id in links:
        world.set_link(id, up)


def test_a_cut_link_is_gone_around(world):
    world.set_link("bc", False)
    world.run_for(1)
    assert is_kept(world)


@pytest.mark.parametrize("restart", [False, True])
def test_a_blink_is_waited_out_although_another_node_has_room(world, restart):
    isolate(world, False, "ab", "bc", "bd")
    world.run_for(1)
    assert world.view("web").state == "down"
    if restart:
        world.restart()
    isolate(world, True, "ab", "bc", "bd")
    world.run_for(3)
    assert is_kept(world)


def test_an_instance_that_stays_out_of_reach_is_left_and_the_event_says_so(world):
    isolate(world, False, "ab", "bc", "bd")
    world.run_for(world.options.failover_after + 1)
    assert [each.id for each in world.ping("a", "c").instances] == ["nat-2"]
    assert losses(world) == [
        "connections through nat-1 were lost: it had to move to other instances"
    ]
    assert [*world.boxes] == ["nat-2"]


@pytest.mark.parametrize("restart", [False, True])
def test_a_down_chain_holds_its_instance_for_the_stated_time(world, restart):
    isolate(world, False, "bc", "dc")
    world.run_for(1)
    (world.restart() if restart else world).run_for(world.options.hold_instances - 10)
    assert [*world.boxes] == ["nat-1"]
    world.run_for(20)
    assert not world.boxes and len(losses(world)) == 1


def test_a_down_chain_keeps_its_room_on_a_shared_instance():
    world = running(square({"b": 1}, nat={"stateful": True}), [replace(NATTED, bandwidth=40)])
    isolate(world, False, "bc", "dc")
    world.run_for(1)
    rival = replace(NATTED, id="rival", destination="d", bandwidth=40)
    assert world.ask(AddChain(rival)).kind == "conflict"
    world.ask(RemoveChain("web"))
    world.run_for(2)
    assert world.leftovers() == []


@pytest.mark.parametrize(
    "functions", [("nat", "monitor"), ("firewall", "nat"), ("firewall", "nat", "monitor")]
)
def test_an_update_adds_functions_around_it_and_no_packet_takes_only_some(world, functions):
    def watch():
        journey = world.ping("a", "c")
        assert journey.delivered or len(functions) == 3
        assert not journey.delivered or journey.functions in (["nat"], [*functions])

    world.watch = watch
    world.ask(UpdateChain(replace(NATTED, functions=functions)))
    assert is_kept(world) and world.ping("a", "c").functions == [*functions]


def test_an_update_that_its_instance_has_no_room_for_is_refused():
    world = running(square({"b": 4}, bandwidth=500, nat={"stateful": True}), [NATTED])
    world.add(on_port(25, functions=("nat",), bandwidth=35, priority=1))
    reason = world.ask(UpdateChain(replace(NATTED, bandwidth=30))).reason
    assert "nat-1" in reason and "remove the chain" in reason
    with pytest.raises(ValueError, match="nat-1"):
        world.reload([replace(NATTED, bandwidth=30)])


def test_a_bypass_begins_and_ends(world):
    world.ask(UpdateChain(replace(WEB, functions=("nat", "monitor"), bypass=("monitor",))))
    world.will_not_start.add("monitor")
    world.kill_instance("monitor-1")
    world.run_for(1)
    assert world.view("web").bypassed and is_kept(world)
    world.will_not_start.clear()
    world.run(lambda: not world.view("web").bypassed and world.view("web").state == "active")
    assert is_kept(world)


@pytest.mark.parametrize("returns", [True, False])
def test_a_stateful_function_that_is_bypassed_is_waited_for_too(returns):
    network = square({"b": 4, "d": 4}, nat={"stateful": True})
    world = running(network, [replace(NATTED, bypass=("nat",))])
    isolate(world, False, "ab", "bc")
    world.run_for(1)
    assert world.view("web").bypassed
    isolate(world, returns, "ab", "bc")
    world.run_for(world.options.failover_after + 1)
    assert [each.id for each in world.ping("a", "c").instances] == ["nat-1" if returns else "nat-2"]
    assert len(losses(world)) == (not returns)


def test_a_reoptimization_and_a_reload_without_its_link_leave_it_there(world):
    isolate(world, False, "ab", "bc")
    world.run_for(1)
    world.ask(Reoptimize(reroute=False))
    assert is_kept(world)
    isolate(world, True, "ab", "bc")
    world.run_for(3)
    links = [link for id, link in world.network.links.items() if id != "bd"]
    network = world.network
    world.reload(network=type(network)(network.nodes.values(), links, network.functions.values()))
    world.ready().run_for(1)
    assert is_kept(world)


def test_a_drain_goes_around_or_lists_the_chain_and_force_moves_it(world):
    assert world.ask(Drain("link", "bc")).moved == ("web",) and is_kept(world)
    ((id, why),) = world.ask(Drain("node", "b")).remaining
    assert id == "web" and "stateful instance nat-1" in why
    world.ask(Drain("link", "bc", drained=False))
    world.set_link("bd", False)
    world.run_for(1)
    assert is_kept(world)  # A repair may use the drained node that it is on.
    assert world.ask(Drain("node", "b", force=True)).moved == ("web",)
    assert [*world.boxes] == ["nat-2"] and len(losses(world)) == 1


@pytest.mark.parametrize("failure", ["instance", "compute"])
def test_a_failed_instance_is_replaced_at_once_and_the_event_says_so(world, failure):
    world.kill_instance("nat-1") if failure == "instance" else world.ask(SetCompute("b", up=False))
    world.run_for(1)
    assert world.ping("a", "c").delivered and "nat-1" not in world.boxes
    assert losses(world) == ["connections through nat-1 were lost: that instance has failed"]


def test_a_pinned_chain_keeps_all_of_its_instances_and_only_force_drains_it():
    world = running(square({"b": 4, "d": 4}, extra_links=[CROSS]), [replace(WEB, pinned=True)])
    before = world.ping("a", "c").instances
    world.set_link("bc", False)
    world.run_for(1)
    assert world.ping("a", "c").instances == before
    assert world.ask(Drain("node", "b")).remaining
    assert world.ask(Drain("node", "b", force=True)).moved == ("web",)


@pytest.mark.parametrize("trouble", ["disk", "start"])
def test_a_repair_falls_back_to_running_instances(trouble):
    world = running(square({"b": 4, "d": 4}, extra_links=[CROSS]), [WEB])
    before = world.ping("a", "c").instances
    world.disk_full = trouble == "disk"
    world.will_not_start |= {"firewall", "monitor"} if trouble == "start" else set()
    world.set_link("bc", False)
    world.run_for(1)
    assert world.ping("a", "c").delivered and world.ping("a", "c").instances == before


def test_a_down_chain_returns_to_its_instance_with_the_disk_full(world):
    world.disk_full = True
    for up in False, True:
        isolate(world, up, "bc", "dc")
        world.run_for(3)
    assert is_kept(world)
