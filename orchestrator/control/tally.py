"""Running totals, for the metrics."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from orchestrator.control.views import Histogram, Statistics

BOUNDS = (
    *(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5),
    *(1.0, 2.5, 5.0, 10.0, math.inf),
)


class Durations:
    def __init__(self) -> None:
        self._counts = [0] * len(BOUNDS)
        self._total = 0.0

    def add(self, seconds: float) -> None:
        self._counts[bisect_left(BOUNDS, seconds)] += 1
        self._total += seconds

    def histogram(self) -> Histogram:
        return Histogram(tuple(zip(BOUNDS, accumulate(self._counts), strict=True)), self._total)


@dataclass
class Tally:
    """The mutable twin of `Statistics`."""

    admissions: int = 0
    rejections: Counter[str] = field(default_factory=Counter)
    moves: Counter[str] = field(default_factory=Counter)
    reoptimizations: int = 0
    savings: float = 0.0
    gap: float | None = None
    switch_connections: int = 0
    repaired_rules: int = 0
    openflow_errors: int = 0
    instance_failures: int = 0
    store_failures: int = 0
    place: Durations = field(default_factory=Durations)
    install: Durations = field(default_factory=Durations)
    recover: Durations = field(default_factory=Durations)
    traffic: dict[tuple[str, str], tuple[int, int]] = field(default_factory=dict)

    def statistics(self) -> Statistics:
        values = {name: _frozen(value) for name, value in vars(self).items()}
        seconds = {name: values.pop(name).histogram() for name in ("place", "install", "recover")}
        return Statistics(**values, seconds=seconds)


def _frozen(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else value
