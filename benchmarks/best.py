"""How close `best` gets to the optimum, how soon, and what each of its strategies adds.

python -m benchmarks.best gaps [WORKLOAD[=SECONDS]]... [--rules R]... [--seeds 1]
python -m benchmarks.best ablate [WORKLOAD[=SECONDS]]... [--rules R]... [--seeds 3] [--without S]...
python -m benchmarks.best race [WORKLOAD]...
python -m benchmarks.best small [--cases 100] [--rules R]...

A WORKLOAD is a name in `WORKLOADS`, `few-cores-SEED`, `uneven-SEED`, or a scenario file. Seconds
are those of the processor, summed over both threads, so that other work matters little.
"""

import argparse
import math
import time
from pathlib import Path
from statistics import fmean

from benchmarks.tables import heading, row
from benchmarks.workloads import uneven
from orchestrator.formats.generator import generate
from orchestrator.formats.scenario import read_scenario
from orchestrator.model.ledger import Ledger
from orchestrator.model.rule_set import RULE_SETS
from orchestrator.placement.best import plan_best, warm_up
from orchestrator.placement.best.portfolio import STRATEGIES
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.budget import Budget
from orchestrator.planning import solve
from tests.support.few_cores import few_cores
from tests.support.placement.brute_force import optimal_plan
from tests.support.placement.paper_cases import score
from tests.support.placement.small_cases import small_batch

DEFAULT_SECONDS = 5
TIGHT = {
    "topology": "sndlib/abilene", "chains": 8, "cores": 4, "bandwidth": 800, "latency_slack": 2,
    "cost_ratio": 0.01,
}  # fmt: skip
WORKLOADS = {
    "geant-100": {},
    "geant-100-unordered": {"theta": 0},
    "germany50-200": {"topology": "sndlib/germany50", "chains": 200},
    "geant-1000": {"chains": 1000},
    "geant-200-scarce": {"chains": 200, "cores": 6},
    "abilene-tight-8": {**TIGHT, "seed": 8},
    "abilene-tight-9": {**TIGHT, "seed": 9},
    "geant-10000": {"chains": 10_000, "cores": 200, "bandwidth": 400_000},
}
"""The arguments of `generate`."""
GAPS = [
    "geant-100=4", "geant-100-unordered=4", "germany50-200=4", "geant-1000=10",
    "geant-200-scarce=20", "geant-10000=20", "few-cores-2", "few-cores-8",
]  # fmt: skip
ABLATIONS = [
    ("geant-100=3", "paper", ["column-generation", "branch-and-price"]),
    ("geant-1000=6", "paper", ["diving", "lns"]),
    ("geant-1000=1.5", "paper", ["lns"]),
    ("abilene-tight-8=1", "paper", ["rejection-bound"]),
    ("abilene-tight-9=1", "paper", ["reheating"]),
    ("geant-200-scarce=14", "paper", ["configuration-bound", "gibbs-sampling"]),
    ("few-cores-0", "practical", ["location-search"]),
    ("few-cores-8", "practical", ["location-search"]),
]
"""For each strategy, a workload of the kind that it is meant for."""


def load(workload):
    """Return a workload's name, its network and chains, and its seconds."""
    name, _, seconds = workload.partition("=")
    if name in WORKLOADS:
        scenario = generate(**WORKLOADS[name])
    elif name.startswith("few-cores-"):
        scenario = few_cores(int(name.removeprefix("few-cores-")))
    elif name.startswith("uneven-"):
        scenario = uneven(int(name.removeprefix("uneven-")))
    else:
        name, scenario = Path(name).stem, read_scenario(name)
    return name, scenario, float(seconds or DEFAULT_SECONDS)


def run(scenario, rules, seconds, **options):
    network, chains = scenario
    return plan_best(Ledger(network, rules), chains, Budget(time.process_time, seconds), **options)


def gap_of(plan):
    if plan.status == "optimal":
        return "optimal"
    return "none" if plan.gap is None else f"{plan.gap:.3%}"


def gaps(options):
    """The cost and the proven gap within a time limit."""
    heading("Workload", "Seconds", "Rules", "Rejected Mbit/s", "Cost", "Proven gap")
    for name, scenario, seconds in map(load, options.workloads or GAPS):
        for rules in options.rules or RULE_SETS:
            for seed in range(options.seeds):
                plan = run(scenario, rules, seconds, seed=seed)
                figures = f"{score(plan)[0]:,.6g}", f"{plan.cost.total:,.1f}", gap_of(plan)
                row(name, f"{seconds:g}", rules, *figures)


def ablate(options):
    """Switch off each strategy that applies, one at a time. A cell is the range over the seeds."""
    given = [
        (workload, rules, options.without or STRATEGIES)
        for workload in options.workloads
        for rules in options.rules or RULE_SETS
    ]
    heading("Workload", "Without", "Rejected Mbit/s", "Change in cost", "Proven gap")
    for workload, rules, strategies in given or ABLATIONS:
        name, scenario, seconds = load(workload)
        network, chains = scenario
        problem, seeds = Problem(Ledger(network, rules), chains, Budget()), range(options.seeds)
        whole = [run(scenario, rules, seconds, seed=seed) for seed in seeds]
        cost = fmean(plan.cost.total for plan in whole)
        row(f"{name}, {rules}, {seconds:g} s", "nothing", *ranges(whole, cost))
        for strategy in strategies:
            idle = strategy == "rejection-bound" and not any(plan.rejected for plan in whole)
            if STRATEGIES[strategy](problem) and not idle:
                plans = [run(scenario, rules, seconds, seed=s, without=[strategy]) for s in seeds]
                row("", f"`{strategy}`", *ranges(plans, cost))


def ranges(plans, cost):
    def span(values, form):
        values = sorted(values)
        return " to ".join(dict.fromkeys(format(each, form) for each in (values[0], values[-1])))

    rejected = span((score(plan)[0] for plan in plans), ",.0f")
    if proven := sum("no plan rejects less bandwidth" in plan.notes for plan in plans):
        rejected += f", proven least in {proven} of {len(plans)}"
    changes = span((plan.cost.total / cost - 1 for plan in plans), "+z.2%")
    if all(plan.status == "optimal" for plan in plans):
        return rejected, changes, "optimal"
    return rejected, changes, span((math.inf if p.gap is None else p.gap for p in plans), ".3%")


def race(options):
    """The time that `best` takes to match the plan of Algorithm 2."""
    heading("Workload", "Algorithm 2: cost", "Seconds", "`best` as cheap after", "Ratio")
    for name, scenario, _ in map(load, options.workloads or ["geant-100", "geant-100-unordered"]):
        started = time.process_time()
        cost = solve(*scenario, method="lp").cost.total
        theirs = time.process_time() - started
        ours = time_to_reach(scenario, cost, theirs)
        row(name, f"{cost:,.0f}", f"{theirs:.1f}", f"{ours:.2f}", f"{theirs / ours:.0f}")


def time_to_reach(scenario, cost, limit):
    (network, chains), started, reached = scenario, time.process_time(), []

    def note(progress):
        if progress.stage == "improving" and progress.cost <= cost:
            reached.append(time.process_time() - started)

    budget = Budget(time.process_time, limit, lambda: bool(reached), note)
    plan_best(Ledger(network, "paper"), chains, budget)
    return min(reached, default=math.inf)


def small(options):
    """Small cases with every feature, half of them tight, against brute force."""
    heading("Rules", "Cases", "With rejections", "Optimal", "Proven so")
    for rules in options.rules or RULE_SETS:
        counts = [0, 0, 0]
        for seed in range(options.cases):
            scenario = small_batch(seed, rules)
            lost, cost = score(optimal_plan(*scenario, rules))
            plan = run(scenario, rules, None, iterations=50)
            optimal = all(map(math.isclose, score(plan), (lost, cost)))
            found = lost > 0, optimal, plan.status == "optimal"
            counts = [count + each for count, each in zip(counts, found, strict=True)]
        row(rules, options.cases, *counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands, parsers = parser.add_subparsers(required=True), {}
    for command in gaps, ablate, race, small:
        parsers[command] = commands.add_parser(command.__name__, help=command.__doc__)
        parsers[command].set_defaults(command=command)
    for command in gaps, ablate, race:
        parsers[command].add_argument("workloads", nargs="*", metavar="WORKLOAD")
    for command in gaps, ablate, small:
        parsers[command].add_argument("--rules", action="append", choices=RULE_SETS)
    for command, seeds in (gaps, 1), (ablate, 3):
        parsers[command].add_argument("--seeds", type=int, default=seeds, help="runs of each")
    parsers[ablate].add_argument("--without", action="append", choices=STRATEGIES)
    parsers[small].add_argument("--cases", type=int, default=100)
    options = parser.parse_args()
    warm_up()
    options.command(options)


if __name__ == "__main__":
    main()
