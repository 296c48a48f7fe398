"""Write-behind storage with group commit."""

from functools import partial
from typing import get_args

from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import FINISHED, Future, Scheduler
from orchestrator.control.messages.effects import Save
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.messages.records import Kind, Record, RecordKey
from orchestrator.model.errors import FailedError

RETRY_SECONDS = 1.0
_ORDER = {kind: place for place, kind in enumerate(get_args(Kind))}


class NotStoredError(FailedError):
    """The store refused a commit. Its records are kept, and written when it can take them."""


class Journal:
    """Owns the records that are not stored yet. Those that are ready together share a commit."""

    def __init__(self, scheduler: Scheduler, outbox: Outbox, metrics: Metrics) -> None:
        self._scheduler, self._outbox, self._metrics = scheduler, outbox, metrics
        self._unsaved: dict[RecordKey, Record | None] = {}
        self._next: Future[None] = Future()
        self._saving: Future[None] | None = None
        self._resume_at = 0.0
        self.problem: str | None = None

    def put(self, kind: Kind, name: str, record: Record | None) -> None:
        self._unsaved[kind, name] = record

    def flush(self) -> Future[None]:
        """Wait until everything put so far is stored, or raise NotStoredError."""
        self._resume_at = 0.0
        if self._unsaved:
            return self._next
        return self._saving or FINISHED

    async def try_flush(self) -> bool:
        try:
            await self.flush()
        except NotStoredError:
            return False
        return True

    async def flush_with_retry(self) -> None:
        """Wait until everything put so far is stored, however long the store is away."""
        while not await self.try_flush():
            await self._scheduler.sleep(RETRY_SECONDS)

    def is_idle(self) -> bool:
        return not self._unsaved and self._saving is None

    def commit(self) -> None:
        """Begin a commit, unless one is under way or there is nothing to write."""
        if self._unsaved and self._saving is None and self._scheduler.now() >= self._resume_at:
            batch = dict(sorted(self._unsaved.items(), key=_write_order))
            self._unsaved, self._saving, self._next = {}, self._next, Future()
            call = self._outbox.call(Save(batch))
            call.then(partial(self._finish, batch, call, self._saving))

    def _finish(
        self, batch: dict[RecordKey, Record | None], call: Future[None], waiting: Future[None]
    ) -> None:
        self.problem = f"the store cannot be written: {call.error}" if call.error else None
        if self.problem:
            self._unsaved = batch | self._unsaved
            self._resume_at = self._scheduler.now() + RETRY_SECONDS
            self._metrics.store_failures += 1
            self._scheduler.sleep(RETRY_SECONDS)  # Wakes the controller for the next attempt.
        self._saving = None
        waiting.finish(error=NotStoredError(self.problem) if self.problem else None)


def _write_order(change: tuple[RecordKey, Record | None]) -> tuple[bool, int]:
    """A crash may keep any prefix of a commit, so deletions come last.

    A batch must never be committed with only some of its pending records there.
    """
    (kind, _), record = change
    if kind == "pending" and record is None:
        return True, len(_ORDER)
    return record is None, _ORDER[kind]
