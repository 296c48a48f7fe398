"""A trace: a table of chains, each with the time of its arrival and how long it stays."""

import logging
import math
import re
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

from orchestrator.formats.documents import collector_paused
from orchestrator.formats.tables.chain_columns import TIME_KEYS
from orchestrator.formats.tables.chains import ChainTable
from orchestrator.formats.tables.headings import dimension_of, to_unit
from orchestrator.formats.tables.numbers import INFINITE
from orchestrator.formats.tables.rows import EMPTY_CELLS, Row
from orchestrator.formats.text import FilePath, LineError, file_name, in_file, read_text
from orchestrator.formats.values import show, to_amount
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network

_SECONDS = {
    "ns": "1e-9", "us": "1e-6", "μs": "1e-6", "ms": "1e-3", "msec": "1e-3", "s": "1", "sec": "1",
    "min": "60", "minutes": "60", "h": "3600", "hours": "3600", "d": "86400", "days": "86400",
}  # fmt: skip
_REQUIRED = ("arrival", "duration")
_DATE = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}")
_WITH_UNIT = re.compile(r"(.*[0-9.]) ?([^\W\d_]+)")

log = logging.getLogger(__name__)


class TimedChain(NamedTuple):
    """A chain that arrives, stays for a while and leaves. Times are in the trace's own unit."""

    chain: Chain
    arrival: float
    duration: float
    """Infinite for a chain that never leaves."""


@collector_paused()
def read_trace(
    path: FilePath, network: Network, encoding: str | None = None
) -> tuple[TimedChain, ...]:
    """Return a trace's chains in order of arrival. Columns that are left unread are logged."""
    text = read_text(path, encoding)
    try:
        listed = ChainTable(text, timed=True)
        listed.columns.require(["arrival"] if "departure" in listed.columns.of else _REQUIRED)
        if not listed.table.rows:
            raise BadInputError("the trace holds no chains")
        clock = _Clock(listed)
        times = [clock.stay(row) for row in listed.table.rows]
        timed = [TimedChain(c, *t) for c, t in zip(listed.chains(network), times, strict=True)]
    except BadInputError as error:
        raise in_file(path, error) from None
    for note in listed.notes:
        log.warning("note: %s: %s", file_name(path), note)
    return tuple(sorted(timed, key=lambda each: each.arrival))


class _Clock:
    """Reads a trace's times in the unit of its first arrival. That of a date is the second."""

    def __init__(self, listed: ChainTable) -> None:
        self._listed, self._columns = listed, listed.columns.of
        first = listed.table.rows[0]
        self._is_dated = bool(_DATE.match(first.cell(self._columns["arrival"])))
        units = (self._read(first, key)[1] for key in TIME_KEYS if self._has(first, key))
        self._unit = next(filter(None, units), "")
        self._converts = bool(self._read(first, "arrival")[1])
        """Arrivals without a unit are in that of the other times, so those must agree."""

    def stay(self, row: Row) -> tuple[float, float]:
        """Return the arrival and the duration."""
        arrival = self._time(row, "arrival")
        if "duration" in self._columns and not self._has(row, "departure"):
            return float(arrival), float(self._time(row, "duration"))
        departure = self._time(row, "departure")
        if departure < arrival:
            raise self._fault(row, "departure", "this is before the arrival")
        if not self._has(row, "duration"):
            return float(arrival), float(departure - arrival)
        duration = self._time(row, "duration")
        # Each of the three may have been rounded to its last digit.
        digit = min(
            int(t.as_tuple().exponent) for t in (arrival, departure, duration) if t.is_finite()
        )
        if not math.isclose(arrival + duration, departure, rel_tol=1e-14, abs_tol=2 * 10.0**digit):
            cause = f"the arrival and the duration add up to {float(arrival + duration):.15g}"
            raise self._fault(row, "departure", f"{cause}; correct or remove one of the columns")
        return float(arrival), float(duration)

    def _has(self, row: Row, key: str) -> bool:
        return key in self._columns and row.cell(self._columns[key]).lower() not in EMPTY_CELLS

    def _time(self, row: Row, key: str) -> Decimal:
        time, unit = self._read(row, key)
        if time.is_infinite() or unit == self._unit:
            return time
        if not unit and not self._is_dated:
            return time
        if not unit:
            raise self._fault(row, key, f"beside dates this needs a unit, as in `{key} (s)`")
        if unit not in _SECONDS or self._unit not in _SECONDS or not self._converts:
            other = show(self._unit) if self._converts else "not stated"
            cause = f"the unit is {show(unit)}, but that of the first arrival is {other}"
            raise self._fault(row, key, cause)
        return time * Decimal(_SECONDS[unit]) / Decimal(_SECONDS[self._unit])

    def _read(self, row: Row, key: str) -> tuple[Decimal, str]:
        """Return a cell's number and its unit, which may be none."""
        column = self._columns[key]
        cell = row.cell(column)
        if key != "arrival" and cell.lower() in INFINITE:
            return Decimal("inf"), ""
        try:
            if key != "duration" and self._is_dated:
                return _since_1970(cell), "s"
            number = self._listed.numbers.read(row, column)
            unit = self._listed.columns.units.of(row, column)
            if (own := _WITH_UNIT.fullmatch(number)) and dimension_of(own[2]) == "time":
                number, unit = own[1], to_unit(own[2])
            return Decimal(str(to_amount(number))), (unit or "").lower()
        except BadInputError as error:
            raise self._fault(row, key, error if cell else "the cell is empty") from None

    def _fault(self, row: Row, key: str, cause: object) -> LineError:
        return self._listed.table.fault(row.line, self._columns[key], cause)


def _since_1970(cell: str) -> Decimal:
    """Return the seconds to an ISO 8601 date and time. One without a zone is in UTC."""
    try:
        moment = datetime.fromisoformat(cell if _DATE.match(cell) else "")
    except ValueError:
        raise BadInputError(
            f"expected a time as in 2024-01-31 08:00:00, not {show(cell)}"
        ) from None
    return Decimal(str(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()))
