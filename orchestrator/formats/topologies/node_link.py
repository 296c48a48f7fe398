"""NetworkX's node-link JSON, which topohub uses too."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from math import isclose
from typing import Any

from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.attributes import Attributes, without_point
from orchestrator.formats.topologies.graph import (
    Demand,
    Graph,
    could_be_degrees,
    great_circle,
    read_value,
)
from orchestrator.formats.values import show, to_amount, to_bandwidth
from orchestrator.model.errors import BadInputError


def read_node_link(document: Mapping[str, Any], unit: str | None) -> Graph:
    """Return the graph. Errors have lines if the document was parsed with them."""
    keys = [key for key in ("links", "edges") if key in document]
    if not keys:
        raise BadInputError("node-link JSON needs `links` or `edges`")
    graph = Graph()
    for node in _entries(document, "nodes"):
        graph.vertices.append(node.vertex())
        graph.geographic = graph.geographic or node.has_degrees or None
    directed = str(document.get("directed")).lower() in ("true", "1")
    graph.edges = [edge.edge(directed, unit) for key in keys for edge in _entries(document, key)]
    _drop_false_lengths(graph)
    about = document.get("graph")
    if isinstance(about, Mapping) and isinstance(about.get("demands"), Mapping):
        ids = {vertex.id for vertex in graph.vertices}
        graph.demands = list(_demands(about["demands"], unit, ids))
        if graph.demands and unit is None:
            graph.notes.append("took the demands to be in Mbit/s (--unit)")
    return graph


def _line(container: Any, key: str | int) -> int | None:
    return container.lines[key] if hasattr(container, "lines") else None


def _entries(document: Mapping[str, Any], key: str) -> Iterator[Attributes]:
    entries = document[key] or []
    if not isinstance(entries, list):
        raise LineError(f"{key}: expected a list, not {show(entries)}", _line(document, key))
    for i, entry in enumerate(entries):
        if not isinstance(entry, Mapping):
            raise LineError(f"{key}[{i}]: expected a mapping, not {show(entry)}", _line(entries, i))
        yield Attributes(entry, _line(entries, i))


def _demands(matrix: Mapping[str, Any], unit: str | None, ids: set[str]) -> Iterator[Demand]:
    scale = Decimal(str(to_bandwidth(f"1 {unit or 'Mbit/s'}")))
    for source, row in matrix.items():
        if not isinstance(row, Mapping):
            raise LineError(f"demands: expected a mapping, not {show(row)}", _line(matrix, source))
        for target, value in row.items():
            line = _line(row, target)
            amount = Decimal(str(read_value(to_amount, value, "demand", line)))
            one, other = (key if key in ids else without_point(key) for key in (source, target))
            yield Demand("", one, other, float(amount * scale), line)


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
