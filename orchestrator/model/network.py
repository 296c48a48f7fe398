"""The network as planned: nodes, links and the functions that may run on them.

Bandwidths and rates are in Mbit/s, latencies and delays in ms.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Network, IPv6Network
from typing import Any, Literal

from orchestrator.model.errors import BadInputError, suggest
from orchestrator.model.match import Match, Prefix

Mode = Literal["tagged", "bridge", "routed", "tap"]
"""How an instance takes packets and gives them back."""
EffectiveMode = Mode | Literal["untagged"]
"""`untagged` is `tagged: false` without a mode."""
PortName = int | str
"""An OpenFlow port, by number or by the name that its switch reports."""


@dataclass(frozen=True)
class Function:
    """A kind of network function. One running copy of it is an instance."""

    name: str
    rate: float
    cost: float
    cores: int = 1
    delay: float = 0.0
    nodes: Mapping[str, int | None] | None = None
    """Where it may run, and how many times (None: as cores allow). None is anywhere."""
    tagged: bool = True
    """If false, it gets no VLAN tag, and every step gets an instance to itself."""
    probe: bool | None = None
    """Whether instances must pass health probes. None: only those that have passed one."""
    driver: Mapping[str, Any] = field(default_factory=dict)
    """The `name` of the driver that supplies instances, and that driver's options."""
    mode: Mode | None = None
    """None: not stated, so `tagged` decides."""
    stateful: bool = False
    """A chain keeps its instance through every move."""
    startup: float | None = None
    """The longest that an instance may take to pass traffic. None: not stated."""
    blocks: Match | None = None
    """Packets that every instance must drop."""
    scale_out: bool = False
    """A step whose load exceeds `rate` is spread over several instances on one node."""
    ports: int = 2
    """With 1, packets come back by the port that they went in by."""

    @property
    def effective_mode(self) -> EffectiveMode:
        return self.mode or ("tagged" if self.tagged else "untagged")

    def limit(self, node: str) -> int | None:
        """Return how many instances may run on the node, or None if only cores limit them."""
        return None if self.nodes is None else self.nodes.get(node, 0)


@dataclass(frozen=True)
class HostPort:
    """A switch port with hosts or routed subnets behind it."""

    port: PortName
    addresses: tuple[Prefix, ...]
    mac: str | None = None
    """The one host or router on the port, if known. Delivered packets are addressed to it."""
    name: str | None = None
    """What a chain calls the port, to take only its addresses."""


@dataclass(frozen=True)
class Node:
    """A switch with the compute beside it."""

    name: str
    cores: int
    datapath_id: int | None = None
    """None: the node's position in the network, from 1."""
    hosts: tuple[HostPort, ...] | None = None
    """None: one host on port 1, at 10.0.0.0 and fd00:: plus the node's position."""
    position: tuple[float, float] | None = None
    """Longitude and latitude, or any x and y, for drawing."""


@dataclass(frozen=True)
class Link:
    """A full-duplex link: the bandwidth holds each way, and the cost is per Mbit/s carried."""

    id: str
    ends: tuple[str, str]
    bandwidth: float
    latency: float
    cost: float
    ports: tuple[PortName, PortName] | None = None
    """The switch port at each end. Only needed to tell parallel links apart."""

    def other_end(self, node: str) -> str:
        return self.ends[node == self.ends[0]]


def links_differ(links: Iterable[Link]) -> bool:
    """Tell whether taking one of some parallel links for another could break a promise."""
    return len({(link.bandwidth, link.latency) for link in links}) > 1


class Network:
    """An immutable network. Nodes, links and functions keep the order they were given in.

    Arrays elsewhere are indexed by that order. Link number `i` has the arcs `2 * i`, which
    leaves `ends[0]`, and `2 * i + 1`, which leaves `ends[1]`.
    """

    def __init__(
        self,
        nodes: Iterable[Node],
        links: Iterable[Link],
        functions: Iterable[Function],
        anti_affinity: Iterable[tuple[str, str]] = (),
    ) -> None:
        self.nodes: Mapping[str, Node] = _by_name("nodes", ((n.name, n) for n in nodes))
        self.links: Mapping[str, Link] = _by_name("links", ((link.id, link) for link in links))
        self.functions: Mapping[str, Function] = _by_name(
            "functions", ((f.name, f) for f in functions)
        )
        self.anti_affinity = tuple(anti_affinity)
        self.node_index = {name: i for i, name in enumerate(self.nodes)}
        self.link_index = {name: i for i, name in enumerate(self.links)}
        self._arcs = {
            link.id: (link.ends[0], 2 * i, 2 * i + 1) for i, link in enumerate(self.links.values())
        }
        forth = [(link.id, *link.ends) for link in self.links.values()]
        self.hops = frozenset([*forth, *((id, head, tail) for id, tail, head in forth)])
        """Each link's id with its tail and head, in both directions."""
        self.function_index = {name: i for i, name in enumerate(self.functions)}
        self.host_nodes: Mapping[str, str] = self._find_named_hosts()
        """The node of each host that has a name."""
        self._check_names()

    def _find_named_hosts(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for node in self.nodes.values():
            for i, name in enumerate(host.name for host in node.hosts or ()):
                if name in found or name in self.nodes:
                    owner = f"a host of node {found[name]!r}" if name in found else "a node"
                    field = "nodes", node.name, "hosts", i, "name"
                    raise BadInputError(f"{name!r} is already the name of {owner}", field)
                if name is not None:
                    found[name] = node.name
        return found

    def _check_names(self) -> None:
        for i, link in enumerate(self.links.values()):
            for side, end in enumerate(link.ends):
                self.require_node(end, "links", i, "ends", side)
            if link.ends[0] == link.ends[1]:
                raise BadInputError(f"both ends are {link.ends[0]!r}", ("links", i, "ends"))
        for function in self.functions.values():
            for node in function.nodes or ():
                self.require_node(node, "functions", function.name, "nodes")
        for i, pair in enumerate(self.anti_affinity):
            for side, name in enumerate(pair):
                self.require_function(name, "anti_affinity", i, side)

    def require_node(self, name: str, *field: str | int) -> None:
        if name not in self.nodes:
            raise BadInputError(f"unknown node {name!r}{suggest(name, self.nodes)}", field)

    def require_end(self, node: str, host: str | None, *field: str | int) -> None:
        """Check one end of a chain: a node, and maybe one of its hosts."""
        if host is None and node not in self.nodes and self.host_nodes:
            close = suggest(node, [*self.nodes, *self.host_nodes])
            raise BadInputError(f"unknown node or host {node!r}{close}", field)
        if host is None:
            self.require_node(node, *field)
        elif self.host_nodes.get(host) != node:
            raise BadInputError(f"node {node!r} has no host {host!r}", field)

    def require_function(self, name: str, *field: str | int) -> None:
        if name not in self.functions:
            raise BadInputError(f"unknown function {name!r}{suggest(name, self.functions)}", field)

    def arc(self, link: str, tail: str) -> int:
        """Return the number of the link's direction that leaves `tail`."""
        first, forth, back = self._arcs[link]
        return forth if tail == first else back

    def between(self, one: str, other: str) -> tuple[Link, ...]:
        """Return the links that join two nodes."""
        return tuple(link for link in self.incident[one] if link.other_end(one) == other)

    @cached_property
    def incident(self) -> Mapping[str, list[Link]]:
        """The links at each node."""
        links: dict[str, list[Link]] = {name: [] for name in self.nodes}
        for link in self.links.values():
            for end in link.ends:
                links[end].append(link)
        return links

    @cached_property
    def rewrites_macs(self) -> bool:
        """Some function makes the switches change frames' MAC addresses."""
        functions = self.functions.values()
        return any(each.mode in ("bridge", "routed") or each.scale_out for each in functions)

    @cached_property
    def has_parallel_links(self) -> bool:
        return len({frozenset(link.ends) for link in self.links.values()}) < len(self.links)

    def datapath_id(self, node: str) -> int:
        given = self.nodes[node].datapath_id
        return self.node_index[node] + 1 if given is None else given

    def hosts(self, node: str) -> tuple[HostPort, ...]:
        given = self.nodes[node].hosts
        if given is not None:
            return given
        number = self.node_index[node] + 1
        addresses = IPv4Network((10 << 24) + number), IPv6Network((0xFD << 120) + number)
        return (HostPort(1, addresses),)


def _by_name(section: str, named: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    items: dict[str, Any] = {}
    for i, (name, item) in enumerate(named):
        if name in items:
            raise BadInputError(f"{name!r} appears twice", (section, i))
        items[name] = item
    return items
