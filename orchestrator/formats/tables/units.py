"""The unit of a bare number, from a column of units, from its heading, or from a title."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from orchestrator.formats.tables.headings import UNITS, dimension_of, to_unit
from orchestrator.formats.tables.rows import EMPTY_CELLS, Row, is_plain
from orchestrator.formats.tables.table import Table
from orchestrator.formats.text import LineError
from orchestrator.formats.values import show

_QUANTITIES = {
    "bandwidth": ("rate", "bandw|bw|capac|demand|traffic|rate|speed|throughput"),
    "length": ("length", "length|dist"),
    "latency": ("time", "laten|delay"),
    "max_latency": ("time", "laten|delay|deadline"),
    "arrival": ("time", "arriv|start"),
    "duration": ("time", "durat|lifetime|holding|stay"),
    "departure": ("time", "depart"),
}
"""Each key's dimension, and the words by which a title speaks of it."""
_UNIT_HEADING = re.compile(r"(.*?)units?[0-9]?")
_MENTION = re.compile(
    r"(?P<lead>^|(?<!\w)[(\[] ?(?:in )?|\bin |\bunits?(?: of| ?[:=,])? ?|[:=,] ?|\b[x×] ?)?"
    rf"(?P<number>[0-9][0-9.]* ?|per |/)?(?<![^\W\d_])(?P<unit>{UNITS})(?![\w/'’-])",
    re.IGNORECASE,
)
_MOST_REMARKS = 100
_LONGEST_REMARK = 500


class _Statement(NamedTuple):
    line: int
    subject: str
    """The words that lead up to the unit."""
    unit: str


class Units:
    """The units of a table's quantities. `keys` says what each column holds, such as `latency`."""

    def __init__(self, table: Table, keys: Mapping[int, str | None]) -> None:
        self._table = table
        self._keys = {column: key for column, key in keys.items() if key and key in _QUANTITIES}
        self._beside: dict[int, int] = {}
        for column, title in table.titles.items():
            if not keys.get(column) and not title.lower().startswith("x-"):
                self._beside |= dict.fromkeys(self._served_by(column), column)
        self._stated = {column: table.heading(column).unit for column in self._keys}
        self._read_remarks()

    @property
    def columns(self) -> set[int]:
        """Those that hold the units of others."""
        return set(self._beside.values())

    def of(self, row: Row, column: int) -> str | None:
        cell = row.cell(self._beside[column]) if column in self._beside else ""
        return self._stated.get(column) if cell.lower() in EMPTY_CELLS else to_unit(cell)

    def _dimension(self, column: int) -> str | None:
        return _QUANTITIES[self._keys[column]][0] if column in self._keys else None

    def _served_by(self, column: int) -> list[int]:
        """Return the columns whose units this one holds."""
        table, before = self._table, self._dimension(column - 1)
        named = _UNIT_HEADING.fullmatch(table.heading(column).whole)
        if not named and not before:
            return []
        cells = {cell for cell in table.values(column) if cell.lower() not in EMPTY_CELLS}
        found = {dimension_of(cell) for cell in cells}
        if not named:
            return [column - 1] if found == {before} else []
        if same := [each for each in self._keys if table.heading(each).name == named[1] != ""]:
            return same
        dimensions = [each for each in found if each]
        if not named[1] and before and (before in dimensions or not dimensions):
            return [column - 1]
        if len(dimensions) > 1:
            raise table.fault(table.line, column, "these units measure different things")
        if not dimensions or (named[1] not in ("", "time") and not _spoken_of(named[1])):
            return []
        return self._meant(named[1], dimensions[0], table.line)

    def _meant(self, subject: str, dimension: str | None, line: int | None) -> list[int]:
        """Return the columns that a unit is for, given the words before it."""
        columns = [column for column in self._keys if self._dimension(column) == dimension]
        if spoken := {key for key in _spoken_of(subject) if _QUANTITIES[key][0] == dimension}:
            return [column for column in columns if self._keys[column] in spoken]
        # A trace has two kinds of time: those of its clock, and a limit on latency.
        limits = [column for column in columns if self._keys[column] == "max_latency"]
        if not limits or limits == columns:
            return columns
        if "time" not in subject and not self._table.heading(limits[0]).unit:
            raise self._unclear(line, limits[0])
        return [column for column in columns if column not in limits]

    def _read_remarks(self) -> None:
        table = self._table
        claims: dict[int, list[_Statement]] = {}
        for each in _statements(table):
            columns = self._meant(each.subject, dimension_of(each.unit), each.line)
            if not columns:
                table.notes.append(f"line {each.line}: no column takes the unit {show(each.unit)}")
            for column in columns:
                if not self._stated[column] and not self._has_own_units(column):
                    claims.setdefault(column, []).append(each)
        for column, every in claims.items():
            first, *others = [
                e for e in every if self._keys[column] in _spoken_of(e.subject)
            ] or every
            if other := next((each for each in others if each.unit != first.unit), None):
                raise self._unclear(other.line, column)
            self._stated[column] = first.unit
            table.notes.append(
                f"line {first.line}: took the {self._keys[column]} to be in {first.unit}"
            )

    def _has_own_units(self, column: int) -> bool:
        return column in self._beside and all(self.of(row, column) for row in self._table.rows)

    def _unclear(self, line: int | None, column: int) -> LineError:
        return self._table.fault(line, column, "its unit is ambiguous; state it in its heading")


def _spoken_of(subject: str) -> set[str]:
    return {key for key, (_, words) in _QUANTITIES.items() if re.search(words, subject)}


def _statements(table: Table) -> Iterator[_Statement]:
    """Yield the units that titles, comments and footnotes state, as in `Delays in seconds`."""
    for row in table.remarks[:_MOST_REMARKS]:
        text = (" " if is_plain(table.separator) else ", ").join(row.filled)[:_LONGEST_REMARK]
        text, start = text.replace("µ", "μ").lstrip("#% "), 0
        for found in _MENTION.finditer(text):
            lead, unit = found["lead"], found["unit"]
            subject = text[start : found.start("unit")].lower()
            if found["number"]:
                # `10 Gbit/s links` states no unit, but `in 10 Gbit/s` does.
                is_last = text[found.end() :].strip(".)] ") == ""
                if is_last and dimension_of(unit) == "rate" and re.search("(?i)[nx×]", lead or ""):
                    raise LineError(f"{show(found[0])}: a multiple of a unit is not read", row.line)
            elif _is_meant_as_unit(found, subject):
                start = found.end()
                yield _Statement(row.line, subject, to_unit(unit) or unit)


def _is_meant_as_unit(found: re.Match[str], subject: str) -> bool:
    """Tell a unit from a word that is spelt like one, as in `Backbone (US)` or `AT&T's delays`."""
    unit, rest = found["unit"], found.string[found.end() :]
    if re.search(r"(?i)(?:ps|[/_ ]s|/sec)$", unit):
        return True
    if re.fullmatch("US|S|[KMGT]B", unit) or (
        unit in ("s", "us") and re.match(r" (?!and )\w", rest)
    ):
        return False
    if re.search(r"[^\s:=,]", found["lead"] or "") or (
        len(unit) > 2 and _spoken_of(subject) - {"bandwidth"}
    ):
        return True
    # Otherwise it follows the name of its quantity, or another unit.
    last_word = re.search(r"(\w{0,40})[ _:=,]{1,9}$", subject)
    return bool(last_word and (subject == ", " or _spoken_of(last_word[1])))
