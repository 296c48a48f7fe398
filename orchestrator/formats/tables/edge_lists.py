"""Tables without headings, which only their shape tells from other text."""

from collections import Counter
from collections.abc import Sequence

from orchestrator.formats.tables.numbers import is_quantity
from orchestrator.formats.tables.rows import Row, Sheet, is_plain, without_comments
from orchestrator.formats.tables.table import (
    MAX_COLUMNS,
    HeadingRow,
    Table,
    check_width,
    read_table,
    used_columns,
)
from orchestrator.formats.text import LineError
from orchestrator.model.errors import BadInputError

_MOST_TITLES = 3


def read_edge_list(
    sheet: Sheet, most: int, noun: str, heading: HeadingRow | None, notes: list[str]
) -> Table | None:
    """Return rows of two names and any numbers, or None if the text is not of that shape.

    `heading` is a row that might be headings. It is taken for those if it has the rows' shape.
    """
    shapes = [(shape, separator) for separator, rows in sheet.samples() if (shape := _shape(rows))]
    if not shapes:
        return None
    (width, _), separator = max(shapes, key=lambda each: each[0])
    rows = without_comments(sheet.rows(separator, most, noun), separator)
    start = next((i for i, row in enumerate(rows) if _fits(row, width)), 0)
    titles, rows = rows[:start], rows[start:]
    names = {name for row in rows for name in row.filled[:2]}
    for title in titles:
        if not names.isdisjoint(title.filled[:2]) and len(title.filled) > 1:
            raise LineError(f"expected two names and {_numbers(width)}, as below", title.line)
        if len(title.filled) == width and (heading or not is_plain(separator)):
            found = HeadingRow(separator, title, fits=True, is_sure=False)
            return read_table(sheet, found, most, noun)
    if titles:
        notes.append(f"took line {titles[-1].line} for a title")
    if len(rows) > most:
        raise BadInputError(f"{len(rows)} {noun}; the limit is {most}")
    for row in rows:
        check_width(row, len(rows[0].cells), separator)
    columns = used_columns(rows)
    return Table(separator, None, columns, rows) if len(columns) > 1 else None


def _numbers(width: int) -> str:
    return f"{width - 2} number{'s' * (width != 3)}"


def _fits(row: Row, width: int) -> bool:
    filled = row.filled
    if len(filled) != width or width < 2:
        return False
    return width == 2 or is_quantity(filled[2]) or filled[2].startswith("{")


def _shape(sample: Sequence[Row]) -> tuple[int, int] | None:
    """Return how many cells the rows of an edge list have, and how many rows fit that."""
    rows = [row for row in sample if not row.comment]
    widths = Counter(len(row.filled) for row in reversed(rows))
    width = widths.most_common(1)[0][0] if widths else 0
    fits = [_fits(row, width) for row in rows]
    if not 1 < width <= MAX_COLUMNS or True not in fits[: _MOST_TITLES + 1]:
        return None
    below = fits[fits.index(True) :]
    # Pairs of words are a network only if some word comes again.
    ends = [name for row in rows if _fits(row, width) for name in row.filled[:2]]
    if 3 * sum(below) < 2 * len(below) or (width == 2 and len(set(ends)) == len(ends)):
        return None
    return width, sum(below)


def is_matrix(sheet: Sheet) -> bool:
    """Tell whether the text is a square of numbers with a zero diagonal, or one with labels."""
    for _, sample in sheet.samples():
        rows = [row.filled for row in sample if len(row.filled) > 1 and not row.comment]
        if len(rows) < 3 or not all(is_quantity(c) for row in rows[1:] for c in row[1:3]):
            continue
        labels = [row[0] for row in rows[1:]]
        if len(rows[0]) >= len(labels) and labels in (
            rows[0][: len(labels)],
            rows[0][1 : len(labels) + 1],
        ):
            return len(rows[1]) > len(labels)
        square = all(len(row) >= len(rows) for row in rows)
        if square and not any(row[i].strip("0.") for i, row in enumerate(rows)):
            return True
    return False
