"""How a store lies in etcd, and the reads and transactions on it. Under `/sfc/NAME/` are:

    format        the format version, or `incomplete` while a restore is under way
    leader        the leader's address and generation, on its lease
    generation    the last generation given out, which outlives the lease
    head          a token that every write replaces, and that the next write must quote
    records/KEY   the records

`head` lets a write be sent again safely, lets its sender learn whether it happened, and tells
standbys with one small read whether there is anything new.
"""

import json
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from orchestrator.store.etcd_client import EtcdClient, Message, pack, unpack
from orchestrator.store.interface import FORMAT_VERSION, Changes, Record, StoreError
from orchestrator.store.location import EtcdLocation
from orchestrator.store.records import (
    MAX_RECORD_BYTES,
    Encoded,
    UnusableStoreError,
    damaged,
    decode_key,
    decode_record,
    require_known_format,
)

INCOMPLETE = b"incomplete"
CURRENT_FORMAT = str(FORMAT_VERSION).encode()

_MAX_OPERATIONS = 128 - 1  # etcd's default --max-txn-ops, less the write to `head`
_PAGE = 2000
_BRIEF_SECONDS = 1.0
_WRITE_SECONDS = 2.0
_BULK_SECONDS = 10.0


class Leader(NamedTuple):
    address: str | None
    """None for `sfc store`, which takes the lead to keep controllers out."""
    generation: int
    lease: int


class Status(NamedTuple):
    """Everything but the records, at one revision."""

    revision: int
    format: bytes | None
    leader: Leader | None
    generation: int
    head: bytes
    head_revision: int


@dataclass
class Term:
    """One spell of leading. Its lease is the fence on every write."""

    lease: int
    generation: int
    head: bytes


class DeposedError(StoreError):
    """A write was turned down because its term is over."""


class EtcdKeys:
    """For one thread at a time."""

    def __init__(self, location: EtcdLocation) -> None:
        self.location = location
        self._client = EtcdClient(location)
        self._prefix = f"/sfc/{location.name}/".encode()
        self._records = self._prefix + b"records/"

    def close(self) -> None:
        self._client.close()

    # Reading

    def status(self, timeout: float = _BRIEF_SECONDS) -> Status:
        """Read through the quorum, so an answer also proves that there is one."""
        return self._status_of(self._client.call("kv/range", self._status_range(), timeout))

    def require_usable(self, status: Status) -> None:
        store = str(self.location)
        if status.format == INCOMPLETE:
            raise UnusableStoreError(
                f"a restore into {store} has not finished. If it was cut short, repeat it"
            )
        if status.format is not None or status.head:
            version = status.format or b""
            require_known_format(int(version) if version.isdigit() else 0, store)

    def records(self, revision: int) -> dict[str, Record]:
        """Return every record as it stood at the revision."""
        records: dict[str, Record] = {}
        page = _range_of(self._records) | {"revision": revision, "limit": _PAGE}
        while True:
            answer = self._client.call("kv/range", page, _BULK_SECONDS)
            records.update(self._decode(pair) for pair in answer.get("kvs", ()))
            if not answer.get("more"):
                return records
            page["key"] = pack(unpack(answer["kvs"][-1]["key"]) + b"\0")

    def changes(self, after: int, status: Status) -> Changes | None:
        """Return what was written since a revision, or None if that history is compacted."""
        request = _range_of(self._prefix) | {"start_revision": after + 1}
        events = self._client.history(request, status.head_revision, _WRITE_SECONDS)
        if events is None:
            return None
        changes: dict[str, Record | None] = {}
        for event in events:
            if unpack(event["kv"]["key"]).startswith(self._records):
                deleted = event.get("type") == "DELETE"
                key, record = (
                    (self._key(event["kv"]), None) if deleted else self._decode(event["kv"])
                )
                changes.pop(key, None)
                changes[key] = record
        return changes

    # Leading

    def grant(self) -> tuple[int, int]:
        """Return a new lease and its seconds, which etcd may have raised to its own least."""
        answer = self._client.call("lease/grant", {"TTL": self.location.lease}, _WRITE_SECONDS)
        return int(answer["ID"]), int(answer["TTL"])

    def renew(self, lease: int, timeout: float) -> bool:
        """Renew the lease, and tell whether it still exists."""
        return int(self._client.call("lease/keepalive", {"ID": lease}, timeout).get("TTL", 0)) > 0

    def revoke(self, lease: int) -> None:
        with suppress(StoreError):  # then it runs out by itself
            self._client.call("lease/revoke", {"ID": lease}, _BRIEF_SECONDS)

    def claim(self, lease: int, address: str | None, seen: Status) -> tuple[Term | None, Status]:
        """Take the lead if nobody has had it since `seen`. Also return the status after that."""
        # Switches remember the highest generation. Counting from the clock keeps it growing when
        # the records move to another cluster, whose revisions begin again at 1.
        generation = max(seen.generation + 1, time.time_ns() // 1_000_000)
        leader = json.dumps({"address": address, "generation": generation}).encode()
        writes = [self._put(b"leader", leader, lease), self._put(b"generation", b"%d" % generation)]
        if seen.format is None:
            writes.append(self._put(b"format", CURRENT_FORMAT))
        vacant = self._compare(b"leader", "CREATE", create_revision=0)
        unchanged = self._has(b"generation", b"%d" % seen.generation if seen.generation else b"")
        read = {"request_range": self._status_range()}
        answer = self._transact([vacant, unchanged], [*writes, read], [read])
        status = self._status_of(answer["responses"][-1]["response_range"], answer)
        won = status.leader is not None and status.leader.lease == lease
        return Term(lease, generation, status.head) if won else None, status

    # Writing

    def batches(self, changes: Encoded) -> Iterator[list[Message]]:
        """Cut the changes, in order, into transactions that etcd's default limits allow."""
        batch: list[Message] = []
        size = 0
        for key, value in changes:
            weight = len(key) + len(value or b"")
            if len(batch) == _MAX_OPERATIONS or (batch and size + weight > MAX_RECORD_BYTES):
                yield batch
                batch, size = [], 0
            size += weight
            if value is None:
                batch.append({"request_delete_range": {"key": pack(self._records + key)}})
            else:
                batch.append(self._put(b"records/" + key, value))
        if batch:
            yield batch

    def clearing(self) -> Message:
        return {"request_delete_range": _range_of(self._records)}

    def marking(self, format: bytes) -> Message:
        return self._put(b"format", format)

    def write(self, term: Term, batch: list[Message], token: bytes) -> None:
        """Apply the batch once, however often it is sent with this token, if the term lasts."""
        fence = [self._compare(b"leader", "LEASE", lease=term.lease), self._has(b"head", term.head)]
        read = {"request_range": self._status_range()}
        answer = self._transact(fence, [*batch, self._put(b"head", token)], [read])
        if not answer.get("succeeded"):
            status = self._status_of(answer["responses"][0]["response_range"], answer)
            if status.head != token:
                raise DeposedError("this controller no longer leads")
        term.head = token

    # Messages

    def _transact(
        self, compare: list[Message], then: list[Message], otherwise: list[Message]
    ) -> Message:
        request = {"compare": compare, "success": then, "failure": otherwise}
        return self._client.call("kv/txn", request, _WRITE_SECONDS)

    def _put(self, name: bytes, value: bytes, lease: int = 0) -> Message:
        put = {"key": pack(self._prefix + name), "value": pack(value), "lease": lease}
        return {"request_put": put}

    def _compare(self, name: bytes, target: str, **value: int | str) -> Message:
        return {"key": pack(self._prefix + name), "result": "EQUAL", "target": target, **value}

    def _has(self, name: bytes, value: bytes) -> Message:
        """An empty value stands for a missing key, which in etcd equals no value at all."""
        if value:
            return self._compare(name, "VALUE", value=pack(value))
        return self._compare(name, "CREATE", create_revision=0)

    def _status_range(self) -> Message:
        """The other keys all sort before the records."""
        return {"key": pack(self._prefix), "range_end": pack(self._records)}

    def _status_of(self, answer: Message, transaction: Message | None = None) -> Status:
        pairs = {unpack(p["key"]).removeprefix(self._prefix): p for p in answer.get("kvs", ())}
        values = {name: unpack(pair.get("value", "")) for name, pair in pairs.items()}
        try:
            leader = None
            if b"leader" in pairs:
                claim, lease = json.loads(values[b"leader"]), int(pairs[b"leader"]["lease"])
                leader = Leader(claim["address"], int(claim["generation"]), lease)
            generation = int(values.get(b"generation", 0))
        except (ValueError, KeyError, TypeError):
            raise damaged(str(self.location), "its leader or generation is garbled") from None
        return Status(
            int((transaction or answer)["header"]["revision"]),
            values.get(b"format"),
            leader,
            generation,
            values.get(b"head", b""),
            int(pairs.get(b"head", {}).get("mod_revision", 0)),
        )

    def _key(self, pair: Message) -> str:
        return decode_key(unpack(pair["key"]).removeprefix(self._records), str(self.location))

    def _decode(self, pair: Message) -> tuple[str, Record]:
        key = self._key(pair)
        return key, decode_record(key, unpack(pair.get("value", "")), str(self.location))


def new_token() -> bytes:
    return secrets.token_hex(12).encode()


def _range_of(folder: bytes) -> Message:
    return {"key": pack(folder), "range_end": pack(folder.removesuffix(b"/") + b"0")}
