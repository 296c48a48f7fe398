"""The work of `Solve` effects. The solvers are imported only in the process that runs them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from orchestrator.control.commands import Reoptimize
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.budget import Budget


class Suggestion(NamedTuple):
    moves: tuple[Placement, ...]
    lower_bound: float | None


def suggest(
    ledger: Ledger, movable: Collection[str], command: Reoptimize, budget: Budget
) -> Suggestion:
    from orchestrator.placement.reoptimize import propose

    proposal = propose(
        ledger,
        movable,
        budget,
        reroute=command.reroute,
        max_moves=command.max_moves,
        min_saving=command.min_saving,
    )
    return Suggestion(proposal.moves, proposal.lower_bound)


def rescue(ledger: Ledger, stranded: Sequence[Placement], budget: Budget) -> tuple[Placement, ...]:
    from orchestrator.placement import reoptimize

    return reoptimize.rescue(ledger, stranded, budget)
