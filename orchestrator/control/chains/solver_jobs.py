"""The work of `Solve` effects. The solvers are imported only in the process that runs them."""

from collections.abc import Collection, Sequence

from orchestrator.control.messages.commands import Reoptimize
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.budget import Budget, Progress
from orchestrator.placement.migration.sequence import Proposal
from orchestrator.placement.online.scarcity.demand import Outlook
from orchestrator.placement.online.scarcity.forecast import Forecast, forecast
from orchestrator.placement.search import Prices

COMPILING, SOLVING = Progress("loading compiled code"), Progress("the time limit starts")
"""Reported so that whoever waits for the work knows how long it may take."""
BACKGROUND_SECONDS = 60.0
"""For work that no request waits for. Its amount is fixed, so this is only a guard."""


def suggest(
    ledger: Ledger, movable: Collection[str], command: Reoptimize, budget: Budget
) -> Proposal:
    seconds = budget.remaining()
    from orchestrator.placement.migration import propose, warm_up

    if command.reroute:
        budget.report(COMPILING)
        warm_up()
    return propose(
        ledger,
        movable,
        _begin(budget, seconds),
        reroute=command.reroute,
        max_moves=command.max_moves,
        min_saving=command.min_saving,
    )


def suggest_few(
    ledger: Ledger, movable: Collection[str], most: int, prices: Prices | None, budget: Budget
) -> Proposal:
    seconds = budget.remaining()
    from orchestrator.placement.best.nearby import warm_up
    from orchestrator.placement.migration.proposal import propose_few

    budget.report(COMPILING)
    warm_up()
    return propose_few(ledger, movable, most, prices, _begin(budget, seconds))


def make_forecast(ledger: Ledger, outlook: Outlook, budget: Budget) -> Forecast | None:
    seconds = budget.remaining()
    from orchestrator.placement.best.relaxation import warm_up

    budget.report(COMPILING)
    warm_up()
    return forecast(ledger, outlook, _begin(budget, seconds))


def rescue(ledger: Ledger, stranded: Sequence[Placement], budget: Budget) -> tuple[Placement, ...]:
    seconds = budget.remaining()
    from orchestrator.placement import migration

    return migration.rescue(ledger, stranded, _begin(budget, seconds))


def _begin(budget: Budget, seconds: float) -> Budget:
    """Start the clock afresh, since importing and compiling are no part of the time limit."""
    budget.report(SOLVING)
    return Budget(budget.clock, seconds, budget.interrupted, budget.report)
