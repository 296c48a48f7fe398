"""Where chains run: placements, rejections and whole plans."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import fsum
from typing import Literal, NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.model.cost import Cost, proven_gap
from orchestrator.model.network import Network
from orchestrator.model.rule_set import Rules

Constraint = Literal[
    "connectivity", "bandwidth", "latency", "cores", "rate", "supply", "anti_affinity", "rules",
    "capacity", "work_limit", "allocator",
]  # fmt: skip
"""Why a chain was rejected.

`rules` is a demand that the paper's rule set cannot meet, `capacity` a chain that lost its room
to others in a batch plan, and `work_limit` a search that gave up without proving anything.
`allocator` is a user's allocator that failed, or gave a wrong answer.
"""
MAX_MEMBERS = 64
"""The most instances that one step is spread over."""


class Instance(NamedTuple):
    """One running copy of a function."""

    id: str
    node: str
    function: str
    owner: str | None = None
    """The only chain that may use it, if it is dedicated."""


class Step(NamedTuple):
    """One function on a chain's route. `hop` indexes the path."""

    function: str
    hop: int
    instance: str | None = None
    """None only under the paper's rules, which pool instances."""

    @property
    def instances(self) -> tuple[str, ...]:
        """All that share its load."""
        return () if self.instance is None else (self.instance,)


class SpreadStep(Step):
    """A step whose load several instances on one node share equally. `instance` is the first.

    It is no field of `Step`, which programs unpack into three.
    """

    _instances: tuple[str, ...]

    def __new__(cls, function: str, hop: int, instances: Sequence[str]) -> "SpreadStep":
        step = super().__new__(cls, function, hop, instances[0])
        step._instances = tuple(instances)
        return step

    @property
    def instances(self) -> tuple[str, ...]:
        return self._instances

    def __getnewargs__(self) -> tuple[object, ...]:
        return self.function, self.hop, self.instances

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SpreadStep) and self.__getnewargs__() == other.__getnewargs__()

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.__getnewargs__())

    def __repr__(self) -> str:
        return f"SpreadStep{self.__getnewargs__()}"


def step_on(function: str, hop: int, instances: Sequence[str]) -> Step:
    """Return the step that runs on these instances, however many."""
    return (
        SpreadStep(function, hop, instances) if instances[1:] else Step(function, hop, *instances)
    )


@dataclass(frozen=True, slots=True)
class Placement:
    """A chain's route, and its steps in the order that packets meet them."""

    chain: Chain
    path: tuple[str, ...]
    links: tuple[str, ...]
    """The link taken from each node of the path to the next."""
    steps: tuple[Step, ...]
    caveat: str | None = field(default=None, compare=False, repr=False)
    """Why it may not be the cheapest, if the search that found it was cut short."""

    def routing_cost(self, network: Network) -> float:
        return self.chain.load * fsum(network.links[link].cost for link in self.links)

    def latency(self, network: Network) -> float:
        delays = [network.functions[step.function].delay for step in self.steps]
        return fsum([network.links[link].latency for link in self.links] + delays)


def copies(placement: Placement) -> list[tuple[str, int]]:
    """Return each step's function, and which of the chain's steps through that function it is."""
    names = [step.function for step in placement.steps]
    return [(name, names[:i].count(name)) for i, name in enumerate(names)]


def steps_by_position(placement: Placement) -> list[Step]:
    """Return the steps in the order of `Chain.functions`. Copies of a function run as listed."""
    steps = list(placement.steps)
    names = [step.function for step in steps]
    ordered = []
    for function in placement.chain.functions:
        at = names.index(function)
        del names[at]
        ordered.append(steps.pop(at))
    return ordered


@dataclass(frozen=True, slots=True)
class Rejection:
    """A chain that was not placed. `reason` starts with the constraint and gives the numbers."""

    chain: Chain
    reason: str
    constraint: Constraint = "capacity"


@dataclass(frozen=True)
class Plan:
    """A placement or a rejection for every chain, and the instances that they need."""

    rules: Rules
    method: str
    cost: Cost
    instances: tuple[Instance, ...]
    placements: tuple[Placement, ...]
    rejected: tuple[Rejection, ...] = ()
    lower_bound: float | None = None
    """Proven: no plan that carries at least as much bandwidth costs less."""
    seconds: float = 0.0
    status: Literal["done", "optimal", "time_limit", "interrupted"] = "done"
    notes: tuple[str, ...] = ()
    """What the method has to tell the user, such as what is scarce."""
    bandwidth_bound: float | None = None
    """Proven: no plan carries more Mbit/s."""
    moves: int = 0
    """How often an online method moved a running chain."""

    @property
    def gap(self) -> float | None:
        """How far the cost is above the lower bound, as a share of the bound."""
        return proven_gap(self.cost.total, self.lower_bound)
