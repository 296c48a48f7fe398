"""Twenty chains on GÉANT, and the faults that other orchestrators have shipped."""

import contextlib
import random
import re
import socket
import struct

import pytest

from mininet_scenarios import geant
from tests.support.lab.checked import RUNTIMES, running_checked_lab
from tests.support.lab.scenarios import chain
from tests.support.lab.traffic import Stream, Witness, arrives, injected
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

SERVICES = [
    {"functions": ["proxy", "dpi", "firewall"], "order": [["firewall", "dpi"]]},
    {"functions": ["nat", "firewall", "monitor", "firewall", "nat"]},
    {"functions": ["marker", "monitor", "firewall"], "order": []},
    {"functions": ["monitor", "marker"], "anti_affinity": [["monitor", "marker"]]},
    {"functions": []},
]
SPARE = "hr", "si", "hu"
"""Neighbours that are the ends of none of the twenty chains."""


def twenty_chains():
    nodes = [node for node in geant.scenario()["nodes"] if node not in SPARE]
    pairs = [(a, b) for a in nodes for b in nodes if a < b]
    return [
        chain(f"{a}-{b}", a, b, **SERVICES[i % len(SERVICES)])
        for i, (a, b) in enumerate(random.Random(1).sample(pairs, 20))
    ]


CHAINS = twenty_chains()


@pytest.fixture(scope="module", params=RUNTIMES)
def shared_lab(request, tmp_path_factory):
    scenario = geant.scenario() | {"chains": CHAINS}
    scenario["functions"]["scrubber"] = {"rate": 1000, "cost": 100, "nodes": ["hu"]}
    with running_checked_lab(
        scenario, tmp_path_factory.mktemp("geant"), runtime=request.param
    ) as lab:
        yield lab


def assert_as_planned(witness, *chains):
    """Every packet that arrived met its chain's instances in order, and replies in reverse."""
    expected = {}
    for each in chains:
        planned = tuple(step["instance"] for step in each["placement"]["steps"])
        ends = each["source"], each["destination"]
        expected[ends] = {(planned, frozenset("e" * len(planned)))}
        if each["symmetric"]:
            expected[ends[::-1]] = {(planned[::-1], frozenset("w" * len(planned)))}
    seen = {}
    for journey in witness.journeys:
        ends = journey.source, journey.destination
        seen.setdefault(ends, set()).add((journey.instances, journey.sides))
    assert seen == expected


def rules(lab, *nodes):
    """Return the rules of some switches, without their ages and counters."""
    dumps = (lab.rules(node) for node in nodes)
    return [sorted(rule.text for rule in dump) for dump in dumps]


@pytest.mark.parametrize("version", [4, 6])
def test_full_size_pings_and_tcp_meet_the_planned_instances_in_order(lab, version):
    chains = [lab.client.chain(each["id"]) for each in CHAINS]
    assert [each["state"] for each in chains] == ["active"] * 20
    with Witness(lab) as witness:
        for each in chains:
            ends = each["source"], each["destination"]
            assert lab.ping(*ends, version=version), each
            assert lab.transfer(*ends, version=version), each
    assert_as_planned(witness, *chains)


def test_the_firewall_drops_telnet_and_counts_it(lab):
    guarded = lab.client.chain(CHAINS[0]["id"])
    firewall = next(s for s in guarded["placement"]["steps"] if s["function"] == "firewall")
    before = lab.counters()[firewall["instance"]]
    assert arrives(lab, guarded["source"], guarded["destination"], 24, wait=5)
    assert not arrives(lab, guarded["source"], guarded["destination"], 23)
    after = lab.counters()[firewall["instance"]]
    assert after.dropped > before.dropped
    assert after.forward - before.forward > after.dropped - before.dropped


def test_the_marker_rewrites_the_header(lab):
    source, destination = CHAINS[3]["source"], CHAINS[3]["destination"]
    target = lab.address(destination), 6002
    with lab.udp_socket(source) as sender, lab.udp_socket(destination) as receiver:
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        receiver.bind(target)
        receiver.settimeout(10)
        sender.sendto(b"mark me", target)
        [(_, _, tos)] = receiver.recvmsg(64, 64)[1]
    assert struct.unpack("B", tos)[0] >> 2 == 46


def test_traffic_of_no_chain_does_not_arrive(lab):
    assert injected(lab, "hr", "si") == 0
    assert not lab.ping("hr", "si", wait=1)


def test_forged_tags_and_addresses_do_not_arrive(lab):
    source, destination = CHAINS[0]["source"], CHAINS[0]["destination"]
    wait_for(lambda: injected(lab, source, destination), what="an honest frame")
    rules = "".join(rule.text for rule in lab.rules(source))
    labels = {int(label) for label in re.findall(r"dl_vlan=(\d+)", rules)} - {0}
    stacks = [stack for n in labels for stack in [(n,), (n, n), (0, n)]]
    assert labels and injected(lab, source, destination, [*stacks, (4095,)]) == 0
    assert injected(lab, source, destination, [(0,)]), "a priority tag is no forgery"
    assert injected(lab, "hr", destination, claimed_source=source) == 0


def test_a_broadcast_is_not_flooded(lab):
    source = CHAINS[0]["source"]
    with Witness(lab) as witness, lab.udp_socket(source) as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sender.sendto(b"everyone", ("255.255.255.255", 6003))
        assert lab.ping(source, CHAINS[0]["destination"])
    assert [journey for journey in witness.journeys if journey.ports[1] == 6003] == []


def test_a_route_may_cross_a_switch_twice_and_leave_by_the_port_it_came_in(lab):
    detour = lab.add_chain(chain("detour", "hr", "si", ["scrubber"]))
    assert detour["placement"]["path"] == ["hr", "hu", "hr", "si"]
    with Witness(lab) as witness:
        assert lab.ping("hr", "si")
        assert lab.transfer("hr", "si")
    assert_as_planned(witness, detour)


def test_a_chain_without_symmetry_carries_one_direction(lab):
    there = lab.add_chain(chain("there", "hr", "si", ["firewall"], symmetric=False))
    assert arrives(lab, "hr", "si", wait=5)
    assert injected(lab, "si", "hr") == 0
    back = lab.add_chain(chain("back", "si", "hr", ["monitor"], symmetric=False))
    with Witness(lab) as witness:
        assert lab.transfer("hr", "si")
    assert_as_planned(witness, there, back)


def test_a_removed_chain_leaves_nothing_to_shadow_the_next(lab):
    def everything():
        return rules(lab, *SPARE), set(lab.counters())

    before = everything()
    lab.add_chain(chain("first", "hr", "si", ["scrubber", "firewall"]))
    assert lab.ping("hr", "si")
    lab.client.remove_chain("first")
    wait_for(lambda: injected(lab, "hr", "si") == 0, what="the chain's traffic to stop")
    wait_for(lambda: everything() == before, what="its rules and instances to go")
    second = lab.add_chain(chain("second", "hr", "si", ["monitor"]))
    with Witness(lab) as witness:
        assert lab.ping("hr", "si")
    assert_as_planned(witness, second)


def test_draining_a_hub_and_rerouting_back_lose_nothing_on_any_chain(lab):
    with Witness(lab) as witness, contextlib.ExitStack() as stack:
        streams = {
            port: stack.enter_context(
                Stream(lab, each["source"], each["destination"], port, per_second=20)
            )
            for port, each in enumerate(CHAINS, 7000)
        }
        assert lab.client.drain_node("de")["moved"]
        lab.client.drain_node("de", undo=True)  # The chains keep their detours.
        answer = lab.client.reoptimize(reroute=True, time_limit=3)
        lab.await_idle_instances_gone()
    assert answer["cost_after"] < answer["cost_before"]
    assert [stream.lost for stream in streams.values()] == [[]] * len(CHAINS)
    for (port, stream), each in zip(streams.items(), CHAINS, strict=True):
        met = [journey.functions for journey in witness.journeys if journey.ports[1] == port]
        assert len(met) == stream.sent
        for functions in set(met):
            assert sorted(functions) == sorted(each["functions"])
            for sequence in each.get("order", [each["functions"]]):
                assert [name for name in functions if name in sequence] == sequence
