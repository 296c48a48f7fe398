"""How long traffic stops when a link is cut, in Mininet. Needs root.

One chain carries numbered packets, about 1,000 a second. Each trial cuts a link of its route and
takes the longest silence at the receiver. No link falls often enough to be damped.
"""

import argparse
import random
import statistics
import tempfile
from itertools import pairwise
from typing import NamedTuple

from mininet_scenarios import faults, geant, instances
from tests.support.lab.checked import RUNTIMES, running_checked_lab
from tests.support.lab.scenarios import chain, diamond
from tests.support.lab.traffic import Stream
from tests.support.waiting import wait_for

FUNCTIONS = "firewall", "monitor"


class Cut(NamedTuple):
    """The longest silences before and after a cut, in seconds."""

    before: float
    after: float
    started_instance: bool


def cut(lab, link):
    """Cut a link under the chain `timed`, and restore it once the chain has left."""
    timed = lab.wait_for_chain("timed")
    running = {instance.id for instance in instances.running(lab.folder)}
    with Stream(lab, timed["source"], timed["destination"], per_second=1000) as stream:
        stream.await_flow(200)
        before, mark = stream.longest_gap(), stream.sent - 50
        faults.set_links(lab.folder, [link], up=False)
        stream.await_flow(300)
    used = {step["instance"] for step in lab.wait_for_chain("timed")["placement"]["steps"]}
    faults.set_links(lab.folder, [link], up=True)
    wait_for(lambda: all(each["up"] for each in lab.client.topology()["links"]))
    lab.await_idle_instances_gone()
    return Cut(before, stream.longest_gap(mark), not used <= running)


def route(lab):
    path = lab.wait_for_chain("timed")["placement"]["path"]
    return [id for hop in pairwise(path) for id in faults.links_between(lab.folder, *hop)]


def on_geant(directory, runtime, trials):
    """Cut a different link each time, beside 20 idle chains whose instances the chain can share."""
    document, draw, spent = geant.scenario(), random.Random(0), set()
    nodes = list(document["nodes"])
    ends = draw.sample([(a, b) for a in nodes for b in nodes if a < b], 20)
    document["chains"] = [chain(f"{a}-{b}", a, b, FUNCTIONS, port=5000) for a, b in ends]
    with running_checked_lab(document, directory, runtime=runtime) as lab:
        while len(spent) < trials:
            lab.add_chain(chain("timed", *draw.sample(nodes, 2), FUNCTIONS, port=6000, priority=1))
            if link := next((id for id in route(lab) if id not in spent), None):
                spent.add(link)
                yield cut(lab, link)
            lab.client.remove_chain("timed")


def on_diamond(directory, runtime, trials):
    """Drive the chain from side to side. Its latency limit leaves no detour to its instances."""
    timed = chain("timed", "west", "east", FUNCTIONS, port=6000, max_latency=2)
    with running_checked_lab(diamond(timed), directory, runtime=runtime) as lab:
        for trial in range(min(trials, 8)):
            yield cut(lab, route(lab)[trial // 2 % 2])


def summary(cuts):
    before, after, started = zip(*cuts, strict=True)
    figures = statistics.median(after), max(after), statistics.median(before)
    return len(after), sum(started), *(f"{seconds * 1000:.0f} ms" for seconds in figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=15, choices=range(1, 26), metavar="1..25")
    parser.add_argument("--runtime", choices=RUNTIMES, action="append")
    options = parser.parse_args()
    print("| Network | Runtime | Cuts | Needing new instances | Median | Longest | Without a cut |")
    print("|---|---|---|---|---|---|---|")
    for network, measure in ("GÉANT", on_geant), ("4 nodes", on_diamond):
        for runtime in options.runtime or RUNTIMES:
            with tempfile.TemporaryDirectory() as directory:
                cells = network, runtime, *summary(measure(directory, runtime, options.trials))
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
