"""Scrapes of `/metrics`, which need no token, and so must be cheap in any number."""

import asyncio
import time
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from orchestrator.api.metrics import render_metrics
from orchestrator.service.threads import ThreadPool

if TYPE_CHECKING:
    from orchestrator.service.service import Service

REST_PER_ROUND = 9
"""After a round the next waits so many times as long as that one's work took."""
RESPONSE_SECONDS = 0.0005
"""About what reading one request and writing its response take."""
FREE_SECONDS, MAX_REST_SECONDS = 0.2, 3.0
"""The rest that may be owed before a round waits, and the longest wait. Prometheus allows 10 s."""

_RENDERING = ThreadPool("metrics", 1, computes=True)


class _Rounds:
    """Scrapers that wait together share one snapshot and one text, taken after the last came."""

    def __init__(self) -> None:
        self._next: asyncio.Task[bytes] | None = None
        self._one_at_a_time, self._waiting, self._rested_at = asyncio.Lock(), 0, 0.0

    async def join(self, service: "Service") -> bytes:
        self._next = self._next or asyncio.create_task(self._round(service))
        self._waiting += 1
        return await asyncio.shield(self._next)

    async def _round(self, service: "Service") -> bytes:
        async with self._one_at_a_time:
            await asyncio.sleep(self._rested_at - FREE_SECONDS - time.monotonic())
            work, self._next, self._waiting = self._waiting * RESPONSE_SECONDS, None, 0
            snapshot = await service.snapshot()
            began = time.monotonic()
            text = await _RENDERING.run(render_metrics, snapshot)
            now = time.monotonic()
            rested_at = max(self._rested_at, now) + REST_PER_ROUND * (work + now - began)
            self._rested_at = min(rested_at, now + MAX_REST_SECONDS)
            return text


_ROUNDS: "WeakKeyDictionary[Service, _Rounds]" = WeakKeyDictionary()


async def scrape(service: "Service") -> bytes:
    return await _ROUNDS.setdefault(service, _Rounds()).join(service)
