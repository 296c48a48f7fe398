"""What each stage of re-optimization adds: `python -m benchmarks.reoptimize stages`."""

import random
import time
from pathlib import Path
from unittest.mock import patch

import highspy

from benchmarks.tables import heading, row
from orchestrator.formats.generator import generate
from orchestrator.formats.scenario import read_scenario
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.budget import Budget
from orchestrator.placement.migration import propose, warm_up
from orchestrator.placement.migration.params import STAGES
from orchestrator.placement.online.greedy import allocate

WORKLOADS = {
    "small": {"topology": "sndlib/nobel-germany", "chains": 20},
    "costly-instances": {"topology": "sndlib/polska", "chains": 40, "cost_ratio": 0.002},
    "thin-links": {"topology": "sndlib/nobel-eu", "chains": 120, "bandwidth": 4000},
    "full-nodes": {"topology": "sndlib/abilene", "chains": 150, "cores": 8, "symmetric": 0.1},
}
ON_FIXED_ROUTES = "packing", "whole_ilp", "subproblems"


class CpuTimedHighs(highspy.Highs):
    """HiGHS without its time limit, which is on the wall clock. The budget interrupts it instead.

    It looks for an interrupt less often than at its own limit, so the excess is not charged.
    """

    excess = 0.0

    def setOptionValue(self, option, value):
        if option == "time_limit":
            self.limit = value
        else:
            super().setOptionValue(option, value)

    def run(self):
        began = time.process_time()
        super().run()
        CpuTimedHighs.excess += max(0.0, time.process_time() - began - self.limit)


def cpu_clock():
    return time.process_time() - CpuTimedHighs.excess


def churned(network, chains, seed):
    """Return a ledger after the chains have arrived, and a random half has left and come back."""
    ledger = Ledger(network)

    def admit(chain):
        if isinstance(found := allocate(chain, ledger), Placement):
            ledger.add(found)

    for chain in chains:
        admit(chain)
    leaving = random.Random(seed).sample(ledger.placements, len(ledger.placements) // 2)
    for placement in leaving:
        ledger.remove(placement)
    for placement in leaving:
        admit(placement.chain)
    return ledger


def savings(ledger, options, reroute, without):
    """Yield the share of the cost that is saved with no cap on moves, and with one."""
    chains = [placement.chain.id for placement in ledger.placements]
    for cap in None, options.max_moves:
        budget = Budget(cpu_clock, options.time_limit)
        with patch.object(highspy, "Highs", CpuTimedHighs):
            found = propose(ledger, chains, budget, reroute=reroute, max_moves=cap, without=without)
        yield f"{1 - found.cost_after / found.cost_before:.2%}"


def stages(options):
    """The saving with all stages and without each, first with no cap on moves and then with one."""
    scenarios = {Path(path).stem: read_scenario(path) for path in options.scenarios} or {
        name: generate(seed=options.seed, **workload) for name, workload in WORKLOADS.items()
    }
    ledgers = [churned(*scenario, options.seed) for scenario in scenarios.values()]
    warm_up()
    heading("Routes", "Without", *scenarios)
    for reroute in (mode == "reroute" for mode in options.modes):
        names = [n for n in options.stage or STAGES if (n in ON_FIXED_ROUTES) != reroute]
        for name in None, *names:
            cells = (" / ".join(savings(ledger, options, reroute, [name])) for ledger in ledgers)
            row("free" if reroute else "kept", f"`{name}`" if name else "nothing", *cells)


def add_arguments(parser):
    modes = ["same", "reroute"]
    parser.add_argument("scenarios", nargs="*", help="by default four drawn workloads")
    parser.add_argument("--stage", action="append", choices=STAGES, help="by default each")
    parser.add_argument("--modes", nargs="+", choices=modes, default=modes)
    parser.add_argument("--max-moves", type=int, default=10)
    parser.add_argument("--time-limit", type=float, default=2, help="in seconds of CPU time")
    parser.add_argument("--seed", type=int, default=0)
