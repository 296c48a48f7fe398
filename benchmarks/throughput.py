"""What an admission costs the controller, beside release 0.1 and beside the switches.

    python -m benchmarks.throughput cpu [--chains 3000] [--switches ovs simulated] [--runs 5]
    python -m benchmarks.throughput pair [--chains 300]

The release is taken from the repository's history. Times are the processor's, for all of the
controller's processes. `cpu` takes turns among the three ways, and gives each one's median.
"""

import argparse
import contextlib
import gc
import tempfile
import time
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Network
from statistics import median

from benchmarks.bridges import on_bridges
from benchmarks.tables import heading, row
from orchestrator.model.match import Match
from tests.releases import release
from tests.support.serve.load import TCP, submit, submit_batches, workload
from tests.support.serve.process import running_controller

CLIENTS, UDP = 32, 17
SHAPES = {
    "A TCP port": lambda i: Match(protocol=TCP, destination_port=(i + 1, i + 1)),
    "Four UDP ports": lambda i: Match(protocol=UDP, destination_port=(4 * i + 4, 4 * i + 7)),
    "A source address": lambda i: Match(source_prefix=IPv4Network(((10 << 24) + i, 32))),
}


@contextlib.contextmanager
def _on(switches, scenario, folder, variables):
    if switches == "ovs":
        with on_bridges(scenario, folder, variables) as pair:
            yield pair
    else:
        with running_controller(scenario, folder, variables=variables) as controller:
            yield controller, None


def _measured(controller, work):
    """Return the processor's seconds, and those on the clock."""
    used, began = controller.cpu_seconds(), time.perf_counter()
    work()
    return controller.cpu_seconds() - used, time.perf_counter() - began


def _admit(switches, scenario, variables, add, reloads):
    """Return the two times, and for one that `reloads` the rules and the time of ovs-ofctl."""
    with (
        tempfile.TemporaryDirectory() as folder,
        _on(switches, scenario, folder, variables) as (controller, bridges),
    ):
        times = _measured(controller, partial(add, controller))
        if not (bridges and reloads):
            return *times, 0, 0
        controller.stop()
        return *times, *bridges.time_loading_again(folder)


def cpu(options):
    """The processor time for each chain, and a batch's time beside that of ovs-ofctl."""
    scenario, chains = workload("sndlib/geant", options.chains)
    singly = partial(submit, chains=chains, clients=CLIENTS)
    heading("Switches", "Controller", "CPU for a chain (ms)", "Times less", "Seconds", "ovs-ofctl")
    with tempfile.TemporaryDirectory() as unpacked:
        ways = {
            "0.1, 32 clients": (release.variables(release.unpack(unpacked)), singly, False),
            "32 clients": ((), singly, False),
            "One batch": ((), partial(submit_batches, chains=chains), True),
        }
        for switches in options.switches:
            rounds = [
                [_admit(switches, scenario, *way) for way in ways.values()]
                for _ in range(options.runs)
            ]
            first = None
            for name, runs in zip(ways, zip(*rounds, strict=True), strict=True):
                used, seconds, rules, loading = map(median, zip(*runs, strict=True))
                first, alone = first or used, ""
                if loading:
                    alone = f"{loading:.1f} s for {rules:,.0f} rules: {seconds / loading:.1f} times"
                each = f"{1000 * used / len(chains):.2f}"
                row(switches, name, each, f"{first / used:.2f}", f"{seconds:.1f}", alone)


def pair(options):
    """Ten times the chains between one pair of nodes, to add in batches and to restart."""
    scenario, drawn = workload("sndlib/geant", 10 * options.chains)
    ends = {"source": drawn[0].source, "destination": drawn[0].destination, "symmetric": True}
    scenario["nodes"][ends["source"]]["hosts"] = [{"port": 1, "addresses": ["10.0.0.0/16"]}]
    for i, node in enumerate(scenario["nodes"].values()):
        node.setdefault("hosts", [{"port": 1, "addresses": [f"10.{i + 1}.0.0/16"]}])
    heading("Each chain takes", "To add (s)", "Ratio", "To restart (s)", "Ratio")
    for name, match in SHAPES.items():
        chains = [
            replace(chain, **ends, match=match(i), priority=i % 1000, bandwidth=5)
            for i, chain in enumerate(drawn)
        ]
        costs = []
        for count in options.chains, len(chains):
            with (
                tempfile.TemporaryDirectory() as folder,
                running_controller(scenario, folder) as controller,
            ):
                used, _ = _measured(controller, partial(submit_batches, controller, chains[:count]))
                controller.kill()
                costs.append((used, controller.start(timeout=600).cpu_seconds()))
        cells = ((f"{a:.1f}, {b:.1f}", f"{b / a:.1f}") for a, b in zip(*costs, strict=True))
        row(name, *(cell for both in cells for cell in both))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    for command, chains in (cpu, 3000), (pair, 300):
        own = commands.add_parser(command.__name__, help=command.__doc__)
        own.set_defaults(run=command)
        own.add_argument("--chains", type=int, default=chains)
        if command is cpu:
            kinds = ["ovs", "simulated"]
            own.add_argument("--switches", nargs="+", choices=kinds, default=kinds)
            own.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    gc.disable()  # A pause of the simulated switches would be charged to the controller.
    options.run(options)


if __name__ == "__main__":
    main()
