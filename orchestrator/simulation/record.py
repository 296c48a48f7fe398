"""The events of a comparison as CSV, for spreadsheets and for programs."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from orchestrator.formats.plans import route_text
from orchestrator.model.errors import FailedError
from orchestrator.model.network import Network
from orchestrator.simulation.events import Event

COLUMNS = (
    *("policy", "load", "time", "event", "chain", "source", "destination", "bandwidth", "counted"),
    *("constraint", "reason", "route", "latency"),
    *("running_chains", "running_bandwidth", "running_instances", "cost"),
)
_READ_AS_A_VALUE = re.compile(
    r"(true|false)\s*$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*?[\s./-]*\d", re.I
)
"""Of the texts that start with a letter, those that a spreadsheet takes for a truth or a date."""

Recorder = Callable[[str, float, Event], None]
"""Takes a run's policy and load, and one of its events."""


@contextmanager
def recording(path: Path, network: Network) -> Iterator[Recorder]:
    """Write a row for each event as it happens."""
    try:
        # Without the byte order mark, Excel reads the file in the system's code page.
        with path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
            table = csv.writer(file)
            table.writerow(COLUMNS)
            yield lambda policy, load, event: table.writerow(_row(policy, load, event, network))
    except OSError as error:
        raise FailedError(f"cannot write {path}: {error.strerror}") from None


def as_text(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet could take for a formula or a value.

    >>> [as_text(name) for name in ("web", "=1+1", "007", "mar-1", "'x")]
    ['web', "'=1+1", "'007", "'mar-1", "''x"]
    """
    is_safe = not text or (text[0].isalpha() and not _READ_AS_A_VALUE.match(text))
    return text if is_safe else f"'{text}"


def _row(policy: str, load: float, event: Event, network: Network) -> list[str]:
    chain, placement, totals = event.arrival.chain, event.placement, event.totals
    cells = (
        *(policy, load, event.time, event.kind, chain.id, *event.arrival.ends, chain.bandwidth),
        *(int(event.counted), event.constraint, event.reason),
        *((route_text(placement), _rounded(placement.latency(network))) if placement else ("", "")),
        *(totals.chains, _rounded(totals.bandwidth), totals.instances, _rounded(totals.cost)),
    )
    return [as_text(c) if isinstance(c, str) else str(c).removesuffix(".0") for c in cells]


def _rounded(total: float) -> float:
    return float(f"{total:.12g}")
