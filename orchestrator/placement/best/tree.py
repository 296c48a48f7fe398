"""Branch and price: splits the plans into cases, and bounds each by column generation.

The case with the least bound is always next, so that bound holds for all plans at any moment. A
case that cannot be split keeps its bound for good: the relaxation pools a site's instances, and
so cannot always tell that whole chains do not fit them.
"""

import heapq
from collections.abc import Callable
from itertools import count

import numpy as np

from orchestrator.placement.best.diving import cores_left
from orchestrator.placement.best.pricing import ACCEPTED, OPEN, REJECTED, Limits
from orchestrator.placement.best.relaxation import Mix, Relaxation, Relaxed, Task
from orchestrator.placement.search.arrays import Floats

MAX_KEPT_ENTRIES = 10_000_000
"""Beyond this, waiting cases start from the root's mix and not from their parent's."""
MAX_WAITING_CELLS = 20_000_000


class Tree:
    """`cutoff` gives the bound from which a case is of no interest. `visit` is shown each case
    that is left, and told whether its instance counts are whole."""

    def __init__(
        self,
        relaxation: Relaxation,
        root: Relaxed,
        cutoff: Callable[[], float],
        visit: Callable[[Relaxed, Limits, bool], Task[None]],
    ) -> None:
        self.relaxation, self.root, self.cutoff, self.visit = relaxation, root, cutoff, visit
        self.problem, self.serials = relaxation.problem, count(1)
        self.waiting = [(root.bound, 0, Limits.none(self.problem), root.mix)]
        self.settled = np.inf
        """The least bound of the cases that are no longer waiting."""
        self.bound, self.cases = root.bound, 0

    def grow(self) -> Task[None]:
        size = 2 * len(self.root.mix.instances) + len(self.problem.chains)
        while self.waiting and len(self.waiting) * size < MAX_WAITING_CELLS:
            bound, _, limits, mix = heapq.heappop(self.waiting)
            if bound < self.cutoff():
                bound = yield from self._work_on(bound, limits, mix)
            self.settled = min(self.settled, bound)
            self.bound = min(self.settled, self.waiting[0][0]) if self.waiting else self.settled
            yield 1

    def _work_on(self, bound: float, limits: Limits, mix: Mix) -> Task[float]:
        """Return the case's bound, or infinity if it has been split."""
        self.cases += 1
        for share, rounds, whole in (0.1, 12, 0.02), (1e-3, 60, 1e-6):

            def enough(result: Relaxed, share: float = share) -> bool:
                return result.error <= share * (self.cutoff() - result.bound) or (
                    result.bound >= self.cutoff()
                )

            relaxed = yield from self.relaxation.solve(mix, limits, rounds, enough)
            bound, mix = max(bound, relaxed.bound), relaxed.mix
            if bound < self.cutoff():
                counted = _off_whole(mix.instances).max(initial=0) <= whole
                yield from self.visit(relaxed, limits, counted)
            if bound >= self.cutoff():
                break
            if cases := self._split(limits, mix, whole):
                if len(self.waiting) * mix.columns.rows.size > MAX_KEPT_ENTRIES:
                    mix = self.root.mix
                for case in cases:
                    if (cores_left(self.problem, case.least) >= 0).all():
                        heapq.heappush(self.waiting, (bound, -next(self.serials), case, mix))
                return np.inf
        return bound

    def _split(self, limits: Limits, mix: Mix, whole: float) -> list[Limits]:
        """Return cases that cover all plans within the limits, and that each rule out the mix."""
        for split in self._by_rejection, self._by_instances, self._by_node, self._by_arc:
            if cases := split(limits, mix, whole):
                return cases
        return []

    def _by_rejection(self, limits: Limits, mix: Mix, whole: float) -> list[Limits]:
        off = _off_whole(mix.rejected) * (limits.fate == OPEN)
        k = int(np.argmax((off > whole) * off * self.problem.loss))
        if off[k] <= whole:
            return []
        here = np.arange(len(off)) == k
        fates = (np.where(here, fate, limits.fate) for fate in (REJECTED, ACCEPTED))
        return [limits._replace(fate=fate) for fate in fates]

    def _by_instances(self, limits: Limits, mix: Mix, whole: float) -> list[Limits]:
        off = _off_whole(mix.instances)
        if off.max(initial=0) <= whole:
            return []
        # The more prices rest on a site, the more its count is likely to matter.
        sites, matrix = self.problem.empty.sites, self.relaxation.matrix
        cells = mix.priced_rows[mix.priced_rows >= matrix.first_cell] - matrix.first_cell
        users = np.bincount(self.problem.cell_sites.ravel()[cells], minlength=len(sites))
        site = np.argmax((off > whole) * off * (1 + users) ** 0.5)
        least, most = limits.least.copy(), limits.most.copy()
        most[site] = np.floor(mix.instances[site])
        least[site] = most[site] + 1
        return [limits._replace(most=most), limits._replace(least=least)]

    def _by_node(self, limits: Limits, mix: Mix, whole: float) -> list[Limits]:
        problem, cells, nodes = self.problem, mix.columns.cells, self.relaxation.matrix.nodes
        shares = np.broadcast_to(mix.shares[:, None], cells.shape)[cells >= 0]
        used = np.bincount(cells[cells >= 0], shares, problem.cell_sites.size)
        off = _off_whole(used.astype(np.float64))
        if not problem.cell_sites.size or off.max() <= whole:
            return []
        dual = np.zeros(self.relaxation.matrix.size)
        dual[mix.priced_rows] = mix.prices
        pressure = dual[problem.cell_sites] * problem.empty.steps["weight"][:, None]
        step, node = divmod(int(np.argmax((off > whole) * off * (pressure.ravel() + 1e-30))), nodes)
        others = {(step, other) for other in range(nodes) if other != node}
        bans = (limits.cells | ban for ban in ({(step, node)}, others))
        return [limits._replace(cells=ban) for ban in bans if ban != limits.cells]

    def _by_arc(self, limits: Limits, mix: Mix, whole: float) -> list[Limits]:
        """Find chains that cross an arc and cannot all fit it. One of them must keep off."""
        chains, arcs = self.problem.empty.chains, self.problem.empty.arcs
        columns = mix.columns.only(mix.shares > whole)
        for arc in np.unique(columns.arcs[columns.arcs >= 0]).tolist():
            users = {
                (k, way)
                for way in (arc, arc ^ 1)
                for k in columns.chain[(columns.arcs == way).any(axis=1)].tolist()
                if way == arc or chains["symmetric"][k]
            }
            cover = sorted(users, key=lambda user: (-chains["bandwidth"][user[0]], user))
            loads = np.cumsum([chains["bandwidth"][k] for k, _ in cover])
            fitting = np.searchsorted(loads, arcs["room"][arc] + 1e-6)
            if fitting < len(cover):
                return [limits._replace(arcs=limits.arcs | {ban}) for ban in cover[: fitting + 1]]
        return []


def _off_whole(values: Floats) -> Floats:
    return np.abs(values - np.round(values))
