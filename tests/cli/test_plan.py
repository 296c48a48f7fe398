import json
import os
import subprocess
from dataclasses import replace

import highspy
import pytest

from orchestrator.cli.plan_progress import describe
from orchestrator.cli.plan_summary import print_summary
from orchestrator.formats.generator import generate
from orchestrator.formats.plans import plan_from_document
from orchestrator.formats.scenario import scenario_to_document
from orchestrator.model.chain import Chain
from orchestrator.model.verifier import plan_faults
from orchestrator.planning import Progress, solve
from tests.support.commands import SFC, sfc, sfc_interrupted
from tests.support.fake.square import square
from tests.support.placement.paper_cases import figure_3


def write(path, network, chains):
    path.write_text(json.dumps(scenario_to_document(network, chains)))
    return path


@pytest.fixture
def scenario(tmp_path):
    """The chain of Figure 3, and one that no link can carry."""
    network, chains = figure_3()
    return write(tmp_path / "scenario.json", network, [*chains, Chain("huge", "s", "d", 101)])


def test_the_summary_gives_totals_routes_and_reasons(scenario):
    run = sfc("plan", scenario, "--method", "ilp")
    assert run.returncode == 0
    for line in (
        "Chains     1 placed, 1 rejected (101 Mbit/s)",
        "Cost       44.00 = routing 40.00 + functions 4.00",
        "Bound      44.00, gap 0.000%",
        "c (10 Mbit/s, 4 ms): s > x [f1] > y [f2] > z [f3] > d [f4]",
        "huge (101 Mbit/s): bandwidth: ",
    ):
        assert line in run.stdout


def test_json_is_alone_on_standard_output_beside_a_plot_and_an_export(scenario, tmp_path):
    plot, model = tmp_path / "plan.svg", tmp_path / "model.mps"
    run = sfc("plan", scenario, "--method", "ilp", "--json", "--plot", plot, "--export", model)
    assert json.loads(run.stdout)["cost"]["total"] == 44
    assert "In blue, c and its functions" in plot.read_text()
    highs = highspy.Highs()
    assert highs.readModel(str(model)) == highspy.HighsStatus.kOk


def test_the_plot_is_drawn_when_nobody_reads_the_output(scenario, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    subprocess.run([*SFC, "plan", scenario, "--plot", tmp_path / "plan.png"], stdout=writer)
    os.close(writer)
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_keeps_the_best_plan_so_far(tmp_path):
    network, chains = generate(chains=40, theta=1, anti_affinity=12, cost_ratio=0.01)
    path = write(tmp_path / "hard.json", network, chains)
    run = sfc_interrupted("least ", "plan", path, "--method", "ilp", "--json")
    document = json.loads(run.stdout)
    assert (run.returncode, document["status"]) == (0, "interrupted")
    assert 0 < document["lower_bound"] < document["cost"]["total"]
    assert plan_faults(plan_from_document(document, network, chains), network, chains) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--chain nobody", "has no chain 'nobody'"),
        ("--plot plan.gif", "must end in .png or .svg or .pdf"),
        ("--plot nowhere/plan.png", "there is no folder nowhere"),
        ("--export model.lp", "greedy has no single model; use --method ilp or lp"),
        ("--method ilp --export model.lp --solver abacus", "'abacus' is not installed"),
        ("--method ilp --export model.lp --time-limit 0", "not a positive number"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(scenario, arguments, message, monkeypatch):
    monkeypatch.chdir(scenario.parent)
    run = sfc("plan", scenario, *arguments.split())
    assert (run.returncode, run.stdout) == (2, "")
    assert message in run.stderr
    assert list(scenario.parent.iterdir()) == [scenario]


def test_a_long_summary_is_cut_but_keeps_every_note_and_can_show_any_chain(capsys):
    network, chains = generate(chains=25)
    plan = replace(solve(network, chains), notes=tuple(f"note {i}" for i in range(30)))
    print_summary(plan, network)
    text = capsys.readouterr().out
    assert ("and 5 more" in text, "c24 (" in text, "note 29" in text) == (True, False, True)
    print_summary(plan, network, "c24")
    text = capsys.readouterr().out
    assert ("c24 (" in text, "c0 (" in text) == (True, False)


def test_a_name_cannot_command_the_terminal(capsys):
    network, [chain] = figure_3()
    print_summary(solve(network, [replace(chain, id="\x1b[2J[red]")]), network)
    assert r"\x1b[2J[red] (10 Mbit/s" in capsys.readouterr().out


def test_progress_gives_cost_bound_and_gap():
    assert describe(Progress("pricing", 1010, 1000)) == (
        "pricing, cost 1,010.00, bound 1,000.00, gap 1.000%"
    )
    assert describe(Progress("pricing", 10, 0)) == "pricing, cost 10.00, bound 0.00"


def test_the_summary_counts_the_moves_and_bounds_the_bandwidth(tmp_path):
    network, first = square({"b": 1, "d": 1}), Chain("first", "a", "c", 60, ("firewall",))
    chains = [first, replace(first, id="urgent", destination="b", max_latency=1)]
    path = write(tmp_path / "scenario.json", network, chains)
    assert "Moves      1\n" in sfc("plan", path, "--moves-per-arrival", "0.5").stdout
    assert json.loads(sfc("plan", path, "--moves-per-arrival", "1", "--json").stdout)["moves"] == 1

    write(path, network, [*chains, replace(first, id="third", bandwidth=70, symmetric=True)])
    summary = sfc("plan", path, "--method", "best", "--iterations", "50").stdout
    assert "Carried    120 Mbit/s; no plan carries over 120\n" in summary
