"""The list of strategies, which thread runs each, and when the run stops.

An iteration is a fixed amount of work on each thread, after which it shares what it found. With
an iteration limit the threads wait for each other every time, so a run can be repeated exactly.
"""

import math
from collections.abc import Callable, Collection
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from orchestrator.model.cost import proven_gap
from orchestrator.placement.best.colgen.bounds import Bounds
from orchestrator.placement.best.configurations.catalogue import has_configurations
from orchestrator.placement.best.configurations.gibbs import sample_configurations
from orchestrator.placement.best.lns.annealer import Annealer, fill
from orchestrator.placement.best.location import has_chain_types, search_locations
from orchestrator.placement.best.params import ANNEALING, RUN
from orchestrator.placement.best.problem import Problem, Solution
from orchestrator.placement.best.strategy import OPTIMAL, ROUNDING, Incumbent, Task, interleave
from orchestrator.placement.budget import Budget, Progress
from orchestrator.placement.online.greedy import stopped

Ending = Literal["done", "optimal", "time_limit", "interrupted"]

STRATEGIES: dict[str, Callable[[Problem], bool]] = {
    # The bounding thread. The others here need the first.
    "column-generation": lambda problem: True,
    "diving": lambda problem: True,
    "branch-and-price": lambda problem: True,
    "rejection-bound": lambda problem: bool(problem.loss.any()),
    "configuration-bound": has_configurations,
    # The improving thread
    "lns": lambda problem: True,
    "location-search": has_chain_types,
    "gibbs-sampling": lambda problem: has_configurations(problem) and not has_chain_types(problem),
    "reheating": lambda problem: len(problem.chains) <= ANNEALING.reheating_chains,
}
"""Each strategy, with its test of whether it applies to a problem."""


class _Thread(NamedTuple):
    incumbent: Incumbent
    task: Task[None]


class Portfolio:
    """One run of the strategies. It owns the threads, their stop flag and the merged incumbent."""

    def __init__(
        self, problem: Problem, budget: Budget, reserve: float, without: Collection[str] = ()
    ) -> None:
        """`reserve` is the seconds that the caller needs afterwards."""
        if unknown := set(without) - STRATEGIES.keys():
            raise ValueError(f"no such strategy: {', '.join(sorted(unknown))}")
        self.problem, self.budget, self.without = problem, budget, without
        self.stop = np.zeros(1, np.bool_)
        self.max_reserve = RUN.max_reserve * budget.remaining()
        self.reserve, self.rejections = reserve, 0
        self.incumbent = Incumbent(Solution.of(problem.start()))
        self.tried = False
        """Whether every chain has had a search."""
        self._reported: Progress | None = None

    def remaining(self) -> float:
        reserve = self.reserve + RUN.reserve_per_rejection * self.rejections
        return max(0.0, self.budget.remaining() - min(reserve, self.max_reserve))

    def solve(self, seed: int, target_gap: float, iterations: int | None) -> Ending:
        if not self.problem.chains:
            return "optimal"
        with ThreadPoolExecutor(2, "best") as pool:
            try:
                self._begin(pool)
                self._report()
                if status := self._verdict(target_gap):
                    return status
                remaining = self.remaining if iterations is None else lambda: math.inf
                return self._iterate(pool, self._threads(seed, remaining), target_gap, iterations)
            finally:
                self.stop[0] = True

    def _threads(self, seed: int, remaining: Callable[[], float]) -> list[_Thread]:
        """Give each thread the tasks of the strategies that apply and are not switched off."""
        chosen = {name for name, applies in STRATEGIES.items() if applies(self.problem)}
        chosen -= set(self.without)
        bounding, improving = replace(self.incumbent), replace(self.incumbent)

        def annealer(incumbent: Incumbent, stream: int) -> Annealer:
            return Annealer(self.problem, incumbent, [seed, stream], self.stop)

        bounds, spare = Bounds(annealer(bounding, 1), chosen), annealer(bounding, 2)
        first = {
            "column-generation": (bounds.on_cost(), bounds.cost_weight),
            "rejection-bound": (bounds.on_rejection(), bounds.rejection_weight),
            "configuration-bound": (bounds.by_configurations(), bounds.configuration_weight),
            "lns": (annealer(bounding, 0).improve(remaining), bounds.spare_weight),
            "location-search": (search_locations(spare), bounds.spare_weight),
            "gibbs-sampling": (sample_configurations(spare), bounds.spare_weight),
        }
        proposer = annealer(improving, 4)
        second = {
            "lns": (annealer(improving, 3).improve(remaining), lambda: 1.0),
            "location-search": (search_locations(proposer), lambda: RUN.instance_search_weight),
            "gibbs-sampling": (sample_configurations(proposer), lambda: RUN.instance_search_weight),
            "reheating": (annealer(improving, 5).reheat(), lambda: RUN.reheating_weight),
        }
        threads = [(bounding, first)] if "column-generation" in chosen else []
        return [
            _Thread(incumbent, interleave(dict(rows[name] for name in rows if name in chosen)))
            for incumbent, rows in (*threads, (improving, second))
            if chosen & rows.keys()
        ]

    def _wait(self, futures: set[Future[Any]], everything: bool) -> set[Future[Any]]:
        """Return the futures that are done. Once time is up, the threads are told to stop."""
        while True:
            self.stop[0] |= self.remaining() == 0
            done, busy = wait(futures, RUN.poll, ALL_COMPLETED if everything else FIRST_COMPLETED)
            if not busy or (done and not everything):
                return done

    def _begin(self, pool: ThreadPoolExecutor) -> None:
        """Make a first plan greedily, and search for each chain alone."""
        problem, state = self.problem, self.problem.state_of(self.incumbent.best)
        self.stop[0] = self.remaining() == 0
        first = pool.submit(fill, problem, state, problem.everyone, self.stop)
        second = pool.submit(problem.search_alone, self.stop)
        self._wait({first, second}, everything=True)
        self.tried, (bounds, fits) = first.result(), second.result()
        self.incumbent.best, placed = Solution.of(state), state.routes.length >= 0
        problem.learn(bounds, fits | placed)
        if problem.lost(self.incumbent.best) == 0:
            self.incumbent.prove(bounds[placed].sum() * (1 - ROUNDING))

    def _iterate(
        self, pool: ThreadPoolExecutor, threads: list[_Thread], gap: float, iterations: int | None
    ) -> Ending:
        merged, patience, done = self.incumbent, _Patience(self.problem), 0
        busy: dict[Future[float], int] = {}
        while threads and done != iterations:
            for i, (own, task) in enumerate(threads):
                if i not in busy.values():
                    own.absorb(merged)
                    own.duals, own.rejection_duals = merged.duals, merged.rejection_duals
                    busy[pool.submit(self._advance, task, own, gap)] = i
            finished = self._wait(set(busy), everything=iterations is not None)
            if self.stop[0]:
                finished = self._wait(set(busy), everything=True)
            for future in sorted(finished, key=busy.__getitem__):
                own = threads[busy.pop(future)].incumbent
                patience.work += future.result()
                merged.absorb(own)
                if own is threads[0].incumbent:
                    merged.duals, merged.rejection_duals = own.duals, own.rejection_duals
            done += 1
            self._report()
            if status := self._verdict(gap):
                return status
            if iterations is None and patience.is_over(merged):
                break
        return "done"

    def _advance(self, task: Task[None], incumbent: Incumbent, target_gap: float) -> float:
        work = 0.0
        while work < self.problem.iteration and not self.stop[0]:
            work += next(task)
            if self._is_within(incumbent, target_gap):
                break
        return work

    def _is_within(self, incumbent: Incumbent, gap: float) -> bool:
        """Tell whether both the carried bandwidth and the cost are proven within a gap."""
        problem, fixed = self.problem, self.problem.fixed_cost
        lost = problem.lost(incumbent.best)
        if lost - incumbent.least_lost > gap * (problem.loss.sum() - lost):
            return False
        proven = proven_gap(incumbent.best.cost + fixed, incumbent.bound + fixed)
        return proven is not None and proven <= max(gap, OPTIMAL)

    def _verdict(self, target_gap: float) -> Ending | None:
        if self._is_within(self.incumbent, 0.0):
            return "optimal"
        if self._is_within(self.incumbent, target_gap):
            return "done"
        return stopped(self.budget) if self.stop[0] else None

    def _report(self) -> None:
        best, fixed = self.incumbent.best, self.problem.fixed_cost
        self.rejections = int((best.routes.length < 0).sum())
        stage = f"{best.rejected:,.10g} Mbit/s rejected" if self.rejections else "improving"
        progress = Progress(stage, best.cost + fixed, min(self.incumbent.bound, best.cost) + fixed)
        if progress != self._reported:
            self._reported = progress
            self.budget.report(progress)


class _Patience:
    """Ends a run that has long stopped closing its gap, as a small one may never prove the rest."""

    def __init__(self, problem: Problem) -> None:
        chains, sites = len(problem.chains), np.count_nonzero(problem.empty.sites["limit"])
        self.least = RUN.min_patience * chains * (chains + sites)
        self.work = self.work_then = 0.0
        self.rejected = self.gap = math.inf

    def is_over(self, incumbent: Incumbent) -> bool:
        gap = incumbent.best.cost - incumbent.bound
        if incumbent.best.rejected < self.rejected or 0 < gap < RUN.progress * self.gap:
            self.rejected, self.gap, self.work_then = incumbent.best.rejected, gap, self.work
        return bool(self.work > RUN.patience * self.work_then + self.least)
