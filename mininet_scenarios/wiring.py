"""A network as the lab wires it: bridges, ports and hosts, as plain data.

Users' names never become names of devices or namespaces, so any text can name a node.
"""

import re
from collections.abc import Iterator
from itertools import count
from typing import TypedDict

from orchestrator.drivers.pool import appliances
from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Prefix
from orchestrator.model.network import HostPort, Network, PortName

_LAST_PORT = 65279  # The highest number that Open vSwitch can be asked for.
_DEVICE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_.-]{0,14}")
_OWN_DEVICES = "lo", "ovs-netdev", "ovs-system"  # Each kind of datapath makes a device.


class Port(TypedDict):
    bridge: str
    number: int
    device: str


class Switch(TypedDict):
    bridge: str
    datapath_id: int


class Host(TypedDict):
    name: str
    given_name: str | None
    """Its `name` in the scenario."""
    node: str
    port: Port
    mac: str
    addresses: list[str]


class Cable(TypedDict):
    ends: list[str]
    ports: list[Port]


class Appliance(TypedDict):
    """Stands in for one appliance of a pool."""

    node: str
    function: str
    ports: list[Port]
    macs: list[str]


class Wiring(TypedDict):
    switches: dict[str, Switch]
    hosts: list[Host]
    links: dict[str, Cable]
    appliances: list[Appliance]


def wire(network: Network) -> Wiring:
    """Give every host, link and appliance its ports: those the scenario names, or free ones."""
    switches = {
        node: Switch(bridge=f"s{i}", datapath_id=network.datapath_id(node))
        for i, node in enumerate(network.nodes, 1)
    }
    panel = _PatchPanel(switches, set(_named_ports(network)))
    host_ports = [(node, host) for node in network.nodes for host in network.hosts(node)]
    hosts = [
        _host(i, node, host, panel.take(node, host.port))
        for i, (node, host) in enumerate(host_ports, 1)
    ]
    links = {
        link.id: Cable(
            ends=list(link.ends), ports=list(map(panel.take, link.ends, link.ports or (None, None)))
        )
        for link in network.links.values()
    }
    stand_ins = [
        Appliance(
            node=a.node,
            function=f.name,
            ports=[panel.take(a.node, p) for p in a.ports],
            macs=list(a.macs or ()),
        )
        for f in network.functions.values()
        for a in appliances(f)
    ]
    return Wiring(switches=switches, hosts=hosts, links=links, appliances=stand_ins)


def _named_ports(network: Network) -> Iterator[tuple[str, PortName]]:
    for node in network.nodes:
        yield from ((node, host.port) for host in network.hosts(node))
    for link in network.links.values():
        yield from zip(link.ends, link.ports or (), strict=False)
    for function in network.functions.values():
        yield from ((a.node, port) for a in appliances(function) for port in a.ports)


class _PatchPanel:
    def __init__(self, switches: dict[str, Switch], named: set[tuple[str, PortName]]) -> None:
        self._switches = switches
        self._named = named
        self._numbers = {node: count(1) for node in switches}
        self._devices = {*_OWN_DEVICES, *(switch["bridge"] for switch in switches.values())}

    def take(self, node: str, wanted: PortName | None) -> Port:
        bridge = self._switches[node]["bridge"]
        number = wanted if isinstance(wanted, int) else self._free_number(node)
        device = wanted if isinstance(wanted, str) else f"{bridge}-eth{number}"
        place = f"port {wanted or number!r} of {node!r}"
        if number > _LAST_PORT:
            raise BadInputError(f"{place}: the lab's ports are numbered up to {_LAST_PORT}")
        if not _DEVICE_NAME.fullmatch(device):
            raise BadInputError(f"{place}: Linux allows no such device name; use a port number")
        if device in self._devices:
            raise BadInputError(
                f"{place}: the name is taken, since the lab's switches share one machine; "
                "use a port number"
            )
        self._devices.add(device)
        return Port(bridge=bridge, number=number, device=device)

    def _free_number(self, node: str) -> int:
        return next(n for n in self._numbers[node] if (node, n) not in self._named)


def _host(number: int, node: str, given: HostPort, port: Port) -> Host:
    mac = given.mac or (0x02 << 40 | number).to_bytes(6, "big").hex(":")
    addresses = [_first_address(prefix) for prefix in given.addresses]
    return Host(
        name=f"h{number}", given_name=given.name, node=node, port=port, mac=mac, addresses=addresses
    )


def _first_address(prefix: Prefix) -> str:
    if prefix.prefixlen == 0:
        # The host stands for the whole Internet, whose first address is unusable.
        return "198.51.100.1" if prefix.version == 4 else "2001:db8::1"
    return str(prefix[1 if prefix.num_addresses > 2 else 0])
