"""Random workloads as in section 7.1 of the paper, on any network, and uneven ones.

Each kind of draw has its own stream of random numbers. So a change of θ changes only the orders,
and a workload with more chains or rules starts with those of a smaller one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import accumulate, combinations
from random import Random
from statistics import fmean

from orchestrator.formats import uneven
from orchestrator.formats.documents import reading
from orchestrator.formats.scenario import (
    MAX_CHAINS,
    MAX_FUNCTION_KINDS,
    Scenario,
    scenario_from_document,
)
from orchestrator.formats.text import FilePath
from orchestrator.formats.topologies import Defaults, load_topology
from orchestrator.formats.topologies.loading import ScenarioFileError
from orchestrator.formats.values import MAX_COUNT, MAX_NUMBER, MIN_BANDWIDTH
from orchestrator.model.chain import MAX_FUNCTIONS, Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.graph import by_arc, components, distances
from orchestrator.model.network import Function, Network

_SPREAD = 0.2
"""Prices are drawn within this share of their mean."""
MAX_SKEW = 3

_Order = tuple[tuple[str, str], ...]


def generate(
    topology: FilePath | Network = "sndlib/geant",
    *,
    chains: int = 100,
    theta: float = 0.5,
    anti_affinity: int = 6,
    cost_ratio: float = 0.05,
    seed: int = 0,
    cores: int | None = None,
    bandwidth: float | None = None,
    demand: tuple[float, float] = (100, 500),
    length: tuple[int, int] = (4, 8),
    functions: int | None = 10,
    rate: float = 5000,
    latency_slack: float | None = None,
    symmetric: float = 0.0,
    services: int | None = None,
    data_centres: int | None = None,
    utilization: float | None = None,
    skew: float = 0.0,
    unequal_functions: bool = False,
) -> Scenario:
    """Draw functions, anti-affinity rules and chains. The defaults are the paper's.

    Args:
        topology: A topohub name, a topology file, a scenario file or a network. The last two keep
            their links' costs; on the first two they are drawn.
        chains: How many to draw. Each runs between two different nodes that links connect.
        theta: The share of each chain's pairs of functions that are ordered.
        anti_affinity: How many pairs of functions must not share a node, at most all of them.
        cost_ratio: The mean cost of 1 Mbit/s on a link, over the mean cost of an instance.
        cores: The cores of every node, in place of the topology's own or 20.
        bandwidth: The bandwidth of every link, in place of the topology's own or 40 Gbit/s.
        demand: The least and the most Mbit/s of a chain.
        length: The least and the most functions in a chain, as far as there are that many.
        functions: How many to draw. None keeps those of the scenario, and its rules.
        rate: The Mbit/s of one instance of a drawn function.
        latency_slack: Each chain's latency limit, as a multiple of its fastest route's latency.
        symmetric: The share of chains that are symmetric.
        services: If given, chains share this many lists of functions, with their orders.
        data_centres: If given, only so many nodes have cores, and in unequal numbers.
        utilization: If given, the cores are scaled until the chains would keep this share busy.
        skew: If positive, the exponent of Zipf's law for the chains' ends and services. Demands
            are then log-normal.
        unequal_functions: Whether drawn functions differ in cores and rate.
    """
    _within("chains", chains, 0, MAX_CHAINS)
    _within("theta", theta, 0, 1)
    _within("anti-affinity", anti_affinity, 0, MAX_COUNT)
    _within("cost ratio", cost_ratio, 1e-9, 1e9)
    _within("cores", cores, 0, MAX_COUNT)
    _within("functions", functions, 0, MAX_FUNCTION_KINDS)
    _within("latency slack", latency_slack, 1, 1e6)
    _within("symmetric", symmetric, 0, 1)
    _within("services", services, 1, MAX_CHAINS)
    _within("utilization", utilization, 0.001, 100)
    _within("skew", skew, 0, MAX_SKEW)
    for name, value in ("bandwidth", bandwidth), ("rate", rate), ("demand", demand[0]):
        _within(name, value, MIN_BANDWIDTH, MAX_NUMBER)
    _within("the largest demand", demand[1], demand[0], MAX_NUMBER)
    _within("length", length[0], 0, MAX_FUNCTIONS)
    _within("the greatest length", length[1], length[0], MAX_FUNCTIONS)

    @cache
    def stream(name: str) -> Random:
        return Random(f"{seed}/{name}")

    network, link_cost = _priced(topology, stream("links"))
    network = _resized(network, cores, bandwidth)
    _within("data centres", data_centres, 1, len(network.nodes))
    if data_centres is not None:
        network = uneven.with_data_centres(network, data_centres, stream("data centres"))
    if functions is not None:
        drawn = _functions(functions, rate, link_cost / cost_ratio, stream("functions"))
        if unequal_functions:
            drawn = [uneven.unequal(function, stream("sizes")) for function in drawn]
        rules = _rules([function.name for function in drawn], anti_affinity, stream("rules"))
        network = Network(network.nodes.values(), network.links.values(), drawn, rules)

    lists = [
        _service(list(network.functions), length, theta, stream("lists"), stream("orders"))
        for _ in range(services or chains)
    ]
    ends = _ends(network, skew, stream("ends"))
    draw_demand = uneven.log_normal if skew else Random.uniform
    popularity = uneven.zipf(len(lists), skew)

    def service(rng: Random) -> tuple[tuple[str, ...], _Order]:
        return rng.choices(lists, cum_weights=popularity)[0] if skew else rng.choice(lists)

    workload = [
        Chain(
            *(f"c{i}", *next(ends), _demand(*demand, draw_demand(stream("demands"), *demand))),
            *(service(stream("services")) if services else lists[i]),
            symmetric=stream("symmetric").random() < symmetric,
        )
        for i in range(chains)
    ]
    if utilization is not None:
        network = uneven.sized_for(network, workload, utilization)
    if latency_slack is not None:
        fastest = _fastest(network) if data_centres is None else uneven.fastest_placement(network)
        workload = [replace(c, max_latency=round(latency_slack * fastest(c), 6)) for c in workload]
    return Scenario(network, tuple(workload))


def _within(name: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        raise BadInputError(f"{name} must be from {least:g} to {most:g}, not {value}")


def _price(mean: float, rng: Random) -> float:
    return min(float(f"{mean * rng.uniform(1 - _SPREAD, 1 + _SPREAD):.4g}"), MAX_NUMBER)


def _priced(topology: FilePath | Network, rng: Random) -> tuple[Network, float]:
    """Return the network, and the mean cost of its links."""
    usual = Defaults().cost
    if not isinstance(topology, Network):
        try:
            network = load_topology(topology).network
        except ScenarioFileError as error:
            with reading(topology, error.text) as document:
                topology = scenario_from_document(document).network
        else:
            links = [replace(link, cost=_price(usual, rng)) for link in network.links.values()]
            return Network(network.nodes.values(), links, ()), usual
    return topology, fmean([link.cost for link in topology.links.values()] or [0]) or usual


def _resized(network: Network, cores: int | None, bandwidth: float | None) -> Network:
    nodes = [n if cores is None else replace(n, cores=cores) for n in network.nodes.values()]
    links = [replace(e, bandwidth=float(bandwidth or e.bandwidth)) for e in network.links.values()]
    return Network(nodes, links, network.functions.values(), network.anti_affinity)


def _functions(count: int, rate: float, cost: float, rng: Random) -> list[Function]:
    return [Function(f"f{i}", float(rate), _price(cost, rng)) for i in range(count)]


def _rules(functions: Sequence[str], count: int, rng: Random) -> list[tuple[str, str]]:
    pairs = list(combinations(functions, 2))
    rng.shuffle(pairs)
    return pairs[:count]


def _service(
    functions: Sequence[str], length: tuple[int, int], theta: float, lists: Random, orders: Random
) -> tuple[tuple[str, ...], _Order]:
    count = lists.randint(*(min(bound, len(functions)) for bound in length))
    sequence = lists.sample(functions, count)
    return tuple(sequence), _order(sequence, theta, orders)


def _order(sequence: Sequence[str], theta: float, rng: Random) -> _Order:
    """Return a share θ of the sequence's pairs, such that they imply no other pair.

    Pairs drawn at random would imply others, and order more than θ of them. So this starts from
    the total order, and only drops a pair when no function has to run between its two.
    """
    count = len(sequence)
    pairs = list(combinations(range(count), 2))
    after = [(1 << count) - (2 << i) for i in range(count)]
    before = [(1 << i) - 1 for i in range(count)]
    for _ in range(len(pairs) - round(theta * len(pairs))):
        i, j = rng.choice([(i, j) for i, j in pairs if not after[i] & before[j]])
        pairs.remove((i, j))
        after[i] ^= 1 << j
        before[j] ^= 1 << i
    return tuple((sequence[i], sequence[j]) for i, j in pairs)


def _ends(network: Network, skew: float, rng: Random) -> Iterator[tuple[str, str]]:
    """Yield ordered pairs of connected nodes. Without skew, each is as likely as any other."""
    groups = components(network)
    pairs = list(accumulate(len(group) * (len(group) - 1) for group in groups))
    if not pairs or not pairs[-1]:
        raise BadInputError("the network has no links, so no chain can run between two nodes")
    if skew:
        yield from uneven.popular_ends(groups, pairs, skew, rng)
    while True:
        source, destination = rng.sample(rng.choices(groups, cum_weights=pairs)[0], 2)
        yield source, destination


def _demand(least: float, most: float, drawn: float) -> float:
    return float(min(most, max(least, float(f"{drawn:.3g}"))))


def _fastest(network: Network) -> Callable[[Chain], float]:
    """Return a function for the least latency that a chain could have."""
    index, from_node = (
        network.node_index,
        distances(network, by_arc(network, lambda link: link.latency)),
    )

    def fastest(chain: Chain) -> float:
        delay = sum(network.functions[name].delay for name in chain.functions)
        return float(from_node(index[chain.source])[index[chain.destination]] + delay)

    return fastest
