"""The search for cheaper plans: ever longer cycles of annealing from the best plan."""

import math
from collections.abc import Callable

from orchestrator.placement.best.annealer import Annealer, chunk_of
from orchestrator.placement.best.board import Board
from orchestrator.placement.best.problem import Solution
from orchestrator.placement.best.relaxation import Task

GROWTH = 2.0
FEW_CHAINS = 40


def anneal_in_cycles(
    annealer: Annealer, board: Board, remaining: Callable[[], float]
) -> Task[None]:
    """`remaining` tells the seconds left, so that the last cycle ends cold and on time."""
    length, pace = 2.0 * chunk_of(annealer.problem), 0.0
    while True:
        left = remaining()
        last = left < (1 + GROWTH) * length * pace < math.inf
        heat = 2 ** annealer.random.uniform(-1, 1) if not last else 1.0
        yield from cool(annealer, board, board.best, length, heat, remaining if last else None)
        pace = (left - remaining()) / length if left < math.inf else 0.0
        length *= GROWTH if not last else 1


def melt_in_cycles(annealer: Annealer, board: Board) -> Task[None]:
    """Cool briefly from a great heat. A few chains that block each other must all move at once."""
    while len(annealer.problem.chains) <= FEW_CHAINS:
        heat = 2 ** annealer.random.uniform(2, 6)
        yield from cool(annealer, board, board.best, 15 * chunk_of(annealer.problem), heat)


def cool(
    annealer: Annealer,
    board: Board,
    start: Solution,
    length: float,
    heat: float,
    remaining: Callable[[], float] | None = None,
) -> Task[None]:
    """Anneal from a plan for a number of searches, or else for the time remaining."""
    problem, chunk = annealer.problem, chunk_of(annealer.problem)
    annealer.restart(start)
    seconds, done, progress = 0.98 * remaining() if remaining else 0.0, 0, 0.0
    while progress < 1:
        annealer.duals, annealer.admission = board.duals, board.admission
        if problem.lost(board.best) <= board.least_lost:
            annealer.admission = None
        gap = max(0.0, board.best.cost - board.bound) / len(problem.chains)
        hottest = max(0.15 * problem.grain, 0.3 * min(gap, max(problem.hop, problem.grain)))
        left = 1 - min(1.0, (done + chunk) / length if not remaining else progress)
        annealer.run(chunk, heat * hottest * (0.03 + left), 0.5 * left)
        board.offer(annealer.best)
        done += chunk
        yield chunk
        progress = done / length
        if remaining:
            progress = (seconds / 0.98 - remaining()) / seconds if seconds else 1.0
