"""How long a method may run, and how it tells the caller where it stands."""

import math
from collections.abc import Callable
from typing import NamedTuple


class Progress(NamedTuple):
    stage: str
    cost: float | None = None
    bound: float | None = None


class Budget:
    """A deadline on the caller's clock, which the caller may also cut short."""

    def __init__(
        self,
        clock: Callable[[], float] = lambda: 0.0,
        seconds: float | None = None,
        interrupted: Callable[[], bool] = lambda: False,
        report: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        self.clock = clock
        self.interrupted = interrupted
        self.report = report
        self._deadline = math.inf if seconds is None else clock() + seconds

    def remaining(self) -> float:
        """Return the seconds left, which may be infinite."""
        return 0.0 if self.interrupted() else max(0.0, self._deadline - self.clock())

    def is_spent(self) -> bool:
        return self.remaining() == 0

    def share(self, part: float) -> "Budget":
        """Return a budget for one stage: a part of what is left."""
        return Budget(self.clock, self.remaining() * part, self.interrupted, self.report)
