"""The functions, nodes and links of a scenario file."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, WithJsonSchema

from orchestrator.formats.documents import is_null
from orchestrator.formats.matches import MatchDocument, match_to_document
from orchestrator.formats.unique import UniqueNames
from orchestrator.formats.validation import Document, Many, Pair, inside, present
from orchestrator.formats.values import (
    Addresses,
    Amount,
    Bandwidth,
    Coordinate,
    Count,
    DatapathId,
    Duration,
    Flag,
    LongName,
    Mac,
    Name,
    SwitchPort,
    read_by,
    show,
    tidy,
    to_free_form,
    to_name,
    to_whole,
)
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function, HostPort, Link, Mode, Node, PortName


def _to_supply(value: Any) -> dict[str, int | None]:
    supply: dict[str, int | None] = {}
    if isinstance(value, Mapping):
        for node, count in value.items():
            with inside(str(node)):
                supply[to_name(node)] = None if is_null(count) else to_whole(count)
    elif isinstance(value, list | tuple):
        for i, node in enumerate(value):
            with inside(i):
                supply[to_name(node)] = None
    else:
        raise BadInputError(f"expected a list of nodes, or nodes with counts, not {show(value)}")
    return supply


def _to_driver(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return {"name": to_name(value)}
    driver: dict[str, Any] = to_free_form(value)
    if "name" in value:
        with inside("name"):
            driver["name"] = to_name(value["name"])
    return driver


def _to_mode(value: Any) -> str:
    if value not in get_args(Mode):
        raise BadInputError(f"expected tagged, bridge, routed or tap, not {show(value)}")
    return str(value)


_Mode = Annotated[Mode, read_by(_to_mode), WithJsonSchema({"enum": list(get_args(Mode))})]
_PortCount = Annotated[
    Literal[1, 2], read_by(lambda value: to_whole(value, 1, 2)), WithJsonSchema({"enum": [1, 2]})
]
_COUNTS = {"type": "object", "additionalProperties": {"type": ["integer", "null"], "minimum": 0}}
_OPTIONS = {"type": "object", "properties": {"name": {"type": "string"}}}
_Supply = Annotated[
    dict[str, int | None],
    read_by(_to_supply),
    WithJsonSchema(
        {"anyOf": [{"type": "array", "items": {"type": ["string", "number"]}}, _COUNTS]}
    ),
]
_Driver = Annotated[
    dict[str, Any], read_by(_to_driver), WithJsonSchema({"anyOf": [{"type": "string"}, _OPTIONS]})
]


class FunctionDocument(Document):
    """A kind of network function. One running copy of it is an instance."""

    rate: Bandwidth
    """Mbit/s that one instance handles, or a string with a unit."""
    cost: Amount
    """The cost of one instance."""
    cores: Count = 1
    """Cores that one instance takes."""
    delay: Duration = 0.0
    """Milliseconds that it adds to a chain's latency."""
    nodes: _Supply | None = None
    """Where it may run: a list of nodes, or nodes with the most instances on each."""
    mode: _Mode | None = None
    """How an instance takes packets: with a VLAN tag, as a bridge, as a router, or as a copy."""
    tagged: Flag | None = None
    """False gives each step untagged packets and an instance of its own."""
    ports: _PortCount = 2
    """1 if packets come back by the port that they went in by."""
    stateful: Flag = False
    """A chain keeps its instance through every move, while that works and can be reached."""
    scale_out: Flag = False
    """A step whose load exceeds `rate` is spread by connection over several instances."""
    startup: Duration | None = None
    """The longest that an instance may take to pass traffic: ms, or a string with a unit."""
    blocks: MatchDocument | None = None
    """Packets that it must drop. An instance that lets them through gets no chain."""
    probe: Flag | None = None
    """Whether instances must pass health probes. Absent: only those that have passed one."""
    driver: _Driver | None = None
    """The name of the driver that supplies instances, or a mapping of `name` and its options."""

    def to_function(self, name: str) -> Function:
        mode = self.mode or ("tagged" if self.tagged else None)
        if self.mode and self.tagged == (mode != "tagged"):
            raise BadInputError(f"this contradicts `mode: {mode}`; give only that", ("tagged",))
        if self.blocks and mode == "tap":
            raise BadInputError("a tap gets only copies, so it can block nothing", ("blocks",))
        with inside("blocks"):
            blocks = self.blocks.to_match() if self.blocks else None
        derived = {"mode": mode, "tagged": self.tagged is not False, "blocks": blocks}
        return Function(name=name, **{**self.__dict__, **derived, "driver": self.driver or {}})


class HostPortDocument(Document):
    """A switch port with hosts or routed subnets behind it."""

    port: SwitchPort
    """The OpenFlow port's number or name."""
    addresses: Annotated[
        Many[Addresses],
        Field(min_length=1),
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    ]
    """The addresses and subnets behind the port."""
    mac: Mac | None = None
    """The one host or router on the port. Delivered packets are addressed to it."""
    name: Name | None = None
    """What a chain calls the port, to take only its addresses. No node or other host has it."""


class NodeDocument(Document):
    """A switch with the compute beside it."""

    cores: Count
    """Cores for instances."""
    datapath_id: DatapathId | None = None
    """A number, 0x… or 16 hex digits. Absent: the node's position in the file, from 1."""
    hosts: Many[HostPortDocument] | None = None
    """Absent: one host on port 1, at 10.0.0.0 and fd00:: plus the node's position."""
    position: Pair[Coordinate] | None = None
    """Longitude and latitude, or any x and y, for drawing."""

    def to_node(self, name: str) -> Node:
        hosts = None if self.hosts is None else tuple(HostPort(**h.__dict__) for h in self.hosts)
        return Node(name, self.cores, self.datapath_id, hosts, self.position)


class LinkDocument(Document):
    """A full-duplex link."""

    id: LongName | None = None
    """Absent: made from the ends and their ports, as in geneva--paris."""
    ends: Pair[Name]
    bandwidth: Bandwidth
    """Mbit/s each way, or a string with a unit."""
    latency: Duration
    """Milliseconds, or a string with a unit."""
    cost: Amount
    """The cost of each Mbit/s carried."""
    ports: Pair[SwitchPort] | None = None
    """The switch port at each end. Only needed to tell parallel links apart."""


def build_functions(documents: Mapping[str, FunctionDocument]) -> Iterator[Function]:
    for name, document in documents.items():
        with inside("functions", name):
            function = document.to_function(name)
        yield function


def build_links(documents: Sequence[LinkDocument]) -> Iterator[Link]:
    ids = UniqueNames(link.id for link in documents if link.id is not None)
    for link in documents:
        yield Link(**{**link.__dict__, "id": link.id or link_id(ids, link.ends, link.ports)})


def link_id(
    ids: UniqueNames, ends: tuple[str, str], ports: tuple[PortName, PortName] | None = None
) -> str:
    """Name a link after its ends, so that other links can come, go and move in the file.

    Parallel links differ by their ports or, without those, are numbered in order.
    """
    sides = [f"{end}:{port}" for end, port in zip(ends, ports, strict=True)] if ports else ends
    return ids.new("--".join(sorted(sides)))


def function_to_document(function: Function) -> dict[str, Any]:
    return present(
        rate=tidy(function.rate),
        cost=tidy(function.cost),
        cores=None if function.cores == 1 else function.cores,
        delay=tidy(function.delay) or None,
        nodes=None if function.nodes is None else dict(function.nodes),
        mode=function.mode,
        tagged=None if function.tagged else False,
        ports=None if function.ports == 2 else function.ports,
        stateful=function.stateful or None,
        scale_out=function.scale_out or None,
        startup=None if function.startup is None else tidy(function.startup),
        blocks=function.blocks and match_to_document(function.blocks),
        probe=function.probe,
        driver=to_free_form(function.driver) or None,
    )


def node_to_document(node: Node) -> dict[str, Any]:
    hosts = [
        present(
            name=host.name, port=host.port, addresses=list(map(str, host.addresses)), mac=host.mac
        )
        for host in node.hosts or ()
    ]
    return present(
        cores=node.cores,
        datapath_id=node.datapath_id,
        hosts=None if node.hosts is None else hosts,
        position=node.position and list(map(tidy, node.position)),
    )


def links_to_document(links: Sequence[Link]) -> list[dict[str, Any]]:
    """Return the links. Ids are written only if reading would not make the same ones."""
    ids = UniqueNames()
    implied = all(link.id == link_id(ids, link.ends, link.ports) for link in links)
    return [
        present(
            id=None if implied else link.id,
            ends=list(link.ends),
            bandwidth=tidy(link.bandwidth),
            latency=tidy(link.latency),
            cost=tidy(link.cost),
            ports=link.ports and list(link.ports),
        )
        for link in links
    ]
