"""A table with a heading row: finding that row, and naming the place of a fault."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from orchestrator.formats.tables.headings import Heading, dimension_of, to_heading, to_unit
from orchestrator.formats.tables.margins import note_titles, split_footer
from orchestrator.formats.tables.numbers import is_quantity
from orchestrator.formats.tables.rows import EMPTY_CELLS, Row, Sheet, is_plain, without_comments
from orchestrator.formats.text import LineError
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError

MAX_COLUMNS = 1_000
"""Those that hold something. A matrix may have more."""
_MISFIT = 0.4
"""What a known heading counts for in a row that is shaped unlike the next."""
_MOSTLY = 0.75


class HeadingRow(NamedTuple):
    separator: str
    row: Row
    fits: bool
    """The row below has as many cells."""
    is_sure: bool
    """It cannot well be a title, a comment or prose that happens to hold known words."""


@dataclass
class Table:
    separator: str
    line: int | None
    """Of the headings, if there are any."""
    titles: dict[int, str]
    """Each column that holds something, from 0, with its heading as typed or an empty text."""
    rows: list[Row]
    remarks: list[Row] = field(default_factory=list)
    """The titles, comments and footnotes above and below the rows."""
    notes: list[str] = field(default_factory=list)
    """On what was skipped or inferred."""

    def heading(self, column: int) -> Heading:
        return to_heading(self.titles[column])

    def place(self, column: int) -> str:
        title = self.titles.get(column)
        return f"column {column + 1}" + (f" ({show(title)})" if title else "")

    def fault(self, line: int | None, column: int, cause: object) -> LineError:
        return LineError(f"{self.place(column)}: {cause}", line)

    def missing(self, key: str, advice: str = "") -> LineError:
        titles = ", ".join([show(title) for title in self.titles.values() if title][:20])
        has = f"the table has {titles}" if titles else f"the table has {len(self.titles)} columns"
        return LineError(f"the column {show(key)} is missing; {has}{advice}", self.line)

    def values(self, column: int) -> list[str]:
        return [cell for row in self.rows if (cell := row.cell(column))]

    def is_row_numbers(self, column: int) -> bool:
        """Tell whether this is the unnamed first column that pandas and R add."""
        unnamed = self.heading(column).name in ("", "unnamed0", "index", "no", "nr", "row")
        first = column == next(iter(self.titles))
        return unnamed and first and all(map(str.isdigit, self.values(column)))


def find_heading(sheet: Sheet, is_known: Callable[[Heading], bool]) -> HeadingRow | None:
    """Return the row and separator that give the most known headings, if any gives one."""
    best, best_rank = None, (0.0, 0, 0)
    for separator, sample in sheet.samples():
        plain = is_plain(separator)
        for i, row in enumerate(_as_heading(each, separator) for each in sample):
            filled = row.filled
            if not 1 < len(filled) <= MAX_COLUMNS or any(map(is_quantity, filled)):
                continue
            known = len({each.whole for each in map(to_heading, filled) if is_known(each)})
            below = [each for each in sample[i + 1 :] if not each.comment]
            alike = [len(each.cells) == len(row.cells) for each in below]
            fits = all(alike[:1])
            # A title or a comment can hold known words too, but has not the shape of the rows.
            score = known if fits or not (row.comment or plain) else known * _MISFIT
            rank = score, -row.line, sum(alike) if plain else len(alike)
            if known and rank > best_rank:
                numbers = fits and any(is_quantity(c) for each in below[:1] for c in each.cells)
                is_prose = plain and not numbers and known < _MOSTLY * len(filled)
                is_sure = known > 1 and not is_prose and (fits or not row.comment)
                best, best_rank = HeadingRow(separator, row, fits, is_sure), rank
    return best


def _as_heading(row: Row, separator: str) -> Row:
    """Drop what leads up to the headings in a comment, as in `# Links: source target`."""
    if not row.comment:
        return row
    if is_plain(separator):
        start = max((i + 1 for i, cell in enumerate(row.cells) if cell.endswith(":")), default=0)
        return row._replace(cells=row.cells[start:])
    first = row.cells[0].lstrip("#").rpartition(":")[2].strip()
    return row._replace(cells=[first, *row.cells[1:]])


def read_table(sheet: Sheet, found: HeadingRow, most: int, noun: str) -> Table:
    """Return the table under a heading row. It may have up to `most` rows, each one a `noun`."""
    separator, head = found.separator, found.row
    rows = sheet.rows(separator, most, noun)
    above = [row for row in rows if row.line < head.line]
    for row in above:
        full = len(row.filled) >= max(3, len(head.filled)) and not row.comment
        if full and not is_plain(separator) and any(map(is_quantity, row.filled)):
            raise LineError(f"a row above the headings, which are on line {head.line}", row.line)
    below = [row for row in rows if row.line > head.line and row.cells != head.cells]
    below, titles = without_comments(below, separator), list(head.cells)
    for side, at in (below, 0), (above, -1):
        # Above the headings, a unit in the first cell is a title.
        if side and _is_units(side[at]) and (side is below or not side[at].cells[0]):
            for column, cell in enumerate(side.pop(at).cells[: len(titles)]):
                if cell.lower() not in EMPTY_CELLS:
                    titles[column] += f" ({to_unit(cell)})"
            break
    notes: list[str] = []
    note_titles(above, len(head.filled), notes)
    below, footnotes = split_footer(below, notes)
    if len(below) > most:
        raise BadInputError(f"{len(below)} {noun}; the limit is {most}")
    for row in below:
        check_width(row, len(titles), separator)
    remarks = [*above, *footnotes, *outer_comments(rows, below, head.line)]
    return Table(separator, head.line, used_columns(below, titles), below, remarks, notes)


def outer_comments(rows: Sequence[Row], data: Sequence[Row], after: int = 0) -> list[Row]:
    """Return the comments past a line that do not stand among the data."""
    inside = range(data[0].line, data[-1].line + 1) if data else ()
    return [row for row in rows if row.comment and row.line > after and row.line not in inside]


def _is_units(row: Row) -> bool:
    stated = [cell for cell in row.cells if cell.lower() not in EMPTY_CELLS]
    # Letters alone may be the ends of a link, as in `s,d,,`.
    is_clear = any(len(cell) > 1 for cell in stated) or row.cells[0] not in stated
    return len(stated) < len(row.cells) and is_clear and all(map(dimension_of, stated))


def check_width(row: Row, width: int, separator: str) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    if any(row.cells[width:]):
        extra = next(column for column in range(width, len(row.cells)) if row.cells[column])
        mark = "a space" if is_plain(separator) else show(separator)
        cause = f"{show(row.cells[extra])} lies past the table's {width} columns"
        pair = ",".join(row.cells)
        if separator == "," and (split := re.search(r"(?<![^,])[0-9]{1,3},[0-9]00(?![^,])", pair)):
            cause += f", and {show(split[0])} is ambiguous"
        raise LineError(f"column {extra + 1}: {cause}; quote a cell that holds {mark}", row.line)
    if is_plain(separator) and len(row.cells) < width:
        cause = f"{len(row.cells)} of {width} columns are filled; write - for an empty cell"
        raise LineError(cause, row.line)


def used_columns(rows: Sequence[Row], titles: Sequence[str] = ()) -> dict[int, str]:
    """Return the columns that have a heading or a value, each with its heading."""
    used = {column for column, title in enumerate(titles) if title}
    for row in rows:
        used.update(column for column, cell in enumerate(row.cells) if cell)
    return {column: titles[column] if column < len(titles) else "" for column in sorted(used)}
