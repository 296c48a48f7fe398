"""The store of a single controller. Whoever has it open leads."""

import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path

from orchestrator.store.interface import Changes, Leadership, Record, StoreError
from orchestrator.store.records import encode
from orchestrator.store.sqlite import file as sqlite_file
from orchestrator.store.threads import run_blocking


class SqliteStore:
    """A commit is all or nothing, so after an error nothing has been written."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._mutex = threading.Lock()
        self._leading = False
        self._closed = False
        self._announcer: threading.Thread | None = None
        with ExitStack() as resources, sqlite_file.reporting("open", path):
            resources.enter_context(closing(sqlite_file.lock(path)))
            if not path.exists():
                sqlite_file.write_file(path, {})
            self._found = sqlite_file.read_file(path)
            self._database = resources.enter_context(closing(sqlite_file.connect(path)))
            # A journal that is kept and zeroed spares each commit a sync of the folder.
            self._database.executescript("PRAGMA journal_mode = PERSIST; PRAGMA synchronous = FULL")
            self._database.execute("PRAGMA temp_store = MEMORY")
            self._resources = resources.pop_all()

    def campaign(
        self,
        address: str,
        on_leadership: Callable[[Leadership], None],
        on_changes: Callable[[Changes], None],
    ) -> None:
        def announce() -> None:
            found, self._found = self._found, {}
            on_changes(found)
            self._leading = True
            on_leadership(Leadership(True, address))

        self._announcer = threading.Thread(target=announce, name="store", daemon=True)
        self._announcer.start()

    def is_leading(self) -> bool:
        return self._leading and not self._closed

    def commit(self, changes: Changes) -> None:
        encoded = encode(changes)
        with self._mutex, sqlite_file.reporting("write", self._path):
            if not self.is_leading():
                raise StoreError("this controller does not lead")
            run_blocking(lambda: sqlite_file.write_rows(self._database, encoded))

    def load(self) -> Mapping[str, Record]:
        with self._mutex, sqlite_file.reporting("read", self._path):
            if self._closed:
                raise StoreError(f"the store {self._path} is closed")
            return run_blocking(lambda: sqlite_file.read_rows(self._database, self._path))

    def close(self) -> None:
        if self._announcer and self._announcer is not threading.current_thread():
            self._announcer.join()
        with self._mutex:
            self._closed = True
            self._resources.close()
