"""Moves a whole store. A backup is itself a SQLite store, so it can be opened in place too."""

from contextlib import closing, nullcontext
from itertools import count
from pathlib import Path

from orchestrator.model.errors import BadInputError
from orchestrator.store.interface import Record, StoreError
from orchestrator.store.location import Location
from orchestrator.store.opening import require_etcd_extra
from orchestrator.store.sqlite import file as sqlite_file


def read_store(source: Location, *, idle: bool = False) -> dict[str, Record]:
    """Return every record, as of one moment. With `idle`, refuse a store that is in use."""
    if not isinstance(source, Path):
        require_etcd_extra()
        from orchestrator.store.etcd.whole import read_etcd

        return read_etcd(source, idle=idle)
    with sqlite_file.reporting("read", source):
        if not source.is_file():
            raise BadInputError(f"there is no store at {source}")
    with closing(sqlite_file.lock(source)) if idle and _was_opened(source) else nullcontext():
        return dict(sqlite_file.read_file(source))


def write_store(target: Location, records: dict[str, Record], *, replace: bool) -> Path | None:
    """Make an idle store hold exactly these records. Return where a replaced file was kept."""
    if not isinstance(target, Path):
        require_etcd_extra()
        from orchestrator.store.etcd.whole import write_etcd

        write_etcd(target, records, replace=replace)
        return None
    with closing(sqlite_file.lock(target)):
        _require_permission(target, replace)
        kept = _unused_name(target) if target.exists() else None
        sqlite_file.write_file(target, records, keep_old=kept)
    return kept


def write_backup(file: Path, records: dict[str, Record], *, replace: bool) -> None:
    with sqlite_file.reporting("write", file):
        _require_permission(file, replace)
        with closing(sqlite_file.lock(file)) if _was_opened(file) else nullcontext():
            sqlite_file.write_file(file, records)


def _was_opened(file: Path) -> bool:
    """A plain backup has no lock file, and gets none: it may well be on a read-only disk."""
    return sqlite_file.beside(file, ".lock").exists()


def _require_permission(file: Path, replace: bool) -> None:
    if file.exists() and not file.is_file():
        raise BadInputError(f"{file} is not a regular file")
    if file.exists() and not replace:
        raise StoreError(f"{file} exists; --replace overwrites it")


def _unused_name(file: Path) -> Path:
    names = (sqlite_file.beside(file, f".replaced-{number}") for number in count(1))
    return next(name for name in names if not name.exists())
