"""The objective: what placements cost, what a change saves, and the proven gap."""

from __future__ import annotations

from collections.abc import Iterable
from math import fsum, isclose
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from orchestrator.model.ledger import Ledger
    from orchestrator.model.network import Network
    from orchestrator.model.plan import Instance, Placement

ROUNDING = 1e-9
"""A saving below this share of the total cost is no saving."""


class Cost(NamedTuple):
    """What the links charge for the bandwidth carried, and what the instances cost."""

    routing: float
    functions: float

    @property
    def total(self) -> float:
        return self.routing + self.functions

    @classmethod
    def of(
        cls, network: Network, placements: Iterable[Placement], instances: Iterable[Instance]
    ) -> Cost:
        return cls(
            fsum(placement.routing_cost(network) for placement in placements),
            instance_cost(network, (instance.function for instance in instances)),
        )


def instance_cost(network: Network, functions: Iterable[str]) -> float:
    """Return the cost of one instance of each function named."""
    return fsum(network.functions[name].cost for name in functions)


def instances_of(*placements: Placement) -> dict[str, str]:
    """Return the function of each instance that some placements use."""
    return {id: s.function for each in placements for s in each.steps for id in s.instances}


def added_cost(ledger: Ledger, *placements: Placement) -> float:
    """Return the cost of some placements' routes, and of the instances that they would open."""
    network = ledger.network
    opened = [f for name, f in instances_of(*placements).items() if name not in ledger.instances]
    return fsum(each.routing_cost(network) for each in placements) + instance_cost(network, opened)


def saving_of(ledger: Ledger, *changes: tuple[Placement, Placement]) -> float:
    """Return by how much the cost would fall if in each pair the second replaced the first."""
    olds, news = [old for old, _ in changes], [new for _, new in changes]
    leaving: dict[str, float] = {}
    for old in olds:
        for name in instances_of(old):
            leaving[name] = leaving.get(name, 0.0) + ledger.held(old.chain.id, name)
    staying = instances_of(*news)
    closed = [
        ledger.instances[name]
        for name, load in leaving.items()
        if name not in staying and isclose(ledger.load(name), load, rel_tol=1e-13)
    ]
    return Cost.of(ledger.network, olds, closed).total - added_cost(ledger, *news)


def proven_gap(cost: float, lower_bound: float | None) -> float | None:
    """Return how far a cost is above a lower bound, as a share of it. None if nothing is proven."""
    if lower_bound is None:
        return None
    if cost <= lower_bound:
        return 0.0
    return cost / lower_bound - 1 if lower_bound > 0 else None
