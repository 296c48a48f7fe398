"""What stands around a table's rows: titles above them, and totals and footnotes below."""

import re
from collections.abc import Sequence
from itertools import pairwise

from orchestrator.formats.tables.numbers import is_quantity
from orchestrator.formats.tables.rows import EMPTY_CELLS, Row
from orchestrator.formats.values import show

_TOTAL = re.compile(r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_FOOTNOTE = re.compile(
    r"(?:sources?|notes?|remarks?|units?|legend|quelle) ?:(?:\s|$)|[*©]\s", re.IGNORECASE
)
_MOST_NAMED = 5


def after_gaps(rows: Sequence[Row]) -> set[int]:
    """Return the lines of the rows that do not follow straight on the one before."""
    return {
        row.line
        for before, row in pairwise(rows)
        if row.line > before.line + 1
        and row.line > before.line + 1 + "".join(before.cells).count("\n")
    }


def split_footer(
    rows: list[Row], notes: list[str], totals: bool = True
) -> tuple[list[Row], list[Row]]:
    """Return the rows of data, and the footnotes under them. Rows of `totals` are dropped."""
    end = len(rows)
    while end > 1 and (len(rows[end - 1].filled) == 1 or _FOOTNOTE.match(rows[end - 1].filled[0])):
        end -= 1
    # A lone cell straight under the rows may be one of them, cut short.
    apart = after_gaps(rows[max(0, end - 1) :])
    while end < len(rows) and not (rows[end].line in apart or _FOOTNOTE.match(rows[end].filled[0])):
        end += 1
    sums = [row for row in rows[1:end] if totals and _is_total(row, rows[0])]
    note_skipped(sums, "a total", notes)
    note_skipped(rows[end:], "a footnote", notes)
    lines = {row.line for row in sums}
    return [row for row in rows[:end] if row.line not in lines], rows[end:]


def _is_total(row: Row, first: Row) -> bool:
    """Tell a row of sums from one about a node called `Total`, which has a name beside it."""
    at = next(column for column, cell in enumerate(row.cells) if cell)
    if not _TOTAL.fullmatch(row.cells[at]):
        return False
    sums = [cell for cell in row.cells[at + 1 :] if cell.lower() not in EMPTY_CELLS]
    has_gap = row.cell(at + 1).lower() in EMPTY_CELLS or (at > 0 and bool(first.cell(at - 1)))
    return all(map(is_quantity, sums)) and (has_gap or len(row.cells) < len(first.cells))


def note_titles(titles: Sequence[Row], width: int, notes: list[str]) -> None:
    """Name the skipped rows that look like data: those with a number, or as wide as the table."""
    rows = [row for row in titles if not row.comment and len(row.filled) > 1]
    like_data = [r for r in rows if len(r.filled) == width or any(map(is_quantity, r.filled))]
    note_skipped(like_data, "a title", notes)


def note_skipped(rows: Sequence[Row], what: str, notes: list[str]) -> None:
    notes += (
        f"line {row.line}: skipped {show(' '.join(row.filled))} as {what}"
        for row in rows[:_MOST_NAMED]
    )
    if more := rows[_MOST_NAMED:]:
        notes.append(f"skipped {len(more)} more such rows, up to line {more[-1].line}")
