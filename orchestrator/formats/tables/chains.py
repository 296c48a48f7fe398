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
from orchestrator.formats.tables.headings import by_folded_name, to_heading
from orchestrator.formats.tables.numbers import INFINITE, Numbers, with_unit, without_point
from orchestrator.formats.tables.rows import EMPTY_CELLS, Row, Sheet
from orchestrator.formats.tables.table import find_heading, read_table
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
_BETWEEN_NAMES = re.compile(r"[,;|\n→⇒⟶]|[-–—=]{0,3}>| [-–—/] ")
_BETWEEN_GROUPS = re.compile(r"[;|\n]|[\])] ?,? ?[\[(]")
_BRACKETS = "[](){} \t'\""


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
        unread = sorted(self.columns.unread)
        notes = [*table.notes, *(f"left unread: {table.place(column)}" for column in unread)]
        bare = [row.line for row in table.rows if not any(map(row.cell, steps))]
        if bare and "functions" not in self._overrides:
            more = f" and {len(bare) - 1} more" if bare[1:] else ""
            notes.append(f"line {bare[0]}{more}: no functions, so a plain routed path")
        return notes

    def chains(
        self, network: Network | None, id: str | None = None, declared: Collection[str] = ()
    ) -> tuple[Chain, ...]:
        """Return a chain for each row. One without an id gets `id`, or its ends' names.

        Without a network, `declared` are the functions that are known so far.
        """
        functions = _FunctionNames(network.functions if network else declared)
        try:
            return build_chains(self._documents(functions, network, id), network)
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

    def _documents(
        self, functions: "_FunctionNames", network: Network | None, id: str | None
    ) -> Iterator[dict[str, Any]]:
        ids = UniqueNames()
        for row in self.table.rows:
            document: dict[str, Any] = {}
            for key, column in self.columns.of.items():
                if key not in TIME_KEYS and key not in self._overrides:
                    try:
                        self._read(row, key, document, functions)
                    except BadInputError as error:
                        raise self.table.fault(row.line, column, error) from None
            for key in "source", "destination":
                if network and key in document and document[key] not in network.nodes:
                    document[key] = without_point(document[key])
            document |= self._overrides
            if "id" not in document:
                ends = f"{document['source']}"[:100], f"{document['destination']}"[:100]
                document["id"] = id or ids.new("-".join(ends))
            yield document

    def _read(
        self, row: Row, key: str, document: dict[str, Any], functions: "_FunctionNames"
    ) -> None:
        column = self.columns.of[key]
        cell = row.cell(column)

        def names(text: str) -> list[str]:
            return functions.split(text, self._spaces_divide or key != "functions")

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
        elif (key != "bandwidth" and cell.lower() in EMPTY_CELLS) or (
            key == "max_latency" and cell.lower() in INFINITE
        ):
            return
        elif key in _NUMERIC:
            unit = self.columns.units.of(row, column) or (
                self._unit if key == "bandwidth" else None
            )
            document[key] = with_unit(self.numbers.read(row, column), unit)
        elif key in ("match", *MATCH_KEYS):
            _narrow(document.setdefault("match", {}), key, cell)
        elif key in ("order", "anti_affinity"):
            document[key] = _groups(cell, names)
        elif key in ("dedicated", "bypass"):
            document[key] = names(cell)
        else:
            document[key] = _FLAGS.get(cell.lower(), cell) if key != "translated_source" else cell


class _FunctionNames:
    """Splits lists of functions, and spells each as it is declared."""

    def __init__(self, known: Collection[str]) -> None:
        self._known, self._folded = known, by_folded_name(known)

    def split(self, cell: str, spaces_divide: bool) -> list[str]:
        """Return the names in a cell.

        >>> names = _FunctionNames(["fw", "nat"])
        >>> [names.split(cell, True) for cell in ("a --> b", "['a', 'b']", "FW-nat", "web-proxy")]
        [['a', 'b'], ['a', 'b'], ['fw', 'nat'], ['web-proxy']]
        """
        if cell in self._known:
            return [cell]
        if cell.lower() in EMPTY_CELLS:
            return []
        if re.search("<[-=]|←", cell):
            raise BadInputError(f"list the functions from first to last, not as {show(cell)}")
        parts = [part.strip() for part in _BETWEEN_NAMES.split(cell)]
        alone = spaces_divide and len(parts) == 1
        return [name for part in parts for name in self._words(part, alone) if name]

    def _words(self, part: str, spaces_divide: bool) -> list[str]:
        text = part if part in self._known else part.strip(_BRACKETS)
        if name := self._find(text):
            return [name]
        # These marks can be part of a name, so they divide only names that are declared.
        for mark in "[+/]", r"[\s+/]+", r"[-–\s+/]+":
            found = [self._find(word.strip()) for word in re.split(mark, text)]
            if all(found):
                return found
        words = text.replace("+", " ").split() if spaces_divide else [text]
        return [self._find(word) or word for word in words]

    def _find(self, name: str) -> str:
        return name if name in self._known else self._folded.get(name.casefold(), "")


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
            match[name] = without_point(value)
