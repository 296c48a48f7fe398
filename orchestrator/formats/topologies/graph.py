"""What a topology file says, whatever its format, before anything is assumed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple, TypeVar

from orchestrator.formats.text import LineError
from orchestrator.formats.values import is_bare_number, show, to_amount, to_bandwidth
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import HostPort, PortName

T = TypeVar("T")
Position = tuple[float, float]
_EARTH_RADIUS = 6371.0
_UNIT_EDGE = 1.001


class Vertex(NamedTuple):
    id: str
    line: int | None
    label: str | None = None
    position: Position | None = None
    cores: int | None = None
    datapath_id: int | None = None
    hosts: tuple[HostPort, ...] | None = None


class Edge(NamedTuple):
    """A link, or one direction of it. None is a value that the file does not give."""

    source: str
    target: str
    line: int | None
    directed: bool = False
    bandwidth: float | None = None
    bandwidth_origin: str | None = None
    """How the bandwidth was inferred, if the file does not state it outright."""
    latency: float | None = None
    length: float | None = None
    """Kilometres."""
    cost: float | None = None
    ports: tuple[PortName, PortName] | None = None
    id: str | None = None


class Demand(NamedTuple):
    id: str
    source: str
    target: str
    bandwidth: float
    line: int | None = None


@dataclass
class Graph:
    vertices: list[Vertex] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)
    geographic: bool | None = None
    """Whether positions are longitude and latitude. None: the file does not say."""
    notes: list[str] = field(default_factory=list)


def read_value(convert: Callable[[Any], T], value: Any, name: str, line: int | None) -> T:
    """Convert a value, and name it and its line if it is wrong."""
    try:
        return convert(value)
    except BadInputError as error:
        raise LineError(f"{name}: {error}", line) from None


def add_named_nodes(graph: Graph) -> None:
    """Give a graph that lists only links a node for each end, in order of appearance."""
    lines: dict[str, int | None] = {}
    for edge in graph.edges:
        lines.setdefault(edge.source, edge.line)
        lines.setdefault(edge.target, edge.line)
    graph.vertices = [Vertex(name, line) for name, line in lines.items()]
    spellings: dict[str, str] = {}
    alike = [
        (first, name)
        for name in lines
        if (first := spellings.setdefault(name.casefold(), name)) != name
    ]
    if alike:
        (one, other), more = alike[0], f", as are {len(alike) - 1} more such" * (len(alike) > 1)
        graph.notes.append(
            f"{show(one)} and {show(other)} differ only in case, but are two nodes{more}"
        )


def to_traffic(value: Any, unit: str | None) -> float:
    """Return Mbit/s, which may be 0. `unit` is that of a bare number."""
    if not is_bare_number(value):
        return to_bandwidth(value)
    return float(Decimal(str(to_amount(value))) * _megabits(unit or "Mbit/s"))


@cache
def _megabits(unit: str) -> Decimal:
    return Decimal(str(to_bandwidth(f"1 {unit}")))


def is_drawing(positions: list[Position]) -> bool:
    """Tell whether all lie in the unit square or circle, where NetworkX draws its graphs."""
    return all(abs(x) <= _UNIT_EDGE and abs(y) <= _UNIT_EDGE for x, y in positions)


def could_be_degrees(positions: list[Position]) -> bool:
    """Tell degrees from pixels, which run off the globe or, on a whole map, are all whole."""
    on_globe = all(abs(x) <= 180 and abs(y) <= 90 for x, y in positions)
    whole = all(x == int(x) and y == int(y) for x, y in positions)
    return on_globe and not (whole and len(positions) >= 10)


def great_circle(one: Position, other: Position) -> float:
    """Return the kilometres between two points given as longitude and latitude."""
    x1, y1, x2, y2 = map(math.radians, (*one, *other))
    chord = (
        math.sin((y2 - y1) / 2) ** 2 + math.cos(y1) * math.cos(y2) * math.sin((x2 - x1) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS * math.asin(math.sqrt(min(1, max(0, chord))))
