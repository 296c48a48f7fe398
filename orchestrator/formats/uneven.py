"""What makes a drawn workload uneven: its data centres, its demand and its functions."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from random import Random
from statistics import fmean

from orchestrator.formats.values import MAX_COUNT, MAX_NUMBER, MIN_BANDWIDTH
from orchestrator.model.chain import Chain, anti_affinity_pairs
from orchestrator.model.graph import by_arc, distances
from orchestrator.model.network import Function, Network

DATA_CENTRE_SIZES = 1, 1, 1, 2, 4
"""Drawn from, as factors on a node's cores."""
FUNCTION_CORES = 1, 1, 2, 2, 2, 3, 4
"""Drawn from. An instance's cost grows in proportion."""
RATE_SPAN = 2.0
"""A function's rate is within this factor of the given one."""
DEVIATIONS = 3.0
"""The ends of the range of demands lie so many standard deviations from the median."""


def with_data_centres(network: Network, count: int, rng: Random) -> Network:
    """Return the network with cores on only some nodes. Those that have some come first."""
    names = rng.sample(list(network.nodes), len(network.nodes))
    names.sort(key=lambda name: not network.nodes[name].cores)
    cores = {n: max(network.nodes[n].cores, 1) * rng.choice(DATA_CENTRE_SIZES) for n in names}
    return _with_cores(network, {name: cores[name] for name in names[:count]})


def sized_for(network: Network, chains: Sequence[Chain], utilization: float) -> Network:
    """Scale the cores to the chains' work. A node that has cores keeps enough for any function."""
    functions, nodes = network.functions, network.nodes.values()
    factor = _work(network, chains) / utilization / _cores(network)
    least = max((function.cores for function in functions.values()), default=1)
    cores = {n.name: max(least, round(n.cores * factor)) for n in nodes if n.cores}
    return _with_cores(network, cores)


def utilization_of(network: Network, chains: Sequence[Chain]) -> float:
    return _work(network, chains) / _cores(network)


def _work(network: Network, chains: Sequence[Chain]) -> float:
    functions = network.functions
    return sum(c.load * functions[f].cores / functions[f].rate for c in chains for f in c.functions)


def _cores(network: Network) -> int:
    return sum(node.cores for node in network.nodes.values()) or 1


def _with_cores(network: Network, cores: dict[str, int]) -> Network:
    nodes = (replace(n, cores=min(cores.get(n.name, 0), MAX_COUNT)) for n in network.nodes.values())
    return Network(nodes, network.links.values(), network.functions.values(), network.anti_affinity)


def unequal(function: Function, rng: Random) -> Function:
    cores, rate = rng.choice(FUNCTION_CORES), function.rate * RATE_SPAN ** rng.uniform(-1, 1)
    cost = function.cost * cores / fmean(FUNCTION_CORES)
    return replace(
        function,
        cores=cores,
        rate=min(max(float(f"{rate:.2g}"), MIN_BANDWIDTH), MAX_NUMBER),
        cost=min(float(f"{cost:.4g}"), MAX_NUMBER),
    )


def zipf(count: int, skew: float) -> list[float]:
    """Return the cumulative weights of Zipf's law."""
    return list(accumulate(rank**-skew for rank in range(1, count + 1)))


def popular_ends(
    groups: Sequence[Sequence[str]], pairs: Sequence[int], skew: float, rng: Random
) -> Iterator[tuple[str, str]]:
    """Yield two nodes of one group, by a gravity model. `pairs` are the groups' weights, summed."""
    ranked = [(rng.sample(group, len(group)), zipf(len(group), skew)) for group in groups]
    while True:
        nodes, weights = rng.choices(ranked, cum_weights=pairs)[0]
        source, destination = rng.choices(nodes, cum_weights=weights, k=2)
        if source != destination:
            yield source, destination


def log_normal(rng: Random, least: float, most: float) -> float:
    low, high = math.log(least), math.log(most)
    return rng.lognormvariate((low + high) / 2, (high - low) / 2 / DEVIATIONS)


def fastest_placement(network: Network) -> Callable[[Chain], float]:
    """Return a function for a chain's least latency by way of a data centre.

    A chain with an anti-affinity rule goes by way of two, if there are two.
    """
    index = network.node_index
    from_node = distances(network, by_arc(network, lambda link: link.latency))
    centres = [index[name] for name, node in network.nodes.items() if node.cores]

    def fastest(chain: Chain) -> float:
        there, back = (from_node(index[end]) for end in (chain.source, chain.destination))
        ways = [there[a] + back[a] for a in centres] if chain.functions else []
        if anti_affinity_pairs(chain, network) and centres[1:]:
            ways = [
                there[a] + from_node(a)[b] + back[b] for a in centres for b in centres if a != b
            ]
        links = min(
            (way for way in ways if way < math.inf), default=there[index[chain.destination]]
        )
        return float(links + sum(network.functions[name].delay for name in chain.functions))

    return fastest
