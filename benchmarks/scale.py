"""How many chains and switches one controller carries.

    python -m benchmarks.scale [--nodes 50 500] [--chains 1000 10000] [--stores sqlite etcd]
                               [--release] [--restarts 3]

Each row starts `sfc serve` on simulated switches and adds the paper's workload in batches.
It adds a few more chains one at a time, and gives the median of some restarts, from a kill to
/readyz. A packet of every tenth chain is then traced through the switches' tables.
With `--release`, release 0.1 gets the same chains from 32 clients, in a row of its own.
"""

import argparse
import contextlib
import gc
import itertools
import re
import tempfile
import time
from operator import truediv
from pathlib import Path
from statistics import median

from benchmarks.tables import heading, row
from tests.releases import release
from tests.support.serve.load import is_carried, submit, submit_batches, workload
from tests.support.serve.process import running_controller
from tests.support.stores.etcd import EtcdCluster

CLIENTS = 32
SINGLY = 30
HEADINGS = (
    "Nodes | Chains | Store | Rules | Instances | To admit (s) | To active, alone (ms) | "
    "Restart (s) | Peak memory (MB) | Writer's longest delay (s) | Slowest echo (s)"
)


class Trial:
    """One controller with its chains. It runs only while it is being measured."""

    def __init__(self, stack, nodes, count, store, runtime, variables=()):
        scenario, chains = workload(f"gabriel/{nodes}/0", count + SINGLY)
        folder, settings = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
        if store == "etcd":
            settings["store"] = stack.enter_context(EtcdCluster(folder)).location()
        controller = stack.enter_context(
            running_controller(scenario, folder, runtime, variables=variables, **settings)
        )
        self.controller, self.chains = controller, chains
        self.name = nodes, f"{count:,}", f"{store}, 0.1" if variables else store
        self.restarts, self.delays, self.memory = [], [], 0

        start = time.perf_counter()
        if variables:
            submit(controller, chains[:count], CLIENTS)
        else:
            submit_batches(controller, chains[:count])
        self.seconds = time.perf_counter() - start
        self.alone = submit(controller, chains[count:])
        self.changes = controller.switches.changes
        self._kill()

    def restart(self):
        start = time.perf_counter()
        self.controller.start(timeout=600)
        self.restarts.append(time.perf_counter() - start)
        self._kill()

    def _kill(self):
        controller = self.controller
        metrics = controller.client.metrics() if not controller.variables else ""
        self.delays += map(float, re.findall(r"(?m)^sfc_writer_delay_seconds (.*)", metrics))
        self.memory = max(self.memory, controller.memory())
        controller.kill()

    def check(self):
        switches = self.controller.switches
        assert not any(switch.echo_timeouts for switch in switches.switches.values())
        assert all(is_carried(switches, chain) for chain in self.chains[::10])
        assert switches.changes == self.changes, "rules were rewritten"
        assert not switches.errors, switches.errors[:5]
        assert " disconnected: " not in self.controller.log()

    def report(self):
        network = self.controller.switches
        switches = network.switches.values()
        row(
            *self.name,
            f"{sum(len(switch.table.rules) for switch in switches):,}",
            f"{len(network.instances):,}",
            f"{self.seconds:.1f}",
            f"{median(self.alone) * 1000:.0f}",
            f"{median(self.restarts):.1f}",
            f"{self.memory:.0f}",
            f"{max(self.delays):.2f}" if self.delays else "",
            f"{max(switch.slowest_echo for switch in switches):.2f}",
        )


def measure(nodes, count, store, options):
    """Print a row, and that of the release. Return the time to admit and to restart, and memory."""
    with contextlib.ExitStack() as stack:
        trials = [Trial(stack, nodes, count, store, options.runtime)]
        if options.release:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            variables = release.variables(release.unpack(folder))
            with contextlib.ExitStack() as first:  # It compiles, which must not count as memory.
                Trial(first, 50, 10, "sqlite", options.runtime, variables)
            trials.append(Trial(stack, nodes, count, store, options.runtime, variables))
        for trial in trials * options.restarts:  # In turns, since the machine's speed drifts.
            trial.restart()
        for trial in trials:
            trial.check()
            trial.report()
        return trials[0].seconds, median(trials[0].restarts), trials[0].memory


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--chains", type=int, nargs="+", default=[1000, 10_000])
    stores = ["sqlite", "etcd"]
    parser.add_argument("--stores", nargs="+", choices=stores, default=stores)
    parser.add_argument("--runtime", choices=["os-ken", "ryu"], default="os-ken")
    parser.add_argument("--release", action="store_true")
    parser.add_argument("--restarts", type=int, default=3)
    options = parser.parse_args()

    gc.disable()  # A pause of the simulated switches would be charged to the controller.
    heading(*HEADINGS.split(" | "))
    growth = []
    for nodes, store in itertools.product(options.nodes, options.stores):
        results = []
        for count in options.chains:
            results.append(measure(nodes, count, store, options))
            gc.collect()
        if len(results) > 1:
            admit, restart, memory = map(truediv, results[-1], results[0])
            growth.append(
                f"{nodes} nodes, {store}: {options.chains[-1] / options.chains[0]:g} times the "
                f"chains take {admit:.1f} times as long to admit, {restart:.1f} times as long to "
                f"restart, and {memory:.1f} times the memory."
            )
    print("", *growth, sep="\n")


if __name__ == "__main__":
    main()
