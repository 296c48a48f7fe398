"""From what a file says to a whole network, with a note on each thing that had to be assumed."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import NamedTuple

from orchestrator.formats.networks import link_id
from orchestrator.formats.scenario import MAX_CHAINS, MAX_LINKS, MAX_NODES
from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.graph import (
    Demand,
    Edge,
    Graph,
    Position,
    could_be_degrees,
    great_circle,
    is_drawing,
    read_value,
)
from orchestrator.formats.topologies.names import node_names
from orchestrator.formats.unique import UniqueNames
from orchestrator.formats.values import show, tidy, to_amount, to_bandwidth
from orchestrator.formats.wiring import check_wiring
from orchestrator.model.errors import BadInputError
from orchestrator.model.graph import components
from orchestrator.model.network import Link, Network, Node

KM_PER_MS = 200
"""The speed of light in fibre."""
_End = tuple[str, str]
"""A node and its port, if that is known."""


@dataclass(frozen=True)
class Defaults:
    """What to use where a file is silent. Cores, bandwidth and cost are the paper's."""

    cores: int = 20
    bandwidth: float = 40_000.0
    latency: float = 1.0
    cost: float = 10.0
    like_others: bool = True
    """A link without a bandwidth gets the median of the file's others, if any of them has one."""


class Topology(NamedTuple):
    """A network without functions, the demands between its nodes, and what was assumed."""

    network: Network
    demands: tuple[Demand, ...]
    notes: tuple[str, ...]


def complete(graph: Graph, defaults: Defaults) -> Topology:
    _check(graph)
    notes = list(graph.notes)
    names, renamed = node_names(graph.vertices)
    if renamed:
        notes.append(f"{_count(renamed, 'node')}: the label is empty or repeats; added the id")
    nodes = list(_nodes(graph, names, defaults, notes))
    if assumed := sum(vertex.cores is None for vertex in graph.vertices):
        notes.append(f"{_count(assumed, 'node')}: assumed {defaults.cores} cores (--cores)")
    places = _places(graph, notes)
    edges = _full_duplex(graph.edges, notes)
    network = Network(nodes, _links(edges, names, places, defaults, notes), ())
    if any(edge.ports for edge in edges) or any(node.hosts for node in nodes):
        _check_wiring(network, edges)
    if (parts := len(components(network))) > 1:
        notes.append(f"the network is in {parts} parts that no link joins")
    return Topology(network, rename_demands(graph.demands, names), tuple(notes))


def _check(graph: Graph) -> None:
    if not graph.vertices:
        raise BadInputError("the file has no nodes")
    for entries, noun, limit in (
        (graph.vertices, "nodes", MAX_NODES),
        (graph.edges, "links", MAX_LINKS),
        (graph.demands, "demands", MAX_CHAINS * 5),
    ):
        if len(entries) > limit:
            raise BadInputError(f"{len(entries)} {noun}; the limit is {limit}")
    ids: set[str] = set()
    for vertex in graph.vertices:
        if vertex.id in ids:
            raise LineError(f"duplicate node id {show(vertex.id)}", vertex.line)
        ids.add(vertex.id)
    for edge in graph.edges:
        for end in edge.source, edge.target:
            if end not in ids:
                raise LineError(f"a link to the missing node {show(end)}", edge.line)
        # A unit can carry a number that is fine in the file past what a scenario takes.
        read_value(to_bandwidth, edge.bandwidth or 1, "bandwidth", edge.line)
        read_value(to_amount, edge.cost or 0, "cost", edge.line)


def _nodes(
    graph: Graph, names: Mapping[str, str], defaults: Defaults, notes: list[str]
) -> Iterator[Node]:
    # The default host is on port 1, which a link may need.
    taken = {
        end
        for edge in graph.edges
        for end, port in zip((edge.source, edge.target), edge.ports or (), strict=False)
        if port == 1
    }
    for v in graph.vertices:
        hosts = () if v.hosts is None and v.id in taken else v.hosts
        cores = defaults.cores if v.cores is None else v.cores
        yield Node(names[v.id], cores, v.datapath_id, hosts, v.position)
    if bare := sum(v.hosts is None and v.id in taken for v in graph.vertices):
        notes.append(f"{_count(bare, 'node')}: a link takes port 1, so there is no default host")


def _check_wiring(network: Network, edges: Sequence[Edge]) -> None:
    try:
        check_wiring(network)
    except BadInputError as error:
        line = edges[int(error.field[1])].line if error.field[0] == "links" else None
        raise LineError(str(error), line) from None


def rename_demands(demands: Sequence[Demand], names: Mapping[str, str]) -> tuple[Demand, ...]:
    for demand in demands:
        for end in demand.source, demand.target:
            if end not in names:
                raise LineError(f"a demand of the missing node {show(end)}", demand.line)
    return tuple(d._replace(source=names[d.source], target=names[d.target]) for d in demands)


def _places(graph: Graph, notes: list[str]) -> dict[str, Position]:
    """Return the positions that are real longitudes and latitudes."""
    positions = {vertex.id: vertex.position for vertex in graph.vertices if vertex.position}
    real = graph.geographic
    if real is None:
        points = list(positions.values())
        real = could_be_degrees(points) and not is_drawing(points)
        if real and positions:
            notes.append("took the coordinates to be longitude and latitude (--coordinates)")
    places = {name: p for name, p in positions.items() if real and could_be_degrees([p])}
    if unreal := len(positions) - len(places):
        notes.append(f"{_count(unreal, 'node')}: the coordinates are not degrees (--coordinates)")
    if missing := len(graph.vertices) - len(positions):
        notes.append(f"{_count(missing, 'node')}: no coordinates")
    return places


def _full_duplex(edges: Sequence[Edge], notes: list[str]) -> list[Edge]:
    """Drop self-loops, and merge each directed edge with one that runs the other way."""
    kept = {i: edge for i, edge in enumerate(edges) if edge.source != edge.target}
    if loops := len(edges) - len(kept):
        notes.append(f"dropped {_count(loops, 'self-loop')}")
    by_direction: defaultdict[tuple[_End, _End], list[int]] = defaultdict(list)
    # In order of bandwidth, so that the halves of unequal parallel links find each other.
    for i in sorted(kept, key=lambda i: -(edges[i].bandwidth or 0)):
        if edges[i].directed:
            out, into = edges[i].ports or ("", "")
            by_direction[(edges[i].source, str(out)), (edges[i].target, str(into))].append(i)
    merged = unequal = 0
    for (source, target), forward in by_direction.items():
        backward = by_direction.get((target, source), []) if source < target else []
        for first, second in map(sorted, zip(forward, backward, strict=False)):
            kept[first] = _merge(edges[first], kept.pop(second))
            merged += 1
            unequal += edges[first].bandwidth != edges[second].bandwidth
    if merged:
        notes.append(f"{_count(merged, 'link')}: merged the two directions")
    if unequal:
        notes.append(f"{_count(unequal, 'link')}: the directions differ; took the lower bandwidth")
    return list(kept.values())


def _merge(one: Edge, other: Edge) -> Edge:
    """Return the link that promises no more than either direction."""

    def known(name: str) -> list[float]:
        return [value for edge in (one, other) if (value := getattr(edge, name)) is not None]

    return one._replace(
        bandwidth=min(known("bandwidth"), default=None),
        bandwidth_origin=one.bandwidth_origin or other.bandwidth_origin,
        latency=max(known("latency"), default=None),
        length=max(known("length"), default=None),
        cost=max(known("cost"), default=None),
    )


def _links(
    edges: Sequence[Edge],
    names: Mapping[str, str],
    places: Mapping[str, Position],
    defaults: Defaults,
    notes: list[str],
) -> Iterator[Link]:
    ids, assumed = UniqueNames(), Counter[str | None]()
    stated = [edge.bandwidth for edge in edges if edge.bandwidth and defaults.like_others]
    typical = median_low(stated) if stated else defaults.bandwidth
    why = ", the median of the other links" if stated else ""
    for edge in edges:
        bandwidth, cost = edge.bandwidth, edge.cost
        assumed[edge.bandwidth_origin] += 1
        if bandwidth is None:
            bandwidth = typical
            assumed[f"assumed a bandwidth of {tidy(bandwidth)} Mbit/s{why} (--bandwidth)"] += 1
        latency, origin = _latency(edge, places, defaults)
        assumed[origin] += 1
        if cost is None:
            cost = defaults.cost
            assumed[f"assumed a cost of {tidy(cost)} per Mbit/s (--cost)"] += 1
        ends = names[edge.source], names[edge.target]
        name = ids.new(edge.id) if edge.id else link_id(ids, ends, edge.ports)
        yield Link(name, ends, bandwidth, latency, cost, edge.ports)
    notes += (f"{_count(count, 'link')}: {what}" for what, count in assumed.items() if what)


def _latency(
    edge: Edge, places: Mapping[str, Position], defaults: Defaults
) -> tuple[float, str | None]:
    if edge.latency is not None:
        return edge.latency, None
    length = edge.length
    if length is None and edge.source in places and edge.target in places:
        length = great_circle(places[edge.source], places[edge.target])
    if length is None:
        return defaults.latency, f"assumed a latency of {tidy(defaults.latency)} ms (--latency)"
    return round(length / KM_PER_MS, 3), f"took the latency from the distance, at {KM_PER_MS} km/ms"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
