import pytest

from orchestrator.experiments.plots import plot_figure
from orchestrator.experiments.results import Outcome
from orchestrator.experiments.settings import Setting
from orchestrator.experiments.summary import Estimate, gaps, summarize


def outcome(cost, bound=None, rejected=0.0, status="done"):
    return Outcome(1.0, 1.0, cost, 10.0, rejected, bound, status)


def test_the_interval_is_students():
    # With two degrees of freedom the 97.5% point is 4.303.
    assert Estimate.of([1, 2, 3]) == pytest.approx((2, 4.303 / 3**0.5), rel=1e-3)
    assert (Estimate.of([7]), Estimate.of([])) == ((7, None), None)


def test_a_gap_is_to_the_optimum_only_where_a_plan_meets_the_bound():
    proven = gaps({"ilp": outcome(100, 100), "lp": outcome(102, 90)})
    assert proven["lp"] == (pytest.approx(2), True)
    unproven = gaps({"ilp": outcome(101, 100), "lp": outcome(102, 90)})
    assert unproven["lp"] == (pytest.approx(2), False)
    assert gaps({"greedy": outcome(100)}) == {}


def test_a_plan_that_is_cheap_because_it_rejects_has_no_gap():
    assert list(gaps({"ilp": outcome(100, 100), "greedy": outcome(50, rejected=1)})) == ["ilp"]


def test_the_full_setting_is_the_papers_and_shares_the_point_of_two_figures():
    runs = list(Setting(methods=("lp",)).runs())
    assert len(runs) == len(set(runs)) == 15 * (7 + 5 + 5 - 1)
    assert max(run.workload.chains for run in runs) == 1000


def test_a_plot_states_its_count_and_limit_and_marks_what_timed_out(tmp_path):
    setting = Setting(figures=(6,), methods=("ilp",), samples=3, time_limit=7)
    [experiment] = setting.experiments()
    results = {run: outcome(100, 100, status="optimal") for run in setting.runs()}

    def drawn():
        points = list(summarize(experiment, setting, results))
        plot_figure(tmp_path / "plot.svg", experiment, setting, points, "wall")
        return (tmp_path / "plot.svg").read_text()

    before = drawn()
    assert "Scenarios a point: 3. Time limit: 7 s." in before
    assert "mathdefault" not in before
    results[next(setting.runs())] = outcome(100, 90, status="time_limit")
    assert drawn().count("stroke: #c00000") > before.count("stroke: #c00000")
