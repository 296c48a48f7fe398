"""What makes every method's plan whole and valid, however its solver ended."""

from collections.abc import Iterable, Sequence
from math import fsum

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Plan
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.budget import Budget
from orchestrator.placement.greedy import allocate
from orchestrator.placement.sequence import plan_in_sequence

GRACE_SECONDS = 1.0
"""What the direct search still gets once the budget is spent. It places thousands of chains."""


def adopt(ledger: Ledger, placements: Iterable[Placement]) -> bool:
    """Add a solver's placements, and tell whether all of them held.

    One may not, where the solver's tolerance let a load pass its limit by a hair.
    """
    held = True
    for placement in placements:
        if placement_faults(placement, ledger):
            held = False
        else:
            ledger.add(placement)
    return held


def complete(ledger: Ledger, chains: Sequence[Chain], budget: Budget) -> Plan:
    """Run Algorithm 1, by direct search, on the chains that the ledger lacks.

    This is also how a chain that an ILP rejected gets a reason with numbers.
    """
    missing = [chain for chain in chains if not ledger.placements_of(chain.id)]
    grace = Budget(budget.clock, GRACE_SECONDS)
    extended = Budget(budget.clock, interrupted=lambda: grace.is_spent() and budget.is_spent())
    return plan_in_sequence(ledger, missing, extended, allocate=allocate)


def rejected_bandwidth(plan: Plan, among: Iterable[Chain] | None = None) -> float:
    counted = None if among is None else {chain.id for chain in among}
    return fsum(
        each.chain.bandwidth
        for each in plan.rejected
        if counted is None or each.chain.id in counted
    )


def better(plan: Plan, other: Plan) -> Plan:
    """Return the plan that rejects less bandwidth, or else the cheaper, or else the first."""
    return min(plan, other, key=lambda each: (round(rejected_bandwidth(each), 9), each.cost.total))
