"""The running totals behind `/metrics`."""

import math
from bisect import bisect_left
from collections import Counter
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import NamedTuple

BUCKET_SECONDS = (
    *(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5),
    *(1.0, 2.5, 5.0, 10.0, math.inf),
)


class Histogram:
    """Durations in seconds."""

    def __init__(self) -> None:
        self._counts = [0] * len(BUCKET_SECONDS)
        self.total = 0.0

    def add(self, seconds: float) -> None:
        self._counts[bisect_left(BUCKET_SECONDS, seconds)] += 1
        self.total += seconds

    @property
    def buckets(self) -> list[tuple[float, int]]:
        """Upper bounds, the last one infinite, with cumulative counts."""
        return list(zip(BUCKET_SECONDS, accumulate(self._counts), strict=True))


class Traffic(NamedTuple):
    """One direction of a chain: the packets and bytes that entered, and the packets that left."""

    packets: int = 0
    bytes: int = 0
    delivered: int = 0


@dataclass
class Metrics:
    """Totals since this controller began to lead. The parts add to them, and readers get a copy."""

    admissions: int = 0
    rejections: Counter[str] = field(default_factory=Counter)
    """By constraint, or by kind of refusal where none binds."""
    moves: Counter[str] = field(default_factory=Counter)
    """By cause: `update`, `failure`, `drain`, `reoptimize`, `room`, `spare` or `undo`."""
    reoptimizations: int = 0
    savings: float = 0.0
    gap: float | None = None
    """Proven by the last re-optimization with `reroute`, as a share of its bound."""
    switch_connections: int = 0
    repaired_rules: int = 0
    openflow_errors: int = 0
    instance_failures: int = 0
    store_failures: int = 0
    seconds: dict[str, Histogram] = field(
        default_factory=lambda: {name: Histogram() for name in ("place", "install", "recover")}
    )
    traffic: dict[tuple[str, str], Traffic] = field(default_factory=dict)
    """By chain and direction. Empty when per-chain traffic is off."""

    def traffic_of(self, id: str) -> tuple[Traffic, Traffic]:
        """Return a chain's traffic, forward and in reverse."""
        none = Traffic()
        return self.traffic.get((id, "forward"), none), self.traffic.get((id, "reverse"), none)

    def copy(self) -> "Metrics":
        return replace(
            self,
            rejections=copy(self.rejections),
            moves=copy(self.moves),
            seconds=deepcopy(self.seconds),
            traffic=copy(self.traffic),
        )
