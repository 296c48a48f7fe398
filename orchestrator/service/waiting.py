"""Waiting on an event loop for what another thread finishes."""

import asyncio
from collections import deque
from concurrent.futures import Future
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary


async def until_done(future: Future[Any], seconds: float) -> None:
    """Wait until a future is done or the time is up. Leaving does not cancel it."""
    loop = asyncio.get_running_loop()
    wakeups = _WAKEUPS.get(loop) or _WAKEUPS.setdefault(loop, _Wakeups())
    waiter = loop.create_future()
    future.add_done_callback(lambda _: wakeups.add(waiter))
    timer = loop.call_later(seconds, _wake, waiter)
    try:
        await waiter
    finally:
        timer.cancel()


class _Wakeups:
    """One loop's waiters that are due. The writer answers in lots, and each lot costs one call."""

    def __init__(self) -> None:
        self._due: deque[asyncio.Future[None]] = deque()
        self._has_called = False

    def add(self, waiter: asyncio.Future[None]) -> None:
        """Any thread may call it."""
        self._due.append(waiter)
        if not self._has_called:
            self._has_called = True
            with suppress(RuntimeError):  # The loop has closed.
                waiter.get_loop().call_soon_threadsafe(self._wake_all)
        if waiter.get_loop().is_closed():
            self._due.clear()

    def _wake_all(self) -> None:
        self._has_called = False  # First, so that a waiter that comes now is not missed.
        while self._due:
            _wake(self._due.popleft())


_WAKEUPS = WeakKeyDictionary[asyncio.AbstractEventLoop, _Wakeups]()


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
