"""Numbers as the spreadsheets of any country write them: 1234.5, 1234,5, 1.234,5 or 1,234.5."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import cached_property

from orchestrator.formats.tables.rows import Row
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError

INFINITE = ("inf", "+inf", "infinity", "∞")
_LONGEST = 400
_PARTS = re.compile(r"([-+−]?)([0-9.,]*[0-9](?:[ '’][0-9]{3}[0-9.,]*)*\.?)(.*)", re.DOTALL)
_QUANTITY = re.compile(
    r"[-+−]?[.,]?\d[\d.,'’ ]*(?:[eE][-+]?\d+)? ?(?i:[kmgt](?:b(?:it)?(?:ps|/s)?|e)?|[mµun]?s|km)?"
)
_DOUBTFUL = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
_DECIMAL = re.compile(r"[0-9 '’]*([.,])([0-9]+)")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")


def is_quantity(cell: str) -> bool:
    """Tell whether a cell looks like a number, with or without a unit."""
    return len(cell) < _LONGEST and bool(_QUANTITY.fullmatch(cell))


def with_unit(number: str, unit: str | None) -> str:
    """Return the number with the unit, unless it has one of its own."""
    return f"{number} {unit}" if unit and number[-1:] in tuple("0123456789.") else number


def without_point(number: str) -> str:
    """Spell 12.0 as 12. NetworkX takes them for one node, and pandas turns one into the other."""
    return whole[1] if (whole := re.fullmatch(r"(-?[0-9]+)\.0+", number)) else number


class Numbers:
    """Reads the numeric columns of one table, whose numbers show what its marks mean."""

    def __init__(self, rows: Sequence[Row], columns: Collection[int], separator: str) -> None:
        self._rows, self._columns, self._separator = rows, frozenset(columns), separator

    def read(self, row: Row, column: int) -> str:
        """Return a cell with a decimal point and no thousands marks. Other text is unchanged."""
        cell = row.cell(column)
        # An unquoted 1,000 becomes two cells.
        split = self._separator == "," and column and cell.startswith("0")
        if split and _DOUBTFUL.fullmatch(joined := f"{row.cells[column - 1]},{cell}"):
            raise _ambiguous(joined, ",")
        if not (parts := _parts(cell)):
            return cell
        sign, digits, rest = parts.groups()
        if doubtful := _DOUBTFUL.fullmatch(digits):
            if not rest.startswith(("e", "E")) and not self._is_decimal(digits, column):
                raise _ambiguous(digits, doubtful[1])
        elif grouped := _GROUPED.fullmatch(digits):
            digits = digits.replace(grouped[1], "")
        elif not _DECIMAL.fullmatch(digits):
            return parts[0]
        return sign + digits.replace(",", ".") + rest

    def _is_decimal(self, digits: str, column: int) -> bool:
        """Tell whether the mark before the last three digits is surely a decimal mark."""
        marks = self._marks
        if "." in digits:
            if marks or self._separator == ";":
                return marks == {"."}
            # Whatever pads 2.5 to 2.500 would pad 622 too.
            return not digits.endswith("0") or column not in self._with_whole_numbers
        if marks != {","}:
            return False
        # A spreadsheet pads decimals with zeros only in a column that is formatted so.
        if digits.endswith("000"):
            return (",", column, True) in self._evidence
        return not digits.endswith("0") or any(
            (",", column, padded) in self._evidence for padded in (True, False)
        )

    @cached_property
    def _with_whole_numbers(self) -> set[int]:
        cells = (each for row in self._rows for each in enumerate(row.cells))
        return {column for column, cell in cells if cell.isdigit() and cell != "0"}

    @cached_property
    def _marks(self) -> set[str]:
        return {mark for mark, _, _ in self._evidence}

    @cached_property
    def _evidence(self) -> set[tuple[str, int, bool]]:
        """Each sure decimal mark, with its column and whether three digits follow it."""
        found = set()
        for row in self._rows:
            for column, cell in enumerate(row.cells):
                parts = _parts(cell) if cell and column in self._columns else None
                if not parts or _DOUBTFUL.fullmatch(parts[2]):
                    continue
                if grouped := _GROUPED.fullmatch(parts[2]):
                    found.add(("," if grouped[1] == "." else ".", column, False))
                elif decimal := _DECIMAL.fullmatch(parts[2]):
                    found.add((decimal[1], column, len(decimal[2]) == 3))
        return found


def _parts(cell: str) -> re.Match[str] | None:
    """Return a number's sign, its digits with their marks, and what follows them."""
    return _PARTS.fullmatch(unicodedata.normalize("NFKC", cell)) if len(cell) < _LONGEST else None


def _ambiguous(digits: str, mark: str) -> BadInputError:
    whole, _, fraction = digits.partition(mark)
    decimal = f"{whole}.{fraction.rstrip('0')}".rstrip(".")
    decimal += "0" * bool(_DOUBTFUL.fullmatch(decimal))
    return BadInputError(
        f"{show(digits)} is ambiguous: a {'comma' if mark == ',' else 'point'} can mark thousands "
        f"or decimals. Write {whole}{fraction} or {decimal}"
    )
