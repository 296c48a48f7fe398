"""Keys and records as bytes. Both stores share this, so whatever one holds fits the other."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress

from pydantic_core import from_json, to_json

from orchestrator.store.interface import FORMAT_VERSION, Changes, Record, StoreError

MAX_RECORD_BYTES = 900_000_000
"""For a key and its record together. SQLite refuses a row above 10⁹ bytes."""

Encoded = list[tuple[bytes, bytes | None]]


class UnusableStoreError(StoreError):
    """The store is damaged or too new. Trying again will not help."""


def encode(changes: Changes) -> Encoded:
    """Return the changes in order, or raise before any of them can be written."""
    encoded: Encoded = []
    for key, record in changes.items():
        name = key.encode(errors="surrogatepass")
        value = None if record is None else _to_json(record)
        size = len(name) + len(value or b"")
        if size > MAX_RECORD_BYTES:
            raise StoreError(
                f"the record {key[:80]!r} takes {size} bytes; the limit is {MAX_RECORD_BYTES}"
            )
        encoded.append((name, value))
    return encoded


def _to_json(record: Record) -> bytes:
    """Write text as it is. Escapes are longer, and would join two lone surrogates into one."""
    with suppress(ValueError):  # The quicker encoder refuses a lone surrogate.
        return to_json(record)
    text = json.dumps(record, separators=(",", ":"), ensure_ascii=False)
    return text.encode(errors="surrogatepass")


def decode_key(name: bytes, store: str) -> str:
    try:
        return name.decode(errors="surrogatepass")
    except ValueError:
        raise damaged(store, f"the key {name[:80]!r} is not text") from None


def decode_record(key: str, value: bytes, store: str) -> Record:
    try:
        record = _from_json(value)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise damaged(store, f"the record {key[:80]!r} is not a JSON object")
    return record


def _from_json(value: bytes) -> object:
    try:
        return from_json(value)
    except ValueError:  # The quicker decoder refuses a lone surrogate.
        return json.loads(value)


class Undecoded(Mapping[str, Record]):
    """Records that are decoded as they are asked for. All at once, they would dwarf the chains."""

    def __init__(self, values: dict[str, bytes], store: str) -> None:
        self._values, self._store = values, store

    def __getitem__(self, key: str) -> Record:
        return decode_record(key, self._values[key], self._store)

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def require_known_format(version: int, store: str) -> None:
    if version > FORMAT_VERSION:
        raise UnusableStoreError(
            f"the store {store} is from a newer version: it has format {version}, and this "
            f"version reads up to {FORMAT_VERSION}. Upgrade sfc-orchestrator. Nothing was changed"
        )
    if version < 1:
        raise damaged(store, "it has no format version")


def damaged(store: str, cause: str) -> UnusableStoreError:
    return UnusableStoreError(
        f"the store {store} is damaged: {cause}. Nothing was changed. "
        "`sfc store restore --replace` puts a backup in its place"
    )
