"""The store's records in memory: what a controller is made from, and what a standby shows."""

from collections.abc import Mapping

from orchestrator.control.chains.chain_ids import ChainIds
from orchestrator.control.messages.records import PathRecord, Record, RecordKey
from orchestrator.control.messages.views import ChainView, Event, Page
from orchestrator.control.status.snapshot import stored_chain


class StoreCopy:
    """Owns the records that are known to be stored."""

    def __init__(self) -> None:
        self.records: dict[RecordKey, Record] = {}
        self.revision = 0
        """Grows with each change of a record that is no event."""
        self._ids = ChainIds()

    def update(self, changes: Mapping[RecordKey, Record | None]) -> None:
        for key, record in changes.items():
            kind, name = key
            self.revision += kind != "event"
            if kind == "chain" and (key in self.records) == (record is None):
                (self._ids.remove if record is None else self._ids.add)(name)
            if record is None:
                self.records.pop(key, None)
            else:
                self.records[key] = record

    def chain(self, id: str) -> ChainView | None:
        record = self.records.get(("chain", id))
        return stored_chain(record) if isinstance(record, PathRecord) else None

    def page(self, after: str | None, limit: int) -> Page:
        return self._ids.page(after, limit, self.chain)

    def events(self) -> list[Event]:
        return sorted(record for record in self.records.values() if isinstance(record, Event))
