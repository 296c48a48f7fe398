"""The online methods in the simulator: with departures, and with a demand that shifts halfway.

    python -m benchmarks.simulate [--seeds 3] [--plot docs/figures/moves.png]

The runs are deterministic, so the figures do not depend on the machine. The plot is of the first
seed's shifting demand.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from benchmarks.tables import heading, row
from benchmarks.workloads import uneven
from orchestrator.experiments.policy_plots import plot_policies
from orchestrator.simulation.run import Policy, Simulation, simulate

LOAD = 200
POLICIES = Policy("greedy"), Policy("scarcity"), Policy("scarcity", moves_per_arrival=0.5)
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


def summary(outcomes):
    """Return the share of the bandwidth that was accepted, and the cost of one Mbit/s."""
    accepted, offered, cost, carried = (
        sum(getattr(outcome, name) for outcome in outcomes)
        for name in ("accepted_bandwidth", "offered_bandwidth", "mean_cost", "mean_bandwidth")
    )
    return f"{accepted / offered:.1%}, {cost / carried:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    if options.plot:
        simulation, workload = case(0, shifts=True)
        policies = [Policy(m, None, each) for m in ("greedy", "scarcity") for each in ALLOWANCES]
        outcomes = [simulate(simulation, policy, workload) for policy in policies]
        plot_policies(options.plot, "An uneven workload that shifts halfway", outcomes, [])
        return
    heading("Demand", "`greedy`", "`scarcity`", "with 0.5 moves")
    for name, shifts in ("Steady", False), ("Shifts halfway", True):
        cases = [case(seed, shifts) for seed in range(options.seeds)]
        row(name, *(summary([simulate(s, policy, w) for s, w in cases]) for policy in POLICIES))


if __name__ == "__main__":
    main()
