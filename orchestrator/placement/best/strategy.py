"""What all strategies have in common: they are tasks that share a thread and an incumbent.

A task is a generator. It yields the work just done, counted in searches and never in seconds, so
that a run can be paused anywhere and repeated exactly.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from orchestrator.placement.best.problem import Solution
from orchestrator.placement.search.arrays import Floats

T = TypeVar("T")
Task = Generator[float, None, T]
ROUNDING = 1e-11
"""The share of the sum of a bound's terms that is given up to floating-point error."""
OPTIMAL = 2e-7
"""A gap that is put down to rounding."""


class Duals(NamedTuple):
    """The dual prices of the constraints that tie chains together. None is negative."""

    site: Floats
    """For each Mbit/s on a site: constraint (5)."""
    arc: Floats
    """For each Mbit/s on an arc: constraint (2)."""
    step: Floats
    """By step and node, or empty: constraint (14), that a step needs a whole instance."""
    rejection: float
    """For each Mbit/s that is rejected."""
    core: Floats
    """For each core of a node: constraint (4). The bound keeps that constraint, and needs none."""


@dataclass
class Incumbent:
    """The best plan and bounds so far. Each thread owns a copy, and `Portfolio` merges them."""

    best: Solution
    bound: float = 0.0
    """Proven: no plan that rejects at most as much as the best costs less. The best only ever
    rejects less, so a bound never expires."""
    least_lost: float = 0.0
    """Proven: no plan loses less bandwidth, beyond the chains that do not fit even alone."""
    duals: Duals | None = None
    """The latest of the root relaxation, in cost."""
    rejection_duals: Duals | None = None
    """The latest of the rejection bound's root, in rejected bandwidth."""

    def offer(self, solution: Solution | None) -> None:
        if solution is not None and solution.beats(self.best):
            self.best = solution

    def prove(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def absorb(self, other: "Incumbent") -> None:
        self.offer(other.best)
        self.prove(other.bound)
        self.least_lost = max(self.least_lost, other.least_lost)


def complete(task: Task[T]) -> T:
    """Run a task to its end, and return its result."""
    try:
        while True:
            next(task)
    except StopIteration as stop:
        return stop.value


def interleave(tasks: Mapping[Task[None], Callable[[], float]]) -> Task[None]:
    """Advance whichever task is furthest behind its present weight. A weight of 0 pauses it."""
    charged = dict.fromkeys(tasks, 0.0)
    while weights := {task: weight for task in charged if (weight := tasks[task]()) > 0}:
        behind = min(weights, key=charged.__getitem__)
        for paused in charged.keys() - weights.keys():
            charged[paused] = max(charged[paused], charged[behind])
        if (work := next(behind, None)) is None:
            del charged[behind]
        else:
            charged[behind] += work / weights[behind]
            yield work
