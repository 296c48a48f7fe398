"""What happens in a run, and the totals after each event."""

import math
from array import array
from collections import Counter
from fractions import Fraction
from typing import Literal, NamedTuple

from orchestrator.model.cost import instances_of
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement
from orchestrator.simulation.workload import Arrival, Workload

Kind = Literal["accepted", "rejected", "moved", "departed"]


class Totals(NamedTuple):
    """Of the chains that run."""

    cost: float = 0.0
    bandwidth: float = 0.0
    instances: int = 0
    chains: int = 0


class Event(NamedTuple):
    time: float
    kind: Kind
    arrival: Arrival
    counted: bool
    """False during the warm-up."""
    totals: Totals
    """After the event."""
    placement: Placement | None = None
    """Where a chain that was accepted or moved now runs."""
    constraint: str = ""
    reason: str = ""


class Running:
    """The chains that run, with totals that follow each change. Fractions keep those exact."""

    def __init__(self, network: Network) -> None:
        self.chains: dict[str, tuple[Arrival, Placement]] = {}
        self._network = network
        self._cost = self._bandwidth = Fraction()
        self._users: Counter[str] = Counter()

    @property
    def totals(self) -> Totals:
        return Totals(float(self._cost), float(self._bandwidth), len(self._users), len(self.chains))

    def add(self, arrival: Arrival, placement: Placement) -> None:
        self.chains[arrival.chain.id] = arrival, placement
        self._count(placement, +1)

    def remove(self, id: str) -> None:
        self._count(self.chains.pop(id)[1], -1)

    def _count(self, placement: Placement, change: int) -> None:
        self._cost += change * Fraction(placement.routing_cost(self._network))
        self._bandwidth += change * Fraction(placement.chain.bandwidth)
        for id, function in instances_of(placement).items():
            before = self._users[id]
            self._users[id] += change
            if not before or not self._users[id]:
                self._cost += change * Fraction(self._network.functions[function].cost)
            if not self._users[id]:
                del self._users[id]


class Timeline:
    """A run's course, for a plot. Each array has an entry for every moment with an event."""

    def __init__(self, workload: Workload) -> None:
        self._start, self._offered, self._accepted = workload.start, 0, 0
        self.warm_up = workload.counts_from - workload.start
        self.duration = workload.end - workload.start
        self.times = array("d")
        """From the start of the run."""
        self.acceptance = array("d")
        """The share of the arrivals so far that were accepted. NaN before the first that counts."""
        self.costs = array("d")

    def add(self, event: Event) -> None:
        if event.counted:
            self._offered += event.kind in ("accepted", "rejected")
            self._accepted += event.kind == "accepted"
        time = event.time - self._start
        if self.times and self.times[-1] == time:
            del self.times[-1], self.acceptance[-1], self.costs[-1]
        self.times.append(time)
        self.acceptance.append(self._accepted / self._offered if self._offered else math.nan)
        self.costs.append(event.totals.cost)
