"""Nodes and links out of their attributes, whatever the format, and a record of those unread."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from orchestrator.formats.documents import MAX_DEPTH, Plain, is_null
from orchestrator.formats.tables.headings import (
    RATE_UNITS,
    dimension_of,
    is_unit,
    to_heading,
    to_unit,
)
from orchestrator.formats.tables.numbers import is_quantity, with_unit, without_point
from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.graph import Edge, Graph, Position, Vertex, read_value
from orchestrator.formats.topologies.labels import speed_in
from orchestrator.formats.topologies.meanings import KILOMETRES, Meaning, Owner, meanings
from orchestrator.formats.values import (
    MAX_COUNT,
    is_bare_number,
    show,
    to_amount,
    to_bandwidth,
    to_coordinate,
    to_duration,
    to_whole,
)
from orchestrator.model.errors import BadInputError, suggest

T = TypeVar("T")

_LABEL_KEYS = ("linklabel", "linktype", "linknote", "label")
_POSITION_KEYS = ("pos", "position")
_UNKNOWN = ("", "none", "nan", "n/a", "?", "unknown")
_NO_BANDWIDTH = re.compile(r"0(\.0+)?|\+?inf(inity)?", re.IGNORECASE)
_PER_LENGTH = re.compile(r"\b(?:km|kilomet(?:re|er)|miles?|mi)\b|(?:/|per )m\b", re.IGNORECASE)
_PER_RATE = re.compile(rf"(?:([0-9.]+) ?|\b)({RATE_UNITS})\b", re.IGNORECASE)
_DIMENSIONS = {"bandwidth": "rate", "latency": "time", "length": "length"}
_NO_VALUE = ("key", "id")
"""Numbers that only tell links apart."""
_MOST_NAMED = 100


class AttributeReader:
    """Reads the nodes and links of one file into `graph`.

    `unit` is that of bare bandwidths. `mapping` names the attribute that holds a key, as `--map`.
    """

    def __init__(self, unit: str | None, mapping: Mapping[str, str]) -> None:
        self.unit, self.mapping = unit, dict(mapping)
        self.graph = Graph()
        self.column_names: Mapping[str, str] | None = None
        """In a table, what to call each attribute. There, every value must be readable."""
        self.file_units: dict[str, str] = {}
        """The units that the file states for all its links, by key."""
        self._meanings: dict[tuple[Owner, str], list[Meaning]] = {}
        self._unread: dict[str, dict[str, None]] = {"node": {}, "link": {}, "file": {}}
        self._remarks = Counter[tuple[Owner, str]]()

    def meanings(self, owner: Owner, attribute: str) -> list[Meaning]:
        if (owner, attribute) not in self._meanings:
            self._meanings[owner, attribute] = meanings(owner, attribute, self.mapping)
        return self._meanings[owner, attribute]

    def add_node(self, given: Mapping[str, Any], line: int | None) -> None:
        node = _Attributes(self, "node", given, line)
        self.graph.vertices.append(node.vertex())
        self.graph.geographic = self.graph.geographic or node.has_degrees or None
        self._unread["node"] |= dict.fromkeys(node.unread())

    def link(self, given: Mapping[str, Any], line: int | None, directed: bool) -> Edge:
        link = _Attributes(self, "link", given, line)
        edge = link.edge(directed)
        self._unread["link"] |= dict.fromkeys(link.unread())
        return edge

    def add_link(self, given: Mapping[str, Any], line: int | None, directed: bool) -> None:
        self.graph.edges.append(self.link(given, line, directed))

    def about(self, name: str, value: Any) -> None:
        """Take an entry of the file that is neither a node nor a link. Call this before those."""
        stem = to_heading(name).whole.removesuffix("s").removesuffix("unit")
        if "unit" in name.lower() and isinstance(value, str) and is_unit(value):
            for meaning in meanings("link", stem, {}):
                self.file_units[meaning.key] = to_unit(value) or value
        elif _is_numeric(value) or (value and isinstance(value, list | Mapping)):
            self.skip(name)

    def skip(self, section: str) -> None:
        self._unread["file"][section] = None

    def remark(self, owner: Owner, text: str) -> None:
        self._remarks[owner, text] += 1

    def name(self, attribute: str) -> str:
        return (self.column_names or {}).get(attribute, attribute.lower()[:100])

    def finish(self) -> Graph:
        """Return the graph, with notes on what was inferred and what was left unread."""
        self._check_mapping()
        notes = self.graph.notes
        for (owner, text), count in self._remarks.items():
            notes.append(f"{count} {owner}{'s' * (count != 1)}: {text}")
        for owner, advice in ("node", "cores"), ("link", "KEY"):
            if unread := list(self._unread[owner]):
                # Only the user knows which attribute it is, unless there is but one.
                is_clear = len(unread) == 1 and re.fullmatch(r"[\w.]{1,40}", unread[0])
                example = unread[0] if is_clear else "ATTRIBUTE"
                listed = self._listed(unread)
                notes.append(f"left unread on {owner}s: {listed} (--map {advice}={example})")
        if self._unread["file"]:
            notes.append(f"left unread in the file: {self._listed(list(self._unread['file']))}")
        return self.graph

    def _listed(self, attributes: list[str]) -> str:
        columns, more = self.column_names or {}, len(attributes) - _MOST_NAMED
        names = ", ".join(columns.get(each) or show(each) for each in attributes[:_MOST_NAMED])
        return f"{names} and {more} more" if more > 0 else names

    def _check_mapping(self) -> None:
        found = {m.asked for each in self._meanings.values() for m in each}
        for key, wanted in self.mapping.items():
            if key in ("source", "target"):
                raise BadInputError(f"--map {key}: only a table's ends can be mapped")
            if key not in found:
                owner = "node" if key == "cores" else "link"
                known = [attribute for whose, attribute in self._meanings if whose == owner]
                others = f"; they have {self._listed(known)}" if known else ""
                cause = f"no {owner} has {show(wanted)}{suggest(wanted, known) or others}"
                raise BadInputError(f"--map {key}: {cause}")


class _Attributes:
    """One node's or link's attributes. A nested one has a path for a name, as in `res.bw`."""

    def __init__(
        self, reader: AttributeReader, owner: Owner, given: Mapping[str, Any], line: int | None
    ) -> None:
        self._reader, self._owner, self._line = reader, owner, line
        self._strict = reader.column_names is not None
        self._all = {key.lower(): value for key, value in given.items()}
        self._stated = dict(_flattened(given, "", 0))
        self._known = {key.lower(): value for key, value in self._stated.items()}
        self._read = {"id", "label", "name"} if owner == "node" else {"source", "target"}
        self._meant = sorted(
            (meaning, key) for key in self._stated for meaning in reader.meanings(owner, key)
        )

    def vertex(self) -> Vertex:
        labels = (self._all.get(key) for key in ("label", "name"))
        label = next((str(label) for label in labels if isinstance(label, str)), None)
        cores = self._value("cores", self._to_cores)
        return Vertex(self._id("id"), self._line, label, self._position(), cores)

    @property
    def has_degrees(self) -> bool:
        return not self._known.keys().isdisjoint(("latitude", "lat"))

    def edge(self, directed: bool) -> Edge:
        return Edge(
            *(self._id("source"), self._id("target"), self._line, directed),
            *self._bandwidth(),
            latency=self._value("latency", self._to_latency),
            length=self._value("length", _to_kilometres),
            cost=self._value("cost", _to_cost),
        )

    def unread(self) -> Iterator[str]:
        """Yield the attributes that hold numbers, or have a usual name, and were not read."""
        meant = {key for _, key in self._meant}
        for key, value in self._stated.items():
            is_read = key.lower() in self._read or key.lower() in _NO_VALUE
            if not is_read and (self._strict or key in meant or _is_numeric(value)):
                yield key

    def _id(self, key: str) -> str:
        if is_null(self._all.get(key)):
            raise LineError(f"a {self._owner} has no {key}", self._line)
        return read_value(to_id, self._all[key], key, self._line)

    def _first(self, convert: Callable[[Any], T], *keys: str) -> T | None:
        if (key := next((key for key in keys if key in self._known), None)) is None:
            return None
        self._read.add(key)
        return read_value(convert, self._known[key], key, self._line)

    def _value(self, key: str, convert: Callable[[Any, Meaning, str], T | None]) -> T | None:
        """Return a key's value from the first attribute that gives one."""
        for meaning, attribute in self._meant:
            if meaning.key != key:
                continue
            value = self._stated[attribute]
            try:
                result = convert(value, self._with_stated_unit(meaning, attribute), attribute)
            except BadInputError as error:
                # `cpu "Xeon"` is no fault of the file: that name is only a guess of ours.
                if meaning.sure or self._strict or "ambiguous" in str(error):
                    raise LineError(
                        f"{self._reader.name(attribute)}: {error}", self._line
                    ) from None
                continue
            self._read.add(attribute.lower())
            if result is not None:
                if not meaning.sure and not key.endswith("bandwidth"):
                    self._reader.remark(self._owner, f"read the {key} from {show(attribute)}")
                return result
        return None

    def _with_stated_unit(self, meaning: Meaning, attribute: str) -> Meaning:
        """Add the unit that another attribute, or the whole file, gives."""
        if meaning.unit or meaning.key in ("cores", "cost"):
            return meaning
        name = attribute.lower()
        beside = [f"{name}{joint}unit" for joint in ("_", " ", "")]
        if "." in name:
            beside.append(f"{name.rpartition('.')[0]}.unit")
        if meaning.key == "bandwidth" and (name == "speed" or "linkspeed" not in self._known):
            beside.append("linkspeedunit")
        if dimension_of(str(self._known.get("unit"))) == _DIMENSIONS[meaning.key.split()[-1]]:
            beside.append("unit")
        unit = self._first(to_id, *beside, *(f"{each}s" for each in beside))
        return meaning._replace(unit=unit or self._reader.file_units.get(meaning.key, ""))

    def _to_cores(self, value: Any, meaning: Meaning, attribute: str) -> int:
        if meaning.sure and not meaning.asked:
            return to_whole(value)
        if (amount := to_amount(value)) > MAX_COUNT:
            return to_whole(value)
        if amount % 1:
            self._reader.remark("node", f"rounded {show(attribute)} down to whole cores")
        return math.floor(amount)

    def _to_latency(self, value: Any, meaning: Meaning, attribute: str) -> float:
        return to_duration(with_unit(value, meaning.unit) if isinstance(value, str) else value)

    def _position(self) -> Position | None:
        for x_keys, y_keys in (
            (("longitude", "lon", "lng", "long"), ("latitude", "lat")),
            (("x",), ("y",)),
            (("coordinates.x",), ("coordinates.y",)),
        ):
            x, y = self._first(to_coordinate, *x_keys), self._first(to_coordinate, *y_keys)
            if x is not None and y is not None:
                return x, y
        return self._first(_to_position, *_POSITION_KEYS)

    def _bandwidth(self) -> tuple[float | None, str | None]:
        """Return the Mbit/s, and how they were inferred. A stated number outranks a label."""
        keys = "bandwidth", "reverse bandwidth"
        if stated := [found for key in keys if (found := self._value(key, self._to_bandwidth))]:
            if stated[0][0] != stated[-1][0]:
                self._reader.remark("link", "the directions differ; took the lower bandwidth")
            return min(stated, key=lambda found: found[0])
        for key in () if "bandwidth" in self._reader.mapping else _LABEL_KEYS:
            if isinstance(label := self._known.get(key), str) and (speed := speed_in(label, key)):
                self._read.add(key)
                return speed, "read the bandwidth from the link's label"
        return None, None

    def _to_bandwidth(
        self, value: Any, meaning: Meaning, attribute: str
    ) -> tuple[float, str | None] | None:
        if not self._strict and _NO_BANDWIDTH.fullmatch(str(value)):
            return None
        if attribute.lower() == "linkspeedraw":
            self._read |= {"linkspeed", "linkspeedunits", *_LABEL_KEYS}
        if not is_bare_number(value):
            return to_bandwidth(value), None
        if unit := meaning.unit or self._reader.unit:
            return to_bandwidth(f"{value} {unit}"), None
        name = self._reader.name(attribute) if self._strict else show(attribute.lower())
        return to_bandwidth(value), f"took {name} to be in Mbit/s (--unit)"


def _flattened(given: Mapping[str, Any], path: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield the attributes that have a value."""
    for key, value in given.items():
        if isinstance(value, str):
            if value.strip().lower() not in _UNKNOWN and not is_null(value):
                yield path + key, value
        elif isinstance(value, Mapping) and key.lower() not in _POSITION_KEYS:
            if depth < MAX_DEPTH:
                yield from _flattened(value, f"{path}{key}"[:100] + ".", depth + 1)
        elif value is not None:
            yield path + key, value


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list):
        return any(not isinstance(each, str) or is_quantity(each) for each in value)
    return isinstance(value, str) and is_quantity(value) and value.count(".") < 3


def to_id(value: Any) -> str:
    """Take a word, a number, or the list that NetworkX writes for a tuple."""
    parts = value if isinstance(value, list) else [value]
    if not parts or not all(isinstance(part, str) for part in parts):
        raise BadInputError(f"expected a word or a number, not {show(value)}")
    return "-".join(without_point(p) if type(p) is Plain else p for p in parts).strip()


def _to_kilometres(value: Any, meaning: Meaning, attribute: str) -> float:
    own = re.fullmatch(r"(.*[0-9.]) ?([a-zA-Z]+)", value) if isinstance(value, str) else None
    number, unit = own.groups() if own else (value, meaning.unit or "km")
    if unit.lower() not in KILOMETRES:
        raise BadInputError(f"unknown unit {show(unit)}; use km, m or miles")
    return to_amount(number) * KILOMETRES[unit.lower()]


def _to_cost(value: Any, meaning: Meaning, attribute: str) -> float:
    """Return the cost of 1 Mbit/s. A currency is ignored."""
    if _PER_LENGTH.search(meaning.unit):
        raise BadInputError("this is a cost by distance; give that of 1 Mbit/s over the whole link")
    rate = _PER_RATE.search(meaning.unit)
    return to_amount(value) / (to_bandwidth(f"{rate[1] or 1} {rate[2]}") if rate else 1)


def _to_position(value: Any) -> Position:
    parts = re.split(r"[,\s]+", value.strip("()[]! ")) if isinstance(value, str) else value
    if isinstance(parts, Mapping):
        parts = [parts.get("x"), parts.get("y")]
    if not isinstance(parts, list) or len(parts) not in (2, 3):
        raise BadInputError(f"expected an x and a y, not {show(value)}")
    return to_coordinate(parts[0]), to_coordinate(parts[1])
