"""`sfc discover` on real Open vSwitch: as its guide tells, and on a network with every oddity."""

import re
import signal
from collections import Counter

import pytest

from orchestrator.formats.scenario import read_scenario
from tests.real_network import guide
from tests.real_network.machine import booted
from tests.real_network.test_guide import TRAFFIC
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab
PAGE = (guide.ROOT / "docs/guides/discover.md").read_text()
HEADING = "From stock Mininet to a chain"
AFRESH = "tcp:127.0.0.1:7000", "tcp:127.0.0.1:6653"


def rules(machine):
    listing = "ovs-ofctl -O OpenFlow10,OpenFlow13 dump-flows --no-stats $b | sort"
    return machine.run(f"for b in $(ovs-vsctl list-br); do echo $b; {listing}; done").stdout


def start_discover(machine, options):
    (machine.home / "discover.log").unlink(missing_ok=True)
    process = machine.start("discover", f"sfc discover {options}")
    wait_for(lambda: "Listening" in machine.log("discover"), 60, "it to listen")
    return process


def point(machine, *targets):
    """Give every bridge each list of controllers in turn. A new one is tried at once."""
    for each in targets:
        machine.run(f"ovs-vsctl $(ovs-vsctl list-br | sed 's/.*/-- set-controller & {each}/')")


@pytest.mark.parametrize(
    ("line", "sizes"), [(0, (3, 2, 4)), (1, (20, 32, 16))], ids=["tree", "fat"]
)
def test_the_guide_leads_from_stock_mininet_to_a_chain_through_a_firewall(machine, line, sizes):
    topologies, commands, add_chain = guide.blocks(HEADING, page=PAGE)
    discover, serve = commands.splitlines()
    (machine.home / "mininet_scenarios").symlink_to(guide.ROOT / "mininet_scenarios")
    without_module = re.search(r"module, add `(.*?)`", PAGE)[1]
    machine.start_mininet(f"{topologies.splitlines()[line].removeprefix('mn')} {without_module}")
    before, said = rules(machine), machine.run(discover).stderr
    assert rules(machine) == before
    assert "lladdr" not in machine.ask_mininet("h1 ip -4 neighbour")
    if line == 0:
        assert said == guide.blocks(HEADING, "text", PAGE)[0]
    network = read_scenario(machine.home / "net.yaml").network
    assert (len(network.nodes), len(network.links), len(network.host_nodes)) == sizes
    cables = re.findall(r"(\w+)-eth(\d+)<->(\w+)-eth(\d+)", machine.ask_mininet("links"))
    found = [zip(link.ends, link.ports, strict=True) for link in network.links.values()]
    found += [[(n, h.port), (h.name, 0)] for n in network.nodes for h in network.hosts(n)]
    real = ({(a, int(p)), (b, int(q))} for a, p, b, q in cables)
    assert Counter(map(frozenset, found)) == Counter(map(frozenset, real))
    assert {link.bandwidth for link in network.links.values()} == {10_000}

    machine.start("sfc", serve)
    machine.wait_for_api()
    assert "active" in machine.run(add_chain).stdout
    assert (machine.ping("h1", "h4"), machine.ping("h2", "h4")) == (2, 0)
    machine.ask_mininet(f"h4 {TRAFFIC} listen 23 443 > listening &")
    wait_for(lambda: machine.succeeds("test -s listening"))
    for port, status in (443, 0), (23, 1):
        sending = f"h1 {TRAFFIC} send 10.0.0.4 {port} 2>/dev/null; echo status $?"
        assert f"status {status}" in machine.ask_mininet(sending)
    if line == 0:
        discover_beside_the_controller(machine, network)


def discover_beside_the_controller(machine, network):
    before = rules(machine)
    process = start_discover(machine, "--openflow-port 7000 --seconds 4 -o again.json")
    point(machine, "tcp:127.0.0.1:6653 tcp:127.0.0.1:7000")
    wait_for(lambda: rules(machine).count("cookie=0x5fc1") >= 9, what="its rules")
    assert (machine.ping("h1", "h4"), machine.ping("h2", "h4")) == (2, 0)
    assert process.wait(60) == 0 and rules(machine) == before
    again = read_scenario(machine.home / "again.json").network
    assert (again.nodes, again.links) == (network.nodes, network.links)
    assert "so an appliance and no link" in machine.log("discover")


ODD_NETWORK = r"""
sysctl -qw net.ipv6.conf.default.disable_ipv6=1
bridge() {  # NAME ID PROTOCOL
    ovs-vsctl add-br $1 -- set bridge $1 other_config:datapath-id=000000000000000$2 \
        protocols=$3 fail_mode=secure other_config:disable-in-band=true datapath_type=netdev \
        -- set-controller $1 tcp:127.0.0.1:6653
}
port() { ovs-vsctl add-port $1 $1$2 -- set interface $1$2 ofport_request=$2; ip link set $1$2 up; }
cable() { ip link add $1$2 type veth peer name $3$4; port $1 $2; port $3 $4; }
plug() {  # BRIDGE PORT NAMESPACE DEVICE [ADDRESS]
    test -e /run/netns/$3 || ip netns add $3
    ip link add $1$2 type veth peer name $4 netns $3
    ip -n $3 link set dev $4 up
    test -z "$5" || ip -n $3 address add $5 dev $4
    port $1 $2
}
join() {  # NAMESPACE DEVICE...
    space=$1; shift
    ip -n $space link add hub0 up type bridge
    for device; do ip -n $space link set dev $device master hub0; done
}
for each in "a 1" "b 2" "c 3" "d 4"; do bridge $each OpenFlow13; done
bridge old 9 OpenFlow10
cable a 1 b 1; cable a 2 b 2; cable b 3 c 1; cable c 2 a 3; cable c 3 d 1; cable d 2 old 1
cable a 4 d 3; ovs-ofctl -O OpenFlow13 mod-port d 3 no-forward
cable b 4 d 4; ip link set b4 down
plug a 5 one eth0 10.0.0.1/8; ip -n one link set eth0 address 00:00:00:00:00:01
plug a 6 far eth0 172.29.7.77/24
plug a 7 router eth0 10.3.2.1/24
plug b 5 six eth0; ip -n six address add fd00::6/64 dev eth0 nodad
plug b 6 box in; plug b 7 box out; join box in out
plug b 8 lan eth0; join lan eth0; ip -n lan address add 192.168.1.20/24 dev hub0
ip netns add guest; ip -n lan link add eth1 up master hub0 type veth peer name eth0 netns guest
ip -n guest link set eth0 up; ip -n guest address add 192.168.1.99/24 dev eth0
plug a 8 hub x; plug b 9 hub y; plug c 4 hub z; join hub x y z
plug c 5 talker eth0 172.31.200.9/24
plug c 6 nobody eth0
ovs-ofctl -O OpenFlow13 add-flow a priority=0,actions=CONTROLLER:65535
ovs-ofctl -O OpenFlow13 add-flow a priority=65535,dl_type=0x88cc,actions=CONTROLLER:65535
ovs-ofctl -O OpenFlow13 add-flow b cookie=7,priority=65534,actions=drop
ovs-ofctl -O OpenFlow13 add-flow c priority=100,actions=drop
ovs-ofctl -O OpenFlow13 add-flow d priority=0,actions=NORMAL
"""


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    with booted(tmp_path_factory.mktemp("odd")) as machine:
        machine.run(ODD_NETWORK)
        yield machine


def test_every_oddity_is_found_or_named(odd):
    before = rules(odd)
    odd.start("talker", "ip netns exec talker ping -w 90 172.31.200.1")
    process = start_discover(odd, "--seconds 4 --json --subnet 172.29.7.0/24 > odd.json")
    point(odd, *AFRESH)
    assert process.wait(60) == 0 and rules(odd) == before
    odd.signal("talker")
    network = read_scenario(odd.home / "odd.json").network
    assert list(network.links) == ["a:1--b:1", "a:2--b:2", "a:3--c:2", "b:3--c:1", "c:3--d:1"]
    hosts = {
        host.name: (node, host.port, *(str(a.network_address) for a in host.addresses), host.mac)
        for node in network.nodes
        for host in network.hosts(node)
    }
    assert hosts == {
        "h1": ("a", 5, "10.0.0.1", "00:00:00:00:00:01"),
        "host-172.29.7.77": ("a", 6, "172.29.7.77", None),
        "host-10.3.2.1": ("a", 7, "10.3.2.1", None),
        "host-fd00::6": ("b", 5, "fd00::6", None),
        "lan-b-8": ("b", 8, "192.168.1.20", "192.168.1.99", None),
        "host-172.31.200.9": ("c", 5, "172.31.200.9", None),
    }
    assert network.nodes["d"].hosts == ()
    for note in (
        "was refused: it does not speak OpenFlow 1.3",
        "b:4, d:4: down",
        "frames pass only from a:4 to d:3",
        "{node: b, ports: [6, 7]}",
        "a:8, b:9, c:4: they share a hub",
        "d:2: nothing answered",
    ):
        assert note in odd.log("discover")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_signal_leaves_a_rule_behind(odd, number):
    before = rules(odd)
    process = start_discover(odd, "--seconds 100")
    point(odd, *AFRESH)
    wait_for(lambda: rules(odd).count("priority=65535,dl_src") == 4, 60, "its rules")
    odd.signal("discover", number)
    process.communicate(timeout=30)
    if number == signal.SIGKILL:
        wait_for(lambda: rules(odd) == before, what="the rules to expire", every=0.5)
    else:
        assert (process.returncode, rules(odd)) == (128 + number, before)
    assert "Traceback" not in odd.log("discover")
