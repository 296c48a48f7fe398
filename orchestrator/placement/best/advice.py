"""Says what is scarce, and where more would help the most, from the relaxation's prices."""

from collections.abc import Iterator

import numpy as np

from orchestrator.model.ledger import TOLERANCE, Ledger
from orchestrator.placement.best.board import Board
from orchestrator.placement.best.pricing import Duals
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.search.arrays import Floats

MAX_NAMED = 3
NEGLIGIBLE = 1e-3
"""A price below this share of a link's or an instance's cost is the solver's noise."""


def advise(problem: Problem, ledger: Ledger, board: Board) -> tuple[str, ...]:
    if not problem.chains:
        return ()
    notes = list(_scarce(problem, ledger))
    load = float(problem.empty.chains["bandwidth"].mean())
    if lost := problem.lost(board.best):
        notes.append(_rejection(board, lost))
        if board.admission is not None:
            notes += _worth(problem, ledger, board.admission, load, "admit about {} Mbit/s more")
    elif board.duals is not None:
        notes += _worth(problem, ledger, board.duals, problem.grain, "save about {}")
    return tuple(notes)


def _full(problem: Problem, ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes that no function fits, and the arcs that a typical chain does not."""
    sizes = [problem.network.functions[name].cores for name in problem.functions]
    nodes = (ledger.cores_left < min(sizes, default=0)) & (problem.atlas.cores > 0)
    typical = np.median(problem.empty.chains["bandwidth"])
    return nodes, (ledger.bandwidth_left + TOLERANCE < typical) & (problem.empty.arcs["room"] >= 0)


def _scarce(problem: Problem, ledger: Ledger) -> Iterator[str]:
    nodes, arcs = _full(problem, ledger)
    network, links = problem.network, arcs[::2] | arcs[1::2]
    for full, names, what in (
        (nodes, list(network.nodes), "cores are scarce: {} of {} nodes can start nothing more"),
        (links, list(network.links), "bandwidth is scarce: {} of {} links are full"),
    ):
        if full.any():
            named = ", ".join(names[i] for i in np.flatnonzero(full)[:MAX_NAMED])
            more = ", ..." if full.sum() > MAX_NAMED else ""
            yield f"{what.format(full.sum(), len(names))} ({named}{more})"


def _rejection(board: Board, lost: float) -> str:
    if board.least_lost >= lost:
        return "no plan rejects less bandwidth"
    least = board.best.rejected - lost + board.least_lost
    return f"a plan that rejects less may exist, but none rejects under {least:,.6g} Mbit/s"


def _worth(
    problem: Problem, ledger: Ledger, duals: Duals, unit: float, effect: str
) -> Iterator[str]:
    network, load = problem.network, float(problem.empty.chains["bandwidth"].mean())
    sites, count = problem.empty.sites, len(problem.functions)
    nodes, arcs = list(network.nodes), duals.arc[::2] + duals.arc[1::2]
    earned = duals.site * problem.capacity - sites["cores"] * np.repeat(duals.core, count)
    earned -= sites["cost"] * ("save" in effect)
    if duals.step.size:
        earned += np.bincount(problem.cell_sites.ravel(), duals.step.ravel(), len(sites))
    used = [network.function_index[name] for name in problem.functions]
    capped = (ledger.supply_left[:, used].ravel() <= 0) & (sites["limit"] > 0)

    # Where one function fills a node, the price of its cores may rest on that function's limit.
    beyond = earned * ~capped * (sites["cores"] > 0) / np.maximum(sites["cores"], 1)
    cores = duals.core + beyond.reshape(len(nodes), count).max(axis=1, initial=0)
    for node in _dearest(cores * _full(problem, ledger)[0], unit):
        yield f"one more core on {nodes[node]} would {effect.format(_rough(cores[node]))}"
    for link in _dearest(arcs * load, unit):
        gain = effect.format(_rough(arcs[link]))
        yield f"each further Mbit/s on link {list(network.links)[link]} would {gain}"
    for site in _dearest(earned * capped, unit):
        name, host = problem.functions[site % count], nodes[site // count]
        yield f"allowing one more {name} on {host} would {effect.format(_rough(earned[site]))}"


def _dearest(prices: Floats, unit: float) -> list[int]:
    dearest = np.argsort(-prices, kind="stable")[:MAX_NAMED]
    return [i for i in dearest.tolist() if prices[i] > NEGLIGIBLE * unit]


def _rough(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.12g}"
