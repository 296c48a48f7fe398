"""What `sfc doctor`'s search for leaks costs, on simulated switches.

python -m benchmarks.watchdog [--sizes 50:100 50:1000 500:1000] [--mode bridge]
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import get_args

from orchestrator.model.network import Mode
from tests.support.serve.load import submit, workload
from tests.support.serve.process import running_controller


def measure(nodes, count, mode=None):
    scenario, chains = workload(f"gabriel/{nodes}/0", count)
    if mode:
        for function in scenario["functions"].values():
            function["mode"] = mode
    with (
        tempfile.TemporaryDirectory() as folder,
        running_controller(scenario, Path(folder)) as controller,
    ):
        start = time.perf_counter()
        submit(controller, chains, clients=32)
        admitted = time.perf_counter()
        status, findings = controller.call("GET", "/v1/doctor", timeout=600)
        seconds = time.perf_counter() - admitted
        assert status == 200 and not [f for f in findings if "leak" in f["message"]], findings
        rules = sum(map(len, controller.switches.rules().values()))
    return rules, seconds, seconds / (admitted - start)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    sizes = ["50:100", "50:1000", "500:1000"]
    parser.add_argument("--sizes", nargs="+", default=sizes, metavar="NODES:CHAINS")
    parser.add_argument("--mode", choices=get_args(Mode), help="give every function this mode")
    arguments = parser.parse_args()
    print("| Nodes | Chains | Rules | Doctor (s) | ÷ admitting the chains |\n|---|---|---|---|---|")
    for size in arguments.sizes:
        nodes, count = map(int, size.split(":"))
        rules, seconds, ratio = measure(nodes, count, arguments.mode)
        print(f"| {nodes} | {count:,} | {rules:,} | {seconds:.1f} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
