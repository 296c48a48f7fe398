"""Online policies compared in a picture: acceptance and cost, against load, moves or time."""

import math
from collections.abc import Sequence
from itertools import cycle
from operator import attrgetter
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from orchestrator.experiments.drawing import figure_file
from orchestrator.simulation.events import Timeline
from orchestrator.simulation.run import Outcome

_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#000000"
"""Okabe and Ito's, which stay apart for colour-blind readers."""
_DASHES = "-", "--", "-.", ":"
"""So that a policy does not hide another that does the same."""
_MARKERS = "os^Dvp"
Style = dict[str, Any]


def plot_policies(
    path: Path, source: str, outcomes: Sequence[Outcome], timelines: Sequence[Timeline]
) -> None:
    """Draw against time if each outcome has its timeline, and else against what differs."""
    looks = zip(cycle(_COLOURS), cycle(_DASHES), cycle(" " if timelines else _MARKERS))
    styles: dict[str, Style] = {
        policy: dict(zip(("color", "linestyle", "marker"), next(looks), strict=True))
        for policy in dict.fromkeys(each.policy for each in outcomes)
    }
    with figure_file(path, 12, 4.4) as figure:
        if timelines:
            _against_time(figure, timelines, [styles[each.policy] for each in outcomes])
            figure.suptitle(f"{source}, at a load of {outcomes[0].load:.4g}", fontsize=10)
        elif len({each.moves_per_arrival for each in outcomes}) > 1:
            _against(
                figure, "moves_per_arrival", "moves allowed for each arrival", outcomes, styles
            )
            figure.suptitle(f"{source}, at a load of {outcomes[0].load:.4g}", fontsize=10)
        else:
            _against(figure, "load", "load (chains)", outcomes, styles)
            figure.suptitle(source, fontsize=10)
        _keep_to_percentages(figure.axes[0])
        for axes in figure.axes:
            axes.grid(alpha=0.25)
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
        handles = [Line2D([], [], label="policy", **style) for style in styles.values()]
        legend = figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
        # Set afterwards, since a legend leaves out the labels that start with an underscore.
        for text, policy in zip(legend.get_texts(), styles, strict=True):
            text.set_text(policy)


def _against(
    figure: Figure, field: str, label: str, outcomes: Sequence[Outcome], styles: dict[str, Style]
) -> None:
    acceptance, cost, unit_cost = figure.subplots(1, 3)
    for policy, style in styles.items():
        runs = sorted((each for each in outcomes if each.policy == policy), key=attrgetter(field))
        xs = [getattr(run, field) for run in runs]
        acceptance.plot(xs, [100 * _ratio(r.accepted, r.arrivals) for r in runs], **style)
        cost.plot(xs, [run.mean_cost for run in runs], **style)
        unit_cost.plot(xs, [_ratio(r.mean_cost, r.mean_bandwidth) for r in runs], **style)
    acceptance.set_ylabel("arrivals accepted (%)")
    cost.set_ylabel("mean cost")
    unit_cost.set_ylabel("cost of 1 Mbit/s carried")
    for axes in figure.axes:
        axes.set_xlabel(label)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=field == "load", steps=[1, 2, 5, 10]))


def _against_time(figure: Figure, timelines: Sequence[Timeline], styles: Sequence[Style]) -> None:
    acceptance, cost = figure.subplots(1, 2, sharex=True)
    for line, style in zip(timelines, styles, strict=True):
        times = [*line.times, max(line.duration, line.times[-1])]
        shares = [100 * share for share in (*line.acceptance, line.acceptance[-1])]
        acceptance.step(times, shares, where="post", linewidth=1.3, **style)
        cost.step(times, [*line.costs, line.costs[-1]], where="post", linewidth=1.3, **style)
    acceptance.set_ylabel("arrivals accepted so far (%)")
    cost.set_ylabel("cost")
    cost.set_ylim(bottom=0)
    warm_up, duration = timelines[0].warm_up, timelines[0].duration
    if duration:  # A trace's last departures may be far off.
        cost.set_xlim(-0.02 * duration, 1.05 * duration)
    for axes in figure.axes:
        axes.set_xlabel("time since the first arrival")
        if warm_up > math.ulp(0.0):
            axes.axvspan(0, warm_up, color="grey", alpha=0.15, linewidth=0)
            axes.set_xlabel("time since the first arrival; the warm-up is grey")


def _keep_to_percentages(axes: Axes) -> None:
    """Leave a margin around 0 and 100, but no tick past them."""
    low, high = axes.get_ylim()
    margin = 0.02 * (high - low)
    axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= 100])
    axes.set_ylim(max(low, -margin), min(high, 100 + margin))


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
