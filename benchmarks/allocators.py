"""What checking a user's allocator adds to each chain, in the commands and in the controller.

    python -m benchmarks.allocators

The allocator is greedy itself, so all that differs from the first column is the checking. Times are
the caller's CPU time, without that of the allocator's own process.
"""

import contextlib
import time
from statistics import median

from orchestrator import Ledger, allocate
from orchestrator.allocators.checking import CheckedAllocator
from orchestrator.allocators.process import AllocatorProcess
from orchestrator.formats.generator import generate
from orchestrator.service.memory import Collector

SIZES, TIMED = (100, 1_000, 10_000), 50
NAME = "orchestrator:allocate"


def main():
    Collector().take_over()  # As in the controller.
    network, chains = generate(chains=SIZES[-1] + TIMED, cores=10**5, bandwidth=10**7)
    ledger = Ledger(network)
    print("| Running chains | greedy | `plan`, `simulate` | `serve` |\n" + "|---" * 4 + "|")
    with contextlib.closing(AllocatorProcess(NAME, timeout=60)) as process:
        seconds = {each: [] for each in (allocate, CheckedAllocator(NAME), process)}
        for running, chain in enumerate(chains):
            if any(size <= running < size + TIMED for size in SIZES):
                for allocator, taken in seconds.items():
                    began = time.process_time()
                    allocator(chain, ledger)
                    taken.append(time.process_time() - began)
            ledger.add(allocate(chain, ledger))
            if (size := running + 1 - TIMED) in SIZES:
                plain, *checked = (median(taken[-TIMED:]) for taken in seconds.values())
                ratios = " | ".join(f"{each / plain:.1f} ×" for each in checked)
                print(f"| {size:,} | {plain * 1000:.2f} ms | {ratios} |")


if __name__ == "__main__":
    main()
