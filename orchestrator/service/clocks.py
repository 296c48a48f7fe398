"""How the writer tells the time, and how late it has been."""

import time
from collections import deque

MAX_GAP_SECONDS = 1.0
DELAY_WINDOW_SECONDS = 60.0
"""As long as Prometheus's default pause between two scrapes, so that it misses no delay."""


class SteadyClock:
    """Counts no more than a second between two readings, and nothing while it is stopped.

    After a freeze or a long pause, answers from switches are still unread. On the real clock every
    timeout would have run out, and healthy switches and links would be taken for dead.
    """

    def __init__(self, is_running: bool = True) -> None:
        self._last, self._now, self.is_running = time.monotonic(), 0.0, is_running

    def __call__(self) -> float:
        real = time.monotonic()
        if self.is_running:
            gap = real - self._last
            self._now += gap if gap < MAX_GAP_SECONDS else MAX_GAP_SECONDS
        self._last = real
        return self._now

    def start(self) -> None:
        self()
        self.is_running = True

    def stop(self) -> None:
        self()
        self.is_running = False


class LongestDelay:
    """The longest of the recent delays: a maximum over a sliding window."""

    def __init__(self) -> None:
        self._peaks: deque[tuple[float, float]] = deque()
        """Each delay that no later one has reached, with the time at which it ended."""

    def add(self, seconds: float, now: float) -> None:
        while self._peaks and self._peaks[-1][0] <= seconds:
            self._peaks.pop()
        self._peaks.append((seconds, now))
        while self._peaks[0][1] < now - DELAY_WINDOW_SECONDS:
            self._peaks.popleft()

    @property
    def seconds(self) -> float:
        return self._peaks[0][0] if self._peaks else 0.0
