"""An acknowledged chain's packets cross its functions or are dropped, whatever its state."""

from dataclasses import replace
from ipaddress import ip_network

import pytest

from orchestrator.control.messages.commands import AddChain, Deferred, RemoveChain, UpdateChain
from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import HostPort
from orchestrator.steering.pipeline import CLASSIFY
from tests.support.fake.network import FakeNetwork
from tests.support.fake.square import (
    PLAIN,
    WEB,
    leaks,
    matching,
    never_loses,
    on_port,
    running,
    square,
)

GUARDED = on_port(23, id="guarded", functions=("firewall",), priority=5)


def fate(world, **fields):
    """Return the functions that a packet from a to c crosses, or None if it is dropped."""
    journey = world.ping("a", "c", **fields)
    return journey.functions if journey.delivered else None


def overdue(world, command):
    message_id = world.submit(command)
    world.run_for(10)
    world.hurry(message_id)
    world.run(lambda: message_id in world.answers)
    return world.answers[message_id]


def fail_to_start(world):
    world.will_not_start, world.slow_to_start = world.slow_to_start, set()
    world.run_for(3)


def test_until_a_new_chain_is_acknowledged_its_packets_stay_with_the_broad_one():
    world = running(chains=[PLAIN])
    world.slow_to_start.add("firewall")
    message_id = world.submit(AddChain(GUARDED))
    never_loses(world, replace(GUARDED, functions=()))
    world.run_for(5)
    fail_to_start(world)
    assert world.answers[message_id].kind == "failed" and world.view("guarded") is None


@pytest.mark.parametrize("restart", [False, True])
def test_a_chain_that_had_a_202_drops_its_packets_and_stays_until_it_works(restart):
    world = running(chains=[PLAIN])
    world.slow_to_start.add("firewall")
    assert overdue(world, AddChain(GUARDED)) == Deferred()
    assert world.view("guarded").state == "installing" and fate(world, tcp_dst=23) is None
    world.watch = lambda: fate(world, tcp_dst=23) != [] or pytest.fail("it skipped its firewall")
    fail_to_start(world)
    if restart:
        world.restart()
    view = world.view("guarded")
    assert view.state == "down" and "no such image" in view.reason
    assert fate(world, tcp_dst=24) == []
    world.will_not_start.clear()
    world.run(lambda: world.view("guarded").state == "active")
    assert fate(world, tcp_dst=23) == ["firewall"]


def test_a_request_that_is_not_stored_gets_no_202():
    world = running()
    world.calls_hang = True
    message_id = world.submit(AddChain(WEB))
    world.hurry(message_id)
    world.run_for(20)
    assert message_id not in world.answers


def test_a_change_that_had_a_202_loses_no_packet_while_its_function_starts():
    world = running(chains=[GUARDED])
    world.slow_to_start.add("monitor")
    world.watch = lambda: fate(world, tcp_dst=23) or pytest.fail("a packet was lost")
    assert overdue(world, UpdateChain(replace(GUARDED, functions=WEB.functions))) == Deferred()
    world.slow_to_start.clear()
    world.run_for(1)
    assert fate(world, tcp_dst=23) == ["firewall", "monitor"]


def test_a_change_that_had_a_202_and_fails_does_not_leave_the_old_form_forwarding():
    world = running(chains=[PLAIN, GUARDED])
    world.slow_to_start.add("monitor")
    wider = replace(GUARDED, functions=WEB.functions, match=matching(6, (20, 29)))
    overdue(world, UpdateChain(wider))
    assert (fate(world, tcp_dst=23), fate(world, tcp_dst=24)) == (["firewall"], None)
    fail_to_start(world)
    assert (world.view("guarded").chain, world.view("guarded").state) == (wider, "down")
    assert (fate(world, tcp_dst=23), fate(world, tcp_dst=24)) == (None, None)
    assert world.ask(UpdateChain(GUARDED)).chain.state == "active"
    assert (fate(world, tcp_dst=23), fate(world, tcp_dst=24)) == (["firewall"], [])


def test_a_chain_that_clashes_drops_its_packets_and_leaves_the_overlap_to_an_equal():
    low_ports = replace(GUARDED, id="low", match=matching(6, (1, 1023)))
    world = running(chains=[PLAIN, GUARDED, low_ports])
    for _ in range(2):
        assert world.view("low").state == "down" and "chain guarded" in world.view("low").reason
        assert [fate(world, tcp_dst=port) for port in (22, 23, 8000)] == [None, ["firewall"], []]
        assert leaks(world) == []
        world.restart()
    assert world.ask(UpdateChain(replace(GUARDED, bandwidth=1))).chain.state == "active"
    assert "chain low" in world.ask(AddChain(replace(on_port(22), priority=5))).reason


def test_the_overlap_of_a_clash_is_dropped_if_the_earlier_chain_lacks_a_function():
    world = running(chains=[PLAIN, replace(GUARDED, priority=0)])
    assert [fate(world, tcp_dst=port) for port in (23, 24)] == [None, []]
    view = world.view("plain")
    assert view.state == "active" and "clashes with chain guarded" in view.reason
    assert view.reason in [finding.message for finding in world.controller.doctor()]
    world.watch = lambda: fate(world, tcp_dst=23) != [] or pytest.fail("it skipped its firewall")
    world.ask(UpdateChain(replace(PLAIN, functions=("firewall",))))
    world.run_for(1)
    assert fate(world, tcp_dst=23) == ["firewall"] and world.view("plain").reason is None
    world.ask(UpdateChain(PLAIN))
    assert fate(world, tcp_dst=23) is None


def test_a_chain_that_a_clash_leaves_no_packet_is_not_shown_as_active():
    world = running(chains=[PLAIN, replace(WEB, id="twin")])
    assert [world.view(id).state for id in ("plain", "twin")] == ["down", "down"]
    world.ask(RemoveChain("twin"))
    assert world.view("plain").state == "active" and fate(world) == []


def subnets(count):
    prefixes = tuple(ip_network(f"10.2.{2 * i}.0/24") for i in range(count))
    return square(hosts={"c": (HostPort(1, prefixes),)})


def test_a_chain_that_has_grown_past_the_limit_of_rules_is_dropped_with_fewer():
    match = Match(protocol=6, source_port=(1, 65534), destination_port=(1, 1023))
    large = replace(GUARDED, symmetric=False, match=match)
    world = running(subnets(13), [PLAIN, large])
    assert fate(world, tcp_dst=23) == ["firewall"]
    world.crash()
    world.network = subnets(14)
    world.watch = lambda: fate(world, tcp_dst=23) != [] or pytest.fail("it skipped its firewall")
    world.start().ready()
    assert "the limit is 4096" in world.view("guarded").reason
    assert (fate(world, tcp_dst=23), fate(world, tcp_dst=8000)) == (None, [])
    assert leaks(world) == []


def fill(world, node="a", room=0):
    table = world.switches[node].table
    table.limits[CLASSIFY] = table.rules.counts[CLASSIFY] + room
    return table


def alarms(world):
    """Return whether the doctor, the events and the metrics each tell of an unguarded chain."""
    controller = world.controller
    return [
        any(f.severity == "error" and "refuse" in f.message for f in controller.doctor()),
        any(event.kind == "unguarded" for event in controller.events()),
        controller.snapshot().nodes["a"].unguarded,
    ]


@pytest.mark.parametrize("room", range(5))
def test_a_full_table_refuses_a_new_chain_and_spares_the_broad_one(room):
    world = running(chains=[PLAIN], seed=room)
    fill(world, room=room)
    world.watch = lambda: world.ping("a", "c", tcp_dst=24).delivered or pytest.fail("lost")
    refusal = world.ask(AddChain(GUARDED))
    assert "TABLE_FULL" in refusal.reason
    world.run_for(2)
    assert fate(world, tcp_dst=23) == [] and not any(alarms(world))


@pytest.mark.parametrize("room", [0, 1, 2, 3, 5, 9, 14])
def test_a_chain_whose_rules_do_not_fit_still_owns_its_packets(room):
    other = Chain("other", "a", "d", 1)
    world = running(chains=[PLAIN, other], seed=room)
    table = fill(world, room=room)
    never_loses(world, other)
    world.reload([PLAIN, other, replace(GUARDED, match=matching(6, (1, 1023)))]).ready()
    for _ in range(20):
        world.run_for(2)
        assert leaks(world) == [] and fate(world, tcp_dst=23) is None
    assert world.view("guarded").state == "down" and all(alarms(world))
    table.limits.clear()
    world.run(lambda: {world.view(id).state for id in ("plain", "guarded")} == {"active"})
    world.run_for(31)
    assert (fate(world, tcp_dst=23), fate(world, tcp_dst=8000)) == (["firewall"], [])
    assert alarms(world) == [False, True, False]


def test_a_switch_that_takes_no_classifier_rule_at_all_loses_the_broad_chain_instead():
    world = running(chains=[PLAIN])
    world.switches["a"].refuses = lambda c: c.verb == "add" and c.item[0] == CLASSIFY
    world.reload([PLAIN, GUARDED]).run_for(10)
    assert fate(world, tcp_dst=23) is None and leaks(world) == [] and all(alarms(world))
    assert "higher chain" in world.view("plain").reason


@pytest.mark.parametrize("seed", range(4))
def test_a_switch_that_comes_back_unable_to_mask_ports_never_forwards_their_packets(seed):
    world = FakeNetwork(square(), [PLAIN, replace(GUARDED, match=matching(6, (16, 31)))], seed)
    world.start().ready().set_reachable("a", False)
    table = world.switches["a"].table
    table.rules.clear()
    table.unmaskable.add("tcp_dst")
    world.watch = lambda: fate(world, tcp_dst=23) != [] or pytest.fail("it skipped its firewall")
    world.set_reachable("a", True)
    world.run_for(20)
    assert "the rule masks tcp_dst" in world.view("guarded").reason
    assert fate(world, ip_proto=17, udp_src=5, udp_dst=23) == []
