"""What is known so far. Each thread works on a board of its own, and they are merged in turn."""

from dataclasses import dataclass

from orchestrator.placement.best.pricing import Duals
from orchestrator.placement.best.problem import Solution

OPTIMAL = 2e-7
"""A gap that is put down to rounding."""


@dataclass
class Board:
    best: Solution
    bound: float = 0.0
    """Proven: no plan that rejects at most as much as the best costs less. The best only ever
    rejects less, so a bound never expires."""
    least_lost: float = 0.0
    """Proven: no plan loses less bandwidth, beyond the chains that do not fit even alone."""
    duals: Duals | None = None
    """What room is worth in cost."""
    admission: Duals | None = None
    """What room is worth in rejected bandwidth."""

    def offer(self, solution: Solution | None) -> None:
        if solution is not None and solution.beats(self.best):
            self.best = solution

    def prove(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def absorb(self, other: "Board") -> None:
        self.offer(other.best)
        self.prove(other.bound)
        self.least_lost = max(self.least_lost, other.least_lost)
