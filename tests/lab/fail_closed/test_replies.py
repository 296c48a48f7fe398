"""Symmetric chains whose replies look alike: behind one NAT address, or in opposite directions."""

import pytest

from mininet_scenarios import faults
from tests.support.lab.scenarios import chain, link
from tests.support.lab.traffic import Witness

pytestmark = pytest.mark.lab

NAT_ADDRESS = "203.0.113.9"
NAT = {"kind": "nat", "address": NAT_ADDRESS}
PORTS = {"a": 7000, "b": 7001}
SCENARIO = {
    "functions": {
        "firewall": {"rate": 1000, "cost": 10},
        "monitor": {"rate": 1000, "cost": 10},
        "nat": {"rate": 1000, "cost": 10, "tagged": False, "driver": NAT},
    },
    "nodes": {"a": {"cores": 4}, "b": {"cores": 4}, "c": {"cores": 0}},
    "links": [link("a", "c", id="a"), link("b", "c", id="b")],
}


def tcp_chain(id, source, destination, functions, port, **more):
    match = {"protocol": "tcp", "destination_port": port}
    return chain(id, source, destination, functions, match=match, **more)


def translated(site, port, priority=5):
    more = {"translated_source": NAT_ADDRESS, "priority": priority}
    return tcp_chain(f"from-{site}", site, "c", ["nat"], port, **more)


def assert_connects(lab, site):
    lab.forget_neighbours("c")  # So that it must find the NAT again.
    assert lab.transfer(site, "c", PORTS[site], wait=30) == NAT_ADDRESS


@pytest.mark.parametrize(("cut", "other"), ["ab", "ba"])
def test_chains_that_share_a_nat_address_work_also_while_one_is_down(lab, cut, other):
    for site, port in PORTS.items():
        lab.add_chain(translated(site, port))
    for site in PORTS:
        assert_connects(lab, site)
    faults.set_links(lab.folder, [cut], up=False)
    try:
        lab.wait_for_chain(f"from-{cut}", "down")
        assert_connects(lab, other)
    finally:
        faults.set_links(lab.folder, [cut], up=True)
    lab.wait_for_chain(f"from-{cut}")
    for site in PORTS:
        assert_connects(lab, site)


def test_a_chain_keeps_its_nat_address_when_the_other_is_removed(lab):
    for site, port in PORTS.items():
        lab.add_chain(translated(site, port))
    lab.client.remove_chain("from-a")
    assert_connects(lab, "b")


@pytest.mark.parametrize("priority", [0, 5, 9])
def test_a_chain_whose_replies_cannot_be_told_apart_is_refused(lab, priority):
    lab.add_chain(translated("a", PORTS["a"]))
    for port in PORTS["a"], "6000-8000":
        status, answer = lab.call("POST", "/v1/chains", translated("b", port, priority))
        assert status == 409, answer
        assert "from-a" in answer["detail"]
    assert_connects(lab, "a")


@pytest.mark.parametrize("version", [4, 6])
def test_two_sites_each_serve_a_port_to_the_other(lab, version):
    lab.add_chain(tcp_chain("web", "b", "c", ["firewall"], 443))
    lab.add_chain(tcp_chain("shell", "c", "b", ["monitor"], 22))
    with Witness(lab) as witness:
        assert lab.transfer("b", "c", 443, version=version, wait=30)
        assert lab.transfer("c", "b", 22, version=version, wait=30)
    assert {(min(each.ports), each.source, each.functions) for each in witness.journeys} == {
        (port, source, (function,))
        for port, function in ((443, "firewall"), (22, "monitor"))
        for source in "bc"
    }
