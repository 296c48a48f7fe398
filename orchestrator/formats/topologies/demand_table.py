"""Demands as a table: a traffic matrix, or one demand in each row."""

from collections.abc import Iterator

from orchestrator.formats.scenario import MAX_CHAINS
from orchestrator.formats.tables.chain_columns import key_of
from orchestrator.formats.tables.edge_lists import read_edge_list
from orchestrator.formats.tables.headings import Heading
from orchestrator.formats.tables.matrices import NOTHING, Matrix, read_matrix
from orchestrator.formats.tables.numbers import Numbers
from orchestrator.formats.tables.rows import Row, Sheet
from orchestrator.formats.tables.table import (
    Table,
    find_heading,
    read_table,
)
from orchestrator.formats.tables.units import Units
from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.graph import Demand, Graph, to_traffic
from orchestrator.formats.topologies.names import printable
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network

_KEYS = ("source", "destination", "bandwidth")


def read_demand_table(text: str, network: Network, unit: str | None) -> Graph | None:
    """Return the demands between nodes or named hosts, or None if the text is no such table."""
    sheet, graph = Sheet(text), Graph()
    found = find_heading(sheet, lambda heading: _key(heading) is not None)
    if found and found.is_sure:
        demands = _listed(read_table(sheet, found, MAX_CHAINS, "demands"), unit, graph.notes)
    elif matrix := read_matrix(sheet, network.nodes, network.host_nodes, graph.notes):
        demands = _cells(matrix, _unit(matrix.unit, unit, graph.notes))
    elif table := read_edge_list(sheet, MAX_CHAINS, "demands", found):
        demands = _listed(table, unit, graph.notes)
    else:
        return None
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


def _node(table: Table, row: Row, column: int) -> str:
    if not (name := printable(row.cell(column))):
        raise table.fault(row.line, column, "expected the name of a node")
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
    units = Units(table, {amount: "bandwidth"})
    notes += table.notes
    for column in table.titles:
        is_read = column in (source, target, amount, columns.get("id"), *units.columns)
        if not is_read and not table.is_row_numbers(column):
            notes.append(f"left unread: {table.place(column)}")
    numbers = Numbers(table.rows, [amount], table.separator)
    if not all(units.of(row, amount) for row in table.rows):
        unit = _unit(None, unit, notes)
    for row in table.rows:
        ends = _node(table, row, source), _node(table, row, target)
        if bandwidth := _amount(table, numbers, row, amount, units.of(row, amount) or unit):
            name = row.cell(columns["id"]) if "id" in columns else ""
            yield Demand(name, *ends, bandwidth, row.line)


def _cells(matrix: Matrix, unit: str | None) -> Iterator[Demand]:
    table = matrix.table
    numbers = Numbers(table.rows, table.titles, table.separator)
    for node, row in zip(matrix.row_nodes, table.rows, strict=False):
        for column, cell in enumerate(row.cells):
            wanted = column in table.titles and cell.lower() not in NOTHING
            if wanted and (bandwidth := _amount(table, numbers, row, column, unit)):
                other = table.titles[column]
                ends = (other, node) if matrix.columns_send else (node, other)
                yield Demand("", *ends, bandwidth, row.line)
