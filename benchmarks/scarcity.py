"""The online methods against the best offline plan, and against greedy.

    python -m benchmarks.scarcity uneven [--seeds 20] [--seconds 30] [SCENARIO ...]
    python -m benchmarks.scarcity even [--seeds 5]
    python -m benchmarks.scarcity growth

The online methods are deterministic, so only `best`'s figures and the times depend on the machine.
"""

import argparse
from math import fsum
from pathlib import Path
from statistics import fmean

from benchmarks.best import run
from benchmarks.tables import heading, row
from benchmarks.workloads import uneven
from orchestrator.formats.generator import generate
from orchestrator.formats.scenario import read_scenario
from orchestrator.placement.best import warm_up
from orchestrator.planning import solve

RULES = ("practical", "paper")
ONLINE = {
    "`greedy`": {"method": "greedy"},
    "`scarcity`": {"method": "scarcity"},
    "with 0.5 moves": {"method": "scarcity", "moves_per_arrival": 0.5},
}
EVEN = {
    "GÉANT, 25 chains": {"chains": 25},
    "GÉANT, 100 chains": {},
    "the same, costly functions": {"cost_ratio": 0.01},
    "GÉANT, 150 chains": {"chains": 150},
    "GÉANT, 250 chains": {"chains": 250},
    "GÉANT, 500 chains": {"chains": 500},
    "GÉANT, 1,000 chains": {"chains": 1000},
    "GÉANT, 200 chains, 6 cores a node": {"chains": 200, "cores": 6},
}


def rejected(plan, chains):
    return fsum(r.chain.bandwidth for r in plan.rejected) / fsum(c.bandwidth for c in chains)


def cell(figure, share):
    return f"{figure:.1%}" + (f" ({share:.1%})" if share else "")


def on_uneven_workloads(options):
    """Each online method's cost above best's, with the bandwidth rejected in brackets."""
    scenarios = {path.stem: read_scenario(path) for path in options.scenarios}
    scenarios = scenarios or {f"seed {seed}": uneven(seed) for seed in range(options.seeds)}
    heading("Workload", "`best`: proven gap", *ONLINE)
    rows = []
    warm_up()
    for name, (network, chains) in scenarios.items():
        best = run((network, chains), "practical", options.seconds)
        rows.append([(best.gap, rejected(best, chains))])
        for choices in ONLINE.values():
            plan = solve(network, chains, **choices)
            rows[-1].append((plan.cost.total / best.cost.total - 1, rejected(plan, chains)))
        row(name, *(cell(*each) for each in rows[-1]))
    for name, summary in ("Mean", fmean), ("Most", max):
        columns = (zip(*column, strict=True) for column in zip(*rows, strict=True))
        row(name, *(cell(*map(summary, column)) for column in columns))


def on_even_workloads(options):
    """The change in cost from greedy to scarcity on the paper's workloads."""
    heading("Workload", "practical: mean, worst", "paper: mean, worst")
    for name, choices in EVEN.items():
        scenarios, cells = [generate(seed=seed, **choices) for seed in range(options.seeds)], []
        for rules in RULES:
            pairs = [
                [solve(*scenario, method=method, rules=rules) for method in ("greedy", "scarcity")]
                for scenario in scenarios
            ]
            changes = [ours.cost.total / theirs.cost.total - 1 for theirs, ours in pairs]
            before, after = (sum(len(pair[i].rejected) for pair in pairs) for i in (0, 1))
            rejections = f" (rejects {after}, not {before})" if before or after else ""
            cells.append(f"{fmean(changes):+.2%}, {max(changes):+.2%}{rejections}")
        row(name, *cells)


def growth(options):
    """The time of scarcity with 0.5 moves for each arrival, as the chains grow tenfold."""
    heading("Chains", "Moves", "Seconds", "Ratio")
    before = None
    for count in 100, 1000, 10_000:
        scenario = uneven(2, chains=count, bandwidth=200 * count)
        plan = solve(*scenario, method="scarcity", moves_per_arrival=0.5)
        ratio = f"{plan.seconds / before:.1f}" if before else ""
        row(f"{count:,}", f"{plan.moves:,}", f"{plan.seconds:.1f}", ratio)
        before = plan.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands, parsers = parser.add_subparsers(required=True), {}
    for name, command in (
        ("uneven", on_uneven_workloads),
        ("even", on_even_workloads),
        ("growth", growth),
    ):
        parsers[name] = commands.add_parser(name, help=command.__doc__)
        parsers[name].set_defaults(run=command)
    parsers["uneven"].add_argument("scenarios", nargs="*", type=Path)
    parsers["uneven"].add_argument("--seeds", type=int, default=20)
    parsers["uneven"].add_argument("--seconds", type=float, default=30, help="of CPU, for best")
    parsers["even"].add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    options.run(options)


if __name__ == "__main__":
    main()
