"""Bounds on cost that need no solver."""

from collections.abc import Sequence
from functools import cache
from math import fsum

import networkx as nx

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import instances_for
from orchestrator.model.network import Network


def dearest_placement(network: Network, chain: Chain) -> float:
    """Return a cost that no placement of the chain exceeds."""
    costs = sorted((link.cost for link in network.links.values()), reverse=True)
    functions = (network.functions[name] for name in chain.functions)
    return chain.load * fsum(costs[: len(network.nodes) - 1]) + fsum(
        instances_for(chain.load, function.rate) * function.cost for function in functions
    )


def shortest_path_bound(network: Network, chains: Sequence[Chain], rejected: float) -> float:
    """Return a lower bound on plans that reject at most so much of some routable chains.

    No chain costs less than its shortest path, and rejection at best spares the dearest Mbit/s.
    It stands in until the solver has a bound, which on a large model takes minutes.
    """
    graph = nx.MultiGraph((*link.ends, {"weight": link.cost}) for link in network.links.values())

    @cache
    def distances(source: str) -> dict[str, float]:
        return nx.single_source_dijkstra_path_length(graph, source)

    def price(chain: Chain) -> float:
        return distances(chain.source)[chain.destination] * chain.load / chain.bandwidth

    bound = 0.0
    for chain in sorted(chains, key=price, reverse=True):
        spared = min(rejected, chain.bandwidth)
        rejected -= spared
        bound += price(chain) * (chain.bandwidth - spared)
    return bound
