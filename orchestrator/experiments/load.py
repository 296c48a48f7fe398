"""How full a plan leaves the network."""

from collections import Counter
from typing import NamedTuple

from orchestrator.model.network import Network
from orchestrator.model.plan import Plan


class Load(NamedTuple):
    links: dict[str, float]
    """Mbit/s on each link, in its fuller direction."""
    cores: Counter[str]
    instances: Counter[str]
    """By node, as are the cores in use."""

    @classmethod
    def of(cls, plan: Plan, network: Network) -> "Load":
        arcs = [0.0] * (2 * len(network.links))
        for placement in plan.placements:
            for link, tail in zip(placement.links, placement.path, strict=False):
                arc = network.arc(link, tail)
                arcs[arc] += placement.chain.bandwidth
                if placement.chain.symmetric:
                    arcs[arc ^ 1] += placement.chain.bandwidth
        cores: Counter[str] = Counter()
        for instance in plan.instances:
            cores[instance.node] += network.functions[instance.function].cores
        links = {link: max(arcs[2 * i : 2 * i + 2]) for i, link in enumerate(network.links)}
        return cls(links, cores, Counter(instance.node for instance in plan.instances))
