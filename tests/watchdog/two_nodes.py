"""Two cabled nodes, for tables that tests write out. Node b delivers whatever a sends it."""

from ipaddress import ip_address, ip_network

from orchestrator.model.network import HostPort, Node
from orchestrator.steering.rules import Action, Rule, fields
from orchestrator.watchdog import Dataplane

HOSTS = {
    ("a", 1): HostPort(1, (ip_network("10.0.0.1"),)),
    ("a", 2): HostPort(2, (ip_network("10.0.0.2"),)),
    ("b", 1): HostPort(1, (ip_network("10.0.0.3"),)),
}
NODES = Node("a", 9, hosts=(HOSTS["a", 1], HOSTS["a", 2])), Node("b", 0, hosts=(HOSTS["b", 1],))
CABLE = 3
A1, A2, B, PUBLIC = (int(ip_address(a)) for a in ("10.0.0.1", "10.0.0.2", "10.0.0.3", "192.0.2.1"))
OUTWARD = {"vlan_vid": 0, "eth_type": 0x800, "ipv4_src": A1, "ipv4_dst": B}
INWARD = {**OUTWARD, "ipv4_src": B, "ipv4_dst": A1}


def send(in_port, out_port, *actions, priority=1, **match):
    return Rule(
        0, priority, fields(in_port=in_port, **match), (*actions, Action("output", out_port))
    )


def wired(at_a, at_b, instances):
    cables = {("a", CABLE): ("b", CABLE), ("b", CABLE): ("a", CABLE)}
    return Dataplane({"a": at_a, "b": [send(CABLE, 1), *at_b]}, HOSTS, cables, instances)
