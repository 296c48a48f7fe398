"""What stands behind real edge ports: routers, several hosts, and sites with only IPv6."""

import pytest

from mininet_scenarios import system
from tests.support.lab.checked import running_checked_lab
from tests.support.lab.scenarios import chain, link
from tests.support.lab.traffic import Witness

pytestmark = pytest.mark.lab

FUNCTIONS = "firewall", "monitor"


def site(*addresses, **more):
    return {"cores": 4, "hosts": [{"port": 1, "addresses": list(addresses), **more}]}


SCENARIO = {
    "functions": {name: {"rate": 1000, "cost": 10} for name in FUNCTIONS},
    "nodes": {
        "branch": site("192.0.2.1", "172.16.0.0/16", mac="02:aa:00:00:00:01"),
        "centre": site("192.0.2.2", "172.17.0.0/16", mac="02:aa:00:00:00:02"),
        "campus": {
            "cores": 4,
            "hosts": [
                {"port": 5, "addresses": ["192.168.1.0/24"]},
                {"port": "servers", "addresses": ["192.168.2.0/24", "2001:db8:2::/64"]},
            ],
        },
        "six": site("2001:db8:6::/64"),
        "sechs": site("2001:db8:7::/64"),
    },
    "links": [
        link("branch", "centre"),
        link("centre", "campus"),
        link("campus", "six"),
        link("six", "sechs"),
    ],
}


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with running_checked_lab(SCENARIO, tmp_path_factory.mktemp("endpoints")) as lab:
        yield lab


def add_machine(lab, name, behind, address):
    """Cable a new namespace to a host's, where its device is `name`. The lab will remove it."""
    machine = lab.folder.namespace(name)
    system.run("ip", "netns", "add", machine)
    system.ip(behind, [f"link add name {name} up type veth peer name eth0 netns {machine}"])
    system.run(*system.inside(machine), "ethtool", "-K", "eth0", "tx", "off")
    system.ip(machine, ["link set eth0 up", f"address add {address} dev eth0"])
    return machine


def ping(namespace, address):
    system.run(*system.inside(namespace), "ping", "-c", "1", "-w", "15", "-i", "0.2", address)


def assert_crossed_both_ways(witness):
    assert {journey.functions for journey in witness.journeys} == {FUNCTIONS, FUNCTIONS[::-1]}


def test_subnets_behind_routers_talk_even_while_the_controller_is_dead(lab):
    machines = []
    for node, own, far, neighbour in (
        ("branch", "172.16", "172.17", "192.0.2.2"),
        ("centre", "172.17", "172.16", "192.0.2.1"),
    ):
        router = lab.namespace(node)
        machines.append(add_machine(lab, f"in-{node}", router, f"{own}.5.9/24"))
        system.ip(machines[-1], [f"route add default via {own}.5.1"])
        system.ip(router, [f"address add {own}.5.1/24 dev in-{node}"])
        system.ip(router, [f"route add {far}.0.0/16 via {neighbour} dev eth0 onlink"])
        system.run(*system.inside(router), "sysctl", "--write", "net.ipv4.ip_forward=1")
    subnets = {"source_prefix": "172.16.5.0/24", "destination_prefix": "172.17.0.0/16"}
    lab.add_chain(chain("routed", "branch", "centre", FUNCTIONS, match=subnets))
    with Witness(lab) as witness:
        ping(machines[0], "172.17.5.9")
        assert not lab.ping("branch", "centre", wait=1)  # The routers are outside the match.
        lab.kill_controller()
        lab.forget_neighbours("branch", "centre")
        ping(machines[0], "172.17.5.9")
    lab.command("start-controller")
    assert_crossed_both_ways(witness)


def test_several_hosts_share_one_edge_port(lab):
    edge = lab.namespace("campus")
    system.ip(edge, ["link add name lan up type bridge"])
    machines = [add_machine(lab, f"pc{n}", edge, f"192.168.1.{n}/24") for n in (20, 21)]
    system.ip(edge, [f"link set {device} master lan" for device in ("eth0", "pc20", "pc21")])
    lab.add_chain(chain("lan", "campus", "centre", FUNCTIONS))
    with Witness(lab) as witness:
        for machine in machines:
            system.ip(machine, ["route add default dev eth0"])
            ping(machine, "192.0.2.2")
    system.ip(edge, ["link delete lan"])
    assert_crossed_both_ways(witness)


def test_both_ends_and_all_functions_may_share_one_switch(lab):
    inside = {"source_prefix": "192.168.1.0/24", "destination_prefix": "192.168.2.0/24"}
    local = lab.add_chain(chain("local", "campus", "campus", FUNCTIONS, match=inside))
    assert local["placement"]["path"] == ["campus"]
    with Witness(lab) as witness:
        ping(lab.namespace("campus"), "192.168.2.1")
    assert_crossed_both_ways(witness)


def test_sites_with_only_ipv6_talk(lab):
    lab.add_chain(chain("six", "six", "sechs", FUNCTIONS))
    with Witness(lab) as witness:
        assert lab.ping("six", "sechs", version=6)
        assert lab.transfer("six", "sechs", version=6) == "2001:db8:6::1"
    assert_crossed_both_ways(witness)
    assert not lab.transfer("six", "sechs", 23, version=6, wait=1)


def test_a_node_s_second_host_reaches_a_site_with_only_ipv6(lab):
    lab.add_chain(chain("mixed", "campus", "six", FUNCTIONS))
    target = lab.summary["hosts"]["six"]["ip"]
    assert target == "2001:db8:6::1"
    lab.command("exec", "--host", 2, "campus", "--", "ping", "-c", 1, "-w", 15, target)
