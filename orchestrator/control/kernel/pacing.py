"""Work on many chains, such as a batch, a start or a round of retries, that lets others in."""

from collections.abc import Coroutine
from typing import Any

from orchestrator.control.kernel.scheduler import HURRY_SECONDS, SLICE_SECONDS, Future, Scheduler

WAVE = 32
"""Items between two pauses. Those of one wave share their messages and their commit."""
WINDOW = 4 * WAVE
"""Chains under way at once. A repair finds no more than these ahead of it."""


class Pacer:
    """Await it before each item of a long loop."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler, self._items, self._began = scheduler, 0, scheduler.now()

    async def __call__(self) -> None:
        scheduler = self._scheduler
        self._items += 1
        if self._items > WAVE or scheduler.now() > self._began + SLICE_SECONDS:
            await scheduler.sleep(0)
            await scheduler.until(lambda: not scheduler.is_hurrying(), HURRY_SECONDS)
            self._items, self._began = 0, scheduler.now()


class Window:
    """Starts coroutines in order, a bounded number at a time, and none during a repair."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler, self._pace = scheduler, Pacer(scheduler)
        self._running, self._is_open = 0, False
        self._has_room, self._is_empty = Future[None](), Future[None]()

    async def room(self) -> None:
        """Wait until one more may be spawned."""
        if self._running >= WINDOW and not self._is_open:
            self._has_room = Future()
            await self._has_room
        await self._pace()

    def spawn(self, coroutine: Coroutine[Any, Any, None]) -> None:
        if self._is_empty.done:
            self._is_empty = Future()
        self._running += 1
        self._scheduler.spawn(coroutine).then(self._leave)

    def drained(self) -> Future[None]:
        """Wait until all that have been spawned have ended."""
        if not self._running:
            self._is_empty.finish()
        return self._is_empty

    def open(self) -> None:
        """Lift the bound."""
        self._is_open = True
        self._has_room.finish()

    def _leave(self) -> None:
        self._running -= 1
        if self._running <= WINDOW - WAVE:
            self._has_room.finish()
        self.drained()
