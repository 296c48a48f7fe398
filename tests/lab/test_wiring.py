from ipaddress import ip_network

import pytest

from mininet_scenarios.wiring import wire
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import HostPort, Link, Network, Node


def network(*ports, hosts=None):
    links = [Link(f"link-{i}", ("a", "b"), 1, 1, 1, pair) for i, pair in enumerate(ports)]
    return Network([Node("a", 1, hosts=hosts), Node("b", 1)], links, [])


def test_free_ports_go_around_those_that_the_scenario_names():
    links = wire(network(None, (2, "uplink"), None))["links"].values()
    assert [[(port["number"], port["device"]) for port in link["ports"]] for link in links] == [
        [(3, "s1-eth3"), (2, "s2-eth2")],
        [(2, "s1-eth2"), (3, "uplink")],
        [(4, "s1-eth4"), (4, "s2-eth4")],
    ]


@pytest.mark.parametrize(
    ("prefix", "address"),
    [
        ("192.0.2.7/32", "192.0.2.7"),
        ("192.0.2.0/24", "192.0.2.1"),
        ("2001:db8:5::/64", "2001:db8:5::1"),
        ("0.0.0.0/0", "198.51.100.1"),
    ],
)
def test_a_host_takes_the_first_address_of_its_prefix(prefix, address):
    hosts = (HostPort(1, (ip_network(prefix),)),)
    assert wire(network(hosts=hosts))["hosts"][0]["addresses"] == [address]


@pytest.mark.parametrize(
    ("ports", "message"),
    [
        (("eth1", "eth1"), "port 'eth1' of 'b': the name is taken"),
        (("ge-0/0/1", 2), "no such device name"),
        (("x; reboot", 2), "no such device name"),
        ((70000, 2), "numbered up to 65279"),
    ],
)
def test_a_port_that_the_lab_cannot_have_is_bad_input(ports, message):
    with pytest.raises(BadInputError, match=message):
        wire(network(ports))
