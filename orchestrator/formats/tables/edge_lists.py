"""Tables without headings, which only their shape tells from other text."""

from collections import Counter
from collections.abc import Sequence

from orchestrator.formats.tables.margins import note_skipped, split_footer
from orchestrator.formats.tables.numbers import is_quantity
from orchestrator.formats.tables.rows import Row, Sheet, is_plain, without_comments
from orchestrator.formats.tables.table import (
    MAX_COLUMNS,
    HeadingRow,
    Table,
    check_width,
    outer_comments,
    read_table,
    used_columns,
)
from orchestrator.formats.text import LineError
from orchestrator.model.errors import BadInputError

_MOST_TITLES = 3


def read_edge_list(
    sheet: Sheet, most: int, noun: str, heading: HeadingRow | None, names: int = 2
) -> Table | None:
    """Return rows of some names and then any numbers, or None if the text is not of that shape.

    `heading` is a row that might be headings. It is taken for those if it has the rows' shape.
    """
    samples = list(sheet.samples())
    shapes = [(shape, separator) for separator, rows in samples if (shape := _shape(rows, names))]
    if not shapes:
        is_numbered = any(row.filled[0].isdigit() for _, rows in samples for row in rows[:2])
        return _numbered(sheet, most, noun) if names == 2 and is_numbered and not heading else None
    (width, _), separator = max(shapes, key=lambda each: each[0])
    every, notes = sheet.rows(separator, most, noun), list[str]()
    rows = without_comments(every, separator)
    start = next((i for i, row in enumerate(rows) if _fits(row, width, names)), 0)
    titles, (rows, footnotes) = rows[:start], split_footer(rows[start:], notes)
    if not titles and width == 2 and (_is_counts(rows[0], rows[1:]) or _is_apart(rows)):
        what = "counts of nodes and links" if rows[0].filled[0].isdigit() else "headings"
        note_skipped([rows.pop(0)], what, notes)
    ends = _ends(rows)
    for title in titles:
        if len(title.filled) > 1 and ends & _ends([title]) and not _is_counts(title, rows):
            cause = f"expected two names and {_numbers(width)}, as on line {rows[0].line}"
            raise LineError(cause, title.line)
        if len(title.filled) == width and (heading or not is_plain(separator)):
            found = HeadingRow(separator, title, fits=True, is_sure=False)
            return read_table(sheet, found, most, noun)
    note_skipped(titles, "a title", notes)
    if len(rows) > most:
        raise BadInputError(f"{len(rows)} {noun}; the limit is {most}")
    for row in rows:
        check_width(row, len(rows[0].cells), separator)
    columns, remarks = used_columns(rows), [*titles, *footnotes, *outer_comments(every, rows)]
    return Table(separator, None, columns, rows, remarks, notes) if len(columns) > 1 else None


def _numbered(sheet: Sheet, most: int, noun: str) -> Table | None:
    """Return a list whose rows have a serial number before their two names, without that."""
    if not (table := read_edge_list(sheet, most, noun, None, names=3)):
        return None
    first, second, *_ = table.titles
    serials = table.values(first)
    if not all(map(str.isdigit, serials)) or len(set(serials)) < len(serials):
        return None
    if table.line is None:
        if any(map(is_quantity, table.values(second))):
            return None
        table.notes.append(f"took {table.place(first)} for the numbers of the rows")
        del table.titles[first]
    return table


def _ends(rows: Sequence[Row]) -> set[str]:
    return {name for row in rows for name in row.filled[:2]}


def _is_counts(row: Row, below: Sequence[Row]) -> bool:
    """Tell whether a row gives the number of nodes and then that of the links below it."""
    return row.filled == [str(len(_ends(below))), str(len(below))]


def _is_apart(rows: Sequence[Row]) -> bool:
    """Tell whether the first row is two words that no other row has, such as `Router,Neighbor`."""
    words = rows[0].filled
    is_worded = all(len(word) > 1 and not any(map(str.isdigit, word)) for word in words)
    return is_worded and len(rows) > 1 and _ends(rows[1:]).isdisjoint(words)


def _numbers(width: int) -> str:
    return f"{width - 2} number{'s' * (width != 3)}"


def _fits(row: Row, width: int, names: int) -> bool:
    filled = row.filled
    if len(filled) != width or width < names:
        return False
    return width == names or is_quantity(filled[names]) or filled[names].startswith("{")


def _shape(sample: Sequence[Row], names: int) -> tuple[int, int] | None:
    """Return how many cells the rows of an edge list have, and how many rows fit that."""
    rows, _ = split_footer([row for row in sample if not row.comment], [])
    widths = Counter(len(row.filled) for row in reversed(rows))
    width = widths.most_common(1)[0][0] if widths else 0
    fits = [_fits(row, width, names) for row in rows]
    if not 1 < width <= MAX_COLUMNS or True not in fits[: _MOST_TITLES + 1]:
        return None
    below = fits[fits.index(True) :]
    # Rows of words are a network only if some word comes again.
    ends = [name for row in rows if _fits(row, width, names) for name in row.filled[:names]]
    if 3 * sum(below) < 2 * len(below) or (width == names and len(set(ends)) == len(ends)):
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
