"""A bound in which every node runs a whole menu.

The linear relaxation lets a node run six tenths of each of ten functions, and a chain use them all
at once. Here each chain picks a view of each node in its tree and pays a price for it, and the node
earns the price of the view that its menu really gives. In a plan the two cancel. So at any prices,
what all chains and nodes pay when each picks freely is a bound. A route that leaves its tree, or
comes back to a node, pays no price for that. Links and rates are priced as in `pricing`.
"""

from collections.abc import Callable

import numpy as np

from orchestrator.model.ledger import TOLERANCE
from orchestrator.placement.best.menus.catalogue import Catalogue, catalogue_of, members
from orchestrator.placement.best.menus.messages import NEVER, Heat, Market, earnings, negotiate
from orchestrator.placement.best.pricing import Duals
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.best.records import Flags
from orchestrator.placement.best.relaxation import Task
from orchestrator.placement.search.arrays import Floats

ROUNDING = 1e-9
"""The share of the sum of the bound's terms that is given up to floating-point error."""
HOTTEST, COLDEST, FROZEN = 0.01, 0.0003, 1e-7
"""In links: the heat of views in the first and last pass, and one at which chance plays no part."""
FIRST_PASSES, PASSES_BETWEEN_BOUNDS = 60, 20
MOMENTUM = 0.5
"""The share of a pass's change that is made again before the next. At 0.8 the prices swing."""


def raise_bound(
    problem: Problem, duals: Duals, stop: Flags, prove: Callable[[float, bool], None]
) -> Task[None]:
    """Bound the plans that carry every chain that may fit, from the relaxation's prices on.

    The prices are cooled again and again, more slowly each time. `prove` is told each bound, and
    whether it ends a cooling.
    """
    catalogue = yield from catalogue_of(problem, duals.arc)
    prices = yield from _first_prices(catalogue, duals)
    worth = duals.arc @ (np.maximum(problem.empty.arcs["room"], 0) + TOLERANCE)
    tolls = duals.site.reshape(catalogue.sites.shape).copy()
    menus = _Menus(Market(catalogue, prices, tolls), stop)
    work = 50 + (len(prices) + len(catalogue.ties) * catalogue.views.shape[1] / 8) / 500
    hottest, passes = HOTTEST, FIRST_PASSES
    while True:
        for done, views in enumerate(np.geomspace(hottest, COLDEST, passes).tolist(), 1):
            menus.improve(Heat(4 * views, views, 8 * views * problem.hop))
            if done % PASSES_BETWEEN_BOUNDS == 0:
                parts = np.array([*catalogue.trees["floor"], -worth, *menus.least_paid()])
                prove(float(parts.sum() - ROUNDING * np.abs(parts).sum()), done == passes)
            yield work
        hottest, passes = HOTTEST / 2, 3 * passes


def _first_prices(catalogue: Catalogue, duals: Duals) -> Task[Floats]:
    """Price each view at the sum of its steps' prices."""
    prices = [np.zeros(0)]
    for i, (first, last) in enumerate(catalogue.trees[["first", "last"]].tolist()):
        inside = members(last - first)
        for node in catalogue.ties["node"][catalogue.spans[i, 2] : catalogue.spans[i + 1, 2]]:
            given = np.zeros(len(inside), np.bool_)
            given[catalogue.views[i, catalogue.spare[node] >= 0]] = True
            price = inside @ duals.step[first:last, node] if duals.step.size else 0.0
            prices.append(np.where(given, price, NEVER))
        yield 20
    return np.concatenate(prices)


class _Menus:
    """The nodes' side of the market."""

    def __init__(self, market: Market, stop: Flags) -> None:
        self.market, self.catalogue, self.stop = market, market.catalogue, stop
        self.has = members(market.tolls.shape[1]).astype(np.float64)
        self.earlier = market.prices.copy(), market.tolls.copy()

    def least_paid(self) -> list[float]:
        """Return at most what the chains pay beyond their floors, and then what each node pays."""
        market, frozen = self.market._replace(prices=self.market.prices.copy()), Heat(*[FROZEN] * 3)
        chains = negotiate(market, frozen, np.zeros((0, 0)), market.tolls, self.stop)
        return [chains, *(self._costs(market) + self._extras().min(axis=2)).min(axis=1)]

    def improve(self, heat: Heat) -> None:
        market, catalogue = self.market, self.catalogue
        now = market.prices.copy(), market.tolls.copy()
        market.prices[:] += MOMENTUM * (now[0] - self.earlier[0])
        market.tolls[:] = np.maximum(now[1] + MOMENTUM * (now[1] - self.earlier[1]), 0)
        self.earlier = now

        extras = self._extras()
        least = extras.min(axis=2)
        chances = np.exp((least[..., None] - extras) / heat.menus)
        total = chances.sum(axis=2)
        costs = self._costs(market) + least - heat.menus * np.log(total)
        odds = np.exp((costs.min(axis=1, keepdims=True) - costs) / heat.menus)
        loads = np.zeros(market.tolls.shape)
        negotiate(market, heat, odds, loads, self.stop)

        odds /= odds.sum(axis=1, keepdims=True)
        spare = np.einsum("nm,nmf->nf", odds * catalogue.spare / total, chances[..., 1:])
        counts = np.einsum("nm,mf->nf", odds, self.has) + spare / catalogue.sites["cores"]
        excess = np.log((loads / catalogue.capacity + 1e-3) / (counts + 1e-3))
        market.tolls[:] = np.maximum(market.tolls + heat.menus / catalogue.capacity * excess / 2, 0)

    def _reduced(self) -> Floats:
        return self.catalogue.sites["cost"] - self.market.tolls * self.catalogue.capacity

    def _costs(self, market: Market) -> Floats:
        """Return by node and menu the cost of one instance of each function, less all it earns."""
        earned = np.zeros(self.catalogue.spare.shape)
        earnings(market, earned)
        costs = np.einsum("nf,mf->nm", self._reduced(), self.has) - earned
        return np.where(self.catalogue.spare >= 0, costs, np.inf)

    def _extras(self) -> Floats:
        """Return by node and menu what spare cores add: idle, or all given to each function."""
        spare = self.catalogue.spare[..., None]
        each = spare * (self._reduced() / self.catalogue.sites["cores"])[:, None]
        each = np.where((self.has > 0) & (spare > 0), each, np.inf)
        return np.concatenate((np.zeros(spare.shape), each), axis=2)
