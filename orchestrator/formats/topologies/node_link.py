"""Node-link JSON: NetworkX's, which topohub uses too, and the copies of SNDlib that people make."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from math import isclose
from typing import Any

from orchestrator.formats.documents import entry_line
from orchestrator.formats.tables.headings import (
    DEMAND_NAMES,
    SOURCE_NAMES,
    TARGET_NAMES,
    to_heading,
)
from orchestrator.formats.tables.numbers import without_point
from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.attributes import AttributeReader, to_id
from orchestrator.formats.topologies.graph import (
    Demand,
    Edge,
    Graph,
    add_named_nodes,
    could_be_degrees,
    great_circle,
    read_value,
    to_traffic,
)
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError

_LINK_SECTIONS = ("links", "edges")
_READ = ("nodes", *_LINK_SECTIONS, "demands", "graph", "directed", "multigraph")
_MODULES = ("modules", "additionalmodules", "addmodules")
_Entry = tuple[dict[str, Any], int | None]


def has_links(document: Any) -> bool:
    """Tell whether a document lists links by their source and target, as no scenario does."""
    if isinstance(document, Mapping):
        document = _sections(document)
        document = document.get("links") or document.get("edges")
    entries = document.values() if isinstance(document, Mapping) else document
    first = next(iter(entries), None) if isinstance(document, Mapping | list) else None
    return isinstance(first, Mapping) and _key(first, SOURCE_NAMES) is not None


def read_node_link(document: Mapping[str, Any], reader: AttributeReader) -> Graph:
    """Return the graph. Errors have lines if the document was parsed with them."""
    document, graph = _sections(document), reader.graph
    keys = [key for key in _LINK_SECTIONS if key in document]
    if not keys and "demands" not in document:
        raise BadInputError("node-link JSON needs `links` or `edges`")
    about = document["graph"] if isinstance(document.get("graph"), Mapping) else {}
    for name, value in (*document.items(), *about.items()):
        if name not in _READ:
            reader.about(name, value)
    for node, line in _entries(document, "nodes") if "nodes" in document else ():
        if (key := _key(node, ("id", "nodeid", "name"))) and key.lower() != "id":
            node["id"] = node[key] if key.lower() == "name" else node.pop(key)
        reader.add_node(node, line)
    # A file that is not NetworkX's may list each link once each way.
    foreign = "demands" in document or "nodes" not in document
    directed = str(document.get("directed", foreign)).lower() in ("true", "1")
    for key in keys:
        graph.edges += (_link(*entry, directed, reader) for entry in _entries(document, key))
    if "nodes" not in document:
        add_named_nodes(graph)
    _resolve_indices(graph)
    _drop_false_lengths(graph)
    for holder in about, document:
        if isinstance(holder.get("demands"), Mapping | list):
            add_demands(holder, reader)
    return reader.finish()


def _resolve_indices(graph: Graph) -> None:
    """Name the ends of links that give them as places in the list of nodes, as D3's do."""
    ids = {str(place): vertex.id for place, vertex in enumerate(graph.vertices)}
    ends = {end for edge in graph.edges for end in (edge.source, edge.target)}
    if ends and ends <= ids.keys() and not any(map(str.isdigit, ids.values())):
        graph.edges = [e._replace(source=ids[e.source], target=ids[e.target]) for e in graph.edges]
        graph.notes.append("took the links' ends for places in the list of nodes, from 0")


def _sections(document: Mapping[str, Any]) -> Mapping[str, Any]:
    """Lift the nodes and links out of the wrappers that SNDlib's XML has."""
    for wrapper in "network", "networkStructure", "network_structure":
        if "nodes" not in document and isinstance(inner := document.get(wrapper), Mapping):
            document = {key: v for key, v in document.items() if key != wrapper} | dict(inner)
    return document


def _key(entry: Mapping[str, Any], names: Sequence[str]) -> str | None:
    """Return the entry's key for the first of the names that it has, in any spelling."""
    if names[0] in entry:
        return names[0]
    keys = {to_heading(key).name: key for key in entry}
    return next((keys[name] for name in names if name in keys), None)


def _entries(document: Mapping[str, Any], key: str) -> Iterator[_Entry]:
    """Yield the entries of a list, or of a mapping by id."""
    entries = document[key] or []
    if not isinstance(entries, list | Mapping):
        raise LineError(f"{key}: expected a list, not {show(entries)}", entry_line(document, key))
    for at, entry in entries.items() if isinstance(entries, Mapping) else enumerate(entries):
        line = entry_line(entries, at)
        if isinstance(entry, Mapping):
            yield {"id": at, **entry} if isinstance(at, str) else dict(entry), line
        elif key == "nodes" and isinstance(entry, str) and isinstance(at, int):
            yield {"id": entry}, line
        else:
            raise LineError(f"{key}[{show(at)}]: expected a mapping, not {show(entry)}", line)


def _name_ends(entry: dict[str, Any]) -> None:
    for names in SOURCE_NAMES, TARGET_NAMES:
        if key := _key(entry, names):
            entry[names[0]] = entry.pop(key)


def _link(link: dict[str, Any], line: int | None, directed: bool, reader: AttributeReader) -> Edge:
    _name_ends(link)
    edge = reader.link(link, line, directed)
    key = None if edge.bandwidth or "bandwidth" in reader.mapping else _key(link, _MODULES)
    if key is None or not isinstance(link[key], list):
        return edge
    sizes = [0.0]
    for module in link[key]:
        with suppress(BadInputError, LookupError, TypeError):
            size = module[0] if isinstance(module, list) else module["capacity"]
            sizes.append(to_traffic(size, reader.unit))
    origin = "no installed capacity; took that of the largest module"
    return edge._replace(bandwidth=max(sizes), bandwidth_origin=origin) if max(sizes) else edge


def add_demands(holder: Mapping[str, Any], reader: AttributeReader) -> None:
    """Read `demands`: a list of entries, entries by id, or a matrix as a mapping of mappings."""
    graph, given = reader.graph, holder["demands"]
    ids = {vertex.id for vertex in graph.vertices}
    if isinstance(given, list) or has_links({"links": given}):
        demands = [_demand(entry, line, reader) for entry, line in _entries(holder, "demands")]
    else:
        demands = list(_matrix(given, reader.unit, ids))
    graph.demands += demands
    if demands and reader.unit is None:
        graph.notes.append("took the demands to be in Mbit/s (--unit)")


def _demand(entry: dict[str, Any], line: int | None, reader: AttributeReader) -> Demand:
    _name_ends(entry)
    key = _key(entry, ("demandvalue", *DEMAND_NAMES, "value", "amount"))
    for name, present in ("source", "source"), ("target", "target"), ("demand_value", key):
        if present not in entry:
            raise LineError(f"a demand has no {name}", line)
    source, target = (read_value(to_id, entry.pop(end), end, line) for end in ("source", "target"))
    unit = to_heading(str(key)).unit or reader.unit
    amount = read_value(lambda value: to_traffic(value, unit), entry.pop(str(key)), "demand", line)
    name = entry.pop(_key(entry, ("id", "demandid", "name")) or "id", None)
    for other, value in entry.items():
        reader.about(f"demands.{other}", value)
    return Demand(str(name) if isinstance(name, str) else "", source, target, amount, line)


def _matrix(matrix: Mapping[str, Any], unit: str | None, ids: set[str]) -> Iterator[Demand]:
    for source, row in matrix.items():
        if not isinstance(row, Mapping):
            message = f"demands: expected a mapping, not {show(row)}"
            raise LineError(message, entry_line(matrix, source))
        for target, value in row.items():
            line = entry_line(row, target)
            amount = read_value(lambda value: to_traffic(value, unit), value, "demand", line)
            one, other = (key if key in ids else without_point(key) for key in (source, target))
            yield Demand("", one, other, amount, line)


def _drop_false_lengths(graph: Graph) -> None:
    """Forget the lengths that topohub measured on the globe between pixel positions."""
    positions = {vertex.id: vertex.position for vertex in graph.vertices if vertex.position}
    if could_be_degrees(list(positions.values())):
        return
    agreeing = sum(
        isclose(e.length, great_circle(positions[e.source], positions[e.target]), rel_tol=0.01)
        for e in graph.edges
        if e.length is not None and e.source in positions and e.target in positions
    )
    if 2 * agreeing > len(graph.edges):
        graph.edges = [edge._replace(length=None) for edge in graph.edges]
