"""Fixed routes, and the cheapest way to lay one chain's steps along one.

A *position* is an index into `Chain.functions`. A *slot* is something that a step can be put on.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from orchestrator.model.chain import Chain, anti_affinity_pairs, topological_order
from orchestrator.model.ledger import TOLERANCE, Ledger, Resource, instances_for
from orchestrator.model.network import Function, Network
from orchestrator.model.plan import Placement, Step, step_on, steps_by_position
from orchestrator.placement.fixed_routes.params import PARAMS


class FixedRoute(NamedTuple):
    """A chain's way through the network, without its steps."""

    chain: Chain
    path: tuple[str, ...]
    links: tuple[str, ...]

    @classmethod
    def of(cls, placement: Placement) -> "FixedRoute":
        return cls(placement.chain, placement.path, placement.links)

    def bare(self) -> Placement:
        """Return a placement with no steps, which costs what the route alone costs."""
        return Placement(*self, ())

    def arcs(self, network: Network) -> Counter[int]:
        """Count how often each arc carries the chain's bandwidth."""
        forward = [network.arc(*leg) for leg in zip(self.links, self.path, strict=False)]
        return Counter(forward + [arc ^ 1 for arc in forward if self.chain.symmetric])

    def is_open(self, ledger: Ledger) -> bool:
        """Tell whether none of the route's nodes and links is barred."""
        used = {Resource("node", node) for node in self.path}
        return ledger.barred.isdisjoint(used | {Resource("link", link) for link in self.links})


@dataclass(eq=False, slots=True)
class Slot:
    """One instance, running or not; under the paper's rules, one pool of them."""

    node: str
    function: Function
    room: float = 0.0
    """The Mbit/s free on what is already paid for."""
    most: int = 0
    """How many instances it may open."""
    instance: str | None = None
    """None for a pool, and for an instance that has never run."""
    members: tuple[str, ...] = ()
    """If the slot stands for one step that is confined to its instances: all of those."""

    @classmethod
    def confining(cls, placement: Placement, step: Step, network: Network) -> "Slot":
        """Return the only slot of a step that stays. Its load must stay reserved elsewhere."""
        function = network.functions[step.function]
        return cls(placement.path[step.hop], function, math.inf, 0, step.instance, step.instances)

    def step(self, hop: int) -> Step:
        name = self.function.name
        return step_on(name, hop, self.members) if self.members else Step(name, hop, self.instance)

    def needs(self, load: float) -> int:
        """Return how many instances it must open to take a load."""
        if load <= self.room + TOLERANCE:
            return 0
        return instances_for(load - self.room, self.function.rate)


class Option(NamedTuple):
    """One place for one position. `price` is paid on top of the instances that it opens."""

    hop: int
    slot: Slot
    price: float = 0.0


Choice = tuple[Option, ...]
"""An option for each position."""


def place(route: FixedRoute, choice: Choice, current: Placement | None = None) -> Placement:
    """Turn a choice into a placement: `current` itself, if every step stays on its instance."""
    if current is not None and all(
        (current.path[step.hop], step.instance) == (slot.node, slot.instance)
        for step, (_, slot, _) in zip(steps_by_position(current), choice, strict=True)
    ):
        return current
    positions = sorted(topological_order(route.chain), key=lambda i: choice[i].hop)
    return Placement(*route, tuple(choice[i].slot.step(choice[i].hop) for i in positions))


def cheapest(chain: Chain, options: Sequence[Sequence[Option]], ledger: Ledger) -> Choice | None:
    """Pick an option for each position by branch and bound. The ledger gives cores and supply."""
    return _BranchAndBound(chain, options, ledger).run() if all(options) else None


class _BranchAndBound:
    """Owns one depth-first search over a chain's positions, in an order that it allows."""

    def __init__(self, chain: Chain, options: Sequence[Sequence[Option]], ledger: Ledger) -> None:
        self.load, self.ledger = chain.load, ledger
        self.order = topological_order(chain)
        positions = range(len(options))
        self.before = [[i for i in positions if mask >> i & 1] for mask in chain.predecessors]
        self.apart: list[list[int]] = [[] for _ in positions]
        for i, j in anti_affinity_pairs(chain, ledger.network):
            self.apart[i].append(j)
            self.apart[j].append(i)
        self.options = self._narrowed(options)
        self.chosen: dict[int, Option] = {}
        self.best: Choice | None = None
        self.best_price = math.inf
        self.work = 0

    def _narrowed(self, options: Sequence[Sequence[Option]]) -> list[list[Option]]:
        """Drop the options that leave no hop for a later position. The cheapest come first."""
        latest = [math.inf] * len(options)
        narrowed: list[list[Option]] = [[] for _ in options]
        for position in reversed(self.order):
            kept = [option for option in options[position] if option.hop <= latest[position]]
            narrowed[position] = sorted(kept, key=self._least_price)
            last = max((option.hop for option in kept), default=-1)
            for earlier in self.before[position]:
                latest[earlier] = min(latest[earlier], last)
        return narrowed

    def _least_price(self, option: Option) -> float:
        return option.price + option.slot.needs(self.load) * option.slot.function.cost

    def run(self) -> Choice | None:
        if all(self.options):
            self._extend(0, sum(min(option.price for option in each) for each in self.options))
        return self.best

    def _extend(self, depth: int, bound: float) -> None:
        """`bound` is the price so far, plus the lowest price of each position still to choose."""
        if depth == len(self.order):
            self.best, self.best_price = tuple(self.chosen[i] for i in range(depth)), bound
            return
        self.work += 1
        position, chosen = self.order[depth], self.chosen
        earliest = max((chosen[i].hop for i in self.before[position]), default=0)
        taken = {chosen[i].slot.node for i in self.apart[position] if i in chosen}
        bound -= min(option.price for option in self.options[position])
        for option in self.options[position]:
            if self.work > PARAMS.search_nodes:
                return
            price = bound + option.price
            if option.hop < earliest or price >= self.best_price or option.slot.node in taken:
                continue
            price += self._opening_cost(option.slot)
            if price < self.best_price:
                chosen[position] = option
                self._extend(depth + 1, price)
                del chosen[position]

    def _opening_cost(self, slot: Slot) -> float:
        """Return what one more step on a slot costs in instances: infinite if they cannot run."""
        slots = [option.slot for option in self.chosen.values()]
        load = self.load * slots.count(slot)
        needed = slot.needs(load + self.load)
        if needed > slot.most:
            return math.inf
        more = needed - slot.needs(load)
        if not more:
            return 0.0
        return more * slot.function.cost if self._has_space([*slots, slot], slot) else math.inf

    def _has_space(self, slots: list[Slot], slot: Slot) -> bool:
        beside = Counter(each for each in slots if each.node == slot.node)
        opened = [(each.function, each.needs(n * self.load)) for each, n in beside.items()]
        cores, supply = space(self.ledger, slot.node, slot.function.name)
        return (
            sum(function.cores * count for function, count in opened) <= cores
            and sum(count for function, count in opened if function is slot.function) <= supply
        )


def space(ledger: Ledger, node: str, function: str) -> tuple[int, int]:
    """Return the cores left on a node, and how many more of a function it can be supplied."""
    row, column = ledger.network.node_index[node], ledger.network.function_index[function]
    return max(0, int(ledger.cores_left[row])), max(0, int(ledger.supply_left[row, column]))
