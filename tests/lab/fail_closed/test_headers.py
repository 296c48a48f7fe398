"""Packets that do not show a switch the usual headers: fragments, extension headers and tags."""

import json
import socket

import pytest

from tests.support.lab.capture import assert_carried, assert_dropped
from tests.support.lab.checked import sfc
from tests.support.lab.machines import hosts
from tests.support.lab.packets import (
    DESTINATION_OPTIONS,
    HOP_BY_HOP,
    SERVICE_TAG,
    fragments,
    udp,
    udp_both_versions,
)
from tests.support.lab.scenarios import chain, link
from tests.support.lab.traffic import FAMILIES

pytestmark = pytest.mark.lab

FIREWALL, MONITOR, BOTH = ["firewall"], ["monitor"], ["firewall", "monitor"]
SCENARIO = {
    "functions": {
        "firewall": {"rate": 1000, "cost": 10, "nodes": ["middle"]},
        "monitor": {"rate": 1000, "cost": 10, "nodes": ["middle"]},
        "scanner": {"rate": 1000, "cost": 10, "nodes": ["b"]},
    },
    "nodes": {"a": {"cores": 0}, "middle": {"cores": 8}, "b": {"cores": 4}},
    "links": [link("a", "middle"), link("middle", "b")],
    # It keeps the instances running from one test to the next.
    "chains": [chain("resident", "middle", "b", BOTH)],
}


def rest(functions=()):
    return chain("rest", "a", "b", functions)


def all_udp(functions):
    return chain("udp", "a", "b", functions, match={"protocol": "udp"}, priority=1)


def on_port(port, functions):
    return chain(f"port-{port}", "a", "b", functions, port=port, priority=2)


@pytest.fixture
def ends(lab):
    return hosts(lab, "a", "b")


def add(lab, *chains):
    for each in chains:
        lab.add_chain(each)


CARRIED = {
    "a protocol alone": ([all_udp(FIREWALL)], FIREWALL),
    "a protocol beside a plain chain": ([rest(), all_udp(FIREWALL)], FIREWALL),
    "a port alone": ([on_port(6000, FIREWALL)], FIREWALL),
    "a port beside a plain chain": ([rest(), on_port(6000, FIREWALL)], FIREWALL),
    "another chain's port": ([rest(FIREWALL), on_port(53, FIREWALL)], FIREWALL),
    "the broad chain has more": ([on_port(6000, FIREWALL), rest(BOTH)], BOTH),
    "the narrow chain has more": ([rest(MONITOR), on_port(53, BOTH)], BOTH),
    "one of two ports has more": ([on_port(6000, MONITOR), on_port(53, BOTH)], BOTH),
}
UNSAFE = {
    "a port beside a broad chain": [rest(MONITOR), on_port(6000, FIREWALL)],
    "two ports": [rest(), on_port(6001, MONITOR), on_port(6000, FIREWALL)],
}


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(("chains", "functions"), CARRIED.values(), ids=CARRIED)
def test_fragments_cross_the_functions_of_every_chain_that_might_own_them(
    lab, ends, chains, functions, version
):
    a, b = ends
    add(lab, *chains)
    packets = fragments(a, b, 6000, version)
    with b.socket(FAMILIES[version], socket.SOCK_DGRAM) as receiver:
        receiver.bind((b.address(version), 6000))
        receiver.settimeout(30)
        assert_carried(lab, packets, b, functions)
        whole = receiver.recv(4096)
    assert all(packet.serial in whole for packet in packets)
    assert_carried(lab, fragments(b, a, 40000, version, source_port=6000), a, functions[::-1])


@pytest.mark.parametrize("chains", UNSAFE.values(), ids=UNSAFE)
def test_fragments_are_dropped_where_no_chain_has_all_the_functions(lab, ends, chains):
    a, b = ends
    add(lab, *chains)
    packets = [each for version in (4, 6) for each in fragments(a, b, 6000, version)]
    assert_dropped(lab, packets, marker=udp(a, b, 6000))


def test_fragments_follow_the_chains_as_they_come_and_go(lab, ends):
    a, b = ends

    def datagrams():
        return fragments(a, b, 6000, 4) + fragments(a, b, 6000, 6)

    add(lab, rest(MONITOR), on_port(6000, FIREWALL), on_port(53, BOTH))
    assert_carried(lab, datagrams(), b, BOTH)
    lab.client.remove_chain("port-53")
    assert_dropped(lab, datagrams(), marker=udp(a, b, 6000))
    lab.client.remove_chain("port-6000")
    assert_carried(lab, datagrams(), b, MONITOR)


def test_the_fragments_of_a_chain_that_is_down_are_dropped(lab, ends):
    a, b = ends
    add(lab, rest(), on_port(6000, ["scanner"]))
    lab.client.set_compute("b", up=False)
    try:
        lab.wait_for_chain("port-6000", "down")
        packets = fragments(a, b, 6000, 4) + fragments(a, b, 6000, 6)
        assert_dropped(lab, packets, marker=udp(a, b, 9000))
    finally:
        lab.client.set_compute("b", up=True)


@pytest.mark.parametrize(
    ("broad", "warned"), [(MONITOR, True), (BOTH, False)], ids=["dropped", "carried"]
)
def test_the_commands_warn_of_fragments_that_will_be_dropped(lab, tmp_path, broad, warned):
    narrow, scenario = on_port(6000, FIREWALL), tmp_path / "scenario.json"
    scenario.write_text(json.dumps(SCENARIO | {"chains": [rest(broad), narrow]}))
    lab.add_chain(rest(broad))
    added = sfc("chain", "add", "-", "--dir", lab.directory, input=json.dumps(narrow))
    assert ("fragments" in added.stderr) == warned, added.stderr
    checked = sfc("check", scenario)
    assert ("fragments" in checked.stderr) == warned, checked.stderr


def test_extension_headers_do_not_take_a_packet_off_its_chain(lab, ends):
    a, b = ends
    add(lab, rest(), on_port(6000, FIREWALL))
    kinds = [HOP_BY_HOP], [DESTINATION_OPTIONS], [HOP_BY_HOP, *[DESTINATION_OPTIONS] * 2]
    assert_carried(lab, [udp(a, b, 6000, 6, extensions=each) for each in kinds], b, FIREWALL)
    assert_carried(lab, [udp(a, b, 9000, 6, extensions=each) for each in kinds], b)


@pytest.mark.parametrize(
    "shape",
    [{"before": [HOP_BY_HOP]}, {"after": [DESTINATION_OPTIONS]}, {"count": 1}],
    ids=["options first", "options after", "an only fragment"],
)
def test_unusual_ipv6_fragments_cross_the_firewall_too(lab, ends, shape):
    a, b = ends
    add(lab, rest(), on_port(6000, FIREWALL))
    assert_carried(lab, fragments(a, b, 6000, 6, **shape), b, FIREWALL)


def test_a_frame_with_a_priority_tag_takes_its_chain_and_arrives_untagged(lab, ends):
    a, b = ends
    add(lab, rest(), on_port(6000, FIREWALL))
    for port, functions in (6000, FIREWALL), (9000, []):
        packets = [each.tagged(0, p) for p in (0, 5) for each in udp_both_versions(a, b, port)]
        assert_carried(lab, packets, b, functions)


def test_a_frame_on_a_vlan_does_not_arrive(lab, ends):
    a, b = ends
    add(lab, rest(), on_port(6000, FIREWALL))
    packets = udp_both_versions(a, b, 6000, 9000)
    on_a_vlan = [each.tagged(100) for each in packets]
    on_a_vlan += [each.renewed().tagged(100, kind=SERVICE_TAG) for each in packets]
    assert_dropped(lab, on_a_vlan, marker=udp(a, b, 6000))


def test_no_vlan_tag_gets_in_under_a_priority_tag(lab, ends):
    """Every id is tried, since the inner tag could pass for any chain's label."""
    a, b = ends
    add(lab, rest(), on_port(6000, FIREWALL))
    packets = [udp(a, b, 6000).tagged(vlan).tagged(0, 5) for vlan in range(1, 4095)]
    assert_dropped(lab, packets, marker=udp(a, b, 6000))
