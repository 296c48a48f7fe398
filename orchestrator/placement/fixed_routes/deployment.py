"""Solves the restricted problem at any size: the packing heuristic first, then the ILP.

A model too large for the time left is solved as subproblems. Each frees the chains of a few
instances that could merge, and leaves all other chains where they are.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from math import fsum
from typing import Literal, NamedTuple

from orchestrator.model.chain import Chain, latency_for_links
from orchestrator.model.cost import Cost
from orchestrator.model.ledger import TOLERANCE, Ledger
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.budget import Budget
from orchestrator.placement.fixed_routes.model import RestrictedModel
from orchestrator.placement.fixed_routes.packing import pack
from orchestrator.placement.fixed_routes.params import PARAMS
from orchestrator.placement.fixed_routes.routes import FixedRoute, cheapest, place
from orchestrator.placement.fixed_routes.slots import Slots, confined_steps
from orchestrator.placement.fixed_routes.subproblems import subproblems
from orchestrator.placement.solver import Solver

DeploymentStatus = Literal["optimal", "done", "time_limit", "interrupted"]
"""`done`: no subproblem improves, but the whole is too large to prove optimal."""


class Deployment(NamedTuple):
    """A placement or a rejection for each route, in the order given."""

    placements: tuple[Placement, ...]
    rejected: tuple[Chain, ...]
    status: DeploymentStatus


def redeploy(
    ledger: Ledger,
    routes: Sequence[FixedRoute],
    budget: Budget,
    *,
    max_moves: int | None = None,
    solver: Solver | None = None,
    without: Collection[str] = (),
) -> Deployment:
    """Choose where the functions of some chains run, on their given routes. Changes nothing.

    The aim is the least rejected bandwidth, then the least cost, then the fewest moves. A route
    whose chain is in the ledger must be that chain's route there. Such a chain starts from its
    placement, is never rejected, and counts toward `max_moves` if it ends elsewhere. The ledger's
    other chains stay as they are. `without` switches off `packing`, `whole_ilp` or `subproblems`.

    The `confined_steps` of running chains stay on their instances, and no new step is spread.
    """
    best = _BestDeployment(ledger.copy(), routes, max_moves, solver or Solver())
    best.fit_unplaced(budget)
    if not ledger.rule_set.pooled and "packing" not in without:
        best.pack(budget.share(PARAMS.packing_share))
    size = sum(len(path) * len(chain.functions) for chain, path, _ in best.routes.values())
    max_size = min(PARAMS.max_options, PARAMS.options_per_second * budget.remaining())
    is_small = len(best.routes) <= PARAMS.subproblem_chains
    solve_whole = (is_small or size <= max_size) and "whole_ilp" not in without
    if solve_whole and not budget.is_spent() and best.solve(list(best.routes), budget):
        return best.deployment(routes, "optimal")
    while not is_small and "subproblems" not in without and best.solve_subproblems(budget):
        pass
    if budget.interrupted():
        return best.deployment(routes, "interrupted")
    return best.deployment(routes, "time_limit" if budget.is_spent() else "done")


class _BestDeployment:
    """Owns the incumbent, in a ledger of its own."""

    def __init__(
        self, ledger: Ledger, routes: Sequence[FixedRoute], max_moves: int | None, solver: Solver
    ) -> None:
        self.ledger, self.max_moves, self.solver = ledger, max_moves, solver
        self.routes: dict[str, FixedRoute] = {}
        self.current: dict[str, Placement] = {}
        self.fixed: dict[str, Placement] = {}
        """Chains that stand on something barred. No placement on their route would be allowed."""
        for route in routes:
            chain, held = route.chain.id, ledger.placements_of(route.chain.id)
            if held and ledger.barred and placement_faults(held[-1], ledger):
                self.fixed[chain] = held[-1]
            elif held:
                self.routes[chain], self.current[chain] = route, held[-1]
            elif _is_usable(route, ledger):
                self.routes[chain] = route
        self.placed = dict(self.current)

    def deployment(self, routes: Sequence[FixedRoute], status: DeploymentStatus) -> Deployment:
        placed = self.fixed | self.placed
        return Deployment(
            tuple(placed[chain.id] for chain, _, _ in routes if chain.id in placed),
            tuple(chain for chain, _, _ in routes if chain.id not in placed),
            status,
        )

    def fit_unplaced(self, budget: Budget) -> None:
        """Place each chain that has no placement as cheaply as it can go, the largest first."""
        unplaced = [route for chain, route in self.routes.items() if chain not in self.placed]
        for route in sorted(unplaced, key=lambda route: -route.chain.bandwidth):
            if budget.is_spent():
                return
            slots = Slots(self.ledger, [route])
            choice = cheapest(route.chain, slots.options(route), self.ledger)
            if choice is not None:
                slots.name(choice)
                self._add([place(route, choice)])

    def pack(self, budget: Budget) -> None:
        for placement in pack(self.ledger, self.placed, self.current, budget, self.max_moves):
            self.ledger.add(placement)
            self.ledger.remove(self.placed[placement.chain.id])
            self.placed[placement.chain.id] = placement

    def solve_subproblems(self, budget: Budget) -> bool:
        """Solve one around each rejected chain and each instance. Tell whether any helped."""
        before = self._score()
        for chains in subproblems(self.ledger, self.routes, self.placed):
            if not (seconds := budget.remaining()):
                return False
            share = max(PARAMS.subproblem_share, PARAMS.subproblem_seconds / seconds)
            self.solve(chains, budget.share(min(1.0, share)))
        return self._score() < before

    def solve(self, chains: list[str], budget: Budget) -> bool:
        """Run the ILP on some chains, and keep what is no worse. Tell whether it is optimal."""
        before = self._score()
        start = [self.placed[chain] for chain in chains if chain in self.placed]
        confined = confined_steps(self.ledger, [p for p in start if p.chain.id in self.current])
        for chain, slots in confined.items():
            steps = tuple(slot.step(0) for slot in slots.values())
            self.ledger.hold(replace(self.placed[chain], steps=steps))
        self._remove(start)
        moves_left = None if self.max_moves is None else self.max_moves - self._moves()
        routes = [self.routes[chain] for chain in chains]
        model = RestrictedModel(self.ledger, routes, self.current, start, moves_left, confined)
        found, proven = model.solve(self.solver, budget)
        added = self._add(found or ())
        if found is not None and len(added) == len(found) and self._score() <= before:
            return proven
        self._remove(added)
        for placement in start:
            self.ledger.add(placement)
            self.placed[placement.chain.id] = placement
        return False

    def _add(self, placements: Iterable[Placement]) -> list[Placement]:
        """Add those that the verifier passes, and return them."""
        added = []
        for placement in placements:
            if not placement_faults(placement, self.ledger):
                self.ledger.add(placement)
                self.placed[placement.chain.id] = placement
                added.append(placement)
        return added

    def _remove(self, placements: Iterable[Placement]) -> None:
        for placement in placements:
            self.ledger.remove(self.placed.pop(placement.chain.id))

    def _moves(self) -> int:
        return sum(self.placed.get(chain, old) is not old for chain, old in self.current.items())

    def _score(self) -> tuple[float, float, int]:
        accepted = [p for chain, p in self.placed.items() if chain not in self.current]
        cost = Cost.of(self.ledger.network, accepted, self.ledger.instances.values())
        return -fsum(p.chain.bandwidth for p in accepted), cost.total, self._moves()


def _is_usable(route: FixedRoute, ledger: Ledger) -> bool:
    """Tell whether a route is open, and breaks no rule wherever its steps go."""
    chain, path, _ = route
    if ledger.rule_set.simple_paths and (len(path) < 2 or len(set(path)) < len(path)):
        return False
    limit = latency_for_links(chain, ledger.network) + TOLERANCE
    return route.bare().latency(ledger.network) <= limit and route.is_open(ledger)
