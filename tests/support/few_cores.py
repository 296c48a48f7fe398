"""Cases shaped like the published placement benchmarks.

Nodes have one core or none, all chains share one ordered list of functions, and an instance costs
as much as some hops of one chain.
"""

import random
from dataclasses import replace
from itertools import product

import networkx as nx
import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.network import Function, Link, Network, Node


def few_cores(seed, *, nodes=(30, 60), chains=(20, 200), steps=(3, 6)):
    """Return a network and its chains. In about half of the cases the instances' rates bind."""
    rng = random.Random(seed)
    size, count, length = (rng.randint(*each) for each in (nodes, chains, steps))
    places = {i: (rng.random(), rng.random()) for i in range(size)}
    by_distance = nx.complete_graph(size)
    for a, b, link in by_distance.edges(data=True):
        link["weight"] = abs(complex(*places[a]) - complex(*places[b])) * rng.uniform(1, 2)
    graph = nx.minimum_spanning_tree(by_distance)
    degree = rng.choice((3, 4))
    for a, b, _ in sorted(by_distance.edges(data="weight"), key=lambda link: link[2]):
        if 2 * len(graph.edges) < degree * size and max(graph.degree[a], graph.degree[b]) < 5:
            graph.add_edge(a, b)

    demands = [rng.randint(1, rng.choice((1, 9))) for _ in range(count)]
    hosts = rng.sample(range(size), max(2 * length, round(size * rng.choice((0.4, 0.7, 1)))))
    copies = rng.choice((1, rng.uniform(1, 0.7 * len(hosts) / length)))
    rate, hop = max(9, round(sum(demands) / copies)), sum(demands) / count
    cost = rng.uniform(1, 10) * hop
    names = tuple(f"f{i}" for i in range(length))
    network = Network(
        [Node(f"n{i}", int(i in hosts)) for i in range(size)],
        [Link(f"l{a}-{b}", (f"n{a}", f"n{b}"), 1e6, 1, 1) for a, b in graph.edges],
        [Function(name, rate, round(cost * rng.uniform(0.8, 1.2), 1)) for name in names],
    )
    ends = (rng.sample(list(network.nodes), 2) for _ in demands)
    return network, [Chain(f"c{i}", *next(ends), each, names) for i, each in enumerate(demands)]


def tiny(seed):
    """Return a case with seven cores and no binding rate, and its least cost over all layouts."""
    network, chains = few_cores(seed, nodes=(12, 16), chains=(8, 12), steps=(3, 3))
    nodes = [
        replace(node, cores=int(i % 2 == 0 and i < 14))
        for i, node in enumerate(network.nodes.values())
    ]
    functions = [replace(function, rate=1e6) for function in network.functions.values()]
    network = Network(nodes, network.links.values(), functions)

    graph = nx.Graph(link.ends for link in network.links.values())
    hops, index = nx.floyd_warshall_numpy(graph, list(network.nodes)), network.node_index
    hosts = [index[node.name] for node in nodes if node.cores]
    layouts = np.array(list(product(range(len(functions) + 1), repeat=len(hosts))))
    costs = np.array([*(function.cost for function in functions), 0])[layouts].sum(axis=1)
    barred = [np.where(layouts == stage, 0, np.inf) for stage in range(len(functions))]
    for chain in chains:
        way = hops[index[chain.source], hosts] + barred[0]
        for stage in barred[1:]:
            way = (way[:, :, None] + hops[np.ix_(hosts, hosts)]).min(axis=1) + stage
        costs += chain.bandwidth * (way + hops[hosts, index[chain.destination]]).min(axis=1)
    return (network, chains), costs.min()
