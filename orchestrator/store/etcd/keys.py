"""How a store lies in etcd, and the reads and transactions on it. Under `/sfc/NAME/` are:

    format        the format version, or `incomplete` while a restore is under way
    leader        the leader's address and generation, on its lease
    generation    the last generation given out, which outlives the lease
    head          a token that every write replaces, and that the next write must quote
    records/KEY   the records. For one too large for a request, `sha256:` and its DIGEST
    segments/…    such a record in pieces, at `DIGEST OF KEY/DIGEST/NUMBER`

`head` lets a write be sent again safely, lets its sender learn whether it happened, and tells
standbys with one small read whether there is anything new.
"""

import json
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from typing import NamedTuple

from orchestrator.store.etcd.client import CompactedError, EtcdClient, Message, pack, unpack
from orchestrator.store.interface import FORMAT_VERSION, Changes, Record, StoreError
from orchestrator.store.location import EtcdLocation
from orchestrator.store.records import (
    Encoded,
    Undecoded,
    UnusableStoreError,
    damaged,
    decode_key,
    decode_record,
    require_known_format,
)

INCOMPLETE = b"incomplete"
CURRENT_FORMAT = str(FORMAT_VERSION).encode()

_MAX_OPERATIONS = 128 - 1  # etcd's default --max-txn-ops, less the write to `head`
MAX_BATCH_BYTES = 1 << 20
"""Of keys and values in one transaction. etcd's default --max-request-bytes is 1.5 MiB."""
_SEGMENTED = b"sha256:"
_PAGE = 2000
_SEGMENTS_A_PAGE = 8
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
    segmented: set[bytes]
    """The folders under `segments/` that may hold anything."""


class DeposedError(StoreError):
    """A write was turned down because its term is over."""


class EtcdKeys:
    """For one thread at a time."""

    def __init__(self, location: EtcdLocation) -> None:
        self.location = location
        self._client = EtcdClient(location)
        self._prefix = f"/sfc/{location.name}/".encode()
        self._records = self._prefix + b"records/"
        self._segments = self._prefix + b"segments/"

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

    def records(self, revision: int) -> Mapping[str, Record]:
        """Return every record as it stood at the revision."""
        values, store = {}, str(self.location)
        for pair in self._pairs(self._records, revision):
            values[key := self._key(pair)] = value = self._value(pair, revision)
            decode_record(key, value, store)  # Anybody may have written it.
        return Undecoded(values, store)

    def count(self, revision: int) -> int:
        """Return how many records there were at the revision."""
        request = _range_of(self._records) | {"revision": revision, "count_only": True}
        return int(self._client.call("kv/range", request, _BULK_SECONDS).get("count", 0))

    def changes(self, after: int, status: Status) -> Changes | None:
        """Return what was written since a revision, or None if that history is compacted."""
        request = _range_of(self._prefix) | {"start_revision": after + 1}
        events = self._client.history(request, status.head_revision, _WRITE_SECONDS)
        # Before 3.4.34 and 3.5.16, a watch that reaches the very revision of a compaction is not
        # cancelled, and silently lacks that revision's deletes (etcd-io/etcd#18089).
        if events is None or self._is_compacted(after):
            return None
        last: dict[str, Message] = {}
        for event in events:
            if unpack(event["kv"]["key"]).startswith(self._records):
                key = self._key(event["kv"])
                last.pop(key, None)
                last[key] = event
        return {
            key: None
            if event.get("type") == "DELETE"
            else decode_record(key, self._value(event["kv"], status.revision), str(self.location))
            for key, event in last.items()
        }

    def _is_compacted(self, revision: int) -> bool:
        """Tell whether a compaction has reached past the revision."""
        request = {"key": pack(self._prefix + b"head"), "revision": revision}
        try:
            self._client.call("kv/range", request, _BRIEF_SECONDS)
        except CompactedError:
            return True
        return False

    def _pairs(self, folder: bytes, revision: int, limit: int = _PAGE) -> Iterator[Message]:
        page = _range_of(folder) | {"revision": revision, "limit": limit}
        while True:
            answer = self._client.call("kv/range", page, _BULK_SECONDS)
            yield from answer.get("kvs", ())
            if not answer.get("more"):
                return
            page["key"] = pack(unpack(answer["kvs"][-1]["key"]) + b"\0")

    def _key(self, pair: Message) -> str:
        return decode_key(unpack(pair["key"]).removeprefix(self._records), str(self.location))

    def _value(self, pair: Message, revision: int) -> bytes:
        key, value = self._key(pair), unpack(pair.get("value", ""))
        if value.startswith(_SEGMENTED):
            digest = value.removeprefix(_SEGMENTED)
            folder = self._segments_of(unpack(pair["key"]).removeprefix(self._records))
            segments = self._pairs(folder + digest + b"/", revision, _SEGMENTS_A_PAGE)
            value = b"".join(unpack(segment.get("value", "")) for segment in segments)
            if _digest(value) != digest:
                cause = f"the segments of the record {key[:80]!r} are missing or changed"
                raise damaged(str(self.location), cause)
        return value

    def _segments_of(self, key: bytes) -> bytes:
        return self._segments + _digest(key) + b"/"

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
        reads = [read, {"request_range": _range_of(self._segments) | {"keys_only": True}}]
        answer = self._transact([vacant, unchanged], [*writes, *reads], reads)
        others, segments = (each["response_range"] for each in answer["responses"][-2:])
        status = self._status_of(others, answer)
        if status.leader is None or status.leader.lease != lease:
            return None, status
        folders = {unpack(p["key"]).rsplit(b"/", 2)[0] + b"/" for p in segments.get("kvs", ())}
        return Term(lease, generation, status.head, folders), status

    # Writing

    def batches(self, changes: Encoded, term: Term | None = None) -> Iterator[list[Message]]:
        """Cut the changes, in order, into transactions that etcd's default limits allow.

        Without a term, which knows what segments there are to delete, the store must be empty.
        """
        segmented = term.segmented if term else set()
        batch: list[Message] = []
        size = 0
        for key, value in changes:
            for operation, weight in self._operations(key, value, segmented):
                if len(batch) == _MAX_OPERATIONS or (batch and size + weight > MAX_BATCH_BYTES):
                    yield batch
                    batch, size = [], 0
                batch.append(operation)
                size += weight
        if batch:
            yield batch

    def _operations(
        self, key: bytes, value: bytes | None, segmented: set[bytes]
    ) -> Iterator[tuple[Message, int]]:
        """Yield what makes one change, with sizes. Any prefix leaves the old record or the new."""
        if value is not None and len(key) + len(value) > MAX_BATCH_BYTES:
            segmented.add(folder := self._segments_of(key))
            digest = _digest(value)
            current = _range_of(folder + digest + b"/")
            name = (folder + digest).removeprefix(self._prefix)
            for number, start in enumerate(range(0, len(value), MAX_BATCH_BYTES)):
                segment = value[start : start + MAX_BATCH_BYTES]
                yield self._put(b"%s/%06d" % (name, number), segment), len(segment)
            yield self._put(b"records/" + key, _SEGMENTED + digest), len(key)
            yield _delete(_range_of(folder) | {"range_end": current["key"]}), 0
            yield _delete(_range_of(folder) | {"key": current["range_end"]}), 0
            return
        if value is None:
            yield _delete({"key": pack(self._records + key)}), len(key)
        else:
            yield self._put(b"records/" + key, value), len(key) + len(value)
        if segmented and (folder := self._segments_of(key)) in segmented:
            yield _delete(_range_of(folder)), 0

    def clearing(self) -> list[Message]:
        return [_delete(_range_of(folder)) for folder in (self._records, self._segments)]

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
        """All but the records and their segments sort before the records."""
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


def new_token() -> bytes:
    return secrets.token_hex(12).encode()


def _range_of(folder: bytes) -> Message:
    return {"key": pack(folder), "range_end": pack(folder.removesuffix(b"/") + b"0")}


def _delete(keys: Message) -> Message:
    return {"request_delete_range": keys}


def _digest(data: bytes) -> bytes:
    return sha256(data).hexdigest().encode()
