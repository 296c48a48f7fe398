"""`sfc simulate`."""

import json
import sys

import pytest

from orchestrator.cli.main import main

NETWORK = """
functions: {firewall: {rate: 100, cost: 20}}
nodes: {a: {cores: 0}, b: {cores: 1}}
links: [{ends: [a, b], bandwidth: 1000, latency: 1, cost: 1}]
"""
CHAINS = "chains: [{id: web, source: a, destination: b, bandwidth: 30, functions: [firewall]}]"


@pytest.fixture
def simulate(tmp_path, monkeypatch, capsys):
    def run(*arguments, scenario=NETWORK + CHAINS):
        (path := tmp_path / "scenario.yaml").write_text(scenario)
        monkeypatch.setattr(sys, "argv", ["sfc", "simulate", str(path), *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_the_table_has_a_row_for_each_load_and_policy(simulate):
    status, out, _ = simulate()
    assert status == 0
    assert [line.split()[:2] for line in out.splitlines()] == [
        ["LOAD", "POLICY"],
        *([load, policy] for load in "12" for policy in ("greedy", "scarcity")),
    ]


def test_json_shows_acceptance_falling_as_load_rises(simulate):
    _, out, _ = simulate("--load", "1,10", "--policy", "greedy", "--duration", "20", "--json")
    light, heavy = json.loads(out)["runs"]
    assert light["accepted"] / light["arrivals"] > heavy["accepted"] / heavy["arrivals"]
    assert heavy["accepted_bandwidth"] == 30 * heavy["accepted"]
    assert list(heavy["rejections"]) == ["cores"]


def test_each_policy_runs_with_each_allowance_and_is_plotted_against_it(simulate, tmp_path):
    choices = "--policy", "greedy", "--moves-per-arrival", "0,0.5", "--plot", f"{tmp_path}/a.svg"
    status, out, _ = simulate("--load", "2", *choices)
    assert status == 0
    assert ["R=0.5" in line for line in out.splitlines()] == [False, False, True]
    assert "moves allowed for each arrival" in (tmp_path / "a.svg").read_text()
    status, _, err = simulate("--load", "2,3", *choices)
    assert status == 2 and "give one --load, or else one --moves-per-arrival" in err
    assert simulate(*choices)[0] == 0


def test_a_run_too_short_for_any_arrival_still_reports(simulate):
    status, out, _ = simulate("--duration", "1e-300", "--load", "1", "--policy", "greedy")
    assert (status, out.splitlines()[1].split()[2:5]) == (0, ["0", "-", "-"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--policy", "best"], "no policy 'best'; there are greedy, "),
        (["--load", "many"], "load: 'many' is not a whole number"),
        (["--load", "5,0"], "load: 0 is not from 1 to 100,000"),
        (["--load", "100000", "--duration", "11"], "the limit of 1,000,000 arrivals"),
        (["--duration", "nan"], "duration: nan is not a positive number"),
        (["--reoptimize-every", "0"], "reoptimize every: 0.0 is not a positive number"),
        (["--policy", "greedy+reroute", "--reoptimize-every", "1e-9"], "limit of 10,000 times"),
        (["--time-limit", "-1"], "time limit: -1.0 is not a positive number"),
        (["--max-moves", "-1"], "max moves: -1 is negative"),
        (["--moves-per-arrival", "few"], "moves per arrival: 'few' is not a number"),
        (["--moves-per-arrival", "0,-1"], "moves per arrival: -1.0 is not a number from 0 to"),
    ],
)
def test_bad_options_are_refused_before_any_run(simulate, arguments, message):
    status, out, err = simulate(*arguments)
    assert (status, out) == (2, "")
    assert message in err
    assert "Run 1" not in err


def test_a_scenario_without_chains_is_refused(simulate):
    status, _, err = simulate(scenario=NETWORK)
    assert status == 2
    assert "no chains to copy" in err
