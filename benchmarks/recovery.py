"""How long the controller takes to restore the chains of a cut link, on simulated switches.

    python -m benchmarks.recovery [--chains 100] [--runs 5] [--beside nothing scrapers batch search]

Each run adds the paper's workload to GÉANT until one link carries that many chains, and cuts it.
A chain is back once a packet, traced through the switches' tables, meets its functions and arrives.
Meanwhile the controller has nothing else to do, or 64 scrapers, a batch or a hard chain's search.
"""

import argparse
import contextlib
import gc
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import combinations, pairwise
from pathlib import Path

from benchmarks.tables import heading, row
from orchestrator.formats.chains import chain_to_document
from tests.support.serve.load import is_carried, submit, workload
from tests.support.serve.process import running_controller
from tests.support.waiting import wait_for


def load_one_link(controller, chains, count):
    """Add chains until a link carries `count`. Return its ends, those chains, and the others."""
    crossing = defaultdict(list)
    for added, chain in enumerate(chains, 1):
        submit(controller, [chain])
        path = controller.settled(chain.id)["placement"]["path"]
        for ends in {frozenset(hop) for hop in pairwise(path)}:
            crossing[ends].append(chain)
            if len(crossing[ends]) == count:
                return ends, crossing[ends], [c for c in chains[:added] if c not in crossing[ends]]
    raise AssertionError(f"no link carries {count} chains")


SCRAPER = """
import http.client, sys, threading
def scrape():
    connection = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]))
    while True:
        connection.request("GET", "/metrics")
        connection.getresponse().read()
for _ in range(64):
    threading.Thread(target=scrape, daemon=True).start()
sys.stdin.read()
"""
HARD_FUNCTIONS = [f"hard{i}" for i in range(32)]


@contextlib.contextmanager
def scrapers(controller, spare):
    command = [sys.executable, "-c", SCRAPER, str(controller.settings["api_port"])]
    with subprocess.Popen(command, stdin=subprocess.PIPE):
        time.sleep(2)
        yield


@contextlib.contextmanager
def batch(controller, spare):
    documents = [chain_to_document(chain) for chain in spare]
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(controller.client.batch, documents)
        wait_for(lambda: controller.call("GET", f"/v1/chains/{spare[300].id}")[0] == 200)
        yield
        assert not answer.done(), "the batch ended before the repairs"


@contextlib.contextmanager
def search(controller, spare):
    """No two of its functions may share a node, and it takes long to find that none is left."""
    apart = [list(pair) for pair in combinations(HARD_FUNCTIONS, 2)]
    hard = chain_to_document(spare[0]) | {"functions": HARD_FUNCTIONS, "anti_affinity": apart}
    hard["order"], is_over = [], threading.Event()

    def ask():
        while not is_over.is_set():
            controller.call("POST", "/v1/chains?dry_run=true", hard)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(ask)
        time.sleep(1)
        yield
        is_over.set()


BESIDE = {
    "nothing": lambda controller, spare: contextlib.nullcontext(),
    "scrapers": scrapers,
    "batch": batch,
    "search": search,
}


def measure(count, seed, runtime, beside):
    """Return the seconds until every chain of the cut link was seen to be back."""
    scenario, chains = workload("sndlib/geant", 60 * count, seed)
    scenario["functions"] |= {name: {"rate": 1000, "cost": 1} for name in HARD_FUNCTIONS}
    with (
        tempfile.TemporaryDirectory() as folder,
        running_controller(scenario, Path(folder), runtime) as controller,
    ):
        switches = controller.switches
        ends, lost, spared = load_one_link(controller, chains, count)
        # The batch's chains stay on one node each, so that the cut breaks no more of them.
        spare = [
            replace(
                c, destination=c.source, anti_affinity=(), functions=c.functions[:1], order=None
            )
            for c in chains[-30 * count :]
        ]
        with BESIDE[beside](controller, spare):
            start = time.perf_counter()
            switches.cut(*ends)
            # Tracing all the while would slow the switches, so watch one chain at a time.
            for chain in lost:
                wait_for(partial(is_carried, switches, chain), what=chain.id, every=0.002)
            seconds = time.perf_counter() - start
        assert all(is_carried(switches, chain) for chain in spared)
        return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, default=100)
    parser.add_argument("--runs", type=int, default=5)
    runtimes = ["os-ken", "ryu"]
    parser.add_argument("--runtimes", nargs="+", choices=runtimes, default=runtimes)
    parser.add_argument("--beside", nargs="+", choices=BESIDE, default=list(BESIDE))
    options = parser.parse_args()

    gc.disable()  # A pause of the simulated switches would be charged to the controller.
    heading("Runtime", "Beside", "All back: median (ms)", "Slowest run (ms)", "Ratio")
    for runtime in options.runtimes:
        first = None
        for beside in options.beside:
            runs = (measure(options.chains, seed, runtime, beside) for seed in range(options.runs))
            times = [1000 * seconds for seconds in runs]
            median = statistics.median(times)
            first = first or median
            row(runtime, beside, f"{median:.0f}", f"{max(times):.0f}", f"{median / first:.2f}")
            gc.collect()


if __name__ == "__main__":
    main()
