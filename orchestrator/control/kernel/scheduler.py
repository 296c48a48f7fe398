"""A cooperative scheduler with no threads, no I/O and no clock of its own.

The controller's procedures are coroutines, so that "install, confirm, switch, retire" reads in that
order. They run one at a time, in a repeatable order, and only an `await` lets another one in.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Coroutine, Generator, Hashable, Iterable
from typing import Any, Generic, TypeVar

T = TypeVar("T")
MAX_BACKOFF_SECONDS = 60.0
SLICE_SECONDS = 0.01
"""How long the writer goes on with its procedures before it looks at its inputs again."""
HURRY_SECONDS = 1.0
"""How long other work gives way to urgent work, which may itself be waiting for something slow."""


def backoff(failures: int) -> float:
    """Return the pause after so many failures in a row. It doubles from 1 s."""
    return min(2.0 ** min(failures - 1, 10), MAX_BACKOFF_SECONDS)


class Future(Generic[T]):
    """A result that is not there yet. The first one given holds."""

    __slots__ = ("_callbacks", "_value", "done", "error")

    def __init__(self) -> None:
        self.done = False
        self._value: Any = None
        self.error: Exception | None = None
        self._callbacks: list[Callable[[], None]] | None = None

    def finish(self, value: T | None = None, error: Exception | None = None) -> None:
        if self.done:
            return
        self.done, self._value, self.error = True, value, error
        callbacks, self._callbacks = self._callbacks, None
        for callback in callbacks or ():
            callback()

    @property
    def result(self) -> T:
        """What it was finished with."""
        return self._value

    def then(self, callback: Callable[[], None]) -> None:
        if self.done:
            callback()
        elif self._callbacks is None:
            self._callbacks = [callback]
        else:
            self._callbacks.append(callback)

    def __await__(self) -> Generator["Future[T]", None, T]:
        if not self.done:
            yield self
        if self.error:
            raise self.error.with_traceback(None)
        return self._value


FINISHED: Future[None] = Future()
"""What has nothing to wait for."""
FINISHED.finish()


class _Task:
    __slots__ = ("coroutine", "lane", "result")

    def __init__(self, coroutine: Coroutine[Any, Any, Any], lane: deque["_Task"]) -> None:
        self.coroutine, self.lane = coroutine, lane
        self.result: Future[Any] = Future()

    def wake(self) -> None:
        self.lane.append(self)

    def resume(self) -> None:
        try:
            awaited = self.coroutine.send(None)
        except StopIteration as stop:
            self.result.finish(stop.value)
        else:
            awaited.then(self.wake)


class Scheduler:
    """Owns the ready queues and the timers. An exception that a coroutine lets out is a bug.

    Urgent coroutines run before all others, and so do those that they spawn.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self.now = clock
        self._urgent, self._usual = deque[_Task](), deque[_Task]()
        self._lane = self._usual
        """That of the coroutine that runs."""
        self._hurrying, self._hurry_ends = 0, 0.0
        self._timers: list[tuple[float, int, Future[None]]] = []
        self._order = itertools.count()

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        task = _Task(coroutine, self._lane)
        task.wake()
        return task.result

    def hurry(self, coroutine: Coroutine[Any, Any, Any]) -> None:
        """Spawn an urgent coroutine."""

        def finish() -> None:
            self._hurrying -= 1

        task = _Task(coroutine, self._urgent)
        task.wake()
        task.result.then(finish)
        self._hurrying, self._hurry_ends = self._hurrying + 1, self.now() + HURRY_SECONDS

    def is_hurrying(self) -> bool:
        """Tell whether work that can wait should, since urgent work has just begun."""
        return self._hurrying > 0 and self.now() < self._hurry_ends

    def sleep(self, seconds: float) -> Future[None]:
        """Wait for a time. Even with none, the inputs that have arrived are handled first."""
        future: Future[None] = Future()
        heapq.heappush(self._timers, (self.now() + seconds, next(self._order), future))
        return future

    def after(self, seconds: float, callback: Callable[[], None]) -> None:
        self.sleep(seconds).then(callback)

    def within(self, seconds: float, futures: Iterable[Future[Any]]) -> Future[None]:
        """Wait for all of some futures, but no longer than this."""
        pending = [future for future in futures if not future.done]
        if not pending:
            return FINISHED
        waiting = self.sleep(seconds)

        def check() -> None:
            if all(future.done for future in pending):
                waiting.finish()

        for future in pending:
            future.then(check)
        return waiting

    def first_of(self, futures: Iterable[Future[Any]]) -> Future[None]:
        """Wait for the first of some futures."""
        first, pending = Future[None](), list(futures)
        for future in [each for each in pending if each.done] or pending:
            future.then(first.finish)
        return first

    async def until(self, condition: Callable[[], object], seconds: float = math.inf) -> bool:
        """Wait for a condition that nothing announces, and tell whether it came in time."""
        deadline, pause = self.now() + seconds, 0.005
        while not condition():
            if self.now() >= deadline:
                return False
            await self.sleep(pause)
            pause = min(pause * 1.5, 0.2)
        return True

    def run(self, most: int, between: Callable[[], None] = lambda: None) -> None:
        """Resume up to `most` coroutines, within one slice of time. Call `between` after each."""
        now, due = self.now(), []
        while self._timers and self._timers[0][0] <= now:
            due.append(heapq.heappop(self._timers)[2])
        for timer in due:
            timer.finish()
        for _ in range(most):
            lane = self._urgent or self._usual
            if not lane:
                return
            self._lane = lane
            lane.popleft().resume()
            self._lane = self._usual
            between()
            if self.now() > now + SLICE_SECONDS:
                return

    def next_due(self) -> float:
        """Return the time at which `run` next has work."""
        if self._urgent or self._usual:
            return -math.inf
        return self._timers[0][0] if self._timers else math.inf

    def close(self) -> None:
        """Abandon the coroutines that have not begun, which Python would otherwise warn of."""
        for lane in self._urgent, self._usual:
            while lane:
                lane.popleft().coroutine.close()


class KeyedLock:
    """One lock for each key, granted in the order of asking."""

    def __init__(self) -> None:
        self._last: dict[Hashable, Future[None]] = {}

    def hold(self, key: Hashable) -> "_Hold":
        return _Hold(self._last, key)

    def is_held(self, key: Hashable) -> bool:
        return key in self._last

    def is_idle(self) -> bool:
        return not self._last


class _Hold:
    def __init__(self, last: dict[Hashable, Future[None]], key: Hashable) -> None:
        self._last, self._key = last, key
        self._over: Future[None] = Future()

    async def __aenter__(self) -> None:
        before, self._last[self._key] = self._last.get(self._key), self._over
        if before:
            await before

    async def __aexit__(self, *exception: object) -> None:
        if self._last.get(self._key) is self._over:
            del self._last[self._key]
        self._over.finish()
