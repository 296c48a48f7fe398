"""Real threads, also where eventlet has made `threading` green for Ryu."""

import atexit
import sys
import threading
from collections.abc import Callable
from typing import TypeVar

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


class RealThread:
    """Runs work that no busy green thread can hold up. It must share no lock with them."""

    def __init__(self, work: Callable[[], None], name: str) -> None:
        real = threading
        if _threads_are_green():
            real = sys.modules["eventlet.patcher"].original("threading")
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


def _threads_are_green() -> bool:
    patcher = sys.modules.get("eventlet.patcher")
    return patcher is not None and patcher.is_monkey_patched("thread")
