"""The meaning of node and edge attributes, which GML, GraphML and node-link JSON share."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from orchestrator.formats.documents import Plain, is_null
from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.graph import Edge, Position, Vertex, read_value
from orchestrator.formats.values import (
    is_bare_number,
    show,
    to_amount,
    to_bandwidth,
    to_coordinate,
    to_duration,
    to_whole,
)
from orchestrator.model.errors import BadInputError

T = TypeVar("T")

_BANDWIDTH_KEYS = ("bandwidth", "capacity", "bw", "speed", "linkspeed")
_LABEL_KEYS = ("linklabel", "linktype", "linknote", "label")
_UNKNOWN = ("", "none", "nan", "n/a", "?", "unknown")

_DECIMAL = r"\d{1,9}(?:\.\d{1,9}|,\d{1,2})?"
_RATE = re.compile(
    rf"(?<![\d.,])(?:(?P<count>\d{{1,3}}) ?[x×*] ?)?(?P<number>{_DECIMAL})(?: ?- ?{_DECIMAL})? ?"
    r"(?P<unit>[kmgt])(?:(?:bits?|b)(?:ps|/s(?:ec)?)?|b?e|ig(?:abit|e)?)?\b",
    re.IGNORECASE,
)
_SONET = re.compile(r"\b(OC|STM)[- ]?(\d{1,3})c?\b", re.IGNORECASE)
_SONET_RATES = {"OC": 51.84, "STM": 155.52}
_CIRCUITS = {
    r"T-?1|DS-?1": 1.544, r"E-?1": 2.048, r"E-?3": 34.368, r"T-?3|DS-?3": 44.736,
    r"FE|Fast Ethernet": 100.0, r"GE|GbE|GigE|Gigabit Ethernet": 1000.0,
}  # fmt: skip


class Attributes:
    """One node's or edge's attributes, by lower-case name, without the empty ones."""

    def __init__(self, given: Mapping[str, Any], line: int | None) -> None:
        self._line = line
        self._all = {key.lower(): value for key, value in given.items()}
        self._known = {
            key: value
            for key, value in self._all.items()
            if not is_null(value) and not (isinstance(value, str) and _is_unknown(value))
        }

    def vertex(self) -> Vertex:
        labels = (self._all.get(key) for key in ("label", "name"))
        label = next((str(label) for label in labels if isinstance(label, str)), None)
        cores = self._first(to_whole, "cores")
        return Vertex(self._id("id", "node"), self._line, label, self._position(), cores)

    @property
    def has_degrees(self) -> bool:
        return not self._known.keys().isdisjoint(("latitude", "lat"))

    def edge(self, directed: bool, unit: str | None) -> Edge:
        """Return the edge. `unit` is that of a bandwidth given as a bare number."""
        return Edge(
            *(self._id("source", "link"), self._id("target", "link"), self._line, directed),
            *self._bandwidth(unit),
            latency=self._first(to_duration, "latency", "delay"),
            length=self._first(_to_kilometres, "dist", "distance"),
            cost=self._first(to_amount, "cost"),
        )

    def _id(self, key: str, owner: str) -> str:
        if is_null(self._all.get(key)):
            raise LineError(f"a {owner} has no {key}", self._line)
        return read_value(to_id, self._all[key], key, self._line)

    def _first(self, convert: Callable[[Any], T], *keys: str) -> T | None:
        key = next((key for key in keys if key in self._known), None)
        return None if key is None else read_value(convert, self._known[key], key, self._line)

    def _position(self) -> Position | None:
        for x_keys, y_keys in (
            (("longitude", "lon", "lng", "long"), ("latitude", "lat")),
            (("x",), ("y",)),
        ):
            x, y = self._first(to_coordinate, *x_keys), self._first(to_coordinate, *y_keys)
            if x is not None and y is not None:
                return x, y
        return self._first(_to_position, "pos", "position")

    def _bandwidth(self, unit: str | None) -> tuple[float | None, str | None]:
        if self._first(to_amount, "linkspeedraw"):
            return self._first(lambda raw: to_bandwidth(f"{raw} bit/s"), "linkspeedraw"), None
        unit = self._first(to_id, "linkspeedunits") or unit
        for key in _BANDWIDTH_KEYS:
            value = self._known.get(key)
            if value is None or str(value).lower() in ("0", "0.0", "inf", "+inf", "infinity"):
                continue
            origin = None
            if is_bare_number(value):
                origin = None if unit else f"took {key!r} to be in Mbit/s (--unit)"
                value = f"{value} {unit or 'Mbit/s'}"
            return read_value(to_bandwidth, value, key, self._line), origin
        for key in _LABEL_KEYS:
            if isinstance(label := self._known.get(key), str) and (speed := speed_in(label, key)):
                return speed, "read the bandwidth from the link's label"
        return None, None


def _is_unknown(value: str) -> bool:
    return value.strip().lower() in _UNKNOWN


def to_id(value: Any) -> str:
    """Take a word, a number, or the list that NetworkX writes for a tuple."""
    parts = value if isinstance(value, list) else [value]
    if not parts or not all(isinstance(part, str) for part in parts):
        raise BadInputError(f"expected a word or a number, not {show(value)}")
    return "-".join(without_point(p) if type(p) is Plain else p for p in parts).strip()


def without_point(number: str) -> str:
    """Spell 12.0 as 12. NetworkX takes them for one node, and pandas turns one into the other."""
    return whole[1] if (whole := re.fullmatch(r"(-?[0-9]+)\.0+", number)) else number


def _to_kilometres(value: Any) -> float:
    return to_amount(value.removesuffix("km") if isinstance(value, str) else value)


def _to_position(value: Any) -> Position:
    parts = re.split(r"[,\s]+", value.strip("()[]! ")) if isinstance(value, str) else value
    if isinstance(parts, Mapping):
        parts = [parts.get("x"), parts.get("y")]
    if not isinstance(parts, list) or len(parts) not in (2, 3):
        raise BadInputError(f"expected an x and a y, not {show(value)}")
    return to_coordinate(parts[0]), to_coordinate(parts[1])


def speed_in(label: str, key: str = "linklabel") -> float | None:
    """Return the Mbit/s that a link's label names, and for a range its lower end.

    >>> speed_in("45 Mbps DS-3"), speed_in("POS OC-48"), speed_in("2x10GE"), speed_in("Red")
    (45.0, 2488.32, 20000.0, None)
    """
    label = label[:200]
    if rate := _RATE.search(label):
        with suppress(BadInputError):
            speed = to_bandwidth(rate["number"].replace(",", ".") + rate["unit"])
            return speed * max(1, int(rate["count"] or 1))
    if sonet := _SONET.search(label):
        return round(_SONET_RATES[sonet[1].upper()] * int(sonet[2]), 2) or None
    # A plain label such as E1 is more likely the edge's name than a circuit.
    circuits = () if key == "label" else _CIRCUITS.items()
    return next((speed for name, speed in circuits if re.search(rf"\b(?:{name})\b", label)), None)
