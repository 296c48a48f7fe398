"""Ryu's own apps beside the controller, on real switches that form a loop."""

import json
import re

import pytest

from tests.support.serve.process import needs_ryu
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.lab, needs_ryu]

RING = """
from mininet.topo import LinearTopo

def ring():
    topology = LinearTopo(3)
    topology.addLink("s1", "s3")
    return topology

topos = {"ring": ring}
"""
WITNESS = """
from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import set_ev_cls
from ryu.topology import event

class Witness(app_manager.RyuApp):
    @set_ev_cls(ofp_event.EventOFPPacketIn)
    def packet_in(self, ev):
        self.logger.info("PACKET %x %s", ev.msg.cookie, ev.msg.data[:14].hex())

    @set_ev_cls(event.EventLinkAdd)
    def link(self, ev):
        self.logger.info("LINK %d %d", ev.link.src.dpid, ev.link.dst.dpid)
"""


def test_a_learning_switch_gets_nothing_to_flood_and_link_discovery_works(machine):
    (machine.home / "ring.py").write_text(RING)
    (machine.home / "witness.py").write_text(WITNESS)
    machine.run("sfc import --mininet ring --custom ring.py --function firewall -o ring.yaml")
    machine.start(
        "sfc",
        "sfc serve ring.yaml --runtime ryu --app ryu.app.simple_switch_13 --app witness.py "
        "--manager-option=--observe-links",
    )
    machine.start_mininet(
        "--custom ring.py --topo ring --controller remote --switch ovs,datapath=user --link tcu"
    )
    machine.wait_until_sound()
    machine.run(
        "sfc chain add --id web --source h1 --destination h3 --bandwidth 10 "
        "--functions firewall --symmetric"
    )
    assert json.loads(machine.run("sfc chain show web --json").stdout)["state"] == "active"
    assert (machine.ping("h1", "h3"), machine.ping("h2", "h3")) == (2, 0)

    def heard(kind):
        return set(re.findall(rf"{kind} (\w+) (\w+)", machine.log("sfc")))

    wait_for(lambda: len(heard("LINK")) == 6, what="Ryu's link discovery")
    machine.run(
        "ovs-ofctl -O OpenFlow13 add-flow s2 cookie=7,priority=900,arp,in_port=1,actions=controller"
    )
    machine.ping("h2", "h1")
    wait_for(lambda: "7" in dict(heard("PACKET")), what="the packet-in of an app's own rule")
    ours = {head for cookie, head in heard("PACKET") if "5fc0" in cookie or "025fc00" in head}
    assert {head[24:] for head in ours} == {"88cc"}, "only link probes reach apps"
    machine.signal("sfc")
    assert machine.started["sfc"].wait(60) == 0
    assert "not stopped" not in machine.log("sfc")
