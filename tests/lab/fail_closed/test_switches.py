"""Switches that come back changed, that share a datapath id, or that are dead."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from mininet_scenarios import faults
from tests.support.lab.bridges import bridge_deleted, twin_bridge
from tests.support.lab.capture import Delivery, assert_carried, under_traffic
from tests.support.lab.machines import hosts
from tests.support.lab.operator import await_no_errors, links, nodes
from tests.support.lab.packets import udp, udp_both_versions
from tests.support.lab.scenarios import chain, link
from tests.support.lab.traffic import Stream
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

TWO_HOSTS = [{"port": n, "addresses": [f"10.3.0.{n}", f"fd03::{n}"]} for n in (1, 2)]
SCENARIO = {
    "functions": {"firewall": {"rate": 1000, "cost": 10}},
    "nodes": {"hub": {"cores": 0}, "plain": {"cores": 0}, "safe": {"cores": 4, "hosts": TWO_HOSTS}},
    "links": [
        link("hub", "plain", id="to-plain"),
        link("hub", "safe", id="to-safe"),
        link("plain", "safe", 10, id="rim"),
    ],
    "chains": [chain("guarded", "hub", "safe", ["firewall"]), chain("open", "hub", "plain")],
}


def await_clash_named(lab):
    def is_named():
        messages = [finding["message"] for finding in lab.client.doctor()]
        return any("datapath id" in each and "no switch with" not in each for each in messages)

    wait_for(is_named, what="the doctor to name the datapath id", every=0.2)


def assert_the_real_hub_is_in_charge(lab):
    """Old rules would outlive a lost channel, so a new chain has to work too."""
    hub, plain, safe = hosts(lab, "hub", "plain", "safe")

    def is_usable():
        topology = lab.client.topology()
        in_step = all(node["in_step"] for node in topology["nodes"])
        return in_step and all(each["up"] and not each["damped"] for each in topology["links"])

    wait_for(is_usable, 60, "the switches to be in step and the links to be usable")
    for id in "guarded", "open":
        lab.wait_for_chain(id)
    lab.add_chain(chain("new", "hub", "safe", port=7000, priority=1))
    assert_carried(lab, udp_both_versions(hub, safe, 7000), safe)
    assert_carried(lab, udp_both_versions(hub, safe, 6000), safe, ["firewall"])
    assert_carried(lab, udp_both_versions(hub, plain, 6000), plain)


def test_a_twin_that_connects_second_takes_nothing_from_the_real_switch(lab):
    with Stream(lab, "hub", "safe", 6500) as stream, twin_bridge(lab, "hub"):
        await_clash_named(lab)
        assert_the_real_hub_is_in_charge(lab)
    assert stream.lost == []
    await_no_errors(lab)


def test_a_twin_that_connects_first_gives_way_to_the_real_switch(lab):
    def connected():
        status, topology = lab.call("GET", "/v1/topology")
        return status == 200 and {node["name"] for node in topology["nodes"] if node["connected"]}

    lab.kill_controller()
    faults.set_switch(lab.folder, "hub", "disconnected")
    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as stack:
        starting = pool.submit(lab.command, "start-controller")  # It waits for every switch.
        try:
            wait_for(connected, 240, "the controller to listen")
            stack.enter_context(twin_bridge(lab, "hub"))
            wait_for(lambda: "hub" in connected(), what="the twin to connect")
        finally:
            faults.set_switch(lab.folder, "hub", "up")
        starting.result()
        await_clash_named(lab)
        assert_the_real_hub_is_in_charge(lab)
    await_no_errors(lab)


@pytest.mark.parametrize(
    "renumber", [reversed, lambda ports: (n + 10 for n in ports)], ids=["swapped", "new"]
)
def test_a_bridge_comes_back_with_other_numbers_on_its_link_ports(lab, renumber):
    hub, plain, safe = hosts(lab, "hub", "plain", "safe")
    ids = "to-plain", "to-safe"
    ports = dict(zip(ids, renumber([links(lab)[id]["ports"][0] for id in ids]), strict=True))
    packets = udp(hub, safe, 6000), udp(safe, hub, 6000), udp(hub, plain, 6000)
    with under_traffic(lab, *packets) as deliveries:
        with bridge_deleted(lab, "hub", ports):
            wait_for(lambda: not nodes(lab)["hub"]["connected"], what="the hub to be missed")
        await_no_errors(lab)
        assert_the_real_hub_is_in_charge(lab)
    assert {id: links(lab)[id]["ports"][0] for id in ids} == ports
    assert list(map(set, deliveries)) == [
        {Delivery("safe", ("firewall",))},
        {Delivery("hub", ("firewall",))},
        {Delivery("plain")},
    ]


def test_a_chain_within_a_dead_switch_is_not_active(lab):
    one, other = hosts(lab, "safe", "safe 2")
    lab.add_chain(chain("inside", "safe", "safe", ["firewall"], symmetric=False))
    faults.set_switch(lab.folder, "safe", "down")
    try:
        wait_for(lambda: lab.client.chain("inside")["state"] != "active", what="the chain to stop")
        assert lab.client.chain("inside")["reason"]
    finally:
        faults.set_switch(lab.folder, "safe", "up")
    await_no_errors(lab)
    lab.wait_for_chain("inside")
    assert_carried(lab, udp_both_versions(one, other, 6000), other, ["firewall"])


def test_a_link_between_two_dead_switches_is_not_up(lab):
    ends = "plain", "safe"
    try:
        # The channels go first, as in a power cut, so neither switch reports the other's end.
        for node in ends:
            faults.set_switch(lab.folder, node, "disconnected")
        wait_for(lambda: not any(nodes(lab)[node]["connected"] for node in ends))
        for node in ends:
            faults.set_switch(lab.folder, node, "down")
        wait_for(lambda: not links(lab)["rim"]["up"], what="the link to go down")
        assert lab.wait_for_chain("open", "down")["reason"]
    finally:
        for node in ends:
            faults.set_switch(lab.folder, node, "up")
    await_no_errors(lab)
    assert links(lab)["rim"]["up"]
