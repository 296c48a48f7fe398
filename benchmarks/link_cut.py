"""How long traffic stops when a link is cut, on GÉANT in Mininet. Needs root.

One chain carries 1,000 numbered packets a second. Each trial cuts a link of its route and takes
the longest silence at the receiver. No link is cut twice, so flap damping plays no part.
"""

import argparse
import random
import statistics
import tempfile
from itertools import pairwise
from typing import NamedTuple

from mininet_scenarios import faults, geant, instances
from tests.support.lab import RUNTIMES, running_lab
from tests.support.lab_scenarios import chain
from tests.support.lab_traffic import Stream
from tests.support.waiting import wait_for

FUNCTIONS = "firewall", "monitor"


class Cut(NamedTuple):
    """The longest silences before and after a cut, in seconds."""

    before: float
    after: float
    started_instance: bool


def scenario(others):
    document = geant.scenario()
    pairs = [(a, b) for a in document["nodes"] for b in document["nodes"] if a < b]
    ends = random.Random(0).sample(pairs, others)
    document["chains"] = [chain(f"{a}-{b}", a, b, FUNCTIONS, port=5000) for a, b in ends]
    return document


def trial(lab, source, destination, spent):
    """Return a Cut, or None if the route has no link left to cut."""
    path = lab.add(chain("timed", source, destination, FUNCTIONS, port=6000))["placement"]["path"]
    fresh = [
        id
        for hop in pairwise(path)
        for id in faults.links_between(lab.folder, *hop)
        if id not in spent
    ]
    result = None
    if fresh:
        spent.add(fresh[0])
        running = {instance.id for instance in instances.running(lab.folder)}
        with Stream(lab, source, destination, per_second=1000) as stream:
            stream.await_flow(200)
            quiet, mark = stream.longest_gap(), stream.sent - 50
            faults.set_links(lab.folder, fresh[:1], up=False)
            stream.await_flow(300)
        used = {step["instance"] for step in lab.settled("timed")["placement"]["steps"]}
        result = Cut(quiet, stream.longest_gap(mark), not used <= running)
        faults.set_links(lab.folder, fresh[:1], up=True)
    lab.remove("timed")
    wait_for(lambda: all(link["up"] for link in lab.ask("GET", "/v1/topology")["links"]))
    return result


def measure(runtime, trials, others):
    document, spent, results = scenario(others), set(), []
    draw = random.Random(1)
    with (
        tempfile.TemporaryDirectory() as directory,
        running_lab(document, directory, runtime=runtime) as lab,
    ):
        while len(results) < trials:
            if result := trial(lab, *draw.sample(list(document["nodes"]), 2), spent):
                results.append(result)
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=15, choices=range(1, 26), metavar="1..25")
    parser.add_argument("--others", type=int, default=20, help="idle chains on the network")
    parser.add_argument("--runtime", choices=RUNTIMES, action="append")
    options = parser.parse_args()
    print("| Runtime | The new route | Cuts | Median silence | Longest | Median without a cut |")
    print("|---|---|---|---|---|---|")
    for runtime in options.runtime or RUNTIMES:
        cuts = measure(runtime, options.trials, options.others)
        for started, label in (False, "uses running instances"), (True, "starts an instance"):
            if chosen := [cut for cut in cuts if cut.started_instance == started]:
                before, after, _ = zip(*chosen, strict=True)
                figures = statistics.median(after), max(after), statistics.median(before)
                cells = " | ".join(f"{seconds * 1000:.0f} ms" for seconds in figures)
                print(f"| {runtime} | {label} | {len(chosen)} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
