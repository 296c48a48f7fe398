"""A table with one chain in each row."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from orchestrator.formats.chains import build_chains
from orchestrator.formats.scenario import MAX_CHAINS
from orchestrator.formats.tables.chain_columns import (
    MATCH_KEYS,
    TIME_KEYS,
    ChainColumns,
    is_chain_heading,
    key_of,
)
from orchestrator.formats.tables.headings import to_heading
from orchestrator.formats.tables.numbers import Numbers, with_unit
from orchestrator.formats.tables.rows import Row, Sheet
from orchestrator.formats.tables.table import EMPTY_CELLS, find_heading, read_table
from orchestrator.formats.text import LineError
from orchestrator.formats.unique import UniqueNames
from orchestrator.formats.validation import field_name
from orchestrator.formats.values import show
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network

_REQUIRED = ("source", "destination", "bandwidth", "functions")
_NUMERIC = ("bandwidth", "max_latency", "priority", *TIME_KEYS)
_FLAGS = {
    **dict.fromkeys(("1", "y", "x", "wahr", "vrai", "verdadero", "vero", "prawda"), "true"),
    **dict.fromkeys(("0", "n", "falsch", "faux", "falso", "fałsz"), "false"),
}
"""Beyond what a scenario takes. Spreadsheets save TRUE and FALSE in their user's language."""
_BETWEEN_NAMES = re.compile(r"[,;|\n→]|[-=]?>")
_BETWEEN_GROUPS = re.compile(r"[;|\n]|[\])] ?,? ?[\[(]")
_BRACKETS = "[]() \t'\""


class NoTableError(BadInputError):
    """No row of the text looks like the headings of a table of chains."""


class ChainTable:
    """The chains of a table's text. Faults have their line and column, but not the file.

    `overrides` are keys that replace every row's own. `unit` is that of bare bandwidths.
    """

    def __init__(
        self,
        text: str,
        overrides: Mapping[str, Any] | None = None,
        *,
        unit: str | None = None,
        timed: bool = False,
    ) -> None:
        sheet = Sheet(text)
        if not (found := find_heading(sheet, is_chain_heading)):
            cause = f"expected a row of headings with {', '.join(_REQUIRED)}"
            raise NoTableError(cause if text.strip() else "the file is empty")
        self.table = table = read_table(sheet, found, MAX_CHAINS, "chains")
        self.columns = columns = ChainColumns(table, timed)
        self._overrides, self._unit = overrides or {}, unit
        columns.require([key for key in _REQUIRED if key not in self._overrides])
        numeric = [column for key, column in columns.of.items() if key in _NUMERIC]
        self.numbers = Numbers(table.rows, numeric, table.separator)
        self._spaces_divide = not any(
            _BETWEEN_NAMES.search(row.cell(column))
            for column in columns.steps
            for row in table.rows
        )

    @property
    def notes(self) -> list[str]:
        """What was left unread, and what may be an oversight."""
        table, steps = self.table, self.columns.steps
        notes = [f"left unread: {table.place(column)}" for column in sorted(self.columns.unread)]
        bare = [row.line for row in table.rows if not any(map(row.cell, steps))]
        if bare and "functions" not in self._overrides:
            more = f" and {len(bare) - 1} more" if bare[1:] else ""
            notes.append(f"line {bare[0]}{more}: no functions, so a plain routed path")
        return notes

    def chains(self, network: Network | None, id: str | None = None) -> tuple[Chain, ...]:
        """Return a chain for each row. One without an id gets `id`, or its ends' names."""
        try:
            return build_chains(self._documents(network.functions if network else (), id), network)
        except LineError:
            raise
        except BadInputError as error:
            raise self._placed(error) from None

    def _placed(self, error: BadInputError) -> LineError:
        position, *field = error.field
        line = self.table.rows[int(position)].line
        column = next((self.columns.of[k] for k in field[::-1] if k in self.columns.of), None)
        if column is None or field[0] in self._overrides:
            placed = LineError(f"{field_name(field)}: {error}", line)
        else:
            placed = self.table.fault(line, column, error)
        placed.field = tuple(field)
        return placed

    def _documents(self, functions: Collection[str], id: str | None) -> Iterator[dict[str, Any]]:
        ids = UniqueNames()
        for row in self.table.rows:
            document: dict[str, Any] = {}
            for key, column in self.columns.of.items():
                if key not in TIME_KEYS and key not in self._overrides:
                    try:
                        self._read(row, key, document, functions)
                    except BadInputError as error:
                        raise self.table.fault(row.line, column, error) from None
            document |= self._overrides
            if "id" not in document:
                ends = f"{document['source']}"[:100], f"{document['destination']}"[:100]
                document["id"] = id or ids.new("-".join(ends))
            yield document

    def _read(
        self, row: Row, key: str, document: dict[str, Any], functions: Collection[str]
    ) -> None:
        column = self.columns.of[key]
        cell = row.cell(column)

        def names(text: str) -> list[str]:
            return _names(text, functions, self._spaces_divide or key != "functions")

        if key == "functions":
            if self.columns.steps[0] >= len(row.cells):
                raise BadInputError("the row ends before this column; is the file truncated?")
            document[key] = [name for step in self.columns.steps for name in names(row.cell(step))]
        elif key in ("id", *_REQUIRED) and not cell:
            raise BadInputError("the cell is empty")
        elif key in ("id", "source", "destination"):
            document[key] = cell
        elif key == "order" and cell.lower() in ("any", "free", "[]"):
            document[key] = []
        elif key != "bandwidth" and cell.lower() in EMPTY_CELLS:
            return
        elif key in _NUMERIC:
            unit = self.table.heading(column).unit if key != "priority" else None
            unit = unit or (self._unit if key == "bandwidth" else None)
            document[key] = with_unit(self.numbers.read(row, column), unit)
        elif key in ("match", *MATCH_KEYS):
            _narrow(document.setdefault("match", {}), key, cell)
        elif key in ("order", "anti_affinity"):
            document[key] = _groups(cell, names)
        elif key in ("dedicated", "bypass"):
            document[key] = names(cell)
        else:
            document[key] = _FLAGS.get(cell.lower(), cell) if key != "translated_source" else cell


def _names(cell: str, known: Collection[str], spaces_divide: bool) -> list[str]:
    """Split a list of functions.

    >>> _names("fw -> nat", (), True), _names("['fw', 'nat']", (), True), _names("a b", (), True)
    (['fw', 'nat'], ['fw', 'nat'], ['a', 'b'])
    """
    if cell in known:
        return [cell]
    if cell.lower() in EMPTY_CELLS:
        return []
    parts, names = _BETWEEN_NAMES.split(cell), []
    for part in map(str.strip, parts):
        name = part if part in known else part.strip(_BRACKETS)
        divided = name not in known and (bool(known) or (spaces_divide and len(parts) == 1))
        words = name.replace("+", " ").split() if divided else [name]
        whole = bool(known) and not all(word in known for word in words)
        names += [name] if whole else words
    return [name for name in names if name]


def _groups(cell: str, names: Callable[[str], list[str]]) -> list[list[str]]:
    groups = [group for text in _BETWEEN_GROUPS.split(cell) if (group := names(text.strip()))]
    if any(len(group) < 2 for group in groups):
        raise BadInputError(
            f"expected groups of two or more functions, as in `a,b; a,c`, not {show(cell)}"
        )
    return groups


def _narrow(match: dict[str, str], key: str, cell: str) -> None:
    """Add the condition in one cell to a match, or all those of a `match` cell."""
    conditions = [(key, cell)]
    if key == "match" and cell.lower() not in ("any", "all", "*"):
        listed = re.sub(" ?= ?|: ", "=", " ".join(re.sub("[{}'\"]", "", cell).split()))
        parts = [each.partition("=") for each in re.findall(r"[^\s,;]+", listed)]
        if not all(value for _, _, value in parts):
            raise BadInputError(f"expected KEY=VALUE,…, as in protocol=tcp, not {show(cell)}")
        conditions = [(key_of(to_heading(name)) or name, value) for name, _, value in parts]
    for name, value in conditions:
        if name in match:
            raise BadInputError(f"{show(name)} is given twice in this row")
        if value.lower() not in ("any", "all", "*"):
            match[name] = value
