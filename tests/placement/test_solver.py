import itertools
import random

import pulp
import pytest

from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.placement.budget import Budget
from orchestrator.placement.solver import Result, Solver

pytestmark = pytest.mark.filterwarnings("ignore:PULP_CBC_CMD is deprecated")
both_solvers = pytest.mark.parametrize("name", ["highs", "pulp_cbc_cmd"])


def cover(kind=pulp.LpInteger, most=10):
    """Buy 7 units in packs of 2 at 3, or of 5 at 7, on top of a fixed 100."""
    problem = pulp.LpProblem("cover")
    small, large = (problem.add_variable(name, 0, most, kind) for name in ("small", "large"))
    problem += 3 * small + 7 * large + 100
    problem += 2 * small + 5 * large >= 7
    return problem, small, large


def market_split():
    """A model that is far too hard to finish, started from its worst solution."""
    draw, problem = random.Random(0), pulp.LpProblem("split")
    taken = [problem.add_variable(f"x{i}", cat=pulp.LpBinary) for i in range(60)]
    shortfalls = [problem.add_variable(f"s{i}", 0) for i in range(7)]
    problem += pulp.lpSum(shortfalls)
    for shortfall in shortfalls:
        weights = [draw.randrange(100) for _ in taken]
        shortfall.varValue = sum(weights) // 2
        problem += pulp.lpDot(weights, taken) + shortfall == shortfall.varValue
    return problem


@both_solvers
def test_an_integer_optimum_comes_with_its_values_and_bound(name):
    problem, small, large = cover()
    result = Solver(name).minimize(problem, Budget())
    assert result == ("optimal", pytest.approx(110), pytest.approx(110))
    assert (small.varValue, large.varValue) == (1, 1)


@both_solvers
def test_a_linear_program_is_its_own_bound(name):
    result = Solver(name).minimize(cover(pulp.LpContinuous)[0], Budget())
    assert result == ("optimal", pytest.approx(109.8), pytest.approx(109.8))


@both_solvers
def test_infeasible(name):
    assert Solver(name).minimize(cover(most=0)[0], Budget()) == Result("infeasible")


@both_solvers
def test_a_failure_is_not_infeasibility(name):
    problem = pulp.LpProblem("unbounded")
    free = problem.add_variable("x")
    problem += free
    problem += free <= 1
    with pytest.raises(FailedError, match="unbounded"):
        Solver(name).minimize(problem, Budget())


def test_a_model_without_variables():
    problem = pulp.LpProblem("empty")
    assert Solver().minimize(problem, Budget()) == ("optimal", 0, 0)
    problem += pulp.lpSum([]) >= 1
    assert Solver().minimize(problem, Budget()).status == "infeasible"


def test_a_missing_solver_is_named_with_those_that_would_work():
    with pytest.raises(BadInputError, match=r"'nonesuch' is not installed.*HiGHS"):
        Solver("nonesuch")


def test_a_spent_budget_gives_no_solution():
    assert Solver().minimize(cover()[0], Budget(seconds=0)) == Result("time_limit")


def test_the_time_limit_keeps_the_best_solution():
    problem, ticks = market_split(), itertools.count()
    start = problem.objective.value()
    result = Solver().minimize(problem, Budget(lambda: next(ticks), 50), warm_start=True)
    assert result.status == "time_limit"
    assert result.objective == pytest.approx(problem.objective.value())
    assert result.objective <= start
    assert problem.valid(1e-6)


def test_an_interruption_keeps_the_best_solution_and_the_bound():
    problem, seen = market_split(), []
    budget = Budget(interrupted=lambda: any(None not in state for state in seen))
    result = Solver().minimize(problem, budget, warm_start=True, watch=lambda *s: seen.append(s))
    assert result.status == "interrupted"
    assert result.bound <= result.objective <= seen[-1][0] + 1e-6
    assert problem.valid(1e-6)
