"""Storing an atomic batch, where a crash may keep any prefix of a commit.

Each chain's new record is first stored aside, as `pending/NUMBER/ID`. The record `batch/NUMBER`
follows, and commits them. Once the chains' own records are up to date, both kinds go. A start that
finds a committed batch applies it again, and it discards the pending records of any other.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from orchestrator.control.kernel.journal import Journal, NotStoredError
from orchestrator.control.messages.records import (
    Committed,
    PathRecord,
    Pending,
    Records,
    records_of,
)


@dataclass(eq=False)
class RedoLog:
    """Owns the numbers of the batches."""

    _journal: Journal
    _last_number: int = 0

    async def commit(self, chains: Mapping[str, PathRecord | None]) -> int:
        """Store all of some chains' records and return the batch's number, or raise."""
        number = self._last_number = self._last_number + 1
        for id, record in chains.items():
            self._journal.put("pending", f"{number}/{id}", Pending(record))
        self._journal.put("batch", str(number), Committed())
        try:
            await self._journal.flush()
        except NotStoredError:
            self.forget(number, chains)
            raise
        return number

    def forget(self, number: int, ids: Iterable[str]) -> None:
        """Call it once the chains' own records have been put."""
        self._journal.put("batch", str(number), None)
        for id in ids:
            self._journal.put("pending", f"{number}/{id}", None)

    def replay(self, records: Records) -> Records:
        """Return the records as the committed batches leave them, and have them stored so."""
        committed = {int(name) for name, _ in records_of(records, "batch", Committed)}
        pending = [
            (name.partition("/"), each) for name, each in records_of(records, "pending", Pending)
        ]
        replayed = dict(records)
        for (number, _, id), (record,) in sorted(pending, key=lambda each: int(each[0][0])):
            self._last_number = int(number)
            self._journal.put("pending", f"{number}/{id}", None)
            if int(number) in committed:
                self._journal.put("chain", id, record)
                replayed.pop(("chain", id), None)
                replayed.update({("chain", id): record} if record else {})
        for each in committed:
            self.forget(each, ())
            self._last_number = max(self._last_number, each)
        return replayed
