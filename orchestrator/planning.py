"""Offline planning: `solve` places a whole set of chains by any method in `METHODS`.

This is where placement meets the clock. A method's code is imported, and compiled if need be,
only when it is asked for, and before the clock starts.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, NamedTuple

from orchestrator.allocators.checking import CheckedAllocator
from orchestrator.machine import available_memory
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Network
from orchestrator.model.plan import Plan
from orchestrator.model.rule_set import RULE_SETS, Rules
from orchestrator.model.verifier import plan_faults
from orchestrator.placement.budget import Budget, Progress
from orchestrator.placement.online import greedy, is_custom, load_allocator
from orchestrator.placement.online.allowance import check_moves_per_arrival
from orchestrator.placement.online.run import OnlineRun
from orchestrator.placement.paper.estimates import require_room
from orchestrator.placement.search import why_never

if TYPE_CHECKING:
    from orchestrator.placement.solver import Solver

__all__ = ["METHODS", "Progress", "solve"]

ROUNDINGS = ("heaviest", "random")
MAX_CAVEATS = 5
_UNSEARCHED = ("work_limit", "allocator")
_Planner = Callable[[Ledger, Sequence[Chain], Budget], Plan]


class _Job(NamedTuple):
    """What `solve` was given, as far as a method needs it before the clock starts."""

    network: Network
    chains: Sequence[Chain]
    seed: int
    solver: str | None
    rounding: str | None
    target_gap: float | None
    iterations: int | None
    moves_per_arrival: float | None


class Method(NamedTuple):
    """One way to plan."""

    load: Callable[[_Job], _Planner]
    """Imports and compiles what the method needs, and returns its planner."""
    rules: tuple[Rules, ...] = ("practical", "paper")
    """The rule sets that it can express. The first is its default."""
    options: tuple[str, ...] = ()
    """The arguments of `solve` that it takes, of those that not every method does."""
    time_limit: float | None = None
    """Seconds, when it is given neither a time limit nor an iteration limit."""


def _online(method: str, job: _Job) -> _Planner:
    allocate = CheckedAllocator(method) if is_custom(method) else load_allocator(method)
    return OnlineRun(allocate, job.moves_per_arrival or 0.0).plan


def _greedy_ilp(job: _Job) -> _Planner:
    from orchestrator.placement.paper.greedy_ilp import plan_greedy_ilp

    greedy.warm_up()
    return partial(plan_greedy_ilp, solver=_solver(job.solver))


def _lp(job: _Job) -> _Planner:
    from orchestrator.placement.paper.lp_rounding import plan_lp

    require_room(job.network, job.chains, available_memory())
    greedy.warm_up()
    seed = job.seed if job.rounding == "random" else None
    return partial(plan_lp, solver=_solver(job.solver), seed=seed)


def _ilp(job: _Job) -> _Planner:
    from orchestrator.placement.paper.ilp import plan_ilp

    require_room(job.network, job.chains, available_memory())
    greedy.warm_up()
    return partial(plan_ilp, solver=_solver(job.solver))


def _best(job: _Job) -> _Planner:
    from orchestrator.first_run import load_best
    from orchestrator.placement import best
    from orchestrator.placement.best.loading import cores_matter

    load_best(cores_matter(job.network, job.chains))
    target_gap = job.target_gap or 0.0
    return partial(best.plan_best, seed=job.seed, target_gap=target_gap, iterations=job.iterations)


def _solver(name: str | None) -> "Solver":
    from orchestrator.placement.solver import Solver

    return Solver(name)


_ONLINE = ("moves_per_arrival",)
METHODS = {
    "greedy": Method(partial(_online, "greedy"), options=_ONLINE),
    "greedy-ilp": Method(_greedy_ilp, ("paper",), ("solver",)),
    "lp": Method(_lp, ("paper",), ("solver", "rounding")),
    "ilp": Method(_ilp, ("paper",), ("solver",)),
    "scarcity": Method(partial(_online, "scarcity"), options=_ONLINE),
    "best": Method(_best, options=("target_gap", "iterations"), time_limit=10.0),
}


def _method(name: str) -> Method:
    if is_custom(name):
        return Method(partial(_online, name), options=_ONLINE)
    _check_choice("method", name, [*METHODS, "MODULE:FUNCTION"])
    return METHODS[name]


def solve(
    network: Network,
    chains: Iterable[Chain],
    *,
    method: str = "greedy",
    rules: str | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    solver: str | None = None,
    rounding: str | None = None,
    target_gap: float | None = None,
    iterations: int | None = None,
    moves_per_arrival: float | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    interrupted: Callable[[], bool] = lambda: False,
) -> Plan:
    """Place chains on an empty network, and return a plan that the verifier has passed.

    `method` may be "MODULE:FUNCTION", an allocator of your own. A chain for which that fails, or
    gives a wrong answer, is rejected with the constraint "allocator" and the cause.
    `rules` is "practical" or "paper", and defaults to the first that the method supports.
    When `time_limit` seconds have passed, or `interrupted` returns true, the best plan so far
    is returned and its `status` says so. `solver` names a solver that PuLP finds, `rounding` is
    that of `lp`, and `best` stops at a proven `target_gap` (0.01 is 1%) or after `iterations`.
    An online method may move running chains, `moves_per_arrival` times for each arrival so far.
    `on_progress` is told the stage: "loading", "solving", the method's own, then "verifying".

    Raises BadInputError for wrong arguments, and FailedError if a solver fails.
    """
    chains = tuple(chains)
    rule_set = rules_for(method, rules)
    check_options(
        method, time_limit, seed, solver, rounding, target_gap, iterations, moves_per_arrival
    )
    _check_chains(network, chains)
    if time_limit is None and iterations is None:
        time_limit = _method(method).time_limit

    on_progress(Progress("loading"))
    job = _Job(network, chains, seed, solver, rounding, target_gap, iterations, moves_per_arrival)
    planner = _method(method).load(job)

    on_progress(Progress("solving"))
    started = time.perf_counter()
    budget = Budget(time.perf_counter, time_limit, interrupted, on_progress)
    try:
        plan = planner(Ledger(network, rule_set), chains, budget)
    except MemoryError:
        raise FailedError(f"{method} ran out of memory; greedy needs the least") from None
    seconds = time.perf_counter() - started

    on_progress(Progress("verifying"))
    if faults := plan_faults(plan, network, chains):
        raise FailedError(f"{method} made a plan that the verifier refuses: {faults[0]}")
    return replace(_explained(_in_order(plan, chains), network), method=method, seconds=seconds)


def _explained(plan: Plan, network: Network) -> Plan:
    """Give every method the same words for what never fits, and for what may cost too much."""
    empty = Ledger(network, plan.rules)
    rejected = (
        each if each.constraint in _UNSEARCHED else why_never(each.chain, empty) or each
        for each in plan.rejected
    )
    caveats = [f"chain {each.chain.id}: {each.caveat}" for each in plan.placements if each.caveat]
    if more := len(caveats[MAX_CAVEATS:]):
        caveats[MAX_CAVEATS:] = [f"{more:,} more placements may not be the cheapest"]
    return replace(plan, rejected=tuple(rejected), notes=(*plan.notes, *caveats))


def rules_for(method: str, rules: str | None) -> Rules:
    """Return the rule set that a method will run under."""
    supported = _method(method).rules
    if rules is None:
        return supported[0]
    _check_choice("rules", rules, RULE_SETS)
    if rules not in supported:
        raise BadInputError(
            f"{method} can express only the paper's rules; "
            "for the practical rules use the method best, greedy or scarcity",
            ("rules",),
        )
    return rules


def check_options(
    method: str,
    time_limit: float | None,
    seed: int,
    solver: str | None,
    rounding: str | None,
    target_gap: float | None,
    iterations: int | None,
    moves_per_arrival: float | None,
) -> None:
    """Raise BadInputError for an option that is wrong, or that the method does not take."""
    _check_numbers(time_limit, seed, target_gap, iterations)
    _check_taken(
        method, solver=solver, rounding=rounding, target_gap=target_gap, iterations=iterations
    )
    if moves_per_arrival is not None:
        check_moves_per_arrival(moves_per_arrival)
        _check_taken(method, moves_per_arrival=moves_per_arrival or None)
    if rounding is not None:
        _check_choice("rounding", rounding, ROUNDINGS)
    if solver is not None:
        _solver(solver)


def _check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise BadInputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}", (name,))


def _check_numbers(
    time_limit: float | None, seed: int, target_gap: float | None, iterations: int | None
) -> None:
    def refuse(name: str, value: object, wanted: str) -> BadInputError:
        return BadInputError(f"{name.replace('_', ' ')}: {value!r} is not {wanted}", (name,))

    if time_limit is not None and not (isinstance(time_limit, Real) and 0 < time_limit < math.inf):
        raise refuse("time_limit", time_limit, "a positive number of seconds")
    if target_gap is not None and not (isinstance(target_gap, Real) and 0 <= target_gap < math.inf):
        raise refuse("target_gap", target_gap, "a number from 0")
    if not (isinstance(seed, Integral) and 0 <= seed < 2**32):
        raise refuse("seed", seed, f"a whole number from 0 to {2**32 - 1}")
    if iterations is not None and not (isinstance(iterations, Integral) and iterations >= 0):
        raise refuse("iterations", iterations, "a whole number from 0")


def _check_taken(method: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None and name not in _method(method).options:
            takers = ", ".join(each for each in METHODS if name in METHODS[each].options)
            if name == "moves_per_arrival":
                takers += " and your own allocator"
            raise BadInputError(
                f"{name.replace('_', ' ')}: not an option of {method}, only of {takers}", (name,)
            )


def _check_chains(network: Network, chains: Sequence[Chain]) -> None:
    for name, count in Counter(chain.id for chain in chains).items():
        if count > 1:
            raise BadInputError(f"chain {name!r} appears {count} times", ("chains",))
    for i, chain in enumerate(chains):
        try:
            chain.check(network)
            if not 0 < chain.bandwidth < math.inf:
                raise BadInputError("the bandwidth must be positive and finite", ("bandwidth",))
        except BadInputError as error:
            field = ("chains", i, *error.field)
            raise BadInputError(f"chain {chain.id!r}: {error}", field) from None


def _in_order(plan: Plan, chains: Sequence[Chain]) -> Plan:
    position = {chain.id: i for i, chain in enumerate(chains)}
    return replace(
        plan,
        placements=tuple(sorted(plan.placements, key=lambda each: position[each.chain.id])),
        rejected=tuple(sorted(plan.rejected, key=lambda each: position[each.chain.id])),
    )
