"""What a scrape of a real controller costs as its chains grow tenfold, on simulated switches.

python -m benchmarks.scrape [--chains 1000 10000] [--scrapes 5]
"""

import argparse
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from tests.support.serve.load import submit_batches, workload
from tests.support.serve.process import running_controller
from tests.support.waiting import wait_for


def measure(controller, chains, scrapes):
    """Return the median seconds of a scrape, once every chain has its traffic series."""
    series = "\nsfc_chain_bytes_total{"
    wait_for(lambda: controller.ask("GET", "/metrics").count(series) >= chains, 60, every=1)
    seconds = []
    for _ in range(scrapes):
        time.sleep(3)  # so that none waits out the rest after the one before
        start = time.perf_counter()
        text = controller.ask("GET", "/metrics")
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), text


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--scrapes", type=int, default=5)
    options = parser.parse_args()
    scenario, chains = workload("sndlib/geant", max(options.chains))
    # A chain has the same series whatever its length, and a short one is added sooner.
    chains = [replace(c, functions=c.functions[:1], order=None, anti_affinity=()) for c in chains]
    print("| Chains | Series | Size | Scrape | Ratio |\n|---|---|---|---|---|")
    with (
        tempfile.TemporaryDirectory() as folder,
        running_controller(scenario, Path(folder)) as controller,
    ):
        added, first = 0, None
        for count in sorted(options.chains):
            submit_batches(controller, chains[added:count])
            seconds, text = measure(controller, count, options.scrapes)
            added, first = count, first or seconds
            series, size = text.count("\nsfc_"), len(text) / 1e6
            row = f"{count:,} | {series:,} | {size:.2f} MB | {seconds * 1e3:.1f} ms"
            print(f"| {row} | {seconds / first:.1f} |", flush=True)


if __name__ == "__main__":
    main()
