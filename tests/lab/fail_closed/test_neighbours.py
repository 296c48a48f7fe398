"""Neighbour discovery as routers and failing-over servers do it, with and without a controller."""

import pytest

from tests.support.lab.capture import Capture, Delivery, assert_dropped
from tests.support.lab.machines import assert_converse, hosts, machine_behind
from tests.support.lab.packets import REPLY, advertisement, arp, udp
from tests.support.lab.scenarios import chain, link
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

LISTED, UNLISTED = "fe80::1", "fe80::77"
"""Link-local addresses of the router. The scenario knows only of the first."""
BRANCH = ["10.0.0.1", "fd00::1", "10.9.0.0/24", "fd09::/64", LISTED]
SCENARIO = {
    "functions": {"firewall": {"rate": 1000, "cost": 10}},
    "nodes": {
        "branch": {"cores": 0, "hosts": [{"port": 1, "addresses": BRANCH}]},
        "server": {"cores": 0},
        "sensor": {"cores": 0},
        "stranger": {"cores": 4},
    },
    "links": [link(name, "stranger") for name in ("branch", "server", "sensor")],
    "chains": [
        chain("out", "branch", "server", ["firewall"]),
        chain("readings", "sensor", "branch", port=6000, symmetric=False),
    ],
}


@pytest.fixture(scope="module")
def client(shared_lab):
    """A machine for which the branch's host is the router."""
    (router,) = hosts(shared_lab, "branch")
    router.ip("address delete 10.9.0.1/32 dev eth0", "address delete fd09::1/128 dev eth0")
    router.ip(f"address add {UNLISTED}/64 dev eth0 nodad")
    return machine_behind(shared_lab, router, "10.9.0.", "fd09::")


@pytest.fixture(scope="module", params=["controller running", "controller dead"])
def lab(request, shared_lab):
    if request.param == "controller dead":
        shared_lab.kill_controller()
    else:
        shared_lab.command("start-controller")
    return shared_lab


@pytest.mark.parametrize("next_hop", ["10.0.0.1", "fd00::1", LISTED, UNLISTED])
@pytest.mark.parametrize("first", ["client", "server"])
def test_a_subnet_is_reached_through_its_router(lab, client, next_hop, first):
    """A router solicits from its link-local address when the packet is not its own."""
    (server,) = hosts(lab, "server")
    version, subnet = (6, "fd09::/64") if ":" in next_hop else (4, "10.9.0.0/24")
    server.ip(f"route replace {subnet} via {next_hop} dev eth0 onlink")
    lab.forget_neighbours("branch", "server")
    assert_converse(*((client, server) if first == "client" else (server, client)), version)


ANNOUNCEMENTS = {
    "an ARP request": lambda host: arp(host, "10.0.0.1"),
    "an ARP reply": lambda host: arp(host, "10.0.0.1", operation=REPLY),
    "ARP from a subnet": lambda host: arp(host, "10.9.0.77", source="10.9.0.77"),
    "an advertisement": lambda host: advertisement(host, "fd00::1"),
    "an advertisement from a subnet": lambda host: advertisement(host, "fd09::77"),
    "a link-local source": lambda host: advertisement(host, "fd00::1", source=UNLISTED),
}


@pytest.mark.parametrize("announce", ANNOUNCEMENTS.values(), ids=ANNOUNCEMENTS)
def test_an_announcement_reaches_the_other_ends_of_a_host_s_chains_only(lab, announce):
    branch, server = hosts(lab, "branch", "server")
    packet = announce(branch)
    with Capture(lab) as capture:
        capture.send_before(udp(branch, server, 6000), [packet])
    assert capture.deliveries(packet) == [Delivery("sensor"), Delivery("server")]


def test_a_host_cannot_announce_another_site_s_address(lab):
    branch, server, sensor = hosts(lab, "branch", "server", "sensor")
    forged = [
        arp(branch, sensor.address(4), source=sensor.address(4)),
        advertisement(branch, sensor.address(6)),
        advertisement(branch, sensor.address(6), source=branch.address(6)),
        advertisement(branch, sensor.address(6), source=UNLISTED),
    ]
    assert_dropped(lab, forged, marker=udp(branch, server, 6000))


def test_advertisements_are_judged_by_target_whatever_the_datapath_has_cached(lab):
    branch, server, sensor = hosts(lab, "branch", "server", "sensor")
    own = branch.address(6)
    for target, receivers in [(own, 2), (sensor.address(6), 0)] * 2:
        packet = advertisement(branch, target, source=own)
        with Capture(lab) as capture:
            capture.send_before(udp(branch, server, 6000), [packet])
        assert len(capture.deliveries(packet)) == receivers, target


@pytest.mark.parametrize("version", [4, 6])
def test_a_peer_learns_a_server_s_new_mac_address_without_asking(lab, version):
    branch, server = hosts(lab, "branch", "server")
    address, new_mac = server.address(version), "02:00:00:00:00:99"
    lab.forget_neighbours("branch", "server")
    # A stale entry is replaced by an announcement, and unlike one in use it is never probed.
    branch.ip(f"neighbour replace {address} dev eth0 lladdr {server.mac} nud stale")
    server.sysctl("net.ipv4.conf.eth0.arp_notify=1", "net.ipv6.conf.eth0.ndisc_notify=1")
    server.ip(f"link set eth0 address {new_mac}")
    try:
        wait_for(
            lambda: new_mac in branch.run("ip", "neighbour", "show", address),
            what="the announcement",
        )
        assert_converse(branch, server, version)
    finally:
        server.ip(f"link set eth0 address {server.mac}")
