"""The search for bounds: the root relaxation, then dives and trees in turn with more annealing."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from orchestrator.model.ledger import UNITS
from orchestrator.placement.best.annealer import Annealer, chunk_of
from orchestrator.placement.best.board import OPTIMAL, Board
from orchestrator.placement.best.diving import dive, sketch
from orchestrator.placement.best.improving import anneal_in_cycles, cool
from orchestrator.placement.best.layouts import search_layouts
from orchestrator.placement.best.menus.bound import raise_bound
from orchestrator.placement.best.menus.catalogue import applies
from orchestrator.placement.best.pricing import Limits
from orchestrator.placement.best.relaxation import Mix, Relaxation, Relaxed, Task
from orchestrator.placement.best.sharing import Share, in_turns
from orchestrator.placement.best.tree import Tree


class Prover:
    def __init__(
        self, annealers: Sequence[Annealer], board: Board, remaining: Callable[[], float]
    ) -> None:
        self.annealer, self.polisher, self.designer = annealers
        self.problem, self.board, self.remaining = self.annealer.problem, board, remaining
        self.everything = Limits.none(self.problem)
        self.menus_weight = 2.0
        self.tree: Tree | None = None
        self.admission_tree: Tree | None = None
        units = (max(1, round(loss * UNITS)) for loss in set(self.problem.loss.tolist()) if loss)
        self.quantum = math.gcd(*units) / UNITS
        """Two plans' rejected bandwidths differ by a multiple of this."""

    def run(self) -> Task[None]:
        annealing = anneal_in_cycles(self.annealer, self.board, self.remaining)
        yield from in_turns(
            Share(self._bound_cost(), self._cost_weight),
            Share(self._bound_rejection(), self._rejection_weight),
            Share(self._bound_by_menus(), self._menus_weight),
            Share(annealing, self._annealing_weight),
            Share(search_layouts(self.designer, self.board), self._annealing_weight),
        )

    def _lost(self) -> float:
        return self.problem.lost(self.board.best)

    # Who gets the time

    def _cost_weight(self) -> float:
        if self.tree is None:
            return 1.0
        return _promise(self.tree, self.board.best.cost)

    def _rejection_weight(self) -> float:
        if self._lost() <= self.board.least_lost:
            return 0.0
        return _promise(self.admission_tree, self._lost()) if self.admission_tree else 1.0

    def _menus_weight(self) -> float:
        return 0.0 if self.tree is None or self._lost() else self.menus_weight

    def _annealing_weight(self) -> float:
        return 0.0 if self.tree is None else 0.25

    # The cost

    def _cutoff(self) -> float:
        fixed = self.problem.fixed_cost
        return (self.board.best.cost + fixed) * (1 - OPTIMAL / 2) - fixed

    def _bound_cost(self) -> Task[None]:
        """Bound the plans that reject no more than the best. Start again if it rejects less."""
        board, mix = self.board, None
        while True:
            allowance, self.tree = self._lost(), None
            relaxation = Relaxation(self.problem, allowance, self.annealer.stop)

            def enough(relaxed: Relaxed, share: float, allowance: float = allowance) -> bool:
                board.prove(relaxed.bound)
                board.duals, gap = relaxed.duals, self._cutoff() - relaxed.bound
                return relaxed.error <= share * gap or gap <= 0 or self._lost() < allowance

            mix = mix or relaxation.start(board.best)
            root = yield from relaxation.solve(mix, self.everything, 25, lambda r: enough(r, 0.01))
            if self._lost() == allowance:
                yield from self._dive(relaxation, root, self.everything, 0.2)
            root = yield from relaxation.solve(
                root.mix, self.everything, 300, lambda r: enough(r, 0.003)
            )
            mix = root.mix
            self.tree = Tree(relaxation, root, self._cutoff, self._visitor(relaxation))
            growth = self.tree.grow()
            while self._lost() == allowance:
                work = next(growth, None)
                board.prove(min(self.tree.bound, board.best.cost))
                yield chunk_of(self.problem) if work is None else work

    def _bound_by_menus(self) -> Task[None]:
        board, earlier = self.board, -math.inf
        if board.duals is None or not applies(self.problem):
            return

        def prove(bound: float, cooled: bool) -> None:
            nonlocal earlier
            board.prove(min(bound, board.best.cost))
            if cooled:
                rival = self.tree.bound if self.tree else 0.0
                lead, gap = min(bound - earlier, bound - rival), board.best.cost - board.bound
                earlier, self.menus_weight = bound, 4.0 if lead > 0.02 * gap else 0.1

        yield from raise_bound(self.problem, board.duals, self.annealer.stop, prove)

    # The rejected bandwidth

    def _bound_rejection(self) -> Task[None]:
        board = self.board
        relaxation = Relaxation(self.problem.costless(), None, self.annealer.stop)

        def cutoff() -> float:
            return self._lost() - 0.99 * self.quantum + len(self.problem.chains) / UNITS

        def note(bound: float) -> None:
            board.least_lost = max(board.least_lost, self._lost() if bound >= cutoff() else bound)

        def enough(relaxed: Relaxed) -> bool:
            note(relaxed.bound)
            board.admission = relaxed.duals
            return relaxed.error <= 0.01 * (cutoff() - relaxed.bound) or relaxed.bound >= cutoff()

        root = yield from relaxation.solve(
            relaxation.start(board.best), self.everything, 100, enough
        )
        self.admission_tree = Tree(relaxation, root, cutoff, self._visitor(relaxation))
        for work in self.admission_tree.grow():
            note(self.admission_tree.bound)
            yield work

    # Plans from mixes

    def _visitor(self, relaxation: Relaxation) -> Callable[[Relaxed, Limits, bool], Task[None]]:
        """Return what a tree does with a case: round it if it is whole, and now and then dive."""
        visits = 0

        def visit(relaxed: Relaxed, limits: Limits, whole: bool) -> Task[None]:
            nonlocal visits
            visits += 1
            if visits % 25 == 10:
                yield from self._dive(relaxation, relaxed, limits, 0.1)
            elif whole:
                yield from self._round(relaxation, relaxed.mix, 0)

        return visit

    def _dive(
        self, relaxation: Relaxation, relaxed: Relaxed, limits: Limits, share: float
    ) -> Task[None]:
        jitter = self.polisher.random.uniform(0, 0.1, len(limits.most))
        relaxed = yield from dive(relaxation, limits, relaxed, share, jitter)
        yield from self._round(relaxation, relaxed.mix, 15 * len(self.problem.chains))

    def _round(self, relaxation: Relaxation, mix: Mix, searches: int) -> Task[None]:
        self.polisher.duals = self.board.duals
        built = self.polisher.build(sketch(relaxation.matrix, mix))
        self.board.offer(built)
        yield 30 + len(self.problem.chains) / 4
        if built and searches:
            yield from cool(self.polisher, self.board, built, searches, 0.3)


def _promise(tree: Tree, best: float) -> float:
    """Return a weight that is high while a tree is young, or is closing the gap."""
    if not tree.waiting:
        return 1e-3
    gap = best - tree.root.bound
    closed = (tree.bound - tree.root.bound) / gap if gap > 0 else 1.0
    return 1.0 if tree.cases < 10 else float(np.clip(8 * closed**2, 0.03, 2.0))
