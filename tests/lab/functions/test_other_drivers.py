"""The modes on instances that the `namespace` driver has not prepared."""

import pytest

from tests.support.lab import operator
from tests.support.lab.scenarios import chain, link

pytestmark = pytest.mark.lab

# Its namespace bears the lab's prefix, so that it goes with the lab.
ROUTER = """
id=$(basename "$(dirname "$OVS_RUNDIR")")
home=sfc-$id-router
ip netns add $home
for n in 1 2; do
    ip -n sfc-$id-switches link add router$n up type veth peer name eth$n netns $home
    ovs-vsctl add-port s2 router$n
done
ip netns exec $home sh -ec '
    sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
    for n in 1 2; do
        ethtool -K eth$n tx off
        ip link set eth$n up
        ip address add 192.168.$n.2/24 dev eth$n
        ip address add 2001:db8:$n::2/64 dev eth$n
    done
    ip route add 10.0.0.1 via 192.168.1.1
    ip route add fd00::1 via 2001:db8:1::1
    ip route add default via 192.168.2.1
    ip route add default via 2001:db8:2::1
'
echo router1 router2
"""


def line(functions, *chains):
    return {
        "functions": {name: {"rate": 1000, "cost": 10, **keys} for name, keys in functions.items()},
        "nodes": {"a": {"cores": 0}, "b": {"cores": 8}, "c": {"cores": 0}},
        "links": [link("a", "b"), link("b", "c")],
        "chains": list(chains),
    }


def test_a_router_with_its_own_addresses_outlives_the_controller(checked_lab):
    driver = {"name": "command", "start": ["sh", "-ec", ROUTER], "stop": "true"}
    scenario = line(
        {"router": {"mode": "routed", "driver": driver}}, chain("c", "a", "c", ["router"])
    )
    lab = checked_lab(scenario)
    lab.wait_for_chain("c")
    assert lab.ping("a", "c") and lab.ping("a", "c", version=6)
    lab.kill_controller()
    lab.forget_neighbours("a", "c")
    flush = "ip", "-n", lab.folder.namespace("router"), "neighbour", "flush", "all"
    assert lab.exec("a", *flush).returncode == 0
    for version in 4, 6:
        assert lab.transfer("a", "c", version=version) == lab.address("a", version)


def test_stand_ins_for_appliances_serve_every_mode(checked_lab):
    def pool(mode, ports, **more):
        appliances = [{"node": "b", "ports": ports, **more}]
        return {"mode": mode, "driver": {"name": "pool", "appliances": appliances}}

    functions = {
        "listener": pool("tap", [10]),
        "firewall": pool("bridge", [11, 12]),
        "known": pool("routed", [13, 14], macs=["52:54:00:00:00:01", "52:54:00:00:00:02"]),
        "unknown": pool("routed", [15, 16]),
        "hairpin": pool("tagged", [17]),
    }
    lab = checked_lab(line(functions, chain("c", "a", "c", functions)))
    lab.wait_for_chain("c")
    assert lab.transfer("a", "c") and lab.transfer("a", "c", version=6)
    assert not lab.transfer("a", "c", 23, wait=0.5)
    assert [counts.forward > 10 for counts in lab.counters().values()] == [True] * 5
    assert operator.doctor(lab) == (0, set())
