"""`sfc simulate --trace`, the record of events, and the plots."""

import csv
import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from orchestrator.cli.main import main
from orchestrator.formats.generator import generate
from orchestrator.simulation import run
from orchestrator.simulation.record import as_text
from tests.support.commands import as_printed
from tests.support.placement.allocators import blocks

ONE_AT_A_TIME = """
functions: {firewall: {rate: 100, cost: 20}}
nodes:
  a: {cores: 0, hosts: [{name: h1, port: 1, addresses: [10.1.0.1]}]}
  b: {cores: 1}
links: [{ends: [a, b], bandwidth: 15, latency: 1, cost: 1}]
chains: [{id: web, source: a, destination: b, bandwidth: 10, functions: [firewall]}]
"""
"""A chain of 10 Mbit/s costs 30, and leaves no room for another."""


@pytest.fixture
def simulate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("scenario.yaml").write_text(ONE_AT_A_TIME)

    def run(*arguments, trace=None):
        if trace is not None:
            rows = (f"{id},h1,b,10,firewall,{arrival},{stay}\n" for id, arrival, stay in trace)
            heading = "id,source,destination,bandwidth,functions,arrival,duration\n"
            Path("trace.csv").write_text(heading + "".join(rows), "utf-8")
            arguments += "--trace", "trace.csv"
        monkeypatch.setattr(sys, "argv", ["sfc", "simulate", "scenario.yaml", *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def replay(simulate):
    def run(trace, *arguments):
        flags = "--policy", "greedy", "--json", "--events", "events.csv"
        status, out, err = simulate(*flags, *arguments, trace=trace)
        assert status == 0, err
        return json.loads(out)["runs"][0], recorded()

    return run


def recorded():
    with open("events.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def story(events):
    return ", ".join(f"{each['chain']} {each['event']}" for each in events)


def texts(svg):
    """Matplotlib draws each text as a path, after a comment that holds it."""
    builder = ElementTree.TreeBuilder(insert_comments=True)
    root = ElementTree.parse(svg, ElementTree.XMLParser(target=builder)).getroot()
    return {each.text.strip() for each in root.iter(ElementTree.Comment)}


@pytest.mark.parametrize("offset", [0, 1_700_000_000_000])
def test_a_trace_in_any_order_and_from_any_time_gives_exact_means(replay, offset):
    trace = [("z", offset + 30, 10), ("y", offset + 5, 1), ("x", offset, 10)]
    outcome, events = replay(trace)
    assert story(events) == "x accepted, y rejected, x departed, z accepted, z departed"
    assert [int(each["time"]) - offset for each in events] == [0, 5, 10, 30, 40]
    assert [each["cost"] for each in events] == ["30", "30", "0", "30", "0"]
    assert (outcome["arrivals"], outcome["accepted"], outcome["load"]) == (3, 2, 0.366667)
    assert (outcome["mean_cost"], outcome["mean_bandwidth"]) == pytest.approx((10, 10 / 3))
    assert (events[0]["source"], events[0]["route"]) == ("h1", "a > b [firewall-1]")
    assert events[1]["constraint"] == "bandwidth" and events[1]["reason"].startswith("bandwidth")


@pytest.mark.parametrize(
    ("trace", "told"),
    [
        ([("y", 2, 1), ("x", 0, 2)], "x accepted, x departed, y accepted, y departed"),
        ([("x", 0.1, 0.2), ("y", 0.3, 1)], "x accepted, x departed, y accepted, y departed"),
        ([("x", 7, 0), ("y", 7, 0)], "x accepted, x departed, y accepted, y departed"),
        ([("y", 7, 1), ("x", 7, 0)], "y accepted, x rejected, y departed"),
        ([("x", 7, 0)], "x accepted, x departed"),
    ],
)
def test_at_one_moment_departures_come_first_and_then_rows_in_order(replay, trace, told):
    assert story(replay(trace, "--plot", "plot.svg")[1]) == told


def test_the_warm_up_is_played_and_recorded_but_not_counted(replay):
    outcome, events = replay([("x", 100, 20), ("y", 110, 1), ("z", 130, 20)], "--warm-up", "10")
    assert [each["counted"] for each in events] == ["0", "1", "1", "1", "1"]
    assert (outcome["arrivals"], outcome["accepted"], outcome["mean_cost"]) == (2, 1, 15)


def test_a_trace_of_one_moment_reports_that_moment(replay):
    outcome, _ = replay([("x", 5, 1e9), ("y", 5, 1)])
    assert (outcome["load"], outcome["accepted"], outcome["mean_cost"]) == (2, 1, 30)


def test_names_stay_text_in_the_record(replay):
    names = [
        "=1+1",
        "+x",
        "-x",
        "@SUM(A1)",
        "007",
        "1e5",
        "1-2",
        "TRUE",
        "Sept2",
        "'x",
        "$5",
        "（1）",
    ]
    _, events = replay([(name, i, 0) for i, name in enumerate([*names, "Zürich", "marseille"])])
    written = [each["chain"] for each in events[::2]]
    assert written == [*(f"'{name}" for name in names), "Zürich", "marseille"]
    assert as_text("\t=1") == "'\t=1"


def test_a_drawn_workload_is_recorded_too(simulate):
    _, out, _ = simulate("--load", "1,3", "--duration", "9", "--json", "--events", "events.csv")
    for outcome in json.loads(out)["runs"]:
        key = outcome["policy"], str(outcome["load"]), "1"
        kinds = [e["event"] for e in recorded() if (e["policy"], e["load"], e["counted"]) == key]
        assert kinds.count("accepted") == outcome["accepted"] > 0
        assert kinds.count("rejected") == outcome["arrivals"] - outcome["accepted"]


@pytest.mark.slow
def test_the_totals_of_each_moment_are_the_controllers(monkeypatch):
    def measure(self, original=run._Run.measure):
        snapshot, totals = self.environment.controller.snapshot(), events[-1].totals
        assert totals.cost == pytest.approx(snapshot.cost.total)
        assert (totals.instances, totals.chains) == (len(snapshot.instances), len(snapshot.chains))
        original(self)

    monkeypatch.setattr(run._Run, "measure", measure)
    scenario, events = generate("sndlib/abilene", chains=20, cost_ratio=0.005, length=(2, 3)), []
    simulation = run.Simulation(*scenario, duration=1, reoptimize_every=0.5, max_moves=6)
    outcome = run.simulate(simulation, run.Policy("greedy", "reoptimize"), 12, events.append)
    assert sum(event.kind == "moved" for event in events) == outcome.moves > 0


@pytest.mark.parametrize(
    ("loads", "axis"), [("1,2", "load (chains)"), ("2", "time since the first arrival")]
)
def test_the_plot_is_against_load_or_time_and_names_stay_text(simulate, monkeypatch, loads, axis):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("_$x^$.py").write_text("from orchestrator import allocate")
    policy = "_$x^$:allocate"
    assert simulate("--load", loads, "--policy", f"greedy,{policy}", "--plot", "plot.svg")[0] == 0
    assert {axis, "greedy", policy} <= texts("plot.svg")


@pytest.mark.parametrize(
    ("arguments", "trace", "message"),
    [
        ([], [], "trace.csv: the trace holds no chains"),
        ([], [("x", 0, -1)], "line 2"),
        (["--load", "3"], [("x", 0, 1)], "--load is for drawn arrivals"),
        (["--duration", "3"], [("x", 0, 1)], "--duration is for drawn arrivals"),
        (["--warm-up", "6"], [("x", 0, 1), ("y", 5, 9)], "warm up: 6 is not from 0 to 5"),
        (["--warm-up", "nan"], [("x", 0, 1)], "warm up: nan is not"),
        (["--warm-up", "2"], None, "warm up: 2 is not from 0 to below the duration"),
        (["--policy", "greedy+reroute"], [("x", 0, 1), ("y", 10**6, 1)], "limit of 10,000 times"),
        (["--policy", "mine:place+melt"], None, "there are mine:place, mine:place+reoptimize"),
        (["--events", "trace.csv"], [("x", 0, 1)], "trace.csv is an input"),
        (["--events", "absent/events.csv"], None, "there is no folder absent"),
        (["--plot", "plot.gif"], None, "must end in .png"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(simulate, arguments, trace, message):
    Path("events.csv").write_text("earlier")
    status, out, err = simulate("--events", "events.csv", *arguments, trace=trace)
    assert (status, out, Path("events.csv").read_text()) == (2, "", "earlier")
    assert message in err


@pytest.mark.slow
def test_the_guides_trace_runs_as_printed(simulate, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    Path("day.csv").write_text(blocks("simulate.md", "csv")[0])
    Path("pair.yaml").write_text(blocks("simulate.md", "yaml")[0])
    assert as_printed(blocks("simulate.md", "sh")[2]) == blocks("simulate.md", "text")[0]
    assert len(recorded()) == 5 and Path("day.png").stat().st_size


def test_a_chain_may_stay_for_ever(replay):
    outcome, events = replay([("x", 0, "inf"), ("y", 8, 1)], "--policy", "greedy+reroute")
    assert story(events) == ", ".join(["x accepted, y rejected"] * 2)
    assert (outcome["load"], outcome["mean_cost"]) == (1, 30)


def test_the_axis_of_acceptance_ends_at_100(simulate):
    assert simulate("--plot", "plot.svg", trace=[("x", 0, 1)])[0] == 0
    assert max(float(text) for text in texts("plot.svg") if text.isdigit()) == 100
