"""An online allocator that puts tolls on the cores and links that later chains will need.

It is the greedy search at other prices, all read from the ledger:

- A node's toll is the price at which demand like that of the running chains, scaled up until it
  fills the network, would just fit the node's free cores. On an empty network that future is
  unlikely, so the tolls start from nothing and grow with the load.
- An instance is cheaper to open where many routes cross, since later chains will share it.
- A link's toll grows steeply as it fills.

*Work* is measured in cores: a step that takes a tenth of a one-core instance is 0.1.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.search import Prices, cheapest, list_prices

Floats = NDArray[np.float64]

TOLLS_BEGIN, TOLLS_IN_FULL = 0.125, 0.4
"""Shares of all cores at work. Tolls grow with that share, but below the first as its cube."""
FORECAST_FILL = 0.95
"""The share of the free cores that later chains are expected to take."""
SPREAD = 1.2
"""In links: how far order and anti-affinity push a chain's work off its best node."""
MAX_TOLL = 3.0
"""In links: the longest detour that a node's toll can make worth while."""
HUB_DISCOUNT = 0.4
LINK_TOLL, LINK_POWER = 1.0, 4
"""A full link costs this many more links, and a part of it by this power of its load."""
STALE = 0.1
"""The change in the nodes' work, as a share, after which the tolls are worked out again."""
SAMPLE = 256
ROUNDS = 30


class ScarcityAllocator:
    """Places chains on one network. It remembers no request, so a dry run does not sway it."""

    def __init__(self, network: Network) -> None:
        self._network = network
        functions = network.functions.values()
        self._cores = np.array([node.cores for node in network.nodes.values()], np.float64)
        self._work = np.array([f.cores / f.rate for f in functions], np.float64)
        """By function, for each Mbit/s."""
        self._bandwidth = np.repeat([float(link.bandwidth) for link in network.links.values()], 2)
        listed = list_prices(network)
        self._hop = float(listed.arc.mean()) if network.links else 1.0
        """What a typical link costs."""
        self._detours = _Detours(network, listed.arc[::2] / self._hop)
        discount = HUB_DISCOUNT * self._detours.centrality()
        self._prices = listed._replace(opening=listed.opening * (1 - discount[:, None]))
        self._free_then = self._cores
        self._drift_allowed = 0.0

    def allocate(self, chain: Chain, ledger: Ledger) -> Placement | Rejection:
        """Return the placement with the least cost and tolls. The ledger is not changed.

        Tolls are finite: a chain is rejected only where the greedy allocator would reject it.
        """
        free = ledger.cores_left + ledger.room @ self._work
        if np.abs(free - self._free_then).sum() > self._drift_allowed:
            self._set_node_tolls(ledger, free)
        arc, use, opening = self._prices
        load = 1 - ledger.bandwidth_left / self._bandwidth
        arc = arc + LINK_TOLL * self._hop * load**LINK_POWER
        return cheapest(chain, ledger, Prices(arc, use, opening))

    def _set_node_tolls(self, ledger: Ledger, free: Floats) -> None:
        self._free_then = free
        total, left = self._cores.sum(), np.maximum(free, 0).sum()
        self._drift_allowed = STALE * min(max(total - left, TOLLS_BEGIN * total), left / 2 + 1)
        chains = [placement.chain for placement in ledger.placements]
        sample = chains[-SAMPLE:]
        index, work_of = self._network.function_index, self._work.tolist()
        work = np.array([c.load * sum(work_of[index[f]] for f in c.functions) for c in sample])
        tolls = np.zeros(len(free))
        if work.sum() > 0 and total > 0:
            busy = work.mean() * len(chains) / total
            weight = min(1.0, (busy / TOLLS_BEGIN) ** 3, busy / TOLLS_IN_FULL)
            detours = self._detours.of(sample, may_use_source=ledger.rules == "practical")
            in_links = _clearing_tolls(detours, work, self._usable(ledger, free))
            tolls = weight * in_links * self._hop * sum(c.load for c in sample) / work.sum()
        self._prices = self._prices._replace(use=np.outer(tolls, self._work))

    def _usable(self, ledger: Ledger, free: Floats) -> Floats:
        usable = np.maximum(free, 0)
        for kind, name, _ in ledger.barred:
            if kind in ("node", "compute") and name in self._network.node_index:
                usable[self._network.node_index[name]] = 0
        return usable


def _clearing_tolls(detours: Floats, work: Floats, free: Floats) -> Floats:
    """Return, by node, the least toll in links at which the forecast work fits the free cores.

    Each chain spreads its work over the nodes, less as detour plus toll grows. That is an optimal
    transport with entropy, and Sinkhorn's iteration finds its prices.
    """
    if not free.any():
        return np.zeros(len(free))
    detours = np.minimum(np.where(free > 0, detours, np.inf), 1e6)
    appeal = np.exp((detours.min(axis=1, keepdims=True) - detours) / SPREAD)
    forecast = work * FORECAST_FILL * free.sum() / work.sum()
    factor, least = np.ones(len(free)), np.exp(-MAX_TOLL / SPREAD)
    for _ in range(ROUNDS):
        wanted = (forecast / (appeal @ factor)) @ appeal
        factor = np.maximum(free / np.maximum(np.maximum(wanted, free), 1e-300), least)
    return -SPREAD * np.log(factor)


class _Detours:
    """How far each node lies off the cheapest route between two others."""

    def __init__(self, network: Network, lengths: Floats) -> None:
        self._index, size = network.node_index, len(network.nodes)
        shortest: dict[tuple[int, int], float] = {}
        for link, length in zip(network.links.values(), lengths, strict=True):
            one, other = sorted(self._index[end] for end in link.ends)
            shortest[one, other] = min(length, shortest.get((one, other), np.inf))
        ends = np.array(list(shortest), np.int32).reshape(-1, 2).T
        graph = csr_array((np.array(list(shortest.values())), tuple(ends)), shape=(size, size))
        # A node out of reach counts as very far, which keeps the differences finite.
        self._from = cache(lambda node: np.minimum(dijkstra(graph, False, node), 1e6))

    def of(self, chains: Sequence[Chain], may_use_source: bool) -> Floats:
        """Return the detours by chain and node."""
        sources = [self._index[chain.source] for chain in chains]
        detours = self._between(sources, [self._index[chain.destination] for chain in chains])
        if not may_use_source:
            detours[range(len(chains)), sources] = np.inf
        return detours

    def centrality(self) -> Floats:
        """Return, by node, how many cheapest routes touch it, where 1 is the most."""
        size = len(self._index)
        nodes = range(0, size, size // 48 + 1)
        touched = np.zeros(size)
        for source in nodes:
            touched += (self._between([source] * len(nodes), nodes) < 1e-6).sum(axis=0)
        return touched / touched.max(initial=1)

    def _between(self, sources: Sequence[int], destinations: Sequence[int]) -> Floats:
        there, back = (np.array(list(map(self._from, ends))) for ends in (sources, destinations))
        return there + back - there[range(len(there)), destinations][:, None]
