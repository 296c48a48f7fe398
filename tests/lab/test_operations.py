"""Moves, failures and restarts, under numbered packets on every chain."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mininet_scenarios import instances, ovs
from orchestrator.steering.paths import BURST_SECONDS
from tests.support.lab.checked import RUNTIMES, running_checked_lab
from tests.support.lab.scenarios import chain, diamond
from tests.support.lab.traffic import Stream, Witness, arrives, injected
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

FUNCTIONS = "firewall", "monitor"
NODES = "west", "north", "south", "east"


@pytest.fixture(scope="module", params=RUNTIMES)
def shared_lab(request, tmp_path_factory):
    scenario = diamond()
    hangs = {"name": "command", "start": "sleep 300", "stop": "true", "timeout": 0.5}
    scenario["functions"]["stuck"] = {"rate": 100, "cost": 50, "driver": hangs}
    with running_checked_lab(
        scenario, tmp_path_factory.mktemp("diamond"), runtime=request.param
    ) as lab:
        yield lab


def numbered(port, functions=FUNCTIONS, **more):
    return chain(f"port-{port}", "west", "east", functions, port=port, **more)


def path(lab, id):
    return lab.wait_for_chain(id)["placement"]["path"]


@contextlib.contextmanager
def watched(lab, *ports, orders=(FUNCTIONS,), lossless=True):
    """Send numbered packets to each port, and see that none skips a function or is lost."""
    with Witness(lab) as witness, contextlib.ExitStack() as stack:
        streams = [stack.enter_context(Stream(lab, "west", "east", port)) for port in ports]
        yield streams
        for stream in streams:
            stream.await_flow()
    if lossless:
        assert [stream.lost for stream in streams] == [[] for _ in ports]
    journeys = [journey for journey in witness.journeys if journey.ports[1] in ports]
    assert len(journeys) == sum(len(stream.arrivals) for stream in streams)
    assert {journey.functions for journey in journeys} == set(orders)


def test_reoptimization_lowers_the_cost_and_loses_nothing(lab):
    for port in 6000, 6001, 6002, 6003:  # Two chains fill an instance.
        lab.add_chain(numbered(port))
    lab.client.remove_chain("port-6001")
    lab.client.remove_chain("port-6003")
    with watched(lab, 6000, 6002):
        answer = lab.client.reoptimize()
        lab.await_idle_instances_gone()
    assert answer["cost_after"] == answer["cost_before"] - 100
    assert len(answer["moved"]) == 1
    assert sorted(i["function"] for i in lab.client.plan()["instances"]) == [*FUNCTIONS]


def test_an_update_loses_nothing(lab):
    longer = "monitor", "firewall", "monitor"
    lab.add_chain(numbered(6000))
    with watched(lab, 6000, orders=[FUNCTIONS, longer]):
        lab.client.update_chain("port-6000", numbered(6000, longer, bandwidth=40))
        lab.wait_for_chain("port-6000")
        lab.await_idle_instances_gone()


def test_a_drain_loses_nothing(lab):
    for port in 6000, 6001, 6002:
        assert "north" in lab.add_chain(numbered(port))["placement"]["path"]
    with watched(lab, 6000, 6001, 6002):
        answer = lab.client.drain_node("north")
        lab.await_idle_instances_gone()
    lab.client.drain_node("north", undo=True)
    assert (len(answer["moved"]), answer["remaining"]) == (3, [])
    assert path(lab, "port-6000") == ["west", "south", "east"]


def test_a_killed_controller_loses_no_packet_and_rewrites_no_rule(lab):
    lab.add_chain(numbered(6000, priority=1))
    lab.add_chain(chain("rest", "west", "east", FUNCTIONS))
    plan = lab.client.plan()
    with watched(lab, 6000):
        before = {node: {rule.text: rule.age for rule in lab.rules(node)} for node in NODES}
        killed = time.monotonic()
        lab.kill_controller()
        lab.forget_neighbours("west", "east")
        assert lab.ping("west", "east")
        assert lab.ping("west", "east", version=6)
        assert injected(lab, "west", "north") == 0
        lab.command("start-controller")
    assert lab.client.plan()["placements"] == plan["placements"]
    assert lab.client.plan()["instances"] == plan["instances"]
    for node in NODES:
        passed = time.monotonic() - killed
        after = {rule.text: rule.age for rule in lab.rules(node)}
        assert after.keys() == before[node].keys()
        assert all(age >= before[node][text] + passed - 0.01 for text, age in after.items())


def test_a_controller_killed_during_a_move_loses_no_packet_and_leaks_no_instance(lab):
    def namespaces():
        return len(lab.folder.namespaces())

    empty = namespaces()
    for port in 6000, 6001, 6002:
        lab.add_chain(numbered(port))
    before = namespaces()
    with watched(lab, 6000, 6001, 6002), ThreadPoolExecutor() as pool:
        pool.submit(lab.call, "PUT", "/v1/nodes/north/drain")
        wait_for(lambda: namespaces() > before, what="a new instance", every=0.002)
        lab.kill_controller()
        lab.command("start-controller")
        assert lab.client.drain_node("north")["remaining"] == []
        lab.await_idle_instances_gone()
    lab.client.drain_node("north", undo=True)
    wait_for(lambda: namespaces() - empty == len(instances.running(lab.folder)) == 4)


def test_a_link_cut_while_the_controller_is_dead_is_mended_on_its_return(lab):
    lab.add_chain(numbered(6000))
    with watched(lab, 6000, lossless=False) as [stream]:
        lab.kill_controller()
        lab.command("link", "west", "north", "down")
        lab.command("start-controller")
        stream.await_flow()
        assert path(lab, "port-6000")[:2] == ["west", "south"]
        lab.command("link", "west", "north", "up")


def test_deleted_rules_come_back_and_another_app_s_rule_stays(lab):
    lab.add_chain(numbered(6000))
    foreign = "cookie=0x77,table=7,priority=9,actions=drop"
    with watched(lab, 6000, lossless=False) as [stream]:
        ovs.ofctl(lab.folder, "add-flow", "north", foreign)
        ovs.ofctl(lab.folder, "del-flows", "north", "table=0")
        wait_for(lambda: any("table=0" in rule.text for rule in lab.rules("north")))
        stream.await_flow()
    assert any("table=7" in rule.text for rule in lab.rules("north"))
    ovs.ofctl(lab.folder, "del-flows", "north", "table=7")


def test_fragments_do_not_slip_into_a_broader_chain(lab):
    firewall = lab.add_chain(numbered(6000, priority=1))["placement"]["steps"][0]["instance"]
    lab.add_chain(chain("rest", "west", "east"))
    assert (
        lab.exec("west", "ping", "-c", 1, "-w", 15, "-s", 4000, lab.address("east")).returncode == 0
    )
    target = lab.address("east"), 6000
    with lab.udp_socket("west") as sender, lab.udp_socket("east") as receiver:
        receiver.bind(target)
        receiver.settimeout(15)
        before = lab.counters()[firewall].forward
        sender.sendto(bytes(4000), target)
        assert receiver.recv(5000) == bytes(4000)
    assert lab.counters()[firewall].forward - before == 3  # Each fragment, at an MTU of 1,500.


def test_a_lost_control_channel_moves_nothing(lab):
    def is_connected():
        nodes = lab.client.topology()["nodes"]
        return next(node["connected"] for node in nodes if node["name"] == "north")

    placement = lab.add_chain(numbered(6000))["placement"]
    with watched(lab, 6000) as [stream]:
        lab.command("switch", "north", "disconnected")
        wait_for(lambda: not is_connected(), what="the channel to be missed")
        stream.await_flow(packets=400)  # Several rounds of link and health probes.
        lab.command("switch", "north", "up")
        wait_for(is_connected, what="the switch to be back")
    assert lab.wait_for_chain("port-6000")["placement"] == placement


def test_a_driver_command_that_hangs_fails_only_its_chain(lab):
    lab.add_chain(numbered(6000))
    with watched(lab, 6000):
        status, problem = lab.call("POST", "/v1/chains", numbered(6001, ["firewall", "stuck"]))
        assert status >= 400
        assert "did not end within 0.5 s" in problem["detail"]
    assert [each["id"] for each in lab.client.chains()] == ["port-6000"]


def test_a_meter_holds_a_chain_to_its_bandwidth(lab):
    assert lab.add_chain(numbered(6000, bandwidth=1))["metered"]
    assert arrives(lab, "west", "east", wait=5)
    target, received = (lab.address("east"), 6000), 0
    with lab.udp_socket("west") as sender, lab.udp_socket("east") as receiver:
        receiver.bind(target)
        receiver.settimeout(0.001)
        began = time.monotonic()
        for _ in range(1000):
            sender.sendto(bytes(1200), target)
            with contextlib.suppress(TimeoutError):
                received += len(receiver.recv(2000))
            sender.sendto(bytes(1200), target)
        megabits_allowed = time.monotonic() - began + BURST_SECONDS
    assert 0 < received * 8 / 1e6 <= megabits_allowed
    assert received < 2000 * 1200


def test_an_instance_that_drops_everything_is_replaced(lab):
    def firewall():
        return lab.wait_for_chain("port-6000")["placement"]["steps"][0]["instance"]

    lab.add_chain(numbered(6000))
    silenced = firewall()
    wait_for(
        lambda: all(i["probed"] for i in lab.client.topology()["instances"]),
        what="the first health probes",
    )
    with watched(lab, 6000, lossless=False) as [stream]:
        lab.command("instance", silenced, "silence")
        stream.await_flow()
    assert firewall() != silenced
    assert stream.lost


def test_a_killed_instance_is_replaced(lab):
    steps = lab.add_chain(numbered(6000))["placement"]["steps"]
    with watched(lab, 6000, lossless=False):
        lab.command("instance", steps[1]["instance"], "kill")


def test_traffic_goes_around_a_cut_link_and_stops_when_no_way_is_left(lab):
    lab.add_chain(numbered(6000))
    with watched(lab, 6000, lossless=False) as [stream]:
        lab.command("link", "north", "east", "down")
        stream.await_flow()
        assert path(lab, "port-6000")[-2:] == ["south", "east"]
        lab.command("link", "east", "south", "down")
        assert lab.wait_for_chain("port-6000", "down")["reason"]
        assert injected(lab, "west", "east", port=6000) == 0
        lab.command("link", "north", "east", "up")
        lab.command("link", "south", "east", "up")


def test_traffic_goes_around_a_failed_switch(lab):
    lab.add_chain(numbered(6000))
    with watched(lab, 6000, lossless=False) as [stream]:
        lab.command("switch", "north", "down")
        stream.await_flow()
        assert path(lab, "port-6000") == ["west", "south", "east"]
        lab.command("switch", "north", "up")
