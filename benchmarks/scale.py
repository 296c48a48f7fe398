"""How many chains and switches one controller carries.

    python -m benchmarks.scale [--nodes 50 500] [--chains 1000 10000] [--stores sqlite etcd]
                               [--release]

Each row starts `sfc serve` on simulated switches and adds the paper's workload in batches.
It adds a few more chains one at a time, and gives the median of three restarts, from a kill to
/readyz. A packet of every tenth chain is then traced through the switches' tables.
With `--release`, release 0.1 gets the same chains from 32 clients, in a row of its own.
"""

import argparse
import contextlib
import gc
import itertools
import re
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from tests.releases import release
from tests.support.serve.load import is_carried, submit, submit_batches, workload
from tests.support.serve.process import running_controller
from tests.support.stores.etcd import EtcdCluster

CLIENTS = 32
RESTARTS = 3
SINGLY = 30
HEADINGS = (
    "Nodes | Chains | Store | Rules | Instances | To admit (s) | To active, alone (ms) | "
    "Restart (s) | Peak memory (MB) | Writer's longest delay (s) | Slowest echo (s)"
)


class Result(NamedTuple):
    rules: int
    instances: int
    seconds: float
    alone: list[float]
    restart: float
    memory: float
    slowest_echo: float
    delay: float | None


def writer_delay(controller):
    found = re.search(r"^sfc_writer_delay_seconds (.*)", controller.client.metrics(), re.MULTILINE)
    return found and float(found[1])


def measure(nodes, count, store, runtime, variables=()):
    scenario, chains = workload(f"gabriel/{nodes}/0", count + SINGLY)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        settings = {}
        if store == "etcd":
            settings["store"] = stack.enter_context(EtcdCluster(folder)).location()
        controller = stack.enter_context(
            running_controller(scenario, folder, runtime, variables=variables, **settings)
        )
        switches = controller.switches

        start = time.perf_counter()
        if variables:
            submit(controller, chains[:count], CLIENTS)
        else:
            submit_batches(controller, chains[:count])
        seconds = time.perf_counter() - start
        alone = submit(controller, chains[count:])
        delays = [writer_delay(controller)]
        memory, changes = controller.memory(), switches.changes

        restarts = []
        for _ in range(RESTARTS):
            controller.kill()
            start = time.perf_counter()
            controller.start(timeout=600)
            restarts.append(time.perf_counter() - start)
            delays.append(writer_delay(controller))
            memory = max(memory, controller.memory())
        assert not any(switch.echo_timeouts for switch in switches.switches.values())
        assert all(is_carried(switches, chain) for chain in chains[::10])
        assert switches.changes == changes, f"{switches.changes - changes} rules were rewritten"
        assert not switches.errors, switches.errors[:5]
        assert " disconnected: " not in controller.log()

        each = switches.switches.values()
        return Result(
            sum(len(switch.table.rules) for switch in each),
            len(switches.instances),
            seconds,
            alone,
            statistics.median(restarts),
            memory,
            max(switch.slowest_echo for switch in each),
            None if variables else max(delays),
        )


def row(nodes, count, store, result):
    cells = [
        nodes,
        f"{count:,}",
        store,
        f"{result.rules:,}",
        f"{result.instances:,}",
        f"{result.seconds:.1f}",
        f"{statistics.median(result.alone) * 1000:.0f}",
        f"{result.restart:.1f}",
        f"{result.memory:.0f}",
        "" if result.delay is None else f"{result.delay:.2f}",
        f"{result.slowest_echo:.2f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--chains", type=int, nargs="+", default=[1000, 10_000])
    stores = ["sqlite", "etcd"]
    parser.add_argument("--stores", nargs="+", choices=stores, default=stores)
    parser.add_argument("--runtime", choices=["os-ken", "ryu"], default="os-ken")
    parser.add_argument("--release", action="store_true")
    options = parser.parse_args()

    gc.disable()  # A pause of the simulated switches would be charged to the controller.
    print(f"| {HEADINGS} |\n{'|---' * (HEADINGS.count('|') + 1)}|")
    growth = []
    for nodes, store in itertools.product(options.nodes, options.stores):
        results = []
        for count in options.chains:
            results.append(measure(nodes, count, store, options.runtime))
            print(row(nodes, count, store, results[-1]), flush=True)
            gc.collect()
            if options.release:
                with tempfile.TemporaryDirectory() as folder:
                    variables = release.variables(release.unpack(folder))
                    # The first start compiles, which must not count toward its memory.
                    measure(50, 10, "sqlite", options.runtime, variables)
                    result = measure(nodes, count, store, options.runtime, variables)
                print(row(nodes, count, f"{store}, 0.1", result), flush=True)
        if len(results) > 1:
            small, large = results[0], results[-1]
            growth.append(
                f"{nodes} nodes, {store}: {options.chains[-1] / options.chains[0]:g} times the "
                f"chains take {large.seconds / small.seconds:.1f} times as long to admit, "
                f"{large.restart / small.restart:.1f} times as long to restart, and "
                f"{large.memory / small.memory:.1f} times the memory."
            )
    print("", *growth, sep="\n")


if __name__ == "__main__":
    main()
