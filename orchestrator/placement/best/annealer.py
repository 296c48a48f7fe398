"""Drives the compiled ruin and recreate: where it starts, how hot it runs, and at what prices."""

import numpy as np

from orchestrator.placement.best.annealing import Heat, anneal
from orchestrator.placement.best.diving import Sketch, cores_left
from orchestrator.placement.best.nearby import sweep
from orchestrator.placement.best.pricing import Duals
from orchestrator.placement.best.problem import Problem, Solution
from orchestrator.placement.best.records import NO_BANS, NO_STEP_TOLLS, Flags, State, Terms
from orchestrator.placement.best.ruin import MAX_OPENED, TALLY, Trial
from orchestrator.placement.best.state import adopt
from orchestrator.placement.search.arrays import Ints

PLAIN = Terms(1.0, 0.0, 0.0, 0.0, True, 20_000, NO_STEP_TOLLS, NO_BANS)


def fill(problem: Problem, state: State, order: Ints, stop: Flags, hint: float = 0.0) -> bool:
    """Give each chain that has no route its cheapest, in order. Tell if all had their turn."""
    order = order[(state.routes.length[order] < 0) & problem.searchable[order]]
    prices, bounds, cutoffs = np.zeros((3, len(problem.chains)))
    terms = PLAIN._replace(hint=hint)
    done = sweep(state, problem.atlas, terms, order, cutoffs + np.inf, prices, bounds, True, stop)
    return done == len(order)


def chunk_of(problem: Problem) -> int:
    """Return the searches between two looks at what the other thread has found."""
    return max(min(1500, 40 * len(problem.chains)), len(problem.chains))


class Annealer:
    def __init__(self, problem: Problem, start: Solution, seed: list[int], stop: Flags) -> None:
        self.problem, self.stop, self.random = problem, stop, np.random.default_rng(seed)
        self.current = self.best = start
        self.duals: Duals | None = None
        self.admission: Duals | None = None
        chains, sites = problem.empty.chains, problem.empty.sites
        self.trial = Trial(
            np.zeros(1, TALLY),
            np.zeros(len(chains), np.int64),
            np.zeros(len(sites), np.int64),
            np.zeros(MAX_OPENED, np.int64),
            sites["limit"].copy(),
            start.routes.copy(),
            np.zeros(len(chains) + len(problem.empty.steps) + 1, np.int64),
        )

    def restart(self, start: Solution) -> None:
        self.current = self.best = start

    def build(self, sketch: Sketch) -> Solution | None:
        """Return a plan that follows a sketch where it fits, or None if it loses a kept chain."""
        problem, state = self.problem, self.problem.empty.copy()
        self._set_prices(state, 0.0)
        if (cores_left(problem, sketch.instances) >= 0).all():
            state.sites["planned"] = np.minimum(sketch.instances, state.sites["limit"])
            state.cores[:] = cores_left(problem, state.sites["planned"])
        adopt(state, sketch.routes, sketch.order, False)
        fill(problem, state, sketch.order, self.stop, 1.0)
        if (state.chains["kept"] & (state.routes.length < 0)).any():
            return None
        return Solution.of(state)

    def run(self, searches: int, temperature: float, toll: float) -> None:
        """Anneal for a while. `toll` is the share of the duals that joins the objective."""
        problem, state = self.problem, self.problem.state_of(self.current)
        self._set_prices(state, toll)
        state.totals["random"] = self.random.integers(2**62)
        state.totals["rejected"] = problem.lost(self.current)
        warmth = min(1.0, temperature / problem.grain)
        heat = Heat(
            cost=temperature,
            bandwidth=0.1 * warmth * float(problem.loss.mean()) * (problem.lost(self.best) > 0),
            noise=0.5 * max(temperature, 0.2 * problem.grain),
            push=0.1 * (problem.hop or problem.grain),
            instances=0.2 if len(state.sites) else 0.0,
            pushes=0.3,
            hope=0.5,
            attraction=0.3,
            most_attracted=12,
        )
        record = np.array([problem.lost(self.best), self.best.cost])
        before, routes = record.copy(), self.trial.saved.copy()
        anneal(state, problem.atlas, PLAIN, self.trial, heat, searches, routes, record, self.stop)
        self.current = Solution.of(state)
        if (record != before).any():
            found = Solution.of(problem.state_of(self.best._replace(routes=routes)))
            self.best = found if found.beats(self.best) else self.best

    def _set_prices(self, state: State, toll: float) -> None:
        if self.duals is not None:
            for records, prices in (state.sites, self.duals.site), (state.arcs, self.duals.arc):
                records["toll"], records["hint"] = toll * prices, (1 - toll) * prices
        if self.admission is not None:
            worth = 3 * (self.best.cost + self.problem.grain) / self.problem.loss.sum()
            state.sites["hint"] += worth * self.admission.site
            state.arcs["hint"] += worth * self.admission.arc
