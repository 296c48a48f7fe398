"""A table's text as rows of cells, under each separator that it might have."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from orchestrator.formats.text import LineError
from orchestrator.model.errors import BadInputError

MAX_LINES = 2_000_000
"""Empty ones included. A spreadsheet has about half as many rows."""
MAX_LINE_LENGTH = 2**20
EMPTY_CELLS = ("", "-", "–", "—", "n/a", "none", "null")
"""In lower case, what people type where they have no value."""
SPACES = " "
WIDE_SPACES = "  "
"""Aligned columns, whose cells may hold single spaces."""

_SEPARATORS = ("\t", ";", ",", "|", WIDE_SPACES, SPACES)
_SAMPLE_ROWS = 60
_SAMPLE_CHARACTERS = 2**18
_HINT = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)
_PLAIN_CELL = {
    SPACES: re.compile(r'"([^"]*)"|(#\s.*)|(\{.*|\S+(?: [(\[][^\s()\[\],]{1,12}[)\]](?!\S))?)'),
    WIDE_SPACES: re.compile(r'"([^"]*)"|(#\s.*)|(\S+(?: \S+)*)'),
}
"""A quoted cell, a comment to the end of the line, or a bare cell with any unit in brackets."""
_DECORATION = re.compile(r"\s*(?:```.*|[|+:\s]*[-=]{3}[-=|+:\s]*)")
"""Markdown's fences, and the rule under a heading."""
_END = "\x00"
"""A last line that no text holds. A quote that is never closed swallows it."""


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Without the spaces around them."""
    comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Sheet:
    """The lines of a file that may be a table."""

    def __init__(self, text: str) -> None:
        if (count := text.count("\n")) > MAX_LINES:
            raise BadInputError(f"{count} lines; the limit for a table is {MAX_LINES}")
        self._lines = text.split("\n")
        self._separators: tuple[str, ...] = _SEPARATORS
        if max(map(len, self._lines)) > MAX_LINE_LENGTH:
            line = next(i for i, each in enumerate(self._lines, 1) if len(each) > MAX_LINE_LENGTH)
            raise LineError(f"longer than a table's limit of {MAX_LINE_LENGTH} characters", line)
        for i, content in enumerate(self._lines[:_SAMPLE_ROWS]):
            if (hint := _HINT.fullmatch(content)) and hint[1] != '"':
                self._separators, self._lines[i] = (hint[1],), ""

    def samples(self) -> Iterator[tuple[str, list[Row]]]:
        """Yield each possible separator, the likelier first, with the first rows that it gives."""
        for separator in self._separators:
            sample, size = [], 0
            try:
                for row in self.each_row(separator):
                    sample.append(row)
                    size += sum(map(len, row.cells)) + len(row.cells)
                    if len(sample) > _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and sample[3:]):
                        break
            except LineError:
                pass  # If this is the separator, `rows` meets the fault again.
            yield separator, sample

    def rows(self, separator: str, most: int, noun: str) -> list[Row]:
        """Return the rows that hold something, or refuse if far more than `most` do."""
        rows = list(islice(self.each_row(separator), most + _SAMPLE_ROWS + 1))
        if len(rows) > most + _SAMPLE_ROWS:
            raise BadInputError(f"too many rows; the limit is {most} {noun}")
        return rows

    def each_row(self, separator: str) -> Iterator[Row]:
        return self._plain(separator) if separator in _PLAIN_CELL else self._delimited(separator)

    def _plain(self, separator: str) -> Iterator[Row]:
        for line, content in enumerate(self._lines, 1):
            text = content.strip()
            if not text or _DECORATION.fullmatch(text):
                continue
            found = _PLAIN_CELL[separator].findall(text.lstrip("#%"))
            cells = [(quoted or bare).strip() for quoted, remark, bare in found if not remark]
            if any(cells):
                yield Row(line, cells, text[0] in "#%")

    def _delimited(self, separator: str) -> Iterator[Row]:
        lines = chain((f"{content}\n" for content in self._lines), (_END,))
        reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
        try:
            for record in reader:
                if reader.line_num > len(self._lines):
                    if record != [_END]:
                        raise LineError("a quote is never closed; is the file truncated?", line)
                    return
                cells, text = [cell.strip() for cell in record], self._lines[line - 1].lstrip()
                if any(cells) and not _DECORATION.fullmatch(text):
                    yield Row(line, cells, text.startswith("#"))
                line = reader.line_num + 1
        except csv.Error:
            raise LineError("a cell is too long; is a quote never closed?", line) from None


def is_plain(separator: str) -> bool:
    """Tell whether spaces divide the cells, so that an empty one cannot be seen."""
    return separator in _PLAIN_CELL


def without_comments(rows: list[Row], separator: str) -> list[Row]:
    """Drop the comments. Spreadsheets know none, so a row that may be data is never dropped."""

    def is_data(row: Row) -> bool:
        first = row.cells[0]
        if is_plain(separator) or len(row.filled) < 2 or not re.match(r"#[^\s#]", first):
            return False
        if first[1].isdigit():
            return True
        message = "this may be a comment or a row: put a space after the #, or the cell in quotes"
        raise LineError(message, row.line)

    return [row for row in rows if not row.comment or is_data(row)]
