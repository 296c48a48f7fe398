"""Seeded scenarios that use every feature and are small enough for brute force."""

import random
from dataclasses import replace
from itertools import combinations

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import Function, Link, Network, Node


def small_case(seed, *, chains=3, nodes=(2, 5), steps=3, plain=False):
    """Return a network and its chains. About half of the cases are tight.

    `plain` keeps to what the paper's model can say: no parallel links, supply limits, repeated
    functions, symmetric chains or dedicated instances.
    """
    rng = random.Random(seed)
    tight = rng.random() < 0.5
    network = _network(rng, rng.randint(*nodes), tight, plain)
    return network, [_chain(rng, f"c{i}", network, steps, plain) for i in range(chains)]


def small_batch(seed, rules):
    """Return a case whose whole optimal plan brute force finds in a moment under these rules."""
    if rules == "paper":
        return small_case(seed, chains=5)
    return small_case(seed, chains=3, nodes=(2, 4), steps=2)


def mixed_case(seed, *, chains=4, nodes=(2, 4), steps=2):
    """Return a case with every mode, with steps to spread, and with matches that overlap."""
    network, plain = small_case(seed, chains=chains, nodes=nodes, steps=steps)
    rng = random.Random(f"mixed {seed}")
    functions = [
        replace(
            function,
            mode=rng.choice((None, "tagged", "bridge", "bridge", "routed", "routed", "tap")),
            ports=rng.choice((1, 2, 2)),
            stateful=rng.random() < 0.3,
            scale_out=(scale_out := rng.random() < 0.5),
            rate=rng.choice((1.5, 2.5, 3.5, 6)) if scale_out else function.rate,
        )
        for function in network.functions.values()
    ]
    roomy = [replace(node, cores=node.cores * chains // 2) for node in network.nodes.values()]
    links = [replace(k, bandwidth=k.bandwidth * chains / 3) for k in network.links.values()]
    ends = [(chain.source, chain.destination) for chain in plain[:2]]
    ends += [ends[0], ends[0][::-1]]
    matches = [Match(), Match(protocol=6), Match(protocol=17)]
    return Network(roomy, links, functions, network.anti_affinity), [
        replace(
            chain,
            **dict(zip(("source", "destination"), rng.choice(ends), strict=True)),
            match=rng.choice(matches),
            priority=rng.choice((0, 0, 1)),
        )
        for chain in plain
    ]


def _network(rng, size, tight, plain):
    names = [f"n{i}" for i in range(size)]
    pairs = [(rng.choice(names[:i]), names[i]) for i in range(1, size) if rng.random() < 0.96]
    others = [pair for pair in combinations(names, 2) if not plain or pair not in pairs]
    pairs += rng.sample(others, min(len(others), rng.randint(0, 3)))
    bandwidths = (4, 6, 9, 14) if tight else (12, 40)
    links = [
        Link(
            f"l{i}", ends, rng.choice(bandwidths), rng.randint(0, 5), rng.choice((0, 1, 1, 2, 3.5))
        )
        for i, ends in enumerate(pairs)
    ]
    nodes = [Node(name, rng.choice((0, 1, 2, 2, 3) if tight else (2, 4, 6))) for name in names]
    functions = [_function(rng, f"f{i}", names, plain) for i in range(4)]
    apart = [_pair(rng, [f.name for f in functions], plain) for _ in range(rng.randint(0, 2))]
    return Network(nodes, links, functions, apart)


def _function(rng, name, nodes, plain):
    function = Function(
        name,
        rate=rng.choice((5, 6, 10, 20)),
        cost=rng.choice((0, 2, 5, 9, 25)),
        cores=rng.choice((1, 1, 1, 2)),
        delay=rng.choice((0, 0, 0.5)),
    )
    if plain:
        return function
    limits = {node: rng.choice((1, 2, None)) for node in nodes if rng.random() < 0.7}
    return replace(
        function, nodes=limits if rng.random() < 0.2 else None, tagged=rng.random() > 0.05
    )


def _pair(rng, names, plain):
    return tuple(rng.sample(names, 2) if plain else rng.choices(names, k=2))


def _chain(rng, name, network, steps, plain):
    names, nodes = list(network.functions), list(network.nodes)
    count = rng.choice((0, *range(1, steps + 1), *range(1, steps + 1)))
    repeats = not plain and rng.random() < 0.35
    functions = rng.choices(names[:3], k=count) if repeats else rng.sample(names, min(count, 4))
    single = [f for f in functions if functions.count(f) == 1]
    rng.shuffle(single)
    order = tuple(pair for pair in combinations(single, 2) if rng.random() < 0.4)
    source, destination = rng.sample(nodes, 2) if rng.random() < 0.9 else [rng.choice(nodes)] * 2
    return Chain(
        name,
        source,
        destination,
        bandwidth=rng.choice((1, 2, 2.5, 3, 4)),
        functions=tuple(functions),
        order=None if rng.random() < 0.4 else order,
        max_latency=rng.randint(2, 14) if rng.random() < 0.3 else None,
        anti_affinity=(_pair(rng, names, plain),) if rng.random() < 0.3 else (),
        symmetric=not plain and rng.random() < 0.25,
        dedicated=tuple(f for f in dict.fromkeys(functions) if not plain and rng.random() < 0.12),
    )
