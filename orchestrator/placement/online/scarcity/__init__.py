"""An online allocator that charges each chain for the cores and links that later chains will need.

It is the greedy search at other prices. `demand` sums up the arrivals so far, `forecast` plans more
of the like and keeps that plan's dual prices, and `params` has what both assume.
"""

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.online.scarcity.demand import DemandHistory
from orchestrator.placement.online.scarcity.forecast import Forecast
from orchestrator.placement.search import Prices, cheapest


class ScarcityAllocator:
    """Owns the demand seen on one network, and the latest forecast. Its caller makes forecasts."""

    def __init__(self) -> None:
        self.history = DemandHistory()
        self.forecast: Forecast | None = None

    def __call__(self, chain: Chain, ledger: Ledger) -> Placement | Rejection:
        """Return the placement with the least price. Nothing is changed, and nothing is learnt.

        Prices are finite: a chain is rejected only where the greedy allocator would reject it.
        """
        return cheapest(chain, ledger, self.prices(ledger))

    def prices(self, ledger: Ledger) -> Prices | None:
        """Return those of the forecast. Until there is one, the scenario's costs apply."""
        return self.forecast.prices(ledger) if self.forecast else None
