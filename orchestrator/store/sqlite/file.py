"""The SQLite file: its layout, and reading, writing and locking one as a whole.

The file uses a rollback journal, not a write-ahead log. Every commit is then in the one file,
where damage is noticed. SQLite takes a damaged log for a shorter one, and drops the rest silently.
"""

import os
import shutil
import sqlite3
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from orchestrator.store.interface import FORMAT_VERSION, Changes, Record, StoreError
from orchestrator.store.records import (
    Encoded,
    Undecoded,
    UnusableStoreError,
    damaged,
    decode_key,
    encode,
    require_known_format,
)

_APPLICATION_ID = int.from_bytes(b"SFCo")
_SCHEMA = f"""
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    CREATE TABLE records (key BLOB PRIMARY KEY, value BLOB NOT NULL, checksum INTEGER NOT NULL);
"""
_ROWS_AT_ONCE = 250
"""After each statement this thread waits its turn for the interpreter, so one has many rows."""
_SIGNS_OF_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def connect(path: Path, mode: str = "rw") -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, check_same_thread=False, cached_statements=32)


def lock(path: Path) -> sqlite3.Connection:
    """Keep other writers off the store until the result is closed, or this process ends.

    SQLite's own lock on a file beside it does that. Unlike `flock`, it does not pass to a forked
    worker, which could outlive a killed controller and keep the next one out.
    """
    with reporting("lock", path):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        holder = connect(beside(path, ".lock"), "rwc")
        try:
            holder.executescript(
                "PRAGMA busy_timeout = 0; PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE"
            )
        except sqlite3.Error as error:
            holder.close()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise StoreError(f"the store {path} is in use by another process") from None
            raise
    return holder


def read_file(path: Path) -> Mapping[str, Record]:
    """Check the whole file and return its records. A file that fails is left as it was."""
    with reporting("read", path):
        if path.stat().st_size == 0:
            raise damaged(str(path), "the file is empty")
        try:
            return _read_checked(path, "ro", path)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
                raise
        # A crash cut a commit short. Reading rolls it back, so read a copy if one fits.
        with suppress(OSError), tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "store")
            shutil.copyfile(beside(path, "-journal"), beside(copy, "-journal"))
            shutil.copyfile(path, copy)
            return _read_checked(copy, "rw", path)
        return _read_checked(path, "rw", path)


def write_file(path: Path, records: Changes, *, keep_old: Path | None = None) -> None:
    """Make a store of the records. It appears whole or not at all, for its owner only."""
    with reporting("write", path), tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, "store")
        draft.touch(mode=0o600)
        with closing(connect(draft)) as database:
            database.executescript(f"BEGIN; {_SCHEMA}")
            write_rows(database, encode(records))
        journal = beside(path, "-journal")
        if keep_old and path.exists():
            shutil.copy2(path, keep_old)
            if journal.exists():
                shutil.copy2(journal, beside(keep_old, "-journal"))
        # SQLite would play an old file's journal into the new one.
        journal.unlink(missing_ok=True)
        draft.replace(path)
        _sync_folder(path.parent)


def read_rows(database: sqlite3.Connection, path: Path) -> Mapping[str, Record]:
    rows = database.execute("SELECT key, value, checksum FROM records ORDER BY key")
    return _decode_rows(rows, str(path))


def write_rows(database: sqlite3.Connection, changes: Encoded) -> None:
    """Write all the changes or none."""
    kept = [(key, value, _checksum(key, value)) for key, value in changes if value is not None]
    deleted = [key for key, value in changes if value is None]
    with database:
        for start in range(0, len(deleted), _ROWS_AT_ONCE):
            keys = deleted[start : start + _ROWS_AT_ONCE]
            marks = ", ".join("?" * len(keys))
            database.execute(f"DELETE FROM records WHERE key IN ({marks})", keys)
        for start in range(0, len(kept), _ROWS_AT_ONCE):
            rows = kept[start : start + _ROWS_AT_ONCE]
            marks, cells = ", ".join(["(?, ?, ?)"] * len(rows)), [c for row in rows for c in row]
            database.execute(f"INSERT OR REPLACE INTO records VALUES {marks}", cells)


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


@contextmanager
def reporting(verb: str, path: Path) -> Iterator[None]:
    """Turn the errors of SQLite and of the system into a StoreError with the cause."""
    try:
        yield
    except OSError as error:
        raise StoreError(f"cannot {verb} the store {path}: {error.strerror or error}") from None
    except (sqlite3.Error, UnicodeDecodeError) as error:
        # The second is an error of SQLite's whose message quotes a garbled schema.
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
        if verb == "read" and code & 0xFF in _SIGNS_OF_DAMAGE:
            raise damaged(str(path), str(error)) from None
        raise StoreError(f"cannot {verb} the store {path}: {error}") from None


def _read_checked(file: Path, mode: str, path: Path) -> Mapping[str, Record]:
    with closing(connect(file, mode)) as database:
        if database.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise UnusableStoreError(f"{path} is damaged, or is not a store of sfc-orchestrator")
        require_known_format(database.execute("PRAGMA user_version").fetchone()[0], str(path))
        (verdict,) = database.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise damaged(str(path), verdict.splitlines()[-1])
        return read_rows(database, path)


def _decode_rows(rows: Iterable[tuple[object, object, object]], store: str) -> Mapping[str, Record]:
    records = {}
    for name, value, checksum in rows:
        if not isinstance(name, bytes) or not isinstance(value, bytes):
            raise damaged(store, "a row has columns of the wrong type")
        key = decode_key(name, store)
        if checksum != _checksum(name, value):
            raise damaged(store, f"the record {key[:80]!r} does not match its checksum")
        records[key] = value
    return Undecoded(records, store)


def _checksum(key: bytes, value: bytes) -> int:
    """SQLite checks its own structure, but would not notice a changed digit in a record."""
    return zlib.crc32(value, zlib.crc32(key))


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
