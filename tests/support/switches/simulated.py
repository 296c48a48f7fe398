"""A network of simulated switches, which speak OpenFlow to controllers over loopback.

It runs in one thread of the calling process, and its methods may be called from any other.
"""

import asyncio
import contextlib
import functools
import json
import resource
import threading
import time
from dataclasses import dataclass, field

from ryu_apps.runtime import ofp
from tests.support.fake.flow_table import FlowTable
from tests.support.switches.openflow import Connection, Switch

RECONNECT_SECONDS = 0.2
MAX_HOPS = 1000


@dataclass
class SimulatedInstance:
    """A bump in the wire between two ports. Set `silent` and it passes nothing."""

    id: str
    node: str
    function: str
    ports: tuple[int, int]
    silent: bool = False


@dataclass
class Trace:
    """What a packet met, in order, and the nodes whose hosts got it."""

    nodes: list[str] = field(default_factory=list)
    instances: list[str] = field(default_factory=list)
    functions: list[str] = field(default_factory=list)
    delivered: list[str] = field(default_factory=list)


def _in_thread(method):
    @functools.wraps(method)
    def call(self, *args, **kwargs):
        async def run():
            return method(self, *args, **kwargs)

        return asyncio.run_coroutine_threadsafe(run(), self._loop).result(60)

    return call


class SimulatedNetwork:
    """A switch for each node of a `Network`, wired as its links say. Use it in a `with`."""

    def __init__(self, network, max_meters=200_000):
        self.network = network
        self.switches = {
            node: Switch(node, network.datapath_id(node), max_meters, self._transmit)
            for node in network.nodes
        }
        self.instances = {}
        self.failing = set()
        """Functions whose instances will not start."""
        self.link_ports = {}
        self._behind = {}  # (node, port) -> "host", an instance, or (link, far node, far port)
        self._cut = set()
        self._silently_cut = set()
        self._dialers = {}
        self._faults = []
        self._wire()
        self._refused_at = {}
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda _, fault: self._faults.append(fault))
        self._thread = threading.Thread(target=self._loop.run_forever, name="switches", daemon=True)

    def __enter__(self):
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        serving = asyncio.start_server(self._serve_driver, "127.0.0.1", 0, backlog=1024)
        self._driver_server = self._loop.run_until_complete(serving)
        self.driver_port = self._driver_server.sockets[0].getsockname()[1]
        self._thread.start()
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._close(), self._loop).result(60)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        assert not self._faults, f"a simulated switch failed: {self._faults[0]}"

    # What tests call

    @_in_thread
    def connect(self, port, tls=None):
        """Have every switch keep a connection to a controller on this loopback port."""
        if port not in self._dialers:
            self._dialers[port] = [
                self._loop.create_task(self._dial(switch, port, tls))
                for switch in self.switches.values()
            ]

    @_in_thread
    def cut(self, one, other=None, silently=False):
        """Cut a link, given by its id or its ends. Cut silently, its ports stay up."""
        link = self._link(one, other)
        (self._silently_cut if silently else self._cut).add(link.id)
        self._update_ports(link)

    @_in_thread
    def restore(self, one, other=None):
        link = self._link(one, other)
        self._cut.discard(link.id)
        self._silently_cut.discard(link.id)
        self._update_ports(link)

    @_in_thread
    def power(self, node, on):
        """Turn a switch off or on. Off, it loses its tables and its links go down."""
        switch = self.switches[node]
        switch.powered = on
        if not on:
            switch.hang_up()
            switch.table, switch.generation = FlowTable(), None
        for link in self.network.incident[node]:
            self._update_ports(link)

    @_in_thread
    def reachable(self, node, reachable):
        """Take a switch's control channels away, or give them back. It goes on forwarding."""
        self.switches[node].reachable = reachable
        if not reachable:
            self.switches[node].hang_up()

    @_in_thread
    def stall(self, node, stalled=True):
        """Have a switch stop reading its control channels, or read on."""
        self.switches[node].stalled = stalled
        for connection in [] if stalled else self.switches[node].connections:
            connection.transport.resume_reading()
            connection.data_received(b"")

    @_in_thread
    def kill_instance(self, id):
        self._stop_instance(id)

    @_in_thread
    def packet_in(self, node, port, frame, copies=1):
        """Send controllers a frame, whatever the rules say."""
        for _ in range(copies):
            self.switches[node].packet_in(port, frame)

    @_in_thread
    def trace(self, source, destination, size=100, **fields):
        """Send a packet from one node's first host to another's. It counts `size` bytes.

        It is IPv4 and ICMP unless `fields` say otherwise, as in `ip_proto=6, tcp_dst=443`.
        """
        packet = {"eth_type": 0x0800, "ip_proto": 1, "eth_src": 2, "eth_dst": 4, **fields}
        version = 6 if packet["eth_type"] == 0x86DD else 4
        for node, side in (source, "src"), (destination, "dst"):
            for prefix in self.network.hosts(node)[0].addresses:
                if prefix.version == version:
                    packet.setdefault(f"ipv{version}_{side}", int(prefix.network_address))
            if transport := {6: "tcp", 17: "udp", 132: "sctp"}.get(packet["ip_proto"]):
                packet.setdefault(f"{transport}_{side}", 40000)
        switch, trace = self.switches[source], Trace(nodes=[source])
        port = _number(switch, self.network.hosts(source)[0].port)
        for out_port, leaving in switch.forward(port, packet, size):
            self._transmit(switch, out_port, leaving, size, trace)
        return trace

    @_in_thread
    def rules(self):
        """Return every switch's rules, by node."""
        return {node: set(s.table.rules.values()) for node, s in self.switches.items()}

    @property
    def changes(self):
        """How many flow, meter and group messages the switches have carried out."""
        return sum(switch.changes for switch in self.switches.values())

    @property
    def errors(self):
        return [(node, error) for node, s in self.switches.items() for error in s.errors]

    # The wiring

    def _wire(self):
        for node, switch in self.switches.items():
            named = [host.port for host in self.network.hosts(node)]
            for link in self.network.incident[node]:
                named += [link.ports[link.ends.index(node)]] if link.ports else []
            for port in sorted(set(named), key=lambda port: isinstance(port, str)):
                switch.add_port(*((None, port) if isinstance(port, str) else (port,)))
            for host in self.network.hosts(node):
                self._behind[node, _number(switch, host.port)] = "host"
        for link in self.network.links.values():
            ends = [self.switches[node] for node in link.ends]
            near, far = self.link_ports[link.id] = tuple(
                _number(switch, link.ports[i]) if link.ports else switch.add_port()
                for i, switch in enumerate(ends)
            )
            self._behind[link.ends[0], near] = link.id, link.ends[1], far
            self._behind[link.ends[1], far] = link.id, link.ends[0], near

    def _link(self, one, other):
        return self.network.links[one] if other is None else self.network.between(one, other)[0]

    def _update_ports(self, link):
        up = link.id not in self._cut and all(self.switches[node].powered for node in link.ends)
        for node, number in zip(link.ends, self.link_ports[link.id], strict=True):
            if (port := self.switches[node].ports[number]).up != up:
                self.switches[node].set_port(port._replace(up=up))

    def _transmit(self, switch, port, packet, size, trace=None):
        """Carry a packet that leaves a port to wherever it ends."""
        trace = trace or Trace()
        leaving = [(switch, port, packet)]
        for _ in range(MAX_HOPS):
            if not leaving:
                return
            switch, port, packet = leaving.pop()
            if arrival := self._cross(switch, port, trace):
                switch, port = arrival
                leaving += [(switch, *output) for output in switch.forward(port, packet, size)]
        raise AssertionError(f"a packet loops: {trace.nodes[:30]}")

    def _cross(self, switch, port, trace):
        """Return the switch and port that a packet reaches next, if any."""
        behind = self._behind.get((switch.node, port))
        if behind is None or not switch.ports[port].up:
            return None
        if isinstance(behind, tuple):
            link, node, far_port = behind
            if link in self._silently_cut:
                return None
            trace.nodes.append(node)
            return self.switches[node], far_port
        if behind == "host":
            trace.delivered.append(switch.node)
            return None
        if behind.silent:
            return None
        trace.instances.append(behind.id)
        trace.functions.append(behind.function)
        return switch, behind.ports[port == behind.ports[0]]

    # The controllers and their drivers

    async def _dial(self, switch, port, tls):
        while True:
            # One refusal does for all, or 500 dialling switches would slow the start they await.
            is_shut = time.monotonic() < self._refused_at.get(port, 0) + RECONNECT_SECONDS / 2
            if switch.powered and switch.reachable and not is_shut:
                try:
                    transport, connection = await self._loop.create_connection(
                        lambda: Connection(switch, port), "127.0.0.1", port, ssl=tls
                    )
                except ConnectionRefusedError:
                    self._refused_at[port] = time.monotonic()
                except OSError:
                    pass
                else:
                    # With nothing listening, TCP can connect a socket to itself.
                    if transport.get_extra_info("sockname")[1] == port:
                        transport.abort()
                    await connection.closed
            await asyncio.sleep(RECONNECT_SECONDS)

    async def _serve_driver(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, json.JSONDecodeError):
            verb, id, node, function = json.loads(await reader.readline())
            if verb == "start":
                answer = self._start_instance(id, node, function)
            else:
                answer = id in self.instances if verb == "check" else self._stop_instance(id)
            writer.write(json.dumps(answer).encode())

    def _start_instance(self, id, node, function):
        if function in self.failing:
            return None
        if id in self.instances and self.instances[id].node != node:
            self._stop_instance(id)
        if id not in self.instances:
            ports = self.switches[node].add_port(), self.switches[node].add_port()
            self.instances[id] = SimulatedInstance(id, node, function, ports)
            self._behind.update({(node, port): self.instances[id] for port in ports})
        return self.instances[id].ports

    def _stop_instance(self, id):
        if instance := self.instances.pop(id, None):
            switch = self.switches[instance.node]
            for port in instance.ports:
                del self._behind[instance.node, port]
                switch.set_port(switch.ports[port], ofp.OFPPR_DELETE)

    async def _close(self):
        self._driver_server.close()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for switch in self.switches.values():
            switch.hang_up()
        await asyncio.sleep(0)


def _number(switch, port):
    if isinstance(port, int):
        return port
    return next(number for number, known in switch.ports.items() if known.name == port)
