"""Real threads, also where eventlet has made `threading` green for Ryu."""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


def run_blocking(work: Callable[[], T]) -> T:
    """Run work that computes for long or waits for the disk, while green threads go on."""
    if not _threads_are_green():
        return work()
    from eventlet import tpool

    def outcome() -> tuple[T] | Exception:
        # Returned rather than raised, because tpool prints the traceback of what is raised.
        try:
            return (work(),)
        except Exception as error:
            return error

    result = tpool.execute(outcome)
    if isinstance(result, Exception):
        raise result
    return result[0]


def run_at_low_priority(work: Callable[[], T]) -> T:
    """Do the same for work that should give way whenever the cores are busy."""
    results: list[T] = []
    errors: list[Exception] = []

    def run() -> None:
        if sys.platform == "linux":  # Elsewhere a thread's niceness is that of its process.
            with suppress(OSError):
                os.nice(10)
        try:
            results.append(work())
        except Exception as error:
            errors.append(error)

    # Niceness cannot be taken back, so the thread is not one of a pool.
    thread = real_threading().Thread(target=run, name="low-priority", daemon=True)
    thread.start()
    run_blocking(thread.join)
    if errors:
        raise errors[0]
    return results[0]


class RealThread:
    """Runs work that no busy green thread can hold up. It must share no lock with them."""

    def __init__(self, work: Callable[[], None], name: str) -> None:
        real = real_threading()
        self.stopping = real.Event()
        """The work returns soon after this is set."""
        self._work = work
        self._thread = real.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        # The interpreter crashes if it exits while another real thread is inside a greenlet.
        atexit.register(self._stop_and_join)
        self._thread.start()

    def _run(self) -> None:
        try:
            self._work()
        finally:
            self.stopping.set()
            if _threads_are_green():
                # Green sockets gave this thread an event loop, which would keep a file open.
                sys.modules["eventlet.hubs"].get_hub().abort(wait=True)
            atexit.unregister(self._stop_and_join)

    def _stop_and_join(self) -> None:
        self.stopping.set()
        self._thread.join()


def real_threading() -> Any:
    is_green = _threads_are_green()
    return sys.modules["eventlet.patcher"].original("threading") if is_green else threading


def _threads_are_green() -> bool:
    patcher = sys.modules.get("eventlet.patcher")
    return patcher is not None and patcher.is_monkey_patched("thread")
