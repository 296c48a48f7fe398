"""The heavy part of `scarcity`: plan the demand to come on what is left, and keep the prices.

These are the bid prices of network revenue management, from a deterministic linear program that
is solved again as demand arrives: Talluri and van Ryzin, "An Analysis of Bid-Price Controls for
Network Revenue Management", Management Science 44(11), 1998.
"""

from dataclasses import replace
from math import fsum
from statistics import fmean
from typing import NamedTuple

import numpy as np

from orchestrator.model.ledger import Ledger
from orchestrator.placement.budget import Budget
from orchestrator.placement.online.scarcity.demand import Outlook
from orchestrator.placement.online.scarcity.params import PARAMS
from orchestrator.placement.search import Prices, list_prices
from orchestrator.placement.search.arrays import Floats

PLANNED_OPENING = 1e-3
"""The share of its cost that a planned instance is still charged, so that running ones win ties."""
UNUSED = 0.01
"""A fractional instance count below this is the solver's noise."""


class Forecast(NamedTuple):
    """Prices for later arrivals. The last three are by node and function."""

    arc: Floats
    use: Floats
    opening: Floats
    """Of an instance beyond the plan."""
    supply_left: Floats
    """What the ledger's will be once the planned instances have opened."""

    def prices(self, ledger: Ledger) -> Prices:
        """A chain pays for the part of a new instance that the plan has no use for."""
        unplanned = np.maximum(1 + self.supply_left - ledger.supply_left, PLANNED_OPENING)
        return Prices(self.arc, self.use, self.opening * np.minimum(unplanned, 1))


def forecast(ledger: Ledger, outlook: Outlook, budget: Budget) -> Forecast | None:
    """Return the prices for an outlook, or None if nothing is left to price. Changes nothing."""
    from orchestrator.placement.best.relaxation import pooled_remainder, relax

    network, placements = ledger.network, ledger.placements
    # The oldest chains are taken to be those that depart.
    left = pooled_remainder(ledger, placements[: round(outlook.turnover * len(placements))])
    cores = np.array([function.cores for function in network.functions.values()], np.float64)
    rates = np.array([function.rate for function in network.functions.values()], np.float64)

    sample, index = outlook.sample(network), network.function_index
    typical = fmean(chain.load for chain in outlook.recent)
    present = (
        fsum(each.chain.load for each in placements) + outlook.waiting + PARAMS.prior * typical
    )
    coming = (outlook.growth + outlook.turnover) * present
    if work := fmean(sum(cores[index[f]] / rates[index[f]] for f in c.functions) for c in sample):
        free = np.maximum(left.cores_left, 0).sum() + (left.room @ (cores / rates)).sum()
        coming = min(coming, PARAMS.fill * free / work)
    if coming < typical:
        return None

    markup = max(1.0, coming / (PARAMS.payback * present))
    chains = [replace(c, bandwidth=c.bandwidth * coming / len(sample)) for c in sample]
    solution, listed = relax(left, chains, markup, budget), list_prices(network)
    # The dual of a site that the plan leaves empty is only one of many that would keep it so.
    at_full_use = (markup * listed.opening + np.outer(solution.core, cores)) / rates
    use = np.where((solution.instances > UNUSED) | (left.room > 0), solution.site, at_full_use)
    chance = (1 + min(outlook.growth, coming / present)) ** -PARAMS.doubt
    supply_left = left.supply_left - solution.instances
    return Forecast(listed.arc + chance * solution.arc, chance * use, listed.opening, supply_left)
