"""A plan as a picture: the load on links and nodes, the instances, and one chain's route."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import matplotlib
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from numpy.typing import NDArray

from orchestrator.experiments.load import Load
from orchestrator.model.errors import FailedError
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement, Plan

Positions = dict[str, NDArray[np.float64]]
LOAD_COLOURS = LinearSegmentedColormap.from_list("load", ["#e4e4e4", "#fdc170", "#e8512f"])
ROUTE_COLOUR = "#1558b0"
MAX_NAMED_NODES = 80
"""In a larger network only the chosen chain's nodes are named."""
_BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.5, "pad": 0.8}


@contextmanager
def figure_file(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Give a figure to draw on, then save it in the format that the suffix names."""
    # Names come from users' files: a `$` is no formula, and a missing glyph no fault.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise FailedError(f"cannot write {path}: {error.strerror}") from None


def draw_plan(plan: Plan, network: Network, path: Path, chain: str | None = None) -> None:
    """Draw the plan, with the route of `chain`, or else of the first chain that is placed."""
    chosen = next((p for p in plan.placements if chain in (None, p.chain.id)), None)
    positions, load = _positions(network), Load.of(plan, network)
    side = min(20.0, max(8.0, 1.7 * len(network.nodes) ** 0.5))
    with figure_file(path, side * 1.3, side) as figure:
        axes = figure.subplots()
        axes.set_axis_off()
        axes.margins(0.08)
        _draw_links(axes, network, positions, load)
        _draw_nodes(axes, network, positions, load, chosen)
        if chosen:
            _draw_route(axes, network, positions, chosen)
        axes.set_title(_title(plan, network, chosen, chain), fontsize=10, loc="left", wrap=True)
        figure.colorbar(
            ScalarMappable(Normalize(0, 100), LOAD_COLOURS),
            ax=axes,
            shrink=0.5,
            label="% in use: a link's fuller direction, a node's cores",
        )


def _title(plan: Plan, network: Network, chosen: Placement | None, asked: str | None) -> str:
    title = (
        f"{plan.method}, {plan.rules} rules: {len(plan.placements)} chains placed, "
        f"{len(plan.rejected)} rejected, cost {plan.cost.total:,.2f}. "
        f"Numbers are instances, {len(plan.instances)} in all."
    )
    if chosen:
        chain = chosen.chain
        return (
            f"{title}\nIn blue, {chain.id} and its functions: {chain.source} to "
            f"{chain.destination}, {chain.bandwidth:g} Mbit/s, {chosen.latency(network):.4g} ms."
        )
    return title if asked is None else f"{title}\n{asked} is rejected."


def _positions(network: Network) -> Positions:
    """Lay the nodes out by hops, from their coordinates where all have some.

    A true map would pile a continent's nodes into a corner as soon as one lies overseas.
    """
    graph = nx.Graph(link.ends for link in network.links.values())
    graph.add_nodes_from(network.nodes)
    if len(graph) < 3:
        return {name: np.array([float(i), 0.0]) for i, name in enumerate(graph)}
    hops = dict(nx.all_pairs_shortest_path_length(graph))
    apart = 1 + max(max(row.values()) for row in hops.values())
    distances = {u: {v: hops[u].get(v, apart) for v in graph} for u in graph}
    known = np.array([network.nodes[name].position or (np.nan, np.nan) for name in graph])
    start = None
    if not np.isnan(known).any():
        ranks = known.argsort(axis=0).argsort(axis=0) / len(graph)
        start = dict(zip(graph, ranks * apart, strict=True))
    return nx.kamada_kawai_layout(graph, dist=distances, pos=start)


def _bend(network: Network, link: str, tail: str, head: str) -> float:
    """Return the curvature that keeps a link apart from those parallel to it."""
    parallel = [each.id for each in network.between(tail, head)]
    bend = 0.25 * (parallel.index(link) - (len(parallel) - 1) / 2)
    return bend if tail < head else -bend


def _curve(
    axes: Axes, positions: Positions, tail: str, head: str, bend: float, **style: Any
) -> None:
    start, end = tuple(positions[tail]), tuple(positions[head])
    axes.add_artist(FancyArrowPatch(start, end, connectionstyle=f"arc3,rad={bend}", **style))


def _draw_links(axes: Axes, network: Network, positions: Positions, load: Load) -> None:
    for link in network.links.values():
        share = load.links[link.id] / link.bandwidth if link.bandwidth else 0.0
        bend = _bend(network, link.id, *link.ends)
        style = {"color": LOAD_COLOURS(share), "linewidth": 2 + 5 * share, "zorder": 1}
        tail, head = link.ends
        _curve(axes, positions, tail, head, bend, arrowstyle="-", **style)


def _draw_nodes(
    axes: Axes, network: Network, positions: Positions, load: Load, chosen: Placement | None
) -> None:
    few = len(network.nodes) <= MAX_NAMED_NODES
    for name, node in network.nodes.items():
        x, y = positions[name]
        fill = LOAD_COLOURS(load.cores[name] / node.cores) if node.cores else "white"
        axes.scatter(x, y, s=380 if few else 150, color=fill, edgecolors="#555555", zorder=3)
        if load.instances[name]:
            count = str(load.instances[name])
            axes.text(x, y, count, ha="center", va="center_baseline", fontsize=8, zorder=4)
        if few or (chosen and name in chosen.path):
            _label(axes, positions[name], name, above=False, color="black")


def _draw_route(axes: Axes, network: Network, positions: Positions, chosen: Placement) -> None:
    crossings: Counter[tuple[str, str]] = Counter()
    for link, (tail, head) in zip(chosen.links, pairwise(chosen.path), strict=True):
        crossings[link, tail] += 1
        bend = _bend(network, link, tail, head) + 0.1 * crossings[link, tail]
        style = {"arrowstyle": "-|>", "mutation_scale": 16, "linewidth": 2, "zorder": 2}
        _curve(axes, positions, tail, head, bend, color=ROUTE_COLOUR, shrinkB=10, **style)
    steps: dict[str, list[str]] = {}
    for number, step in enumerate(chosen.steps, 1):
        spread = f" on {len(step.instances)} instances" if step.instances[1:] else ""
        steps.setdefault(chosen.path[step.hop], []).append(f"{number}. {step.function}{spread}")
    for node, lines in steps.items():
        _label(axes, positions[node], "\n".join(lines), above=True, color=ROUTE_COLOUR)


def _label(axes: Axes, at: NDArray[np.float64], text: str, *, above: bool, color: str) -> None:
    axes.annotate(
        text,
        (at[0], at[1]),
        xytext=(0, 12 if above else -12),
        textcoords="offset points",
        ha="center",
        va="bottom" if above else "top",
        fontsize=8,
        color=color,
        bbox=_BACKING,
        zorder=5,
    )
