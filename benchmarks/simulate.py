"""The online methods in the simulator: with departures, and with a demand that shifts halfway.

    python -m benchmarks.simulate [--seeds 8] [--plot docs/figures/moves.png]

The runs are deterministic, so the figures do not depend on the machine. The plot is of the first
seed's shifting demand.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from benchmarks.tables import heading, row
from benchmarks.workloads import uneven
from orchestrator.experiments.policy_plots import plot_policies
from orchestrator.simulation.run import Policy, Simulation, simulate

LOAD = 200
POLICIES = {
    "`scarcity`": Policy("scarcity"),
    "with 0.5 moves": Policy("scarcity", moves_per_arrival=0.5),
}
ALLOWANCES = 0, 0.1, 0.25, 0.5, 1


def case(seed, shifts):
    """Return a simulation and its workload. In a shift, each node takes over another's demand."""
    network, chains = uneven(seed, chains=LOAD, utilization=0.75, latency_slack=None)
    simulation = Simulation(network, chains, duration=4, seed=seed)
    workload, nodes = simulation.draw(LOAD), list(network.nodes)
    heir = dict(zip(nodes, nodes[len(nodes) // 2 :] + nodes, strict=False))

    def shifted(arrival):
        source, destination = ends = tuple(heir[end] for end in arrival.ends)
        chain = replace(arrival.chain, source=source, destination=destination)
        return arrival._replace(chain=chain, ends=ends)

    arrivals = [shifted(a) if shifts and a.arrives > 2 else a for a in workload.arrivals]
    return simulation, replace(workload, arrivals=arrivals)


def acceptance(outcomes):
    return f"{fmean(each.accepted_bandwidth / each.offered_bandwidth for each in outcomes):.1%}"


def cost_changes(outcomes, greedy):
    """Return the mean and the worst change in the cost of one Mbit/s, and how often it falls."""
    changes = [
        (ours.mean_cost / ours.mean_bandwidth) / (theirs.mean_cost / theirs.mean_bandwidth) - 1
        for ours, theirs in zip(outcomes, greedy, strict=True)
    ]
    falls = sum(change < 0 for change in changes)
    return f"{fmean(changes):+.1%}, {max(changes):+.1%}", f"{falls} of {len(changes)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    if options.plot:
        simulation, workload = case(0, shifts=True)
        policies = [Policy(m, None, each) for m in ("greedy", "scarcity") for each in ALLOWANCES]
        outcomes = [simulate(simulation, policy, workload) for policy in policies]
        plot_policies(options.plot, "An uneven workload that shifts halfway", outcomes, [])
        return
    heading("Demand", "Method", "Accepted", "Cost of 1 Mbit/s: mean, worst", "Cheaper in")
    for demand, shifts in ("Steady", False), ("Shifts halfway", True):
        cases = [case(seed, shifts) for seed in range(options.seeds)]
        greedy = [simulate(s, Policy("greedy"), w) for s, w in cases]
        row(demand, "`greedy`", acceptance(greedy), "", "")
        for name, policy in POLICIES.items():
            outcomes = [simulate(s, policy, w) for s, w in cases]
            row("", name, acceptance(outcomes), *cost_changes(outcomes, greedy))


if __name__ == "__main__":
    main()
