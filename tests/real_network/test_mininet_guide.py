"""From `sfc import --mininet` to a chain through a firewall, as the guide prints it."""

import json
import re

import pytest

from tests.real_network import mininet_guide as guide
from tests.real_network.machine import PROMPT
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab
TREE = "From `mn` to a chain"

ODD = """\
from functools import partial
from mininet.node import OVSBridge
from mininet.topo import Topo

class Odd(Topo):
    def __init__(self):
        Topo.__init__(self)
        wide = self.addSwitch("edge", dpid="00:00:00:00:00:01:0a:1f")
        s10, s2 = self.addSwitch("s10"), self.addSwitch("r2d7")
        self.addLink(wide, s10, port1=7)
        self.addLink(wide, s10)
        self.addLink(s2, s10, 5, 40)
        for name, switch in ("h10", wide), ("web", s10), ("h9", s10), ("h1", wide):
            self.addLink(self.addHost(name), switch)
        self.addLink(self.addHost("fixed", ip="172.16.0.9/24", mac="02:00:00:00:00:AB"), s2)
        self.addLink("h1", s10, params1={"ip": "192.168.1.1/24"})
        self.addLink(self.addHost("h2"), "h9")
        hub = self.addSwitch("hub3", cls=partial(OVSBridge, datapath="user"))
        self.addLink(hub, s2)
        self.addLink(self.addHost("behind"), hub)

topos = {"odd": lambda: Odd()}
"""
FACTS = """\
import json

def facts(net):
    def ask(table, row, column):
        return json.loads(net.switches[0].cmd("ovs-vsctl get", table, row, column))

    def end(interface):
        node = interface.node
        if node in net.switches:
            return [node.name, ask("Interface", interface, "ofport")]
        (device,) = json.loads(node.pexec(f"ip -json address show {interface}")[0])
        ipv4 = [each["local"] for each in device["addr_info"] if each["family"] == "inet"]
        return [node.name, ipv4, device["address"]]

    ids = {each.name: int(ask("Bridge", each, "datapath_id"), 16) for each in net.switches}
    with open("facts.json", "w") as file:
        json.dump([ids, [[end(link.intf1), end(link.intf2)] for link in net.links]], file)

tests = {"facts": facts}
"""


@pytest.mark.parametrize(("heading", "far"), [(TREE, "h4"), ("A `--custom` topology", "h16")])
def test_the_guide_leads_from_mn_to_a_chain_through_a_firewall(machine, heading, far):
    import_, terminals, add, *remove = guide.blocks(heading)
    serve, mn = terminals.splitlines()
    machine.run(import_)
    machine.start("sfc", serve)
    machine.start("mn", mn)
    wait_for(lambda: PROMPT in machine.log("mn"), 300, "Mininet's prompt")
    if folder := re.search(r"--state-dir (\S+)", serve):
        machine.environment["SFC_STATE_DIR"] = folder[1]
    machine.wait_until_sound()
    machine.environment.pop("SFC_STATE_DIR", None)
    machine.run(add)
    rows = re.findall(r"^\| `(h\d .*?)` \| `(.*?)` \|", guide.section(TREE), re.M)
    assert len(rows) == 4
    for command, printed in rows:
        assert printed in machine.ask_mininet(command.replace("h4", far)), command
    counters = machine.run("ip netns exec $(ls /run/netns) nft list counter netdev sfc dropped")
    assert int(re.search(r"packets (\d+)", counters.stdout)[1]) > 0
    for command in remove:
        machine.run(command)
        wait_for(lambda: not machine.run("ls /run/netns").stdout, what="the firewall to go")
    machine.signal("sfc")


def test_an_imported_scenario_runs_in_the_lab(machine):
    (machine.home / "sfc.log").touch()
    machine.run(guide.blocks(TREE)[0])
    assert "1 received" in machine.run(guide.blocks("In the lab")[0]).stdout


@pytest.mark.parametrize("topo", ["odd", "reversed,3", "linear,2,n=2"])
def test_the_scenario_agrees_with_the_network_that_mn_builds(machine, topo):
    for name, text in ("odd.py", ODD), ("facts.py", FACTS), ("sfc.log", ""):
        (machine.home / name).write_text(text)
    flags = "--switch ovs,datapath=user --controller remote --twait 0 --test facts"
    machine.run(f"{guide.MN} --custom odd.py,facts.py --topo {topo} {flags}")
    ids, cables = json.loads((machine.home / "facts.json").read_text())
    printed = machine.run(f"sfc import --custom odd.py,facts.py --mininet {topo} --json").stdout
    nodes, links = (json.loads(printed)[key] for key in ("nodes", "links"))

    ids.pop("hub3", None)
    assert {name: node["datapath_id"] for name, node in nodes.items()} == ids
    assert sorted(
        sorted(map(list, zip(k["ends"], k["ports"], strict=True))) for k in links
    ) == sorted(sorted(ends) for ends in cables if all(end[0] in ids for end in ends))
    far_ends = {tuple(a): b for ends in cables for a, b in (ends, ends[::-1]) if a[0] in ids}
    far_ends = {port: end for port, end in far_ends.items() if end[0] not in ids}
    hosts = {(name, host["port"]): host for name, node in nodes.items() for host in node["hosts"]}
    assert hosts.keys() == far_ends.keys()
    for port, host in hosts.items():
        name, *real = far_ends[port]
        if name == "hub3":
            real = next(end[1:] for ends in cables for end in ends if end[0] == "behind")
        assert host["name"] in (name, f"{name}-eth1")
        assert host["addresses"] == [f"{address}/32" for address in real[0]]
        assert host.get("mac") == (real[1] if name == "fixed" else None)
