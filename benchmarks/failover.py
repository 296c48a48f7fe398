"""How long a failure keeps new chains out, and a long seeded run of faults.

python -m benchmarks.failover takeover [--runs 5]    in Mininet under traffic; needs root
python -m benchmarks.failover outages [--runs 5]    three etcd members, on simulated switches
python -m benchmarks.failover chaos [--faults 54] [--seed 0]    likewise
"""

import argparse
import itertools
import os
import random
import signal
import statistics
import tempfile
import time
from pathlib import Path

from tests.support.lab.checked import RUNTIMES, running_checked_lab
from tests.support.lab.scenarios import chain, diamond
from tests.support.lab.traffic import Stream
from tests.support.serve.api import try_call
from tests.support.stores import chaos as faults
from tests.support.stores.failover import Deployment
from tests.support.waiting import wait_for

WEB = chain("web", "west", "east", ["firewall", "monitor"], port=6000)
OUTAGES = {
    "The leader is killed": faults.kill_controller,
    "The leader is cut off from etcd": faults.partition_controller,
    "etcd's leader freezes": lambda it, _: faults.freeze_members(it.etcd.raft_leader()),
    "Both leaders' machine falls silent": faults.lose_machine,
}

_ports = itertools.count(7000)


def new_chain():
    port = next(_ports)
    return chain(f"c{port}", "west", "east", ["firewall"], port=port, bandwidth=0.1)


def median_and_slowest(seconds):
    return f"{statistics.median(seconds):.2f} s | {max(seconds):.2f} s"


def time_takeover(lab, ending):
    """Return the seconds from the signal until the standby has answered a new chain with 201."""
    old, wanted = lab.leader(), new_chain()
    wait_for(lambda: has_its_switches(lab, 1 - old), what="the switches to find the standby")
    start = time.perf_counter()
    os.kill(lab.summary["controllers"][old]["pid"], ending)
    wait_for(lambda: lab.call("POST", "/v1/chains", wanted, controller=1 - old)[0] == 201)
    seconds = time.perf_counter() - start
    lab.command("start-controller")
    return seconds


def has_its_switches(lab, controller):
    """A controller that has just started is not yet a warm standby."""
    since_start = lab.log(f"controller-{controller + 1}").rpartition("OpenFlow listens")[2]
    return since_start.count(" connected\n") >= len(lab.summary["hosts"])


def takeover(options, folder):
    print("| Runtime | Signal | Median | Slowest | Packets lost |\n|---|---|---|---|---|")
    for runtime in options.runtimes:
        (folder / runtime).mkdir()
        with running_checked_lab(
            diamond(WEB), folder / runtime, runtime=runtime, controllers=2
        ) as lab:
            for ending in signal.SIGKILL, signal.SIGTERM:
                with Stream(lab, "west", "east", 6000) as stream:
                    seconds = [time_takeover(lab, ending) for _ in range(options.runs)]
                times, lost = median_and_slowest(seconds), f"{len(stream.lost)} of {stream.sent:,}"
                print(f"| {runtime} | {ending.name} | {times} | {lost} |", flush=True)
            assert len(lab.client.plan()["placements"]) == 1 + 2 * options.runs


def time_outage(deployment, fault):
    """Return the seconds from the fault until a controller has answered a new chain with 201."""
    old, wanted = deployment.leader(), new_chain()
    deployment.standby(old)

    def accepts(controller):
        return try_call(controller, "POST", "/v1/chains", wanted, timeout=0.15)[0] == 201

    with fault(deployment, old):
        start = time.perf_counter()
        wait_for(lambda: any(map(accepts, deployment.controllers)), 60, "service to resume")
        seconds = time.perf_counter() - start
    deployment.etcd.await_health()
    assert deployment.carries(WEB) and deployment.carries(wanted)
    return seconds


def outages(options, folder):
    print("| Fault | Median | Slowest |\n|---|---|---|")
    with Deployment(diamond(WEB), folder, three(options.runtimes), members=3) as deployment:
        for name, fault in OUTAGES.items():
            seconds = [time_outage(deployment, fault) for _ in range(options.runs)]
            print(f"| {name} | {median_and_slowest(seconds)} |", flush=True)


def chaos(options, folder):
    kinds = faults.CONTROLLER_FAULTS + faults.MEMBER_FAULTS
    drawn = list(itertools.islice(itertools.cycle(kinds), options.faults))
    random.Random(options.seed).shuffle(drawn)
    outcome = faults.run_chaos(
        folder, options.seed, drawn, three(options.runtimes), lambda line: print(line, flush=True)
    )
    print(f"Every promise held through {len(drawn)} faults.")
    print(f"Acknowledged chains at the end: {outcome['present']}")
    for status, count in outcome["answers"].most_common():
        print(f"{status or 'no answer'}: {count}")


def three(runtimes):
    return list(itertools.islice(itertools.cycle(runtimes), 3))


def main():
    benchmarks = {"takeover": takeover, "outages": outages, "chaos": chaos}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=benchmarks)
    parser.add_argument("--runtimes", nargs="+", choices=RUNTIMES, default=RUNTIMES)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--faults", type=int, default=54)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the logs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        benchmarks[options.what](options, folder)


if __name__ == "__main__":
    main()
