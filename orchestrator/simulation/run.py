"""One policy under one workload, and what came of it."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import Any, Literal, NamedTuple

from orchestrator.allocators.loading import import_function
from orchestrator.control.messages.commands import (
    Accepted,
    AddChain,
    Command,
    Refusal,
    RemoveChain,
    Reoptimize,
    Reoptimized,
)
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement
from orchestrator.placement.online import is_custom
from orchestrator.placement.online.allowance import check_moves_per_arrival
from orchestrator.simulation.environment import SimulatedEnvironment
from orchestrator.simulation.events import Event, Kind, Running, Totals
from orchestrator.simulation.workload import Arrival, HoldingTimes, Workload, draw_arrivals

MAX_LOAD, MAX_ARRIVALS, MAX_REOPTIMIZATIONS = 100_000, 1_000_000, 10_000
"""In one run."""
_DEPARTURES, _ARRIVALS, _THE_REST = range(3)
"""The order of what happens at one moment."""


class Policy(NamedTuple):
    """How arrivals are placed, and whether running chains are moved."""

    method: str
    upkeep: Literal["reoptimize", "reroute"] | None = None
    moves_per_arrival: float = 0.0

    @property
    def name(self) -> str:
        return f"{self.method}+{self.upkeep}" if self.upkeep else self.method

    @classmethod
    def named(cls, name: str) -> "Policy":
        method = name.partition("+")[0]
        own = [cls(method, each.upkeep) for each in POLICIES if is_custom(method)]
        policies = {policy.name: policy for policy in own or POLICIES}
        if name not in policies:
            choices = ", ".join(policies) + ("" if own else ", and your own as MODULE:FUNCTION")
            raise BadInputError(f"no policy {name!r}; there are {choices}")
        return policies[name]


POLICIES = (
    *(Policy("greedy"), Policy("greedy", "reoptimize"), Policy("greedy", "reroute")),
    *(Policy("scarcity"), Policy("scarcity", "reoptimize"), Policy("scarcity", "reroute")),
)


@dataclass(frozen=True)
class Simulation:
    """What the runs of one comparison share."""

    network: Network
    templates: Sequence[Chain]
    """The chains that drawn arrivals copy."""
    duration: float = 2.0
    """Of a drawn workload, in mean holding times."""
    seed: int = 0
    reoptimize_every: float = 0.25
    """In mean holding times."""
    time_limit: float = 1.0
    """Real seconds for one re-optimization."""
    max_moves: int | None = None
    stays: HoldingTimes = "fixed"
    warm_up: float = 0.0
    """Of a drawn workload."""

    def __post_init__(self) -> None:
        for name in "duration", "reoptimize_every", "time_limit":
            if not 0 < (value := getattr(self, name)) < math.inf:
                raise BadInputError(f"{name.replace('_', ' ')}: {value} is not a positive number")
        if self.max_moves is not None and self.max_moves < 0:
            raise BadInputError(f"max moves: {self.max_moves} is negative")
        if not 0 <= self.warm_up < self.duration:
            raise BadInputError(f"warm up: {self.warm_up:g} is not from 0 to below the duration")

    def check(self, policy: Policy, load: int | Workload) -> None:
        """Raise BadInputError for a run that is past the limits, or cannot begin."""
        if is_custom(policy.method):
            import_function(policy.method)
        check_moves_per_arrival(policy.moves_per_arrival)
        if isinstance(load, Workload):
            duration = (load.end - load.start) / load.holding_time if load.holding_time else 0.0
        else:
            duration = self.duration
            self._check_drawn(load)
        if policy.upkeep and duration > self.reoptimize_every * MAX_REOPTIMIZATIONS:
            raise BadInputError(
                f"reoptimize every: {self.reoptimize_every:g} in a duration of {duration:g} mean "
                f"holding times is more than the limit of {MAX_REOPTIMIZATIONS:,} times"
            )

    def _check_drawn(self, load: int) -> None:
        if not self.templates:
            raise BadInputError(
                "the scenario has no chains to copy; `sfc generate` draws some, "
                "and --trace replays a table of them"
            )
        if not 1 <= load <= MAX_LOAD:
            raise BadInputError(f"load: {load} is not from 1 to {MAX_LOAD:,}")
        if load * self.duration > MAX_ARRIVALS:
            raise BadInputError(
                f"load {load} for a duration of {self.duration:g} is more than the limit of "
                f"{MAX_ARRIVALS:,} arrivals"
            )

    def draw(self, load: int) -> Workload:
        """Return a workload that depends only on the simulation and the load."""
        arrivals = draw_arrivals(self.templates, load, self.duration, self.seed, self.stays)
        return Workload.drawn(arrivals, load, self.duration, self.warm_up)


class Outcome(NamedTuple):
    """What came after the warm-up. The chains that fill a network at time 0 are no arrivals."""

    policy: str
    load: float
    arrivals: int
    accepted: int
    offered_bandwidth: float
    accepted_bandwidth: float
    mean_cost: float
    mean_bandwidth: float
    """Of the chains that run."""
    mean_instances: float
    moves: int
    rejections: dict[str, int]
    """By the constraint that bound."""
    moves_per_arrival: float = 0.0
    """What was allowed."""


def simulate(
    simulation: Simulation,
    policy: Policy,
    load: int | Workload,
    on_event: Callable[[Event], None] = lambda event: None,
) -> Outcome:
    """Run the controller through a workload, or through one that is drawn for a load."""
    simulation.check(policy, load)
    workload = load if isinstance(load, Workload) else simulation.draw(load)
    run = _Run(simulation, policy, workload, on_event)
    period = simulation.reoptimize_every * workload.holding_time if policy.upkeep else 0.0
    agenda: list[tuple[float, int, Callable[[], None]]] = []
    for arrival in workload.arrivals:
        # A chain with no duration leaves at once, before the next one of that moment arrives.
        turn = _DEPARTURES if arrival.leaves > arrival.arrives else _ARRIVALS
        agenda.append((arrival.arrives, _ARRIVALS, partial(run.arrive, arrival)))
        agenda.append((arrival.leaves, turn, partial(run.leave, arrival)))
    agenda += ((at, _THE_REST, run.reoptimize) for at in _ticks(period, workload))
    agenda += ((at, _THE_REST, run.measure) for at in workload.samples)
    try:
        for at, _, action in sorted(agenda, key=lambda entry: entry[:2]):
            if at <= workload.end or (workload.plays_out and at < math.inf):
                run.advance(at)
                action()
    finally:
        run.environment.controller.close()
    return Outcome(
        *(policy.name, workload.load, len(run.offered), len(run.accepted)),
        *(sum(run.offered), sum(run.accepted), *run.means()),
        *(run.moves, dict(run.rejections.most_common()), policy.moves_per_arrival),
    )


def _ticks(period: float, workload: Workload) -> Iterator[float]:
    """Yield the middle of each period."""
    for i in range(int((workload.end - workload.start) / period + 0.5) if period else 0):
        yield workload.start + (i + 0.5) * period


class _Run:
    """Owns one simulated controller, and the tallies of what it did."""

    def __init__(
        self,
        simulation: Simulation,
        policy: Policy,
        workload: Workload,
        on_event: Callable[[Event], None],
    ) -> None:
        self.environment = SimulatedEnvironment(
            simulation.network, policy.method, time.monotonic, policy.moves_per_arrival
        )
        self.upkeep = policy.upkeep and Reoptimize(
            reroute=policy.upkeep == "reroute",
            time_limit=simulation.time_limit,
            max_moves=simulation.max_moves,
        )
        self.offered: list[float] = []
        self.accepted: list[float] = []
        self.rejections: Counter[str] = Counter()
        self.moves = 0
        self._workload, self._on_event, self._now = workload, on_event, workload.start
        self._running = Running(simulation.network)
        self._samples: list[Totals] = []
        self._weights: list[float] = []

    def advance(self, to: float) -> None:
        begins, ends = self._workload.counts_from, self._workload.end
        elapsed = min(to, ends) - max(self._now, begins)
        if elapsed > 0 and not self._workload.samples:
            self.measure(elapsed / (ends - begins))
        self._now = to

    def measure(self, weight: float = 1.0) -> None:
        self._samples.append(self._running.totals)
        self._weights.append(weight)

    def means(self) -> tuple[float, float, float]:
        """Return those of the cost, the bandwidth and the instances."""
        columns = zip(*self._samples, strict=True)
        cost, bandwidth, instances, _ = (fmean(each, self._weights) for each in columns)
        return cost, bandwidth, instances

    def arrive(self, arrival: Arrival) -> None:
        chain, answer = arrival.chain, self._ask(AddChain(arrival.chain))
        if self._is_counted:
            self.offered.append(chain.bandwidth)
        later = self.environment.take_moved()
        for _, placement in answer.moves if isinstance(answer, Accepted) else ():
            later.remove(placement.chain.id)
            self._note_move(placement)
        self._note_answer(arrival, answer)
        for id in later:
            view = self.environment.controller.chain(id)
            assert view and view.placement
            self._note_move(view.placement)

    def _note_answer(self, arrival: Arrival, answer: object) -> None:
        chain = arrival.chain
        if isinstance(answer, Refusal):
            constraint = answer.constraint or "capacity"
            if self._is_counted:
                self.rejections[constraint] += 1
            self._tell("rejected", arrival, None, constraint, answer.reason)
            return
        assert isinstance(answer, Accepted) and answer.chain.placement
        if self._is_counted:
            self.accepted.append(chain.bandwidth)
        self._running.add(arrival, answer.chain.placement)
        self._tell("accepted", arrival, answer.chain.placement)

    def leave(self, arrival: Arrival) -> None:
        if arrival.chain.id in self._running.chains:
            self._ask(RemoveChain(arrival.chain.id))
            self._running.remove(arrival.chain.id)
            self._tell("departed", arrival)

    def reoptimize(self) -> None:
        if not (self.upkeep and isinstance(answer := self._ask(self.upkeep), Reoptimized)):
            return
        self.environment.take_moved()
        for _, placement in answer.moves:
            self._note_move(placement)

    def _note_move(self, placement: Placement) -> None:
        self.moves += self._is_counted
        arrival, _ = self._running.chains[placement.chain.id]
        self._running.remove(placement.chain.id)
        self._running.add(arrival, placement)
        self._tell("moved", arrival, placement)

    @property
    def _is_counted(self) -> bool:
        return self._now >= self._workload.counts_from

    def _tell(self, kind: Kind, arrival: Arrival, *details: Any) -> None:
        totals = self._running.totals
        self._on_event(Event(self._now, kind, arrival, self._is_counted, totals, *details))

    def _ask(self, command: Command) -> object:
        answer = self.environment.ask(command)
        if isinstance(answer, Refusal) and answer.kind != "conflict" and not answer.constraint:
            raise FailedError(f"the simulated controller refused a request: {answer.reason}")
        return answer
