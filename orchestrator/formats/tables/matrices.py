"""A matrix with a row and a column for each node, and labels for both, for the columns, or none."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from orchestrator.formats.scenario import MAX_NODES
from orchestrator.formats.tables.headings import is_unit, to_heading
from orchestrator.formats.tables.numbers import is_quantity
from orchestrator.formats.tables.rows import Row, Sheet, without_comments
from orchestrator.formats.tables.table import EMPTY_CELLS, Table, check_width, used_columns
from orchestrator.formats.text import LineError
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError

MAX_CELLS = 5_000_000
"""Zeros included."""
NOTHING = {*EMPTY_CELLS, "x", "0", "0.0", "0,0"}
_SUMS = ("total", "sum", "all", "grand total")
_MOST_OTHER_ROWS = 100


class Matrix(NamedTuple):
    table: Table
    """Its columns are those of the numbers, and their titles are nodes."""
    row_nodes: list[str]
    unit: str | None
    """The bit rate that a title or the corner states in brackets."""


class _Nodes:
    """The names of a network's nodes, in any case that leaves no doubt."""

    def __init__(self, names: Collection[str]) -> None:
        counts = Counter(name.casefold() for name in names)
        self._folded = {name.casefold(): name for name in names if counts[name.casefold()] == 1}
        self.names = names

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


def read_matrix(sheet: Sheet, names: Collection[str], notes: list[str]) -> Matrix | None:
    """Return the matrix between the nodes of these names, or None if the text is none."""
    nodes = _Nodes(names)

    def score(sample: list[Row]) -> int:
        cells = (cell for row in sample[:10] if not row.comment for cell in row.filled[:50])
        return sum(1 if nodes.belongs(cell) else -1 for cell in cells)

    separator, _ = max(sheet.samples(), key=lambda each: score(each[1]))
    rows = _rows(sheet, separator)
    start = next((i for i, row in enumerate(rows) if not _is_title(row, nodes)), None)
    if start is None:
        return None
    first, *rest = rows[start:]
    texts = first.filled[0], *(" ".join(row.filled) for row in rows[:start])
    units = (to_heading(text).unit or "" for text in texts)
    unit = next((unit for unit in units if is_unit(unit) and "b" in unit.lower()), None)
    if _is_bare(rows[start:], len(names)):
        notes.append("the matrix names no nodes; took them in the network's order")
        titles = dict(zip(used_columns([first]), names, strict=True))
        return Matrix(Table(separator, None, titles, rows[start:]), list(names), unit)
    rest = [row for row in rest if any(cell.lower() not in EMPTY_CELLS for cell in row.cells)]
    if not rest or not _is_labels(first, rest[0], nodes):
        return None
    return Matrix(*_labelled(separator, first, rest, nodes, notes), unit)


def _rows(sheet: Sheet, separator: str) -> list[Row]:
    """Return the rows, or none if there are more than a matrix can have."""
    rows, cells = [], 0
    for row in sheet.each_row(separator):
        rows.append(row)
        if (cells := cells + len(row.cells)) > MAX_CELLS:
            raise BadInputError(f"too many cells; the limit is {MAX_CELLS}")
        if len(rows) > MAX_NODES + _MOST_OTHER_ROWS:
            return []
    return without_comments(rows, separator)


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
