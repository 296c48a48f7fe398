"""Long work of the writer's own, done a slice at a time."""

import time
from collections.abc import Callable, Generator
from concurrent.futures import Future
from enum import Enum
from typing import Any, TypeVar

from orchestrator.control.kernel.scheduler import SLICE_SECONDS
from orchestrator.service.threads import ThreadPool

T = TypeVar("T")


class Pause(Enum):
    UNTIL_NEXT_STEP = "nothing can be done before something happens"


Work = Generator[Callable[[], Any] | Pause | None, Any, T]
"""It yields None where it may be interrupted. A function that it yields is called on another
thread, and its result is sent back."""


class SlicedWork:
    """Owns one piece of `Work`, and the call that it waits for."""

    def __init__(self, work: Work[None], threads: ThreadPool, wake: Callable[[], None]) -> None:
        self._work, self._threads, self._wake = work, threads, wake
        self._call: Future[Any] | None = None
        self.is_waiting = False

    def advance(self) -> bool:
        """Go on for one slice, and tell whether the work is done."""
        ends, self.is_waiting = time.monotonic() + SLICE_SECONDS, True
        try:
            while self._call is None or self._call.done():
                wanted = self._resume()
                if wanted is Pause.UNTIL_NEXT_STEP:
                    break
                if wanted:
                    self._call = self._threads.begin(wanted)
                    self._call.add_done_callback(lambda _: self._wake())
                elif time.monotonic() > ends:
                    self.is_waiting = False
                    break
        except StopIteration:
            return True
        return False

    def abandon(self) -> None:
        self._work.close()

    def _resume(self) -> Callable[[], Any] | Pause | None:
        call, self._call = self._call, None
        if call and (error := call.exception()):
            return self._work.throw(error)
        return self._work.send(call and call.result())
