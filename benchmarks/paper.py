"""The paper's methods on drawn workloads, or on given files: plans, agreement and speed.

python -m benchmarks.paper plans [SCENARIO...] [--method M]... [--time-limit S] [--save DIR]
python -m benchmarks.paper steps [SCENARIO...]
python -m benchmarks.paper speed [SCENARIO...] [--rounds 3]
"""

import argparse
import json
import math
import statistics
import sys
from pathlib import Path

from benchmarks.tables import heading, row
from orchestrator.formats.generator import generate
from orchestrator.formats.plans import plan_to_document
from orchestrator.formats.scenario import read_scenario
from orchestrator.planning import METHODS, solve
from tests.support.placement.paper_cases import score, step_costs

GREEDY_RUNS = 7
"""For each run of greedy-ilp. One is too short to time."""
ILP_CHAINS = 10
"""Past so many chains, model (19) takes minutes or hours, and runs only when asked for."""
WORKLOADS = {
    "10 chains": {"chains": 10},
    "100 chains": {},
    "costly functions": {"cost_ratio": 0.01},
    "costly, in any order": {"cost_ratio": 0.01, "theta": 0},
    "costly, in one order, 12 rules": {"cost_ratio": 0.01, "theta": 1, "anti_affinity": 12},
}
"""Options of `sfc generate`, on GÉANT."""


def scenarios(options, drawn):
    """Return the named files, or else some of the drawn workloads, each with its name."""
    files = [(path.stem, read_scenario(path)) for path in options.scenarios]
    return files or [(name, generate(**WORKLOADS[name])) for name in drawn]


def plans(options):
    """Each method's plan under the paper's rules, against the highest bound that any proves."""
    heading("Scenario", "Method", "Status", "Rejected", "Cost", "Bound", "Gap", "Seconds")
    for name, (network, chains) in scenarios(options, WORKLOADS):
        affordable = [m for m in METHODS if len(chains) <= ILP_CHAINS or m != "ilp"]
        made = [
            solve(network, chains, method=method, rules="paper", time_limit=options.time_limit)
            for method in options.method or affordable
        ]
        for plan in made:
            rejected, cost = score(plan)
            # A bound holds for every plan that carries at least as much as its own.
            bound = max(each.lower_bound or 0 for each in made if score(each)[0] >= rejected)
            proven = (f"{bound:,.2f}", f"{cost / bound - 1:.3%}") if bound else ("", "")
            outcome = plan.method, plan.status, f"{rejected:g} Mbit/s", f"{cost:,.2f}"
            row(name, *outcome, *proven, f"{plan.seconds:.3g}")
            if options.save:
                options.save.mkdir(parents=True, exist_ok=True)
                file = options.save / f"{name}.{plan.method}.json"
                file.write_text(json.dumps(plan_to_document(plan, network)))


def steps(options):
    """The ILP and the direct search from the same state, chain by chain."""
    heading("Scenario", "Steps", "Agree", "Largest difference")
    differ = False
    for name, scenario in scenarios(options, ["100 chains", "costly functions"]):
        pairs = list(step_costs(*scenario))
        agree = sum(math.isclose(one, other, rel_tol=1e-9) for one, other in pairs)
        largest = max((abs(one - other) for one, other in pairs if one != other), default=0)
        row(name, len(pairs), agree, f"{largest:.1g}")
        differ |= agree < len(pairs)
    if differ:
        sys.exit("The ILP and the direct search disagree.")


def speed(options):
    """Algorithm 1 both ways, in turns, by the median time of a whole plan."""
    heading("Scenario", "greedy-ilp, a chain", "greedy, a chain", "Ratio")
    for name, (network, chains) in scenarios(options, ["100 chains"]):
        seconds = {"greedy": [], "greedy-ilp": []}
        for method in (["greedy"] * GREEDY_RUNS + ["greedy-ilp"]) * options.rounds:
            seconds[method].append(solve(network, chains, method=method, rules="paper").seconds)
        direct, by_ilp = (statistics.median(each) / len(chains) for each in seconds.values())
        times = f"{by_ilp * 1e3:.1f} ms", f"{direct * 1e6:.0f} µs"
        row(name, *times, f"{by_ilp / direct:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    parsers = {}
    for run in plans, steps, speed:
        parsers[run] = commands.add_parser(run.__name__, help=run.__doc__)
        parsers[run].add_argument("scenarios", type=Path, nargs="*", metavar="SCENARIO")
        parsers[run].set_defaults(run=run)
    parsers[plans].add_argument("--method", action="append", choices=METHODS)
    parsers[plans].add_argument("--time-limit", type=float)
    parsers[plans].add_argument("--save", type=Path, metavar="DIR", help="keep the plans as JSON")
    parsers[speed].add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    options.run(options)


if __name__ == "__main__":
    main()
