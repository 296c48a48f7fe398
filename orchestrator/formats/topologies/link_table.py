"""A table with one link in each row, under headings or as a bare edge list."""

import re
from collections.abc import Mapping, Sequence
from string import digits
from typing import Any

from orchestrator.formats.documents import parse
from orchestrator.formats.scenario import MAX_LINKS, MAX_NODES
from orchestrator.formats.tables.edge_lists import is_matrix, read_edge_list
from orchestrator.formats.tables.headings import SOURCE_NAMES, TARGET_NAMES, Heading, to_heading
from orchestrator.formats.tables.margins import after_gaps
from orchestrator.formats.tables.numbers import Numbers, with_unit, without_point
from orchestrator.formats.tables.rows import EMPTY_CELLS, Row, Sheet, is_plain
from orchestrator.formats.tables.table import (
    HeadingRow,
    Table,
    find_heading,
    read_table,
)
from orchestrator.formats.tables.units import Units
from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.attributes import AttributeReader
from orchestrator.formats.topologies.graph import Graph, add_named_nodes, read_value
from orchestrator.formats.topologies.meanings import Owner, meanings, names_of
from orchestrator.formats.topologies.node_section import (
    COORDINATES,
    is_node_heading,
    split_sections,
)
from orchestrator.formats.values import show, to_name, to_switch_port
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import PortName

_STEMS = ("node", "end", "endpoint", "switch", "site", "router", "city", "device", "vertex", "n")
_PAIRS = [
    *(
        (stem + one, stem + other)
        for stem in _STEMS
        for one, other in ("12", "ab", "az", "uv", "ij")
    ),
    *(("aend", "bend"), ("aend", "zend"), ("start", "end"), ("tail", "head")),
]
_LETTERS = [(one, other) for one, other in ("ab", "az", "uv", "ij", "st")]
"""Headings, unless they are the names of two nodes."""
_COLUMNS = {
    "source": SOURCE_NAMES,
    "target": TARGET_NAMES,
    "ends": ("ends", "endpoints"),
    "ports": ("ports",),
    "source port": ("sourceport", "srcport", "fromport", "port1", "porta"),
    "target port": (
        "targetport",
        "destinationport",
        "dstport",
        "toport",
        "port2",
        "portb",
        "portz",
    ),
    "id": ("id", "linkid"),
}
_KNOWN = {
    *(
        name
        for names in (*_COLUMNS.values(), *_PAIRS)
        for name in names
        if name not in ("n1", "n2")
    ),
    *("weight", "metric", "length"),
}
_COLUMN_NUMBER = re.compile(r"(?:col(?:umn)?[ _]?|[$#])?([0-9]{1,4})", re.IGNORECASE)


def read_link_table(text: str, reader: AttributeReader) -> Graph | None:
    """Return the graph, or None if the text is no table of links."""
    node_text, link_text = split_sections(text, _names_ends)
    table = _link_table(Sheet(link_text), reader)
    if table is None and node_text:  # Only a title spoke of links, so the other rows are those.
        node_text, table = "", _link_table(Sheet(text), reader)
    if table is None:
        return None
    reader.column_names = {}
    if node_text:
        _add_nodes(node_text, reader)
    columns = _structure(table, reader)
    cells = _Cells(table, "link", [c for c in table.titles if c not in columns.values()], reader)
    ends = [[without_point(end) for end in _ends(table, row, columns)] for row in table.rows]
    _refuse_strays(table, ends)
    if (count := len({end for pair in ends for end in pair})) > MAX_NODES:
        raise BadInputError(f"{count} nodes; the limit is {MAX_NODES}")
    for row, (source, target) in zip(table.rows, ends, strict=True):
        given = cells.read(row) | {"source": source, "target": target}
        # Tables often list each link once in each direction.
        edge = reader.link(given, row.line, directed=True)
        name = row.cell(columns["id"]) if "id" in columns else ""
        link_id = read_value(to_name, name, table.place(columns["id"]), row.line) if name else None
        reader.graph.edges.append(edge._replace(id=link_id, ports=_ports(table, row, columns)))
    if not table.rows:
        raise LineError("the table has headings, but no links", table.line)
    if not node_text:
        add_named_nodes(reader.graph)
    return reader.finish()


def _names_ends(headings: list[Heading]) -> bool:
    """Tell whether these are the headings of links."""
    names = {name for heading in headings for name in names_of(heading)}
    has_both = not names.isdisjoint(SOURCE_NAMES) and not names.isdisjoint(TARGET_NAMES)
    return has_both or any(names.issuperset(pair) for pair in _PAIRS)


def _refuse_strays(table: Table, ends: Sequence[Sequence[str]]) -> None:
    """Refuse a row that is set apart, has two new names, and lacks the values of those above."""
    apart, seen = after_gaps(table.rows), set[str]()
    fewest = 0
    for row, pair in zip(table.rows, ends, strict=True):
        if row.line in apart and seen.isdisjoint(pair) and len(row.filled) == 2 < fewest:
            cause = "this may be a link, a footnote or another table: give its values, or remove it"
            raise LineError(cause, row.line)
        fewest = min(fewest, len(row.filled)) if seen else len(row.filled)
        seen.update(pair)


def _link_table(sheet: Sheet, reader: AttributeReader) -> Table | None:
    asked = {to_heading(name).whole for name in reader.mapping.values()}

    def is_known(heading: Heading) -> bool:
        return bool(names_of(heading) & (_KNOWN | asked) or meanings("link", heading.name, {}))

    found = find_heading(sheet, is_known)
    if found and _is_a_link(found, sheet):
        found = None
    if found is None or not found.is_sure:
        if is_matrix(sheet):
            raise BadInputError(
                "this is a matrix. A network needs a row for each link, as in `source,target,"
                "bandwidth`; a matrix of traffic goes beside that, as --demands"
            )
        ends = (_COLUMN_NUMBER.fullmatch(reader.mapping.get(k, "")) for k in ("source", "target"))
        names = max([2, *(int(number[1]) for number in ends if number)])
        if table := read_edge_list(sheet, MAX_LINKS, "links", found, names):
            return table
        if found is None or not found.fits or is_plain(found.separator):
            return None
    return read_table(sheet, found, MAX_LINKS, "links")


def _is_a_link(found: HeadingRow, sheet: Sheet) -> bool:
    """Tell whether `node1 node2` is no row of headings, since other rows have nodes so named."""
    cells = found.row.filled
    if len(cells) != 2 or found.row.comment or not cells[0][-1].isdigit():
        return False
    stem, sample = cells[0].rstrip(digits), dict(sheet.samples())[found.separator]
    others = (cell for row in sample if row.filled != cells for cell in row.filled)
    return any(cell.rstrip(digits) == stem for cell in others)


def _column(table: Table, wanted: str) -> int | None:
    """Return the column that `--map` names, by its heading or by its number from 1."""
    name = to_heading(wanted).whole
    named = (column for column in table.titles if name and name in names_of(table.heading(column)))
    number = _COLUMN_NUMBER.fullmatch(wanted)
    numbered = int(number[1]) - 1 if number and int(number[1]) - 1 in table.titles else None
    return next(named, numbered)


def _structure(table: Table, reader: AttributeReader) -> dict[str, int]:
    """Return the columns that hold a link's ends, ports and id."""
    by_name = {table.heading(column).name: column for column in reversed(table.titles)}
    by_name |= {table.heading(column).whole: column for column in reversed(table.titles)}
    columns = {
        key: by_name[name]
        for key, names in _COLUMNS.items()
        for name in names[::-1]
        if name in by_name
    }
    for key in "source", "target":
        if (wanted := reader.mapping.pop(key, None)) is not None:
            if (column := _column(table, wanted)) is None:
                raise table.missing(wanted)
            columns[key] = column
    if table.line is None:
        free = (column for column in table.titles if column not in columns.values())
        columns |= {key: next(free) for key in ("source", "target") if key not in columns}
    for one, other in *_PAIRS, *_LETTERS:
        if columns.keys().isdisjoint(("source", "target")) and {one, other} <= by_name.keys():
            columns |= {"source": by_name[one], "target": by_name[other]}
    for key in "source", "target":
        if key not in columns and "ends" not in columns:
            raise table.missing(key, f". --map {key}=COLUMN names it")
    if any(table.heading(column).name in ("functions", "vnfs") for column in table.titles):
        message = "this is a table of chains; give it as --chains, beside a table of links"
        raise LineError(message, table.line)
    return columns


def _pair(table: Table, row: Row, column: int) -> list[str]:
    text = row.cell(column).strip("[]()")
    for mark in r"[,;|]|<?[-=]{1,2}>|--|[↔→–]", r" - ", r"\s+", "[-:/]":
        if len(parts := [p.strip(" '\"") for p in re.split(mark, text)]) == 2 and all(parts):
            return parts
    raise table.fault(row.line, column, f"expected two, as in `a,b`, not {show(row.cell(column))}")


def _ends(table: Table, row: Row, columns: Mapping[str, int]) -> list[str]:
    if not {"source", "target"} <= columns.keys():
        return _pair(table, row, columns["ends"])
    for key in "source", "target":
        if not row.cell(columns[key]):
            raise table.fault(row.line, columns[key], f"the link has no {key}")
    return [row.cell(columns["source"]), row.cell(columns["target"])]


def _ports(table: Table, row: Row, columns: Mapping[str, int]) -> tuple[PortName, PortName] | None:
    where = [columns[key] for key in ("ports", "source port", "target port") if key in columns]
    if all(row.cell(column).lower() in EMPTY_CELLS for column in where):
        return None
    if "ports" in columns:
        where, cells = [where[0]] * 2, _pair(table, row, where[0])
    elif len(where) == 1:
        raise table.fault(row.line, where[0], "a link needs the ports of both its ends, or none")
    else:
        cells = [row.cell(column) for column in where]
    one, other = (
        read_value(to_switch_port, cell, table.place(column), row.line)
        for cell, column in zip(cells, where, strict=True)
    )
    return one, other


def _add_nodes(text: str, reader: AttributeReader) -> None:
    sheet = Sheet(text)
    found = find_heading(sheet, is_node_heading)
    if found is None:
        raise BadInputError("expected headings for the nodes, as in `# Nodes: id cores`")
    table = read_table(sheet, found, MAX_NODES, "nodes")
    first, *others = table.titles
    cells = _Cells(table, "node", others, reader)
    for row in table.rows:
        reader.add_node(cells.read(row) | {"id": without_point(row.cell(first))}, row.line)


class _Cells:
    """Turns the cells of some columns into attributes. One without a heading has its number."""

    def __init__(
        self, table: Table, owner: Owner, columns: Sequence[int], reader: AttributeReader
    ) -> None:
        self._table = table
        self._keys: dict[int, str] = {}
        seen: dict[str, int] = {}
        for column in columns:
            key = table.titles[column] or str(column + 1)
            first = seen.setdefault(to_heading(key).whole, column)
            if first != column and meanings(owner, key, reader.mapping):
                raise table.fault(table.line, column, f"{table.place(first)} has this heading too")
            if not table.is_row_numbers(column):
                self._keys[column] = key if first == column else str(column + 1)
        for key, wanted in reader.mapping.items():
            if (key == "cores") == (owner == "node") and (at := _column(table, wanted)) is not None:
                reader.mapping[key] = self._keys.setdefault(at, table.titles[at] or str(at + 1))
        places = {key: table.place(column) for column, key in self._keys.items()}
        reader.column_names = {**(reader.column_names or {}), **places}
        self._numeric = {
            column
            for column, key in self._keys.items()
            if reader.meanings(owner, key) or key.lower() in COORDINATES
        }
        self._numbers = Numbers(table.rows, self._numeric, table.separator)
        # An attribute that has a unit by its very name, as LinkSpeedRaw does, takes no other.
        keys = {
            column: meaning.key.split()[-1]
            for column, key in self._keys.items()
            for meaning in reader.meanings(owner, key)
            if meaning.unit == (table.heading(column).unit or "")
        }
        self._units = Units(table, dict.fromkeys(table.titles.keys() - self._keys, "end") | keys)
        for column in self._units.columns:
            del self._keys[column]
        reader.graph.notes += table.notes

    def read(self, row: Row) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for column, cell in enumerate(row.cells):
            if column not in self._keys or cell.lower() in EMPTY_CELLS:
                continue
            try:
                if cell.startswith("{") and self._table.line is None:
                    given |= _dictionary(cell)
                elif column in self._numeric:
                    number = self._numbers.read(row, column)
                    given[self._keys[column]] = with_unit(number, self._units.of(row, column))
                else:
                    given[self._keys[column]] = cell
            except BadInputError as error:
                raise self._table.fault(row.line, column, error) from None
        return given


def _dictionary(cell: str) -> Mapping[str, Any]:
    """Read the attributes that NetworkX's `write_edgelist` puts after a link's ends."""
    if not isinstance(attributes := parse(cell), Mapping):
        raise BadInputError(f"expected attributes in braces, not {show(cell)}")
    return attributes
