"""Bounded pools of daemon threads, for work that must not hold up a loop.

The standard executor would do, but its queue blocks all of Ryu's green threads, and a hung job
would keep the process from exiting.
"""

import asyncio
import contextvars
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

from orchestrator.store.threads import run_blocking

T = TypeVar("T")
BURST_SECONDS = 2.0
"""How far a pool may be ahead of its share before jobs wait, and the longest that one waits."""


def is_green() -> bool:
    """Tell whether threads are eventlet's, as under Ryu. Those run until they wait."""
    patcher = sys.modules.get("eventlet.patcher")
    return bool(patcher and patcher.is_monkey_patched("thread"))


class ThreadPool:
    """Starts threads as work comes, up to a limit. With one thread, jobs run in order.

    The jobs of a pool that `computes` get real threads under Ryu too, and must take no lock. They
    wait, if need be, so as to take no more than their `share` of the interpreter's time.
    """

    def __init__(
        self, name: str, max_threads: int, computes: bool = False, share: float = 1.0
    ) -> None:
        self._computes = computes
        self._name, self._max_threads, self._share = name, max_threads, share
        self._jobs: deque[Callable[[], None]] = deque()
        self._changed = threading.Condition()
        self._threads = self._idle = 0
        self._earned_at = 0.0
        """When the time that its jobs have taken will be no more than their share."""

    def submit(self, job: Callable[[], None]) -> None:
        with self._changed:
            self._jobs.append(job)
            if len(self._jobs) > self._idle and self._threads < self._max_threads:
                self._threads += 1
                threading.Thread(target=self._work, name=self._name, daemon=True).start()
            self._changed.notify()

    def begin(self, work: Callable[..., T], *arguments: Any) -> Future[T]:
        """Begin a call on one of the threads. It keeps the caller's context, for the log."""
        outcome, context = Future[T](), contextvars.copy_context()
        call = partial(context.run, work, *arguments)
        if self._computes:
            call = partial(run_blocking, partial(self._compute, call))

        def job() -> None:
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(call())
                except Exception as error:
                    outcome.set_exception(error)
                except SystemExit as error:  # From a driver's module. It would end the loop.
                    outcome.set_exception(RuntimeError(repr(error)))

        self.submit(job)
        return outcome

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(self.begin(work, *arguments))

    def _work(self) -> None:
        while True:
            with self._changed:
                self._idle += 1
                self._changed.wait_for(lambda: self._jobs)
                self._idle -= 1
                job = self._jobs.popleft()
            if (ahead := self._earned_at - time.monotonic() - BURST_SECONDS) > 0:
                time.sleep(ahead)
            job()
            del job  # It may hold a large result.

    def _compute(self, work: Callable[[], T]) -> T:
        began, used = time.monotonic(), time.thread_time()
        try:
            return work()
        finally:
            earned_at = max(self._earned_at, began) + (time.thread_time() - used) / self._share
            self._earned_at = min(earned_at, time.monotonic() + 2 * BURST_SECONDS)


SHORT_JOBS = ThreadPool("short", 4)
"""For work on one chain or one body."""
RENDERING = ThreadPool("render", 2, computes=True, share=0.25)
"""For work that grows with the network or with the number of chains."""
