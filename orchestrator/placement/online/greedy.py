"""Algorithm 1 by direct search: chains take the cheapest placement left in turn, and never move."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.model.plan import Placement, Plan, Rejection
from orchestrator.placement.budget import Budget, Progress
from orchestrator.placement.online import Allocator, AllocatorError
from orchestrator.placement.search import cheapest
from orchestrator.placement.search.lattice import lattice_of
from orchestrator.placement.search.query import demand_of

_REPORT_EVERY = 0.2
"""Seconds. A report costs a good part of what a direct search does."""


def allocate(chain: Chain, ledger: Ledger) -> Placement | Rejection:
    """Return the placement that adds the least cost to the ledger, which is not changed.

    Running instances are already paid for, as in constraint (20). To move a chain, call this
    inside `ledger.without(chain.id)`.
    """
    return cheapest(chain, ledger)


def warm_up() -> None:
    """Load the compiled search, or compile it, so that the first arrival does not wait."""
    ledger, chain = smallest_case()
    allocate(chain, ledger)
    lattice_of(demand_of(chain, ledger.network, ledger.rule_set).steps, 1)


def smallest_case() -> tuple[Ledger, Chain]:
    """Return an empty ledger and a chain that fits it, with which to run compiled code once."""
    nodes, link = [Node("a", 1), Node("b", 1)], Link("ab", ("a", "b"), 1.0, 1.0, 1.0)
    network = Network(nodes, [link], [Function("f", 1.0, 1.0)])
    return Ledger(network), Chain("warm-up", "a", "b", 1.0, ("f",))


def plan_in_sequence(
    ledger: Ledger, chains: Sequence[Chain], budget: Budget, *, allocate: Allocator
) -> Plan:
    """Add the chains to the ledger in turn. Those that the budget leaves untried are rejected."""
    rejected: list[Rejection] = []
    next_report = budget.clock() + _REPORT_EVERY
    for done, chain in enumerate(chains):
        if budget.is_spent():
            cause = "the run was interrupted" if budget.interrupted() else "time ran out"
            reason = f"work_limit: {cause} before this chain was tried"
            rejected += (Rejection(untried, reason, "work_limit") for untried in chains[done:])
            return replace(ledger.plan("greedy", rejected), status=stopped(budget))
        if budget.clock() >= next_report:
            budget.report(Progress(f"chain {done + 1} of {len(chains)}"))
            next_report = budget.clock() + _REPORT_EVERY
        try:
            outcome = allocate(chain, ledger)
        except AllocatorError as error:
            outcome = Rejection(chain, str(error), "allocator")
        if isinstance(outcome, Placement):
            ledger.add(outcome)
        else:
            rejected.append(outcome)
    return ledger.plan("greedy", rejected)


def stopped(budget: Budget) -> Literal["interrupted", "time_limit"]:
    """Return the status of a plan that its budget cut short."""
    return "interrupted" if budget.interrupted() else "time_limit"
