"""`active` means that it works: what an instance must show before and while it has traffic."""

from dataclasses import replace
from ipaddress import ip_network

import pytest

from orchestrator.control.messages.commands import AddChain, RemoveChain, UpdateChain
from orchestrator.control.network.health import STARTUP_SECONDS
from tests.support.fake.square import WEB, matching, never_loses, on_port, running, square

INLINE = ["tagged", "bridge", "routed"]
MONITORED = replace(WEB, functions=("monitor",))
GUARDED = replace(WEB, functions=("firewall",))
TELNET = matching(6, (23, 23))


def starting(fault, value=False, chains=(), **firewall):
    """Return a world in which each new firewall has some fault."""
    world = running(square({"b": 4}, firewall=firewall), chains)
    world.on_start = lambda box: box.function.name == "firewall" and setattr(box, fault, value)
    return world


def messages(world):
    return [each.message for each in (*world.controller.doctor(), *world.controller.events())]


@pytest.mark.parametrize("fault", ["passes", "passes_ip"])
@pytest.mark.parametrize("mode", INLINE)
def test_an_update_onto_a_function_that_needs_12_s_loses_no_packet(mode, fault):
    world = starting(fault, chains=[replace(WEB, functions=("monitor",))], mode=mode)
    began = world.now

    def watch():
        if world.now >= began + 12:
            setattr(world.boxes["firewall-1"], fault, True)
        assert world.ping("a", "c").delivered

    world.watch = watch
    assert world.ask(UpdateChain(WEB)).chain.state == "active"
    assert world.ping("a", "c").functions == ["firewall", "monitor"]
    assert world.now < began + 13


def test_a_nat_is_ready_when_it_translates_and_not_when_it_forwards():
    address = ip_network("192.0.2.1/32")
    world = running(square({"b": 4}, nat={"mode": "routed"}))
    request = world.submit(AddChain(replace(WEB, functions=("nat",), translated_source=address)))
    world.run_for(12)
    assert not world.ping("a", "c").delivered
    world.boxes["nat-1"].translates_to = int(address[0])
    world.run(lambda: request in world.answers, seconds=1)
    assert world.ping("a", "c").packet["ipv4_src"] == int(address[0])


def test_one_that_never_passes_probes_runs_with_a_warning_and_the_next_does_not_wait():
    world = starting("passes", rate=20)
    began = world.now
    world.add(GUARDED)
    assert world.now >= began + STARTUP_SECONDS
    assert any("no health probe has come through" in each for each in messages(world))
    began = world.now
    assert world.add(on_port(25, priority=1)).placement.steps[0].instance == "firewall-2"
    assert world.now < began + 1


def test_a_firewall_that_drops_the_probe_packets_is_judged_by_the_frames_that_it_passes():
    world = starting("passes_ip", startup=2000)
    world.add(GUARDED)
    world.run_for(10)
    assert world.controller.doctor() == []
    world.boxes["firewall-1"].passes = False
    world.run(lambda: "firewall-1" not in world.boxes, seconds=10)


@pytest.mark.parametrize("mode", INLINE)
def test_one_that_is_not_ready_in_time_fails_its_chain_alone_with_its_last_words(mode):
    other = on_port(25, functions=("monitor",), priority=1)
    world = starting("passes", chains=[other], mode=mode, startup=3000)
    world.last_words["firewall"] = "loading rule 7 of 9000"
    reason = world.ask(AddChain(GUARDED)).reason
    assert "within 3 s" in reason and "loading rule 7 of 9000" in reason
    assert world.ping("a", "c", tcp_dst=25).delivered and not world.ping("a", "c").delivered


def test_a_chain_whose_function_keeps_failing_to_start_shows_the_cause_throughout():
    world = starting("fails_open", True, blocks=TELNET)
    world.chains = [GUARDED]
    world.restart()
    for _ in range(12):
        world.run_for(5)
        assert world.view("web").state == "down" and "`blocks`" in world.view("web").reason
    world.on_start = lambda box: None
    world.run(lambda: world.view("web").state == "active")


def test_one_that_dies_while_it_starts_is_given_up_at_once():
    world = starting("passes", startup=90_000)
    began, request = world.now, world.submit(AddChain(GUARDED))
    world.run_for(1)
    del world.boxes["firewall-1"]
    world.run(lambda: request in world.answers)
    assert "does not run" in world.answers[request].reason and world.now < began + 5


def test_one_that_loses_the_tag_is_refused_with_the_cure():
    assert "`mode: bridge`" in starting("keeps_tags").ask(AddChain(GUARDED)).reason


def test_one_that_drops_tagged_frames_is_refused_with_the_cure():
    world = running(square({"b": 4}))
    world.on_start = lambda box: setattr(box, "function", replace(box.function, tagged=False))
    assert "`mode: bridge`" in world.ask(AddChain(GUARDED)).reason


def test_a_router_whose_addresses_nobody_tells_is_refused_with_the_cure():
    world = running(square({"b": 4}, firewall={"mode": "routed", "startup": 1000}))
    start = world.start_instance
    world.start_instance = lambda instance: start(instance)._replace(macs=None)
    assert "`macs`" in world.ask(AddChain(GUARDED)).reason


@pytest.mark.parametrize("mode", INLINE)
def test_one_that_fails_open_gets_no_chain(mode):
    world = starting("fails_open", True, mode=mode, blocks=TELNET)
    world.watch = lambda: world.ping("a", "c", tcp_dst=23).delivered and pytest.fail("a leak")
    assert "lets through TCP to port 23" in world.ask(AddChain(GUARDED)).reason


@pytest.mark.parametrize("mode", INLINE)
def test_one_that_loads_its_rules_late_gets_its_chain_only_then(mode):
    world = starting("fails_open", True, mode=mode, blocks=TELNET)
    request = world.submit(AddChain(GUARDED))
    world.run_for(5)
    assert world.view("web").state == "installing" and not world.ping("a", "c").delivered
    world.boxes["firewall-1"].fails_open = False
    world.run(lambda: request in world.answers, seconds=2)
    assert world.ping("a", "c").delivered


@pytest.mark.parametrize("probe", [None, False])
@pytest.mark.parametrize("mode", INLINE)
def test_one_that_begins_to_fail_open_is_replaced_also_after_a_restart(mode, probe):
    firewall = {"mode": mode, "blocks": TELNET, "probe": probe}
    world = running(square({"b": 4}, firewall=firewall), [GUARDED]).restart()
    world.boxes["firewall-1"].fails_open = True
    world.run_for(3)
    assert [each.id for each in world.ping("a", "c").instances] == ["firewall-2"]
    assert any("which its function `blocks`" in each for each in messages(world))


@pytest.mark.parametrize("mode", INLINE)
def test_one_that_goes_silent_is_replaced_also_after_a_restart(mode):
    world = running(square({"b": 4}, firewall={"mode": mode}), [GUARDED]).restart()
    world.run_for(3)
    world.boxes["firewall-1"].passes = False
    world.run_for(6)
    assert [each.id for each in world.ping("a", "c").instances] == ["firewall-2"]


def test_doctor_forgets_a_start_failure_once_no_chain_waits_for_the_function():
    world = running(square({"b": 4}))
    world.will_not_start.add("firewall")
    world.chains = [GUARDED]
    world.restart().run_for(20)
    assert [each.subject for each in world.controller.doctor()] == ["function firewall"]
    world.ask(RemoveChain("web"))
    assert world.controller.doctor() == []


def test_the_last_words_of_one_that_takes_its_ports_along_are_told():
    world = running(square(), [GUARDED])
    world.last_words["firewall"] = "out of memory"
    world.kill_instance("firewall-1")
    world.run(lambda: any("out of memory" in each for each in messages(world)))


def acknowledged_update_onto_a_firewall_that_never_works():
    world = starting("passes", chains=[MONITORED], startup=90_000)
    request = world.submit(UpdateChain(WEB))
    world.run_for(10)
    world.hurry(request)
    world.run_for(1)
    return world


def test_an_update_is_undone_at_once_and_without_loss_while_its_instance_starts():
    world = acknowledged_update_onto_a_firewall_that_never_works()
    began = world.now
    never_loses(world, MONITORED)
    assert world.ask(UpdateChain(MONITORED)).chain.state == "active"
    world.run(lambda: "firewall-1" not in world.boxes)
    assert world.now < began + 2
    assert world.controller.doctor() == []


def test_a_chain_is_removed_at_once_while_a_retry_waits_for_an_instance():
    world = acknowledged_update_onto_a_firewall_that_never_works()
    world.run_for(90)
    began = world.now
    assert world.view("web").state != "active"
    world.ask(RemoveChain("web"))
    world.run_for(2)
    assert world.now < began + 4 and world.leftovers() == []


def test_an_acknowledged_update_is_tried_again_if_the_request_that_cut_in_is_refused():
    world = acknowledged_update_onto_a_firewall_that_never_works()
    world.on_start = lambda box: None
    assert world.ask(UpdateChain(replace(MONITORED, bandwidth=1e6))).kind == "conflict"
    world.run_for(2)
    assert world.ping("a", "c").functions == ["firewall", "monitor"]


def test_an_instance_from_before_its_drivers_options_changed_is_named_until_it_is_replaced():
    world = running(square({"b": 4}, firewall={"driver": {"run": "old"}}), [GUARDED])
    world.reload(network=square({"b": 4}, firewall={"driver": {"run": "old"}, "cost": 1})).ready()
    assert world.controller.doctor() == []
    world.reload(network=square({"b": 4}, firewall={"driver": {"run": "new"}})).ready()
    (finding,) = world.restart().ready().controller.doctor()
    assert (finding.subject, "still runs with" in finding.message) == ("instance firewall-1", True)
    world.ask(UpdateChain(replace(GUARDED, dedicated=("firewall",))))
    world.run_for(1)
    assert world.controller.doctor() == []
