"""The priced search as users' allocators call it: with arrays of their own, which are checked."""

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.search import Prices, cheapest, list_prices
from orchestrator.placement.search.arrays import Floats

MAX_PRICE = 1e100
"""Sums of higher prices could overflow."""


def default_prices(network: Network) -> Prices:
    """Return the prices that `allocate` uses, which are the scenario's costs, in new arrays.

    `arc` is indexed by `network.arc(link, tail)`. `use` and `opening` are indexed by
    `network.node_index` and `network.function_index`.
    """
    return Prices(*(array.copy() for array in list_prices(network)))


def cheapest_placement(chain: Chain, ledger: Ledger, prices: Prices) -> Placement | Rejection:
    """Return the placement that fits the ledger at the least price. The ledger is not changed.

    Raises ValueError if an array has the wrong shape, or a price is negative or NaN. An infinite
    price bars.
    """
    arrays = map(_checked, Prices._fields, prices, list_prices(ledger.network))
    return cheapest(chain, ledger, Prices(*arrays))


def _checked(name: str, given: Floats, usual: Floats) -> Floats:
    """Return an array of the one type that the search is compiled for. It checks no index."""
    array = np.array(given, dtype=np.float64, order="C")
    if array.shape != usual.shape:
        raise ValueError(f"prices.{name} has the shape {array.shape}, and needs {usual.shape}")
    if not (is_valid := array >= 0).all():
        index = np.argwhere(~is_valid)[0].tolist()
        raise ValueError(f"prices.{name}{index} is {array[tuple(index)]}; a price is from 0 to inf")
    return np.minimum(array, MAX_PRICE, out=array, where=array < np.inf)
