"""Demands as a table: a traffic matrix, or one demand in each row."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from orchestrator.formats.scenario import MAX_CHAINS, MAX_NODES
from orchestrator.formats.tables.chain_columns import key_of
from orchestrator.formats.tables.edge_lists import read_edge_list
from orchestrator.formats.tables.headings import Heading, is_unit, to_heading
from orchestrator.formats.tables.numbers import Numbers, is_quantity
from orchestrator.formats.tables.rows import Row, Sheet, without_comments
from orchestrator.formats.tables.table import (
    EMPTY_CELLS,
    Table,
    check_width,
    find_heading,
    read_table,
    used_columns,
)
from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.graph import Demand, Graph, to_traffic
from orchestrator.formats.topologies.names import printable
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError

MAX_CELLS = 25 * MAX_CHAINS
"""In a matrix, zeros included."""
_KEYS = ("source", "destination", "bandwidth")
_SUMS = ("total", "sum", "all", "grand total")
_NOTHING = {*EMPTY_CELLS, "x", "0", "0.0", "0,0"}


def read_demand_table(text: str, nodes: Collection[str], unit: str | None) -> Graph | None:
    """Return the demands between some nodes, or None if the text is no table of demands."""
    sheet, graph = Sheet(text), Graph()
    found = find_heading(sheet, lambda heading: _key(heading) is not None)
    demands: Iterator[Demand] | None
    if found and found.is_sure:
        demands = _listed(read_table(sheet, found, MAX_CHAINS, "demands"), unit, graph.notes)
    elif (demands := _matrix(sheet, nodes, unit, graph.notes)) is None:
        if not (table := read_edge_list(sheet, MAX_CHAINS, "demands", found, graph.notes)):
            return None
        demands = _listed(table, unit, graph.notes)
    loops = 0
    for demand in demands:
        if demand.source == demand.target:
            loops += 1
        elif len(graph.demands) < MAX_CHAINS:
            graph.demands.append(demand)
        else:
            raise BadInputError(f"too many demands; the limit is {MAX_CHAINS}")
    if loops:
        graph.notes.append(f"dropped the demands from a node to itself: {loops}")
    return graph


def _key(heading: Heading) -> str | None:
    return "bandwidth" if heading.name in ("value", "amount") else key_of(heading)


def _amount(table: Table, numbers: Numbers, row: Row, column: int, unit: str | None) -> float:
    try:
        return to_traffic(numbers.read(row, column), unit)
    except BadInputError as error:
        raise table.fault(row.line, column, error) from None


def _node(table: Table, row: Row, column: int, nodes: Collection[str] | None = None) -> str:
    if not (name := printable(row.cell(column))):
        raise table.fault(row.line, column, "expected the name of a node")
    if nodes is not None and name not in nodes:
        raise LineError(f"column {column + 1}: the network has no node {show(name)}", row.line)
    return name


def _unit(stated: str | None, given: str | None, notes: list[str]) -> str | None:
    if not stated and not given:
        notes.append("took the demands to be in Mbit/s (--unit)")
    return stated or given


def _listed(table: Table, unit: str | None, notes: list[str]) -> Iterator[Demand]:
    columns = {_key(table.heading(column)): column for column in reversed(table.titles)}
    if table.line is None:
        columns = dict(zip(_KEYS, table.titles, strict=False))
    if missing := next((key for key in _KEYS if key not in columns), None):
        raise table.missing(missing)
    if "functions" in columns:
        raise LineError("this is a table of chains; give it as --chains", table.line)
    source, target, amount = (columns[key] for key in _KEYS)
    for column in table.titles:
        if column not in (source, target, amount, columns.get("id")):
            notes += [f"left unread: {table.place(column)}"] * (not table.is_row_numbers(column))
    numbers = Numbers(table.rows, [amount], table.separator)
    unit = _unit(table.heading(amount).unit, unit, notes)
    for row in table.rows:
        ends = _node(table, row, source), _node(table, row, target)
        if bandwidth := _amount(table, numbers, row, amount, unit):
            name = row.cell(columns["id"]) if "id" in columns else ""
            yield Demand(name, *ends, bandwidth, row.line)


def _matrix(
    sheet: Sheet, nodes: Collection[str], unit: str | None, notes: list[str]
) -> Iterator[Demand] | None:
    """Return the demands of a matrix whose rows send and whose columns receive, if it is one."""

    def score(sample: list[Row]) -> int:
        cells = (cell for row in sample[:10] if not row.comment for cell in row.filled[:50])
        return sum(1 if cell in nodes or is_quantity(cell) else -1 for cell in cells)

    separator, _ = max(sheet.samples(), key=lambda each: score(each[1]))
    rows, cells = [], 0
    for row in sheet.each_row(separator):
        rows.append(row)
        if (cells := cells + len(row.cells)) > MAX_CELLS:
            raise BadInputError(f"too many cells; the limit is {MAX_CELLS}")
        if len(rows) > MAX_NODES + 100:
            return None
    rows = without_comments(rows, separator)
    start = next((i for i, row in enumerate(rows) if not _is_title(row, nodes)), None)
    if start is None:
        return None
    above, (first, *rest) = rows[:start], rows[start:]
    units = (to_heading(" ".join(row.filled)).unit for row in above)
    stated = next(filter(_is_rate, (to_heading(first.filled[0]).unit, *units)), None)
    if _is_bare(rows[start:], len(nodes)):
        notes.append("the matrix names no nodes; took them in the network's order")
        table = Table(
            separator, None, dict(zip(used_columns([first]), nodes, strict=False)), [first, *rest]
        )
        return _cells(table, list(nodes), _unit(stated, unit, notes))
    if not rest or not _is_labels(first, rest[0], nodes):
        return None
    return _labelled(separator, first, rest, nodes, _unit(stated, unit, notes))


def _is_rate(unit: str | None) -> bool:
    return unit is not None and is_unit(unit) and "b" in unit.lower()


def _is_title(row: Row, nodes: Collection[str]) -> bool:
    filled = row.filled
    meant = sum(cell in nodes or is_quantity(cell) for cell in filled)
    return len(filled) < 2 or 2 * meant < len(filled) or (meant == 1 and is_quantity(filled[-1]))


def _is_bare(rows: Sequence[Row], size: int) -> bool:
    """Tell whether there is a number for each pair of nodes, and nothing else."""
    if len(rows) != size or any(len(row.filled) != size for row in rows):
        return False
    # Three demands between three numbered nodes have this shape too.
    diagonal = (row.filled[i] for i, row in enumerate(rows))
    if size == 3 and any(cell.strip("0.,e+") for cell in diagonal):
        return False
    return all(is_quantity(cell) for row in rows for cell in row.filled[:2])


def _is_labels(first: Row, second: Row, nodes: Collection[str]) -> bool:
    """Tell a matrix's labels from the first row of a list of demands, or from its headings."""
    one, other = first.filled, second.filled
    if one[2:] and is_quantity(one[2]) and one[2] not in nodes and one[0] in nodes:
        return False
    if not all(is_quantity(cell) or cell.lower() in _NOTHING for cell in other[1:2]):
        return False
    # With numbered nodes, only a corner or one more cell in the second row tells them apart.
    numbered = all(map(is_quantity, one)) and len(one) == len(other) == 3
    return not numbered or not first.cells[0]


def _labelled(
    separator: str, head: Row, rows: list[Row], nodes: Collection[str], unit: str | None
) -> Iterator[Demand]:
    rows = [row for row in rows if row.filled[0] in nodes or row.filled[0].lower() not in _SUMS]
    if rows and head.cells[0] in nodes and len(rows[0].cells) == len(head.cells) + 1:
        head = head._replace(cells=["", *head.cells])  # Plain columns and R write no corner.
    for row in rows:
        check_width(row, len(head.cells), separator)
    table = Table(separator, head.line, used_columns(rows, head.cells), rows)
    corner = next(iter(table.titles))
    has_labels = not (head.cell(corner) in nodes and all(is_quantity(r.cell(corner)) for r in rows))
    senders = [_node(table, row, corner, nodes) for row in rows] if has_labels else []
    for column, title in list(table.titles.items()):
        if (has_labels and column == corner) or (title.lower() in _SUMS and title not in nodes):
            del table.titles[column]
        else:
            table.titles[column] = _node(table, head, column, nodes)
    if not has_labels and len(rows) != len(table.titles):
        raise LineError(f"{len(table.titles)} columns, but {len(rows)} rows", head.line)
    senders = senders or list(table.titles.values())
    for names in senders, list(table.titles.values()):
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise LineError(f"the matrix has the node {show(twice[0])} twice", head.line)
    return _cells(table, senders, unit)


def _cells(table: Table, senders: Sequence[str], unit: str | None) -> Iterator[Demand]:
    numbers = Numbers(table.rows, table.titles, table.separator)
    for source, row in zip(senders, table.rows, strict=False):
        for column, cell in enumerate(row.cells):
            wanted = column in table.titles and cell.lower() not in _NOTHING
            if wanted and (bandwidth := _amount(table, numbers, row, column, unit)):
                yield Demand("", source, table.titles[column], bandwidth, row.line)
