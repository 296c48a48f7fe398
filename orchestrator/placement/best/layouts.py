"""The search over instances alone, whose layouts the annealer then turns into plans.

Where cores are few, moving an instance disturbs so many chains that ruin and recreate rarely gets
it accepted. These searches value a layout as a whole, and much faster.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from orchestrator.placement.best.annealer import Annealer
from orchestrator.placement.best.board import OPTIMAL, Board
from orchestrator.placement.best.diving import Sketch
from orchestrator.placement.best.improving import cool
from orchestrator.placement.best.lists import Lists, lists_of
from orchestrator.placement.best.menus.catalogue import Catalogue, applies, catalogue_of
from orchestrator.placement.best.menus.redrawing import Kitchen, redraw
from orchestrator.placement.best.pricing import Duals
from orchestrator.placement.best.records import NO_STEP_TOLLS, Records
from orchestrator.placement.best.relabelling import Layout, relabel
from orchestrator.placement.best.relaxation import Task

GROWTH = 1.15
HOT, COLD = 0.2, 0.04
"""As shares of the cost for each instance. Layouts of lists set between these heats."""
ADDITIONS, VIEWS = 20_000, 6
"""What takes about as long as one search, in `relabel` and in `redraw`."""


def search_layouts(annealer: Annealer, board: Board) -> Task[None]:
    """Run ever longer coolings, and make a plan of each. End at once if neither search applies."""
    problem = annealer.problem
    cooling: Callable[[float], Task[Layout | None]]
    if (lists := lists_of(problem)) is not None:
        cooling = partial(_relabel, lists, annealer, board)
    elif applies(problem):
        catalogue = yield from catalogue_of(problem, np.zeros(len(problem.empty.arcs)))
        cooling = partial(_redraw, catalogue, annealer)
    else:
        return
    effort = 1.0
    while True:
        if layout := (yield from cooling(effort)):
            yield from _realise(layout, annealer, board)
        effort *= GROWTH


def _realise(layout: Layout, annealer: Annealer, board: Board) -> Task[None]:
    """Place the chains on a layout, and anneal them for as long as they might beat the best."""
    problem, empty = annealer.problem, annealer.problem.empty
    tolls = (layout.tolls * (layout.counts > 0)).ravel()
    arcs = board.duals.arc if board.duals else np.zeros(len(empty.arcs))
    annealer.duals = Duals(tolls, arcs, NO_STEP_TOLLS, 0.0, np.zeros(len(empty.cores)))
    order = np.argsort(-empty.chains["load"], kind="stable")
    plan = annealer.build(Sketch(layout.counts.ravel(), empty.routes.copy(), order))
    yield len(order)
    if plan is None:
        return
    aside, searches = Board(plan, board.bound, board.least_lost, annealer.duals), 10 * len(order)
    for _ in range(4):
        before = aside.best
        for work in cool(annealer, aside, before, searches, 1.0):
            board.offer(aside.best)
            yield work
        hoped = aside.best.cost - max(before.cost - aside.best.cost, problem.grain * tolls.any())
        if aside.best.rejected >= before.rejected and not (
            aside.best.beats(before) and hoped <= board.best.cost
        ):
            return
        searches *= 3


def _generator(annealer: Annealer) -> Records:
    totals = annealer.problem.empty.totals.copy()
    totals["random"] = annealer.random.integers(2**62)
    return totals


def _relabel(lists: Lists, annealer: Annealer, board: Board, effort: float) -> Task[Layout | None]:
    """Cool the best plan's layout from a heat that may melt it. Return one that may be better."""
    problem, totals = annealer.problem, _generator(annealer)
    sites = problem.state_of(board.best).sites.reshape(lists.sites.shape)
    layout = Layout(sites["shared"] + sites["own"], np.zeros(sites.shape))
    scale = board.best.cost / max(1, layout.counts.sum())
    hottest = HOT * 2 ** annealer.random.uniform(-1, 1)
    trials = 2 * lists.near.shape[1] * len(problem.functions)
    slowly = np.geomspace(hottest, COLD, round(30 * effort))
    best, least = None, np.inf if problem.lost(board.best) else board.best.cost * (1 - OPTIMAL)
    for heat in (*slowly, *np.geomspace(COLD, COLD / 10, round(8 * effort))):
        met = Layout(layout.counts.copy(), layout.tolls.copy())
        value, additions = relabel(lists, layout, met, totals, trials, heat * scale, annealer.stop)
        if value < least and heat <= slowly[len(slowly) // 2]:
            best, least = met, value
        yield 2 + additions / ADDITIONS
    return best


def _redraw(catalogue: Catalogue, annealer: Annealer, effort: float) -> Task[Layout]:
    """Cool menus that were drawn at random."""
    hop, shape = annealer.problem.hop, catalogue.sites.shape
    layout, menus = Layout(np.zeros(shape, np.int64), np.zeros(shape)), np.zeros(shape[0], np.int64)
    paid = np.full(len(catalogue.trees), np.inf)
    kitchen = Kitchen(catalogue, menus, layout.counts, layout.tolls, paid, _generator(annealer))
    redraw(kitchen, 5 * len(menus), 1e6 * hop, 0.0, annealer.stop)
    for heat in np.geomspace(1.0, 0.1, round(150 * effort)):
        redraw(kitchen, len(menus), heat * hop, 0.3 * hop, annealer.stop)
        yield 2 + len(catalogue.ties) / VIEWS
    return layout
