"""Figures 5, 6 and 7: time, optimality gap and function cost, side by side."""

from collections.abc import Callable, Container, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, NullLocator, StrMethodFormatter

from orchestrator.experiments.drawing import figure_file
from orchestrator.experiments.settings import BEST_TARGET_GAP, Experiment, Setting
from orchestrator.experiments.summary import Point

STYLES = {
    "ilp": ("#000000", "s"),
    "lp": ("#0072b2", "o"),
    "greedy-ilp": ("#d55e00", "^"),
    "greedy": ("#e69f00", "v"),
    "scarcity": ("#cc79a7", "D"),
    "best": ("#009e73", "p"),
}
"""Okabe and Ito's colours, which stay apart for colour-blind readers, each with a marker."""
_TIMED_OUT: dict[str, Any] = {
    "marker": "x",
    "markersize": 11,
    "color": "#c00000",
    "linestyle": "none",
}


def plot_figure(
    path: Path, experiment: Experiment, setting: Setting, points: Sequence[Point], clock: str
) -> None:
    """Draw one figure. `clock` is "wall" or "cpu": the time to show."""
    with figure_file(path, 13, 4.6) as figure:
        time, gap, cost = figure.subplots(1, 3)
        _panel(time, experiment, points, f"{clock}_seconds")
        _panel(gap, experiment, points, "gap_percent", hollow=lambda p: p.gaps_to_bound > 0)
        _panel(cost, experiment, points, "function_cost")
        time.set(ylabel=f"{'CPU' if clock == 'cpu' else 'wall-clock'} time (s)", yscale="log")
        # The default labels of a logarithmic axis are formulas, which are switched off.
        time.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        time.yaxis.set_minor_formatter(NullFormatter())
        gap.set(ylabel="optimality gap (%)")
        gap.set_ylim(bottom=-0.03 * gap.get_ylim()[1])
        cost.set(ylabel="cost of functions")
        cost.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        figure.suptitle(_title(experiment, setting, points), fontsize=10)
        handles = _legend({point.method for point in points})
        figure.legend(handles=handles, loc="outside lower center", ncols=8, frameon=False)


def _title(experiment: Experiment, setting: Setting, points: Sequence[Point]) -> str:
    chains, theta, rules, ratio = experiment.points[0]
    held = {
        "chains": f"{chains} chains",
        "theta": f"θ = {theta:g}",
        "anti_affinity_rules": f"{rules} anti-affinity rules",
    }
    del held[experiment.parameter]
    fewest, most = min(point.runs for point in points), max(point.runs for point in points)
    count = f"{most}" if fewest == most else f"{fewest} to {most}"
    return (
        f"Figure {experiment.figure}. GÉANT, {', '.join(held.values())}, s = {ratio:.0%}. "
        f"Scenarios a point: {count}. Time limit: {setting.time_limit:g} s. "
        "Bars are 95% intervals."
    )


def _panel(
    axes: Axes,
    experiment: Experiment,
    points: Sequence[Point],
    measure: str,
    hollow: Callable[[Point], bool] = lambda point: False,
) -> None:
    values = [getattr(workload, experiment.parameter) for workload in experiment.points]
    logarithmic = experiment.parameter == "chains"
    for rank, (method, (colour, marker)) in enumerate(STYLES.items()):
        own = [p for p in points if p.method == method and getattr(p, measure)]
        # Each method stands a little to the side, so that no bar hides another.
        shift = 0.008 * (rank - (len(STYLES) - 1) / 2)
        xs = [
            p.value * (values[-1] / values[0]) ** shift
            if logarithmic
            else p.value + shift * (values[-1] - values[0])
            for p in own
        ]
        axes.plot(xs, [getattr(p, measure).mean for p in own], color=colour, linewidth=1.2)
        for x, point in zip(xs, own, strict=True):
            mean, margin = getattr(point, measure)
            if margin:
                # An interval that passes zero would stretch the axis; it runs off the edge instead.
                low = mean - margin
                axes.vlines(x, low if low > 0 else mean, mean + margin, colour, lw=0.7, alpha=0.6)
                if low <= 0:
                    axes.add_artist(Line2D([x, x], [1e-12, mean], c=colour, lw=0.7, alpha=0.6))
            face = "white" if hollow(point) else colour
            axes.plot(x, mean, marker=marker, markersize=6, color=colour, markerfacecolor=face)
            if point.timed_out:
                axes.plot(x, mean, **_TIMED_OUT)
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xticks(values, [f"{value:g}" for value in values])
    axes.set_xlabel(experiment.label)
    axes.grid(alpha=0.25)


def _legend(methods: Container[str]) -> list[Line2D]:
    names = {"best": f"best (to {BEST_TARGET_GAP:.1%})"}
    handles = [
        Line2D([], [], color=colour, marker=marker, label=names.get(method, method))
        for method, (colour, marker) in STYLES.items()
        if method in methods
    ]
    hollow = "gap to a proven bound: no optimum known"
    return [
        *handles,
        Line2D([], [], label="a run timed out", **_TIMED_OUT),
        Line2D([], [], color="grey", marker="o", mfc="white", linestyle="none", label=hollow),
    ]
