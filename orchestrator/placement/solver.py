"""Runs a PuLP model on a solver, within a budget, and says exactly what is known afterwards.

PuLP reports a run that hit its time limit as "optimal", and keeps no bound. HiGHS, the default,
is therefore driven directly. Other solvers go through PuLP: they keep to the time limit, but
cannot be interrupted and prove a bound only by finishing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import highspy
import numpy as np
import pulp

from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.placement.budget import Budget

DEFAULT_SOLVER = "HiGHS"

Status = Literal["optimal", "infeasible", "time_limit", "interrupted"]
Watcher = Callable[[float | None, float | None], None]
"""Is told the best objective and the bound whenever either improves."""


class Result(NamedTuple):
    """How a run ended. `infeasible` is always proven."""

    status: Status
    objective: float | None = None
    """None if there is no solution. Otherwise the model's variables hold it."""
    bound: float | None = None
    """Proven: no solution has a lower objective."""


@dataclass(frozen=True)
class _Options:
    warm_start: bool
    absolute_gap: float
    heuristics: bool
    tolerance: float
    watch: Watcher | None


class Solver:
    """A solver that PuLP has found, by its name there, in any case."""

    def __init__(self, name: str | None = None) -> None:
        self.name = _find(name or DEFAULT_SOLVER)

    def minimize(
        self,
        problem: pulp.LpProblem,
        budget: Budget,
        *,
        warm_start: bool = False,
        absolute_gap: float = 1e-6,
        heuristics: bool = True,
        tolerance: float = 1e-8,
        watch: Watcher | None = None,
    ) -> Result:
        """Solve a model, and leave the best solution found in its variables' `varValue`.

        With `warm_start` the variables' present values, 0 where unset, are the first solution.
        There is no relative gap, which a penalty for rejection would swamp. A model with no
        integer variable is solved by interior point, with crossover. A small model is solved
        sooner without HiGHS's `heuristics`. Its own `tolerance`, 1e-6, can be much faster, but lets
        a variable that is nearly 0 carry load that the verifier then refuses. Raises FailedError
        if the solver fails.
        """
        if budget.is_spent():
            return Result(_stopped(budget))
        options = _Options(warm_start, absolute_gap, heuristics, tolerance, watch)
        try:
            if self.name == DEFAULT_SOLVER:
                return _run_highs(problem, budget, options)
            return _run_other(self.name, problem, budget, options)
        except MemoryError:
            raise FailedError(f"solver {self.name} ran out of memory") from None
        except (pulp.PulpError, pulp.PulpSolverError, OSError) as error:
            raise FailedError(f"solver {self.name} failed: {error}") from error


def _find(name: str) -> str:
    if name.lower() == DEFAULT_SOLVER.lower():
        return DEFAULT_SOLVER
    installed = {each.lower(): each for each in pulp.listSolvers(onlyAvailable=True)}
    if name.lower() not in installed:
        raise BadInputError(
            f"solver {name!r} is not installed; PuLP finds {', '.join(installed.values())}. "
            "The methods greedy, scarcity and best need no other solver",
            ("solver",),
        )
    return installed[name.lower()]


def _stopped(budget: Budget) -> Status:
    return "interrupted" if budget.interrupted() else "time_limit"


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


# HiGHS


def _run_highs(problem: pulp.LpProblem, budget: Budget, options: _Options) -> Result:
    variables = problem.variables()
    model = _highs_model(problem, variables)
    if not variables:
        holds = all(row.valid() for row in problem.constraints())
        return Result("optimal", model.offset_, model.offset_) if holds else Result("infeasible")
    is_mip = bool(problem.isMIP())
    highs = highspy.Highs()
    highs.silent()
    if highs.passModel(model) == highspy.HighsStatus.kError:
        raise FailedError("solver HiGHS refused the model: a number in it is out of range")
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.setOptionValue("mip_abs_gap", options.absolute_gap)
    highs.setOptionValue("mip_feasibility_tolerance", options.tolerance)
    for heuristic in "feasibility_jump", "rins", "rens", "root_reduced_cost":
        highs.setOptionValue(f"mip_heuristic_run_{heuristic}", options.heuristics)
    if not is_mip:
        highs.setOptionValue("solver", "ipm")
    elif options.warm_start:
        start = highspy.HighsSolution()
        start.col_value = [variable.varValue or 0.0 for variable in variables]
        highs.setSolution(start)
    _listen(highs, budget, options.watch)
    highs.setOptionValue("time_limit", budget.remaining())
    highs.run()
    result = _highs_result(highs, budget, is_mip)
    if result.objective is not None:
        for variable, value in zip(variables, highs.getSolution().col_value, strict=True):
            variable.varValue = round(value) if variable.cat == pulp.LpInteger else value
    return result


def _highs_model(problem: pulp.LpProblem, variables: list[pulp.LpVariable]) -> highspy.HighsLp:
    """Hand the matrix over in one piece: row by row, as PuLP does, takes several times longer."""

    def limits(values: Any, unlimited: float) -> Any:
        return np.array([unlimited if value is None else value for value in values], dtype=float)

    column = {id(variable): i for i, variable in enumerate(variables)}
    objective, rows = pulp.LpAffineExpression(problem.objective), problem.constraints()
    model = highspy.HighsLp()
    model.num_col_, model.num_row_ = len(variables), len(rows)
    model.offset_ = objective.constant
    model.col_cost_ = np.array([objective.get(variable, 0.0) for variable in variables], float)
    model.col_lower_ = limits((variable.lowBound for variable in variables), -math.inf)
    model.col_upper_ = limits((variable.upBound for variable in variables), math.inf)
    model.row_lower_ = limits((row.getLb() for row in rows), -math.inf)
    model.row_upper_ = limits((row.getUb() for row in rows), math.inf)
    if problem.isMIP():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[variable.cat == pulp.LpInteger] for variable in variables]
    matrix = model.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_ = np.cumsum([0] + [len(row) for row in rows]).tolist()
    matrix.index_ = [column[id(variable)] for row in rows for variable in row.expr]
    matrix.value_ = [value for row in rows for value in row.expr.values()]
    return model


def _listen(highs: highspy.Highs, budget: Budget, watch: Watcher | None) -> None:
    """Have HiGHS call back as it works. Python's signal handlers can run only then."""
    told: tuple[float | None, float | None] = None, None

    def stop_if_spent(event: Any) -> None:
        if budget.is_spent():
            event.interrupt()

    def tell(event: Any) -> None:
        nonlocal told
        state = _finite(event.data_out.mip_primal_bound), _finite(event.data_out.mip_dual_bound)
        if watch and state != told:
            told = state
            watch(*state)

    for callback in highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt:
        callback.subscribe(stop_if_spent)
    if watch:
        highs.cbMipInterrupt.subscribe(tell)


def _highs_result(highs: highspy.Highs, budget: Budget, is_mip: bool) -> Result:
    ended, info, kinds = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
    objective = info.objective_function_value
    bound = _finite(info.mip_dual_bound) if is_mip else None
    if ended == kinds.kOptimal:
        return Result("optimal", objective, objective if bound is None else min(bound, objective))
    if ended == kinds.kInfeasible:
        return Result("infeasible")
    if ended in (kinds.kTimeLimit, kinds.kInterrupt):
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        return Result(_stopped(budget), objective if feasible else None, bound)
    raise FailedError(f"solver HiGHS failed: {highs.modelStatusToString(ended).lower()}")


# Any other solver


def _run_other(name: str, problem: pulp.LpProblem, budget: Budget, options: _Options) -> Result:
    solver = pulp.getSolver(name, msg=False)
    seconds = _finite(budget.remaining())
    # Some solvers take only whole seconds.
    solver.timeLimit = None if seconds is None else math.ceil(seconds)
    solver.optionsDict.update(gapRel=0.0, gapAbs=options.absolute_gap)
    if options.warm_start:
        solver.optionsDict["warmStart"] = True
        for variable in problem.variables():
            variable.varValue = variable.varValue or 0.0
    try:
        problem.solve(solver)
    except pulp.PulpSolverError:
        if budget.interrupted():  # Ctrl-C reaches a solver's process too
            return Result("interrupted")
        raise

    if problem.sol_status in (pulp.LpSolutionOptimal, pulp.LpSolutionIntegerFeasible):
        for variable in problem.variables():
            value = variable.varValue or 0.0
            variable.varValue = round(value) if variable.cat == pulp.LpInteger else value
        objective = pulp.LpAffineExpression(problem.objective).value()
        if problem.sol_status == pulp.LpSolutionOptimal and not budget.is_spent():
            return Result("optimal", objective, objective - options.absolute_gap * problem.isMIP())
        # Stopped early, some solvers return a relaxation's values as if they were a solution.
        return Result(_stopped(budget), objective if problem.valid(1e-6) else None)
    if budget.is_spent():
        return Result(_stopped(budget))
    if problem.status == pulp.LpStatusInfeasible:
        return Result("infeasible")
    raise FailedError(f"solver {name} failed: {pulp.LpStatus[problem.status].lower()}")
