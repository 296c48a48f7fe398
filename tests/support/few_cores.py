"""Cases shaped like the published placement benchmarks, and their optimum by a model of its own.

Nodes have one core or none, all chains share one ordered list of functions, and an instance costs
as much as some hops of one chain.
"""

import random
from collections import defaultdict
from itertools import product

import networkx as nx
import pulp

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


def exact_cost(network, chains, seconds):
    """Return the least cost of carrying every chain, or None if HiGHS cannot prove it in time.

    Each chain is a path through one copy of the network for each of its stages. Links are taken
    to have room.
    """
    model, names = pulp.LpProblem("stages"), chains[0].functions
    hosts = [node.name for node in network.nodes.values() if node.cores]
    arcs = [(*ends, link.cost) for link in network.links.values() for ends in _both(link.ends)]
    runs = pulp.LpVariable.dicts("runs", list(product(hosts, names)), cat="Binary")
    costs = [(runs[site], network.functions[site[1]].cost) for site in runs]
    loads = defaultdict(list)
    for k, chain in enumerate(chains):
        leaving = defaultdict(list)
        for stage, (i, (tail, head, cost)) in product(range(len(names) + 1), enumerate(arcs)):
            crosses = pulp.LpVariable(f"crosses_{k}_{stage}_{i}", 0)
            costs.append((crosses, cost * chain.bandwidth))
            leaving[tail, stage].append((crosses, 1))
            leaving[head, stage].append((crosses, -1))
        for node, (stage, name) in product(hosts, enumerate(names)):
            uses = pulp.LpVariable(f"uses_{k}_{node}_{name}", cat="Binary")
            model += uses <= runs[node, name]
            loads[node, name].append((uses, chain.bandwidth))
            leaving[node, stage].append((uses, 1))
            leaving[node, stage + 1].append((uses, -1))
        supply = {(chain.source, 0): 1, (chain.destination, len(names)): -1}
        for state, terms in leaving.items():
            model += pulp.LpAffineExpression(terms) == supply.get(state, 0)
    for site, terms in loads.items():
        model += pulp.LpAffineExpression(terms) <= network.functions[site[1]].rate * runs[site]
    for node in hosts:
        model += pulp.lpSum(runs[node, name] for name in names) <= 1
    model += pulp.LpAffineExpression(costs)
    model.solve(pulp.HiGHS(msg=False, timeLimit=seconds, gapRel=0, threads=1))
    return model.objective.value() if model.sol_status == pulp.LpSolutionOptimal else None


def _both(ends):
    return ends, ends[::-1]
