"""What the controller asks for: moves that lower the cost, and places for stranded chains."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.budget import Budget
from orchestrator.placement.reoptimize.migration import Migration
from orchestrator.placement.reoptimize.target import migrate
from orchestrator.placement.restricted import Route, redeploy

SECONDS_TO_ORDER = 0.1, 0.0006
"""The time kept back for putting moves in order: a fixed part, and a part for each chain."""


class Proposal(NamedTuple):
    """New placements for running chains, at most one for each.

    In turn, each passes the verifier and is added, and then the chain's old placement is removed.
    """

    moves: tuple[Placement, ...]
    cost_before: float
    cost_after: float
    lower_bound: float | None = None


def propose(
    ledger: Ledger,
    movable: Collection[str],
    budget: Budget,
    *,
    reroute: bool = False,
    max_moves: int | None = None,
    min_saving: float = 0.0,
) -> Proposal:
    """Find moves of the `movable` chains that lower a ledger's cost. Changes nothing.

    Without `reroute` every chain keeps its route. No move is proposed unless all together save
    something, and at least `min_saving`.
    """
    allowed = set(movable)
    chains = [p.chain.id for p in ledger.placements if p.chain.id in allowed]
    migration = _on_same_routes(ledger, chains, budget, max_moves)
    cost = ledger.cost().total
    if migration.saving < min_saving - migration.tolerance:
        return Proposal((), cost, cost)
    return Proposal(tuple(migration.moves.values()), cost, migration.ledger.cost().total)


def rescue(ledger: Ledger, stranded: Sequence[Placement], budget: Budget) -> tuple[Placement, ...]:
    """Place chains that are not in the ledger on their old routes, as much bandwidth as fits.

    No other chain moves. The placements can be added in any order.
    """
    return redeploy(ledger, [Route.of(placement) for placement in stranded], budget).placements


def _on_same_routes(
    ledger: Ledger, chains: list[str], budget: Budget, max_moves: int | None
) -> Migration:
    """Solve the restricted problem. If some chains cannot get there, solve it without them."""
    best = Migration(ledger)
    while chains and max_moves != 0 and not budget.is_spent():
        routes = [Route.of(ledger.placements_of(chain)[-1]) for chain in chains]
        found = redeploy(ledger, routes, _less_ordering(budget, len(chains)), max_moves=max_moves)
        changed = [p for p in found.placements if p not in ledger.placements_of(p.chain.id)]
        migration = migrate(ledger, changed, budget, max_moves)
        if migration.beats(best):
            best = migration
        stuck = {placement.chain.id for placement in changed} - migration.moves.keys()
        if not stuck or found.status != "optimal":
            break
        chains = [chain for chain in chains if chain not in stuck]
    return best


def _less_ordering(budget: Budget, chains: int) -> Budget:
    fixed, each = SECONDS_TO_ORDER
    return budget.share(max(0.5, 1 - (fixed + each * chains) / (budget.remaining() or 1)))
