"""Writing a log on a thread of its own, so that a full pipe or a slow disk holds up nothing else.

`logging.handlers.QueueListener` would be a green thread on Ryu. It also writes one record at a
time, and beside a busy thread each write waits 5 ms to get the interpreter's lock back.
"""

import logging
import os
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from orchestrator.store.threads import real_threading

BACKLOG = 50_000
"""Records that may wait. Later ones are lost, and counted."""
PAUSE_SECONDS = 0.02
"""After a write, so that a busy log goes out in lots."""
FINISH_SECONDS = 1.0

T = TypeVar("T")


class Spool(logging.Handler, Generic[T]):
    """Calls `prepare` on the thread that logs, and `write` on its own. That may raise OSError."""

    def __init__(
        self, prepare: Callable[[logging.LogRecord], T], write: Callable[[list[T]], None]
    ) -> None:
        super().__init__()
        self._prepare, self._write = prepare, write
        self._backlog: deque[T] = deque()
        self._refused = self._unwritten = self._reported = 0
        real = real_threading()
        self._has_news, self._finishing = real.Event(), real.Event()
        self._thread = real.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()
        os.register_at_fork(after_in_child=self._backlog.clear)

    def emit(self, record: logging.LogRecord) -> None:
        if len(self._backlog) >= BACKLOG:
            self._refused += 1
            return
        try:
            self._backlog.append(self._prepare(record))
        except Exception:
            self.handleError(record)
        if not self._thread.is_alive():  # At the end, or in another app's forked worker.
            self._drain()
        elif not self._has_news.is_set():
            self._has_news.set()

    def finish(self) -> None:
        """Wait a moment for the backlog to go out. Whoever logs after that writes by itself."""
        if self._thread.is_alive() and not self._finishing.is_set():
            self._finishing.set()
            self._has_news.set()
            self._thread.join(FINISH_SECONDS)

    def close(self) -> None:
        self.finish()
        super().close()

    def _run(self) -> None:
        while not self._finishing.wait(PAUSE_SECONDS):
            self._has_news.wait()
            self._has_news.clear()
            self._drain()
        self._drain()

    def _drain(self) -> None:
        lot = [self._backlog.popleft() for _ in range(len(self._backlog))]
        lost = self._refused + self._unwritten - self._reported
        try:
            self._write([*lot, self._prepare(_notice(lost))] if lost else lot)
        except OSError:
            self._unwritten += len(lot)
        else:
            self._reported += lost


def _notice(lost: int) -> logging.LogRecord:
    message = f"records lost because this log took no more: {lost:,}"
    return logging.LogRecord("sfc", logging.WARNING, __file__, 0, message, None, None)
