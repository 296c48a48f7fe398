"""`sfc doctor` on the guide's network, with one thing wrong at a time."""

import re

import pytest

from tests.real_network import guide
from tests.real_network.machine import booted

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with booted(tmp_path_factory.mktemp("doctor")) as machine:
        guide.bring_up(machine)
        machine.run(
            "for b in office dc; do ovs-vsctl set controller $b max_backoff=1000; done\n"
            "cp etc/sfc/network.yaml sound.yaml"
        )
        yield machine
        assert "Traceback" not in machine.log("sfc")


def edit(old, new):
    return f"sed -i 's/{old}/{new}/' etc/sfc/network.yaml; sfc reload"


RESTORE = "cp sound.yaml etc/sfc/network.yaml; sfc reload"
CONNECT = "ovs-vsctl set-controller dc tcp:127.0.0.1:6653 -- set controller dc max_backoff=1000"
RECONNECT = "ovs-appctl bridge/reconnect dc"
OFCTL = "ovs-ofctl -O OpenFlow13"
NFT = "ip netns exec firewall nft"
SPARE_CABLE = """
ip link add spare0 up type veth peer name spare1; ip link set spare1 up
ovs-vsctl add-port office spare0 -- add-port dc spare1
"""
SMALL_TABLE = f"""
ovs-vsctl -- --id=@t create Flow_Table flow_limit=2 overflow_policy=refuse \
    -- set bridge dc flow_tables:0=@t
{OFCTL} del-flows dc
"""
FAULTS = {
    "a switch without a controller": (
        "ovs-vsctl del-controller dc",
        CONNECT,
        "error: node dc: no switch with datapath id 0x0000000000000002 is connected",
    ),
    "a wrong datapath id": (
        "ovs-vsctl set bridge dc other_config:datapath-id=00000000000000ab",
        "ovs-vsctl set bridge dc other_config:datapath-id=0000000000000002",
        "warning: switch 0x00000000000000ab: .*no node has this datapath id",
    ),
    "a switch without OpenFlow 1.3": (
        "ovs-vsctl set bridge dc protocols=OpenFlow10",
        "ovs-vsctl set bridge dc protocols=OpenFlow13",
        "error: switch at 127.0.0.1.*does not speak OpenFlow 1.3",
    ),
    "a full table": (
        SMALL_TABLE,
        "ovs-vsctl clear bridge dc flow_tables",
        "(?i)error: node dc: .*refused a change: .*table.full",
    ),
    "a host port that is missing": (
        edit("port: srv0", "port: srv9"),
        RESTORE,
        "error: node dc: host port srv9 is not on the switch",
    ),
    "a host port that is down": (
        "ip -n server link set eth0 down",
        "ip -n server link set eth0 up",
        "error: node dc: host port srv0 of dc is down",
    ),
    "an appliance's port that is missing": (
        "ovs-vsctl del-port fw-out",
        "ovs-vsctl add-port dc fw-out",
        "error: function firewall: appliance port fw-out is not on the switch",
    ),
    "an appliance that is unplugged": (
        "ip -n firewall link set inside down",
        "ip -n firewall link set inside up",
        "error: function firewall: appliance port fw-in of dc is down",
    ),
    "a link that is down": (
        "ip link set wan0 down",
        "ip link set wan0 up",
        r"error: link dc--office: port \S+ of office is down",
    ),
    "a link that has no cable": (
        edit("^links:", r"&\n  - {ends: [dc, office], bandwidth: 1, latency: 1, cost: 1, id: x}"),
        RESTORE,
        "error: link x: no probe passes between dc and office",
    ),
    "a link with the wrong ports": (
        edit("cost: 1}", "cost: 1, ports: [wan0, wan9]}"),
        RESTORE,
        "error: link .*port wan9 is not on the switch of dc",
    ),
    "a link's port listed for hosts": (
        edit("port: srv0", "port: wan1"),
        RESTORE,
        "error: link dc--office: .*host port",
    ),
    "an appliance that drops health probes": (
        f"{NFT} insert rule netdev firewall inside ether type 0x88b5 drop\n"
        f"{NFT} insert rule netdev firewall inside vlan type 0x88b5 drop\n"
        "sfc chain add --id a --source office --destination dc --bandwidth 1 --functions firewall",
        f"sfc chain remove a; {NFT} flush chain netdev firewall inside\n"
        f"{NFT} add rule netdev firewall inside fwd to outside",
        "warning: instance firewall-.*no health probe has come through it",
    ),
    "a rule of somebody else": (
        f"{OFCTL} add-flow dc priority=999,actions=normal\n{RECONNECT}",
        f"{OFCTL} --strict del-flows dc priority=999\n{RECONNECT}",
        "warning: node dc: .*rules of another app",
    ),
    "a function without a driver": (
        edit("^functions:", r"&\n  ids: {rate: 1, cost: 1}"),
        RESTORE,
        "function ids: it has no driver",
    ),
    "a cable that is no link": (
        SPARE_CABLE,
        "ovs-vsctl del-port spare0 -- del-port spare1; ip link delete spare0",
        "warning: cable dc to office: .*the scenario has no such link",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_until_it_is_mended(network, fault):
    cause, mend, finding = FAULTS[fault]
    network.run(cause)
    try:
        network.wait_for_findings(lambda found: any(re.search(finding, line) for line in found))
        errors = any(line.startswith("error") for line in network.findings())
        assert network.run("sfc doctor", check=False).returncode == errors
    finally:
        network.run(mend)
    network.wait_until_sound()
