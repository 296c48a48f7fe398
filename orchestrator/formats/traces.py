"""A trace: a table of chains, each with the time of its arrival and how long it stays."""

import logging
from decimal import Decimal
from typing import NamedTuple

from orchestrator.formats.documents import collector_paused
from orchestrator.formats.tables.chains import ChainTable
from orchestrator.formats.tables.rows import Row
from orchestrator.formats.text import FilePath, file_name, in_file, read_text
from orchestrator.formats.values import show, to_amount
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network

_SECONDS = {
    "ns": "1e-9", "us": "1e-6", "μs": "1e-6", "ms": "1e-3", "msec": "1e-3", "s": "1", "sec": "1",
    "min": "60", "minutes": "60", "h": "3600", "hours": "3600", "d": "86400", "days": "86400",
}  # fmt: skip
_STAYS = {"duration", "departure"}

log = logging.getLogger(__name__)


class TimedChain(NamedTuple):
    """A chain that arrives, stays for a while and leaves. Times are in the trace's own unit."""

    chain: Chain
    arrival: float
    duration: float


@collector_paused()
def read_trace(
    path: FilePath, network: Network, encoding: str | None = None
) -> tuple[TimedChain, ...]:
    """Return a trace's chains in order of arrival. Columns that are left unread are logged."""
    text = read_text(path, encoding)
    try:
        listed = ChainTable(text, timed=True)
        stay = "departure" if listed.columns.of.keys() & _STAYS == {"departure"} else "duration"
        listed.columns.require(("arrival", stay))
        if not listed.table.rows:
            raise BadInputError("the trace holds no chains")
        scale = _scale(listed, stay)
        times = [_times(listed, row, stay, scale) for row in listed.table.rows]
        timed = [TimedChain(c, *t) for c, t in zip(listed.chains(network), times, strict=True)]
    except BadInputError as error:
        raise in_file(path, error) from None
    if stay == "duration" and "departure" in listed.columns.of:
        listed.columns.unread.append(listed.columns.of["departure"])
    for note in listed.notes:
        log.warning("note: %s: %s", file_name(path), note)
    return tuple(sorted(timed, key=lambda each: each.arrival))


def _scale(listed: ChainTable, stay: str) -> Decimal:
    """Return how many of the arrivals' units make one of the other column's."""
    table, columns = listed.table, listed.columns.of
    first, second = ((table.heading(columns[key]).unit or "").lower() for key in ("arrival", stay))
    if not first or not second or first == second:
        return Decimal(1)
    if first not in _SECONDS or second not in _SECONDS:
        cause = f"the unit is {show(second)}, but that of the arrivals is {show(first)}"
        raise table.fault(table.line, columns[stay], cause)
    return Decimal(_SECONDS[second]) / Decimal(_SECONDS[first])


def _times(listed: ChainTable, row: Row, stay: str, scale: Decimal) -> tuple[float, float]:
    def time(key: str) -> Decimal:
        column = listed.columns.of[key]
        try:
            return Decimal(str(to_amount(listed.numbers.read(row, column))))
        except BadInputError as error:
            cause = error if row.cell(column) else "the cell is empty"
            raise listed.table.fault(row.line, column, cause) from None

    arrival = time("arrival")
    duration = time(stay) * scale - (arrival if stay == "departure" else 0)
    if duration < 0:
        raise listed.table.fault(row.line, listed.columns.of[stay], "this is before the arrival")
    return float(arrival), float(duration)
