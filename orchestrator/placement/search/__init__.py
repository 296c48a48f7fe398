"""The exact search for one chain's cheapest placement, at prices that the caller chooses.

    prices = list_prices(ledger.network)             # constraint (20): what greedy uses
    prices = prices._replace(arc=prices.arc + toll)  # any other prices that are not negative
    outcome = cheapest(chain, ledger, prices)        # a Placement or a Rejection

The ledger says what is possible (room, cores, supply, barred resources, the rule set), and
`Prices` says what it costs. A step that fits a running instance never opens a new one.

The search runs over states (node, set of steps done). `lattice` lists the sets, `relaxation`
finds each state's cost to go, and `exact` repairs what the relaxation got wrong by
`label_setting`. `query` and `pricing` turn a chain and a ledger into arrays, `vacancies` says
which instances a step can use, `orders` is the fallback for a lattice that is too large,
`diagnosis` explains a rejection, and `effort` stops a search that would take long.
"""

from collections.abc import Callable
from functools import partial
from operator import call

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.search.arrays import Prices
from orchestrator.placement.search.diagnosis import LIFTED_WORK_LIMIT, outcome_of, plain_cause
from orchestrator.placement.search.network_arrays import list_prices
from orchestrator.placement.search.query import WORK_LIMIT, Query

__all__ = ["Prices", "cheapest", "list_prices", "why_never"]


def cheapest(
    chain: Chain, ledger: Ledger, prices: Prices | None = None, work_limit: int = WORK_LIMIT
) -> Placement | Rejection:
    """Return the placement that fits the ledger at the least price. The ledger is not changed.

    A search that makes `work_limit` labels stops. It returns the best placement that it knows,
    or else a rejection with the constraint `work_limit`.
    """
    if ledger.barred and (rejection := plain_cause(chain, ledger)):
        return rejection
    return outcome_of(Query.of(chain, ledger, prices), work_limit)


def why_never(
    chain: Chain, empty: Ledger, run: Callable[..., Placement | Rejection] = call
) -> Rejection | None:
    """Return why a chain does not fit even an empty ledger, if that can be proven.

    It outranks any other reason, since no room that others make would help. `run` gets the search
    and its two arguments.
    """
    found = run(partial(cheapest, work_limit=LIFTED_WORK_LIMIT), chain, empty)
    return found if isinstance(found, Rejection) and found.constraint != "work_limit" else None
