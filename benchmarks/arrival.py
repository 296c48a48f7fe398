"""How long one arrival takes, ledger update included, beside one shortest path in NetworkX.

    python -m benchmarks.arrival [--runs 3]

The three are timed in turn for every chain, so they meet the same machine. The second table fills
a network ten times the size, and compares the first and the last tenth of the arrivals. The time of
a forecast counts toward the arrival that was due for it.
"""

import argparse
from functools import partial
from time import perf_counter

import networkx as nx
import numpy as np

from orchestrator.formats.generator import generate
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.budget import Budget
from orchestrator.placement.online import greedy
from orchestrator.placement.online.run import OnlineRun
from orchestrator.placement.online.scarcity import ScarcityAllocator

RULES = ("practical", "paper")


def arrive(allocate, chain, ledger):
    start = perf_counter()
    outcome = allocate(chain, ledger)
    if isinstance(outcome, Placement):
        ledger.add(outcome)
    return perf_counter() - start


def measure(network, chains, rules):
    """Return the microseconds of Dijkstra, greedy and scarcity, as three rows by chain."""
    graph = nx.Graph()
    graph.add_weighted_edges_from((*link.ends, link.cost) for link in network.links.values())
    allocators = greedy.allocate, partial(OnlineRun(ScarcityAllocator(), 0).arrive, budget=Budget())
    ledgers, times = [Ledger(network, rules) for _ in allocators], []
    for chain in chains:
        start = perf_counter()
        nx.dijkstra_path(graph, chain.source, chain.destination)
        path = perf_counter() - start
        times.append([path, *map(arrive, allocators, (chain, chain), ledgers)])
    return 1e6 * np.array(times).T


def on_geant(runs):
    print(
        "| Chains | Rules | Dijkstra (µs) | greedy: median, 99th (µs) | ÷ Dijkstra "
        "| scarcity: median, 99th (µs) | ÷ greedy: median, mean |\n" + "|---" * 7 + "|"
    )
    for count in 100, 1000:
        scenarios = [generate(chains=count, seed=seed) for seed in range(runs)]
        for rules in RULES:
            times = np.hstack([measure(*scenario, rules) for scenario in scenarios])
            median, tail = np.percentile(times, [50, 99], axis=1)
            print(
                f"| {count:,} | {rules} | {median[0]:.0f} | {median[1]:.0f}, {tail[1]:.0f} "
                f"| {median[1] / median[0]:.1f} | {median[2]:.0f}, {tail[2]:.0f} "
                f"| {median[2] / median[1]:.2f}, {times[2].mean() / times[1].mean():.2f} |"
            )


def as_it_fills(count):
    print(
        "| Rules | Method | First tenth: median (µs) | Last tenth (µs) | Last ÷ first "
        "| Last ÷ Dijkstra |\n" + "|---" * 6 + "|"
    )
    scenario = generate("gabriel/200/0", chains=count, cores=30, bandwidth=400_000)
    for rules in RULES:
        times = measure(*scenario, rules)
        first, last = (np.median(np.array_split(times, 10, axis=1)[i], axis=1) for i in (0, -1))
        for row, method in enumerate(("greedy", "scarcity"), 1):
            print(
                f"| {rules} | {method} | {first[row]:.0f} | {last[row]:.0f} "
                f"| {last[row] / first[row]:.2f} | {last[row] / last[0]:.1f} |"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--chains", type=int, default=10_000, help="for the second table")
    options = parser.parse_args()
    greedy.warm_up()
    on_geant(options.runs)
    print()
    as_it_fills(options.chains)


if __name__ == "__main__":
    main()
