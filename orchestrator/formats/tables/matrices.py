"""A matrix with a row and a column for each node, and labels for both, for the columns, or none."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from string import digits
from typing import NamedTuple

from orchestrator.formats.scenario import MAX_NODES
from orchestrator.formats.tables.headings import (
    SOURCE_NAMES,
    TARGET_NAMES,
    by_folded_name,
    dimension_of,
    to_heading,
)
from orchestrator.formats.tables.margins import note_titles, split_footer
from orchestrator.formats.tables.numbers import is_quantity
from orchestrator.formats.tables.rows import EMPTY_CELLS, Row, Sheet, without_comments
from orchestrator.formats.tables.table import Table, check_width, outer_comments, used_columns
from orchestrator.formats.tables.units import Units
from orchestrator.formats.text import LineError
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError

MAX_CELLS = 5_000_000
"""Zeros included."""
NOTHING = {*EMPTY_CELLS, "x", "0", "0.0", "0,0"}
_SUMS = ("total", "sum", "all", "grand total")
_MOST_OTHER_ROWS = 100
_MOST_NAMED = 5


class Matrix(NamedTuple):
    table: Table
    """Its columns are those of the numbers, and their titles are nodes."""
    row_nodes: list[str]
    unit: str | None
    """The bit rate that a title or the corner states."""
    columns_send: bool = False


class _Nodes:
    """The names of a network's nodes, in any case that leaves no doubt."""

    def __init__(self, names: Collection[str]) -> None:
        self.names, self._folded = names, by_folded_name(names)

    def find(self, cell: str) -> str | None:
        return cell if cell in self.names else self._folded.get(" ".join(cell.casefold().split()))

    def at(self, row: Row, column: int) -> str:
        if (name := self.find(row.cell(column))) is None:
            cause = f"the network has no node {show(row.cell(column))}"
            raise LineError(f"column {column + 1}: {cause}", row.line)
        return name

    def is_sum(self, cell: str) -> bool:
        return cell.lower() in _SUMS and not self.find(cell)

    def belongs(self, cell: str) -> bool:
        return bool(self.find(cell)) or is_quantity(cell)


def read_matrix(
    sheet: Sheet, names: Collection[str], hosts: Collection[str], notes: list[str]
) -> Matrix | None:
    """Return the matrix between these nodes, or None if the text is none. Labels may be hosts."""
    nodes = _Nodes({*names, *hosts})

    def score(sample: list[Row]) -> int:
        cells = (cell for row in sample[:10] if not row.comment for cell in row.filled[:50])
        return sum(1 if nodes.belongs(cell) else -1 for cell in cells)

    separator, _ = max(sheet.samples(), key=lambda each: score(each[1]))
    every = _rows(sheet, separator)
    rows = without_comments(every, separator)
    start = next((i for i, row in enumerate(rows) if not _is_title(row, nodes)), None)
    if start is None:
        return None
    titles, skipped = rows[:start], list[str]()
    rows, footnotes = split_footer(rows[start:], skipped, totals=False)
    first, *rest = rows
    remarks = [*titles, *footnotes, *outer_comments(every, rows)]
    note_titles(titles, len(first.filled), skipped)
    if _is_bare(rows, len(names)):
        order = _in_order(names)
        listed = ", ".join(map(show, order[:_MOST_NAMED])) + ", …" * (len(order) > _MOST_NAMED)
        notes += *skipped, f"the matrix names no nodes; took them in the order {listed}"
        table = Table(separator, None, dict(zip(used_columns([first]), order, strict=True)), rows)
        return Matrix(table, order, _unit(separator, remarks, notes))
    rest = [row for row in rest if any(cell.lower() not in EMPTY_CELLS for cell in row.cells)]
    # Under the labels of the columns, pandas gives the name of the rows a line of its own.
    axis = rest.pop(0).filled[0] if rest and _end_named(" ".join(rest[0].filled), nodes) else ""
    if not rest or not _is_labels(first, rest[0], nodes):
        return None
    notes += skipped
    corner = _corner(first, rest[0], nodes)
    stated = to_heading(corner).unit or ""
    remarks.append(Row(first.line, [f"({stated})" if dimension_of(stated) == "rate" else corner]))
    columns_send = _columns_send(corner, axis, nodes, first.line)
    if columns_send:
        notes.append(f"line {first.line}: took the columns to send, and the rows to receive")
    table, row_nodes = _labelled(separator, first, rest, nodes, notes)
    return Matrix(table, row_nodes, _unit(separator, remarks, notes), columns_send)


def _corner(head: Row, row: Row, nodes: _Nodes) -> str:
    """Return the heading of the rows' labels, in whichever column those are."""
    others = [(i, cell) for i, cell in enumerate(head.cells) if cell and not nodes.find(cell)]
    return next((cell for i, cell in others if nodes.find(row.cell(i))), "")


def _unit(separator: str, remarks: list[Row], notes: list[str]) -> str | None:
    """Return the unit of all the cells, as if they were one column."""
    table = Table(separator, None, {0: ""}, [], remarks, notes)
    return Units(table, {0: "bandwidth"}).of(Row(0, []), 0)


def _in_order(names: Collection[str]) -> list[str]:
    """Sort nodes that are numbered, as `0, 1, 2` or `n1, n2, n10` are, and leave others."""
    stems = {name.rstrip(digits) for name in names}
    if len(stems) > 1 or not stems.isdisjoint(names):
        return list(names)
    return sorted(names, key=lambda name: int(name[len(name.rstrip(digits)) :]))


def _end_named(text: str, nodes: _Nodes) -> str | None:
    name = "" if nodes.find(text) else to_heading(text).name
    return "source" if name in SOURCE_NAMES else "target" if name in TARGET_NAMES else None


def _columns_send(corner: str, axis: str, nodes: _Nodes, line: int) -> bool:
    """Tell whether the rows are said to receive. A corner names the rows, and then the columns."""
    ends = [_end_named(part, nodes) for part in re.split(r"[\\/]", axis or corner, maxsplit=1)]
    if ends == ["target"] and not axis:
        advice = "write `from \\ to` if the rows send, or `to \\ from` if the columns do"
        raise LineError(f"the corner {show(corner)} is ambiguous: {advice}", line)
    return ends[0] == "target"


def _rows(sheet: Sheet, separator: str) -> list[Row]:
    """Return the rows, or none if there are more than a matrix can have."""
    rows, cells = [], 0
    for row in sheet.each_row(separator):
        rows.append(row)
        if (cells := cells + len(row.cells)) > MAX_CELLS:
            raise BadInputError(f"too many cells; the limit is {MAX_CELLS}")
        if len(rows) > MAX_NODES + _MOST_OTHER_ROWS:
            return []
    return rows


def _is_title(row: Row, nodes: _Nodes) -> bool:
    filled = row.filled
    meant = sum(map(nodes.belongs, filled))
    return len(filled) < 2 or 2 * meant < len(filled) or (meant == 1 and is_quantity(filled[-1]))


def _is_bare(rows: Sequence[Row], size: int) -> bool:
    """Tell whether there is a number for each pair of nodes, and nothing else."""
    if len(rows) != size or any(len(row.filled) != size for row in rows):
        return False
    # A list of three demands between three numbered nodes has this shape too.
    diagonal = (row.filled[i] for i, row in enumerate(rows))
    if size == 3 and any(cell.strip("0.,e+") for cell in diagonal):
        return False
    return all(is_quantity(cell) for row in rows for cell in row.filled[:2])


def _is_labels(first: Row, second: Row, nodes: _Nodes) -> bool:
    """Tell a matrix's labels from the first row of a list of demands, or from its headings."""
    one, other = first.filled, second.filled
    if one[2:] and is_quantity(one[2]) and not nodes.find(one[2]) and nodes.find(one[0]):
        return False
    if not all(is_quantity(cell) or cell.lower() in NOTHING for cell in other[1:2]):
        return False
    # With numbered nodes, only a corner or one more cell in the second row tells them apart.
    numbered = all(map(is_quantity, one)) and len(one) == len(other) == 3
    return not numbered or not first.cells[0]


def _labelled(
    separator: str, head: Row, rows: list[Row], nodes: _Nodes, notes: list[str]
) -> tuple[Table, list[str]]:
    rows = [row for row in rows if not nodes.is_sum(row.filled[0])]
    if rows and nodes.find(head.cells[0]) and len(rows[0].cells) == len(head.cells) + 1:
        head = head._replace(cells=["", *head.cells])  # Plain columns and R write no corner.
    for row in rows:
        check_width(row, len(head.cells), separator)
    table = Table(separator, head.line, used_columns(rows, head.cells), rows)
    others = [column for column, title in table.titles.items() if not nodes.find(title)]
    labels = next((c for c in others if any(map(nodes.find, table.values(c)))), None)
    if labels is None and others and others[0] == next(iter(table.titles)):
        labels = others[0]
    row_nodes = [] if labels is None else [nodes.at(row, labels) for row in rows]
    for column in others:
        if column != labels and not nodes.is_sum(head.cell(column)):
            if any(map(is_quantity, table.values(column))):
                nodes.at(head, column)
            notes.append(f"left unread: {table.place(column)}")
        del table.titles[column]
    table.titles = {column: nodes.at(head, column) for column in table.titles}
    if labels is None and len(rows) != len(table.titles):
        raise LineError(f"{len(table.titles)} columns, but {len(rows)} rows", head.line)
    for names in row_nodes, table.titles.values():
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise LineError(f"the matrix has the node {show(twice[0])} twice", head.line)
    return table, row_nodes or list(table.titles.values())
