"""Real threads, also where eventlet has made `threading` green for Ryu."""

import sys
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def run_blocking(work: Callable[[], T]) -> T:
    """Run C code that waits for the disk, and let green threads go on meanwhile."""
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


def start_real_thread(work: Callable[[], None], name: str) -> None:
    """Start work that no busy green thread can hold up. It must share no lock with them."""
    module = threading
    if _threads_are_green():
        module = sys.modules["eventlet.patcher"].original("threading")
    module.Thread(target=work, name=name, daemon=True).start()


def _threads_are_green() -> bool:
    patcher = sys.modules.get("eventlet.patcher")
    return patcher is not None and patcher.is_monkey_patched("thread")
