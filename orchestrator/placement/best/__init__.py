"""The batch planner."""

from collections.abc import Sequence
from dataclasses import replace

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Plan
from orchestrator.placement.budget import Budget
from orchestrator.placement.greedy import allocate, warm_up

__all__ = ["plan_best", "warm_up"]


def plan_best(
    ledger: Ledger,
    chains: Sequence[Chain],
    budget: Budget,
    *,
    seed: int = 0,
    target_gap: float = 0.0,
    iterations: int | None = None,
) -> Plan:
    """Place the chains, then place each again. The ledger's other chains stay as they are."""
    ledger, rejected = ledger.copy(), []
    for chain in chains:
        if not ledger.placements_of(chain.id):
            outcome = allocate(chain, ledger)
            ledger.add(outcome) if isinstance(outcome, Placement) else rejected.append(outcome)
    for chain in chains:
        if len(ledger.placements_of(chain.id)) == 1 and not budget.is_spent():
            trial = ledger.copy()
            trial.remove(*trial.placements_of(chain.id))
            if isinstance(outcome := allocate(chain, trial), Placement):
                trial.add(outcome)
                ledger = trial if trial.cost().total < ledger.cost().total else ledger
    return replace(ledger.plan("best", rejected), lower_bound=0.0)
