"""What a re-optimization saves after churn, and what it does to arrivals meanwhile.

    python -m benchmarks.reoptimize [--chains 100 1000] [--modes same reroute] [--max-moves N]
    python -m benchmarks.reoptimize stages [SCENARIO...] [--stage NAME]... [--time-limit 2]

`stages` runs the solver alone, with each stage switched off in turn.

Otherwise each row starts `sfc serve` on simulated switches and admits the paper's workload. A
random half of the chains then leaves, and as many new ones arrive. Thin chains are admitted one at
a time during a dry run, and again with no solver running, and are removed each time. Then a real
run moves the chains, and a packet of every chain is traced through the switches' tables.
"""

import argparse
import gc
import itertools
import random
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from benchmarks import reoptimize_stages
from orchestrator.formats.generator import generate
from orchestrator.formats.scenario import scenario_to_document
from orchestrator.model.match import Match
from orchestrator.placement.migration import warm_up
from tests.support.serve.load import TCP, is_carried, submit
from tests.support.serve.process import running_controller

CLIENTS = 32
PROBES, PROBE_EVERY_SECONDS = 200, 0.1
HEADINGS = (
    "Chains | Routes | Cost before | Saving | Moves | Proven gap | Dry run (s) | Real run (s) | "
    "Admission: idle, solving (ms) | Ratio"
)


def workload(topology, count, seed):
    """Return a scenario, the chains that come first, those that come later, and thin ones."""
    total = count + count // 2
    network, drawn = generate(topology, chains=total + PROBES, seed=seed)
    chains = [
        replace(chain, match=Match(protocol=TCP, destination_port=(port, port)))
        for port, chain in enumerate(drawn, 1)
    ]
    probes = [replace(chain, bandwidth=1) for chain in chains[total:]]
    return scenario_to_document(network, ()), chains[:count], chains[count:total], probes


def remove(controller, chains):
    with ThreadPoolExecutor(CLIENTS) as pool:
        list(pool.map(lambda chain: controller.ask("DELETE", f"/v1/chains/{chain.id}"), chains))


def admit_singly(controller, chains, until=lambda: False):
    """Return the seconds that each chain took to become active, and remove them again."""
    seconds = []
    for chain in chains:
        time.sleep(PROBE_EVERY_SECONDS)
        if until():
            break
        seconds += submit(controller, [chain])
    remove(controller, chains[: len(seconds)])
    return seconds


def measure(count, mode, options):
    scenario, first, later, probes = workload(options.topology, count, options.seed)
    leaving = random.Random(options.seed).sample(first, len(later))
    body = {"reroute": mode == "reroute", "max_moves": options.max_moves}
    body |= {"time_limit": options.time_limit} if options.time_limit else {}

    def reoptimize(**more):
        status, answer = controller.call("POST", "/v1/reoptimize", body | more, timeout=900)
        assert status == 200, answer
        return answer

    with (
        tempfile.TemporaryDirectory() as folder,
        running_controller(scenario, folder, options.runtime) as controller,
    ):
        submit(controller, first, CLIENTS)
        remove(controller, leaving)
        submit(controller, later, CLIENTS)

        with ThreadPoolExecutor(1) as pool:
            dry = pool.submit(reoptimize, dry_run=True)
            solving = admit_singly(controller, probes, dry.done)
        idle = admit_singly(controller, probes[: len(solving)])

        real = reoptimize()
        plan, switches = controller.ask("GET", "/v1/plan"), controller.switches
        assert abs(plan["cost"]["total"] / real["cost_after"] - 1) < 1e-6
        assert all(is_carried(switches, c) for c in {*first, *later}.difference(leaving))
        assert not switches.errors, switches.errors[:5]

    before, after = real["cost_before"], real["cost_after"]
    without, during = statistics.median(idle), statistics.median(solving)
    return [
        f"{count:,}",
        "may change" if body["reroute"] else "kept",
        f"{before:,.0f}",
        f"{before - after:,.0f} ({1 - after / before:.2%})",
        len(real["moved"]),
        "" if real["gap"] is None else f"{real['gap']:.2%}",
        f"{dry.result()['seconds']:.1f}",
        f"{real['seconds']:.1f}",
        f"{without * 1000:.1f}, {during * 1000:.1f}",
        f"{during / without:.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    modes = ["same", "reroute"]
    parser.add_argument("--chains", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--modes", nargs="+", choices=modes, default=modes)
    parser.add_argument("--max-moves", type=int)
    parser.add_argument("--time-limit", type=float, help="by default the controller's")
    parser.add_argument("--topology", default="sndlib/geant")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runtime", choices=["os-ken", "ryu"], default="os-ken")
    commands = parser.add_subparsers(dest="command")
    stages = commands.add_parser("stages", help=reoptimize_stages.stages.__doc__)
    reoptimize_stages.add_arguments(stages)
    options = parser.parse_args()
    if options.command == "stages":
        reoptimize_stages.stages(options)
        return

    warm_up()  # Fills the cache on disk, so that no row pays for compiling.
    gc.disable()  # A pause of the simulated switches would be charged to the controller.
    print(f"| {HEADINGS} |\n{'|---' * (HEADINGS.count('|') + 1)}|")
    for count, mode in itertools.product(options.chains, options.modes):
        print(f"| {' | '.join(map(str, measure(count, mode, options)))} |", flush=True)
        gc.collect()


if __name__ == "__main__":
    main()
