"""ICMP errors about a chain's own packets come back to their sender, and other ICMP does not."""

import contextlib
import socket

import pytest

from tests.support.lab.capture import assert_dropped
from tests.support.lab.machines import hosts, machine_behind, tcp_connection
from tests.support.lab.packets import icmp, udp
from tests.support.lab.scenarios import chain, link
from tests.support.lab.traffic import FAMILIES, Witness
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

MTU = 1400
FUNCTIONS = "firewall", "monitor"
SUBNETS = {4: "10.9.0.0/24", 6: "fd09::/64"}
ICMP = {4: socket.IPPROTO_ICMP, 6: socket.IPPROTO_ICMPV6}
PATH_MTU_OPTION = {4: (socket.IPPROTO_IP, 14), 6: (socket.IPPROTO_IPV6, 24)}
ECHO_TYPES = {4: (8, 0), 6: (128, 129)}
SCENARIO = {
    "functions": {name: {"rate": 1000, "cost": 10} for name in FUNCTIONS},
    "nodes": {
        "client": {"cores": 4},
        "router": {
            "cores": 0,
            "hosts": [{"port": 1, "addresses": ["10.0.0.2", "fd00::2", *SUBNETS.values()]}],
        },
    },
    "links": [link("client", "router")],
}


@pytest.fixture(scope="module")
def server(shared_lab):
    """A machine behind a hop with a small MTU, which only its router knows of."""
    client, router = hosts(shared_lab, "client", "router")
    machine = machine_behind(shared_lab, router, "10.9.0.", "fd09::")
    for version, subnet in SUBNETS.items():
        client.ip(f"route add {subnet} via {router.address(version)} dev eth0 onlink")
        router.ip(
            f"route add {machine.address(version)} dev lan mtu lock {MTU}",
            # These tests should not also depend on how a router finds its neighbours.
            f"neighbour replace {client.address(version)} dev eth0 lladdr {client.mac}",
        )
    return machine


@pytest.fixture
def client(lab):
    """The client's host, which has forgotten every path's MTU."""
    (host,) = hosts(lab, "client")
    for version in SUBNETS:
        host.run("ip", f"-{version}", "route", "flush", "cache")
    return host


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("router", ["within the match", "outside the match"])
def test_tcp_finds_the_path_mtu_by_errors_that_cross_its_functions(
    lab, client, server, router, version
):
    match = {"protocol": "tcp", "destination_port": 443}
    if router == "outside the match":
        match["destination_prefix"] = SUBNETS[version]
    lab.add_chain(chain("web", "client", "router", FUNCTIONS, match=match))
    data = bytes(range(250)) * 40
    with Witness(lab) as witness, tcp_connection(client, server, 443, version) as (near, far):
        assert near.getsockopt(*PATH_MTU_OPTION[version]) > MTU
        near.sendall(data)
        with far.makefile("rb") as incoming:
            assert incoming.read(len(data)) == data
        assert near.getsockopt(*PATH_MTU_OPTION[version]) == MTU
    errors = [journey for journey in witness.journeys if journey.protocol == ICMP[version]]
    assert {(each.destination, each.functions) for each in errors} == {("client", FUNCTIONS[::-1])}


@pytest.mark.parametrize("version", [4, 6])
def test_the_sender_on_a_one_way_chain_hears_that_a_packet_is_too_big(lab, client, server, version):
    lab.add_chain(chain("feed", "client", "router", FUNCTIONS, port=6000, symmetric=False))
    with client.socket(FAMILIES[version], socket.SOCK_DGRAM) as sender:
        sender.connect((server.address(version), 6000))
        assert sender.getsockopt(*PATH_MTU_OPTION[version]) > MTU

        def has_learnt():
            with contextlib.suppress(OSError):  # The error is reported to the next call.
                sender.send(bytes(MTU))
            return sender.getsockopt(*PATH_MTU_OPTION[version]) == MTU

        wait_for(has_learnt, what="the path's MTU", every=0.1)


@pytest.mark.parametrize("symmetric", [True, False], ids=["symmetric", "one way"])
def test_a_port_chain_carries_no_echo(lab, symmetric):
    ends = hosts(lab, "client", "router")
    lab.add_chain(chain("feed", "client", "router", FUNCTIONS, port=6000, symmetric=symmetric))
    echoes = [
        icmp(*way, version, kind)
        for way in (ends, ends[::-1])
        for version, kinds in ECHO_TYPES.items()
        for kind in kinds
    ]
    assert_dropped(lab, echoes, marker=udp(*ends, 6000))
