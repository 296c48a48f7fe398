"""Switches, cables and instances in memory, for the world that the controller's logic runs in."""

from collections import deque
from dataclasses import dataclass, field
from itertools import count

from orchestrator.control.messages.openflow import Port
from orchestrator.steering.rules import CONTROLLER
from tests.support.fake.flow_table import FlowTable, packet_of


@dataclass
class Switch:
    node: str
    datapath_id: int
    table: FlowTable = field(default_factory=FlowTable)
    ports: dict = field(default_factory=dict)
    hosts: set = field(default_factory=set)
    boxes: dict = field(default_factory=dict)
    dead_tap_ports: set = field(default_factory=set)
    """A new instance may get one of these numbers before the rule that copies to it is gone."""
    orders: deque = field(default_factory=deque)
    events: deque = field(default_factory=deque)
    errors: list = field(default_factory=list)
    connected: bool = False
    reachable: bool = True
    powered: bool = True
    stalled: bool = False
    refuses: object = None
    max_meters: int = 64
    max_groups: int = 1000

    def add_port(self, name):
        """Reuse the lowest free number, which is the worst case for a stale rule."""
        number = next(n for n in count(1) if n not in self.ports)
        self.ports[number] = Port(number, name, True)
        return number


@dataclass
class Journey:
    instances: list = field(default_factory=list)
    nodes: list = field(default_factory=list)
    delivered: tuple | None = None
    """The node and host port that the packet left by."""
    packet: dict | None = None
    """As it was delivered."""
    punted: tuple | None = None

    @property
    def functions(self):
        return [instance.function for instance in self.instances]


class Fabric:
    def __init__(self, network):
        self.network = network
        self.switches = {n: Switch(n, network.datapath_id(n)) for n in network.nodes}
        self.cables, self.ends, self.cut, self.boxes = {}, {}, set(), {}
        self._addresses = {}
        for node, switch in self.switches.items():
            for host in network.hosts(node):
                switch.hosts.add(host.port)
                for prefix in host.addresses:
                    self._addresses.setdefault((node, prefix.version), int(prefix[0]))
                switch.ports[host.port] = Port(host.port, f"host{host.port}", True)
        for id, link in network.links.items():
            self.ends[id] = [(n, self.switches[n].add_port(id)) for n in link.ends]
            self.plug(id)

    def plug(self, id):
        one, other = self.ends[id]
        self.cables[one], self.cables[other] = (id, other), (id, one)

    def travel(self, journey, node, port, packet, leaving=False):
        """Move a packet, and yield between switches so that rules can change under it."""
        for _ in range(500):
            switch = self.switches[node]
            if not switch.powered:
                return
            if not leaving:
                if journey.nodes[-1:] != [node]:
                    journey.nodes.append(node)
                sent = self._without_copies(
                    journey, switch, port, switch.table.process(port, packet)
                )
                assert len(sent) <= 1 or _is_for_every_link(packet), "a packet was copied"
                if not sent:
                    return
                port, packet = sent[0]
            leaving = False
            if box := switch.boxes.get(port):
                inspected = box.inspects(packet)
                if box.mode == "tap" or (packet := box.take(port, packet)) is None:
                    return
                journey.instances += [box.instance] * inspected
                port = sum(box.ports) - port
            elif (node, port) in self.cables:
                id, (node, port) = self.cables[node, port]
                if id in self.cut:
                    return
            else:
                if port in switch.hosts:
                    assert "vlan_vid" not in packet, "a label reached a host"
                    journey.delivered, journey.packet = (node, port), packet
                return
            yield
        raise AssertionError(f"a packet loops: {journey.nodes[:20]}")

    def _without_copies(self, journey, switch, in_port, sent):
        """Note what goes to the controller or to a tap, and return the rest."""
        rest = []
        for port, packet in sent:
            box = switch.boxes.get(port)
            if port == CONTROLLER:
                journey.punted = switch.node, in_port, packet
            elif box and box.mode == "tap":
                journey.instances += [box.instance] * box.inspects(packet)
            elif port in switch.ports or port in switch.hosts:
                rest.append((port, packet))
        for stray in [each for each in rest[:-1] if each[0] in switch.dead_tap_ports]:
            rest.remove(stray)
            copy = self.send(switch.node, *stray, leaving=True)
            assert not copy.delivered, "a dead tap's copy reached a host"
        return rest

    def mac(self, node, port=None):
        """Return the MAC address of the host on a port, or of a node's first host."""
        port = port or min((n for n in self.switches[node].hosts if isinstance(n, int)), default=0)
        return 0x02 << 40 | self.network.node_index[node] << 16 | port

    def send(self, node, port, packet, leaving=False):
        journey = Journey()
        deque(self.travel(journey, node, port, packet, leaving), maxlen=0)
        return journey

    def reach(self, node, port, frame):
        """Return the host ports that a frame or its copies leave by. It crosses no instance."""
        arrivals, found = [(node, port, packet_of(frame))], []
        for here, in_port, packet in arrivals:
            for out, leaving in self.switches[here].table.process(in_port, packet):
                if out in self.switches[here].hosts:
                    assert "vlan_vid" not in leaving, "a label reached a host"
                    found.append((here, out))
                elif (here, out) in self.cables:
                    arrivals.append((*self.cables[here, out][1], leaving))
        return sorted(found)

    def packet(self, source, destination, version=4, **fields):
        """Return a TCP packet between the first hosts of two nodes."""
        return {
            "eth_src": self.mac(source),
            "eth_dst": self.mac(destination),
            "eth_type": 0x0800 if version == 4 else 0x86DD,
            f"ipv{version}_src": self._addresses[source, version],
            f"ipv{version}_dst": self._addresses[destination, version],
            "ip_proto": 6,
            "tcp_src": 40000,
            "tcp_dst": 80,
            **fields,
        }


def _is_for_every_link(packet):
    """An advertisement to a link-local address goes wherever that may be. One copy is followed."""
    return packet.get("icmpv6_type") == 136 and packet["ipv6_dst"] >> 118 == 0xFE80 >> 6
