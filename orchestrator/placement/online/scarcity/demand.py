"""The demand seen so far, and the outlook that follows from it."""

from collections import deque
from dataclasses import replace
from math import fsum
from random import Random
from typing import NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Network
from orchestrator.placement.online.scarcity.params import PARAMS


class Outlook(NamedTuple):
    """What a forecast is made from."""

    recent: tuple[Chain, ...]
    """Arrivals, oldest first, whether or not they were admitted."""
    turnover: float
    """The load that departs for each unit that is admitted: 0 in growth, 1 in a steady state."""
    waiting: float
    """The load of chains that are known, and have yet to be placed."""

    @property
    def growth(self) -> float:
        """How much more will run, as a multiple of the present.

        Departures grow with what runs, and so by Little's law growth ends at a turnover of 1.
        """
        return min(PARAMS.growth, 1 / self.turnover - 1) if self.turnover else PARAMS.growth

    def sample(self, network: Network) -> list[Chain]:
        """Return chains that stand for what is to come, each with a load of 1.

        A few large chains would otherwise be most of the sample, with their ends.
        """
        draw, nodes = Random(0), list(network.nodes)
        made_up = [
            replace(self.recent[i % len(self.recent)], source=a, destination=b, max_latency=None)
            for i in range(PARAMS.prior if nodes[1:] else 0)
            for a, b in [draw.sample(nodes, 2)]
        ]
        return [
            replace(chain, id=str(i), bandwidth=chain.bandwidth / chain.load)
            for i, chain in enumerate([*self.recent, *made_up])
        ]


class DemandHistory:
    """Owns the recent arrivals, and says when a forecast is due. Departures show in the ledger."""

    def __init__(self) -> None:
        self._recent: deque[Chain] = deque(maxlen=PARAMS.sample)
        self._arrivals = 0
        """Since the last outlook."""
        self._running: dict[str, float] = {}
        """The loads at the last outlook."""
        self._admitted = self._departed = 0.0

    def add(self, chain: Chain) -> None:
        self._recent.append(chain)
        self._arrivals += 1

    def is_due(self) -> bool:
        return self._arrivals > PARAMS.period * len(self._running)

    def outlook(self, ledger: Ledger, waiting: float = 0.0) -> Outlook:
        """Sum up what has been seen, and begin a new period."""
        before, now = self._running, {p.chain.id: p.chain.load for p in ledger.placements}
        self._admitted = PARAMS.memory * self._admitted + _load_only_in(now, before)
        self._departed = PARAMS.memory * self._departed + _load_only_in(before, now)
        self._running, self._arrivals = now, 0
        turnover = self._departed / max(self._admitted, self._departed) if self._departed else 0.0
        # Where chains come and go, those of a generation ago may be of a demand that has passed.
        count = max(len(now), PARAMS.prior) if turnover else PARAMS.sample
        return Outlook(tuple(self._recent)[-count:], turnover, waiting)


def _load_only_in(one: dict[str, float], other: dict[str, float]) -> float:
    return fsum(load for id, load in one.items() if id not in other)
