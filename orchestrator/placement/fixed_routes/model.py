"""The restricted ILP of section 6.1.

On a fixed route the paper's Y is a running sum of y, so it needs no variables of its own. Where
the paper has one y for each node, there is one for each hop and slot: a route may then revisit a
node, and under the practical rules each instance keeps within its own rate.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import pulp
from pulp import LpAffineExpression as Sum
from pulp import LpConstraint as Row
from pulp import LpVariable as Variable

from orchestrator.model.chain import anti_affinity_pairs, precedence_pairs
from orchestrator.model.ledger import TOLERANCE, Ledger
from orchestrator.model.plan import Placement, steps_by_position
from orchestrator.placement.budget import Budget
from orchestrator.placement.fixed_routes.params import PARAMS
from orchestrator.placement.fixed_routes.routes import FixedRoute, Option, Slot, place, space
from orchestrator.placement.fixed_routes.slots import Confined, Slots
from orchestrator.placement.solver import Solver

PRECISION = 1e-7
"""Two values of an objective count as equal within this share of its largest coefficient."""


@dataclass
class _ChainVariables:
    route: FixedRoute
    steps: list[dict[Option, Variable]]
    """y, by position."""
    accepted: Variable
    """One less the paper's rejection variable."""
    current: Placement | None
    moved: Variable | None


class RestrictedModel:
    """Owns the ILP that places routes beside what a ledger holds.

    The objectives are lexicographic: the least rejected bandwidth, the least cost, the fewest
    moves. A chain with a `current` placement is never rejected. `start` is a first solution.
    The ledger must still hold the load of the `confined` steps.
    """

    def __init__(
        self,
        ledger: Ledger,
        routes: Sequence[FixedRoute],
        current: Mapping[str, Placement],
        start: Sequence[Placement],
        max_moves: int | None = None,
        confined: Confined | None = None,
    ) -> None:
        self._ledger = ledger
        self._problem = pulp.LpProblem("restricted")
        self._serials = count()
        staying = [current[route.chain.id] for route in routes if route.chain.id in current]
        self._slots = Slots(ledger, routes, [*staying, *start], confined)
        self._chains = [self._chain(route, current.get(route.chain.id)) for route in routes]
        self._users: dict[Slot, list[tuple[Variable, float]]] = defaultdict(list)
        for chain in self._chains:
            for step in chain.steps:
                for option, y in step.items():
                    self._users[option.slot].append((y, chain.route.chain.load))
        self._opened = {slot: self._variable(0, slot.most) for slot in self._users if slot.most}
        """x."""
        self._moves = Sum((chain.moved, 1) for chain in self._chains if chain.moved is not None)
        for row in self._rows():
            self._problem.addConstraint(row)
        if max_moves is not None and len(self._moves) > max_moves:
            self._problem.addConstraint(self._moves <= max_moves)
        self._start_from({placement.chain.id: placement for placement in start})

    def solve(self, solver: Solver, budget: Budget) -> tuple[list[Placement] | None, bool]:
        """Return the best placements found, if any, and whether they are proven optimal.

        The objectives are met one after the other, since a penalty would swamp the solver's gap.
        """
        placements, proven = None, True
        objectives = self._objectives()
        for stage, objective in enumerate(objectives, 1):
            if objective is self._moves and not objective.value() and placements is not None:
                break
            self._problem.setObjective(objective)
            precision = PRECISION * max(map(abs, objective.values()), default=1)
            share = budget if stage == len(objectives) else budget.share(PARAMS.objective_share)
            result = solver.minimize(self._problem, share, warm_start=True, absolute_gap=precision)
            proven &= result.status == "optimal"
            if result.objective is None:
                break
            placements = list(self._placements())
            self._problem.addConstraint(objective <= objective.value() + precision)
        return placements, proven

    # Variables

    def _variable(self, least: int = 0, most: int = 1) -> Variable:
        variable = self._problem.add_variable(
            f"v{next(self._serials):07}", least, most, pulp.LpInteger
        )
        variable.varValue = least
        return variable

    def _chain(self, route: FixedRoute, current: Placement | None) -> _ChainVariables:
        steps = [
            {option: self._variable() for option in each} for each in self._slots.options(route)
        ]
        if current is None:
            return _ChainVariables(route, steps, self._variable(), None, None)
        return _ChainVariables(route, steps, self._variable(least=1), current, self._variable())

    def _start_from(self, start: Mapping[str, Placement]) -> None:
        for chain in self._chains:
            if placement := start.get(chain.route.chain.id):
                chain.accepted.varValue = 1
                for options, step in zip(chain.steps, steps_by_position(placement), strict=True):
                    for option, y in options.items():
                        y.varValue = int(
                            (option.hop, option.slot.instance) == (step.hop, step.instance)
                        )
                if chain.moved is not None:
                    chain.moved.varValue = int(placement != chain.current)
        for slot, x in self._opened.items():
            x.varValue = slot.needs(sum(y.varValue * load for y, load in self._users[slot]))

    def _placements(self) -> Iterator[Placement]:
        for chain in self._chains:
            if chain.accepted.varValue:
                choice = tuple(next(o for o, y in s.items() if y.varValue) for s in chain.steps)
                self._slots.name(choice)
                yield place(chain.route, choice, chain.current)

    # Objectives

    def _objectives(self) -> list[Sum]:
        network = self._ledger.network
        optional = [chain for chain in self._chains if chain.current is None]
        cost = Sum((x, slot.function.cost) for slot, x in self._opened.items())
        objectives = [cost, self._moves] if self._moves.keys() else [cost]
        if all(chain.accepted.varValue for chain in optional):
            for chain in optional:
                chain.accepted.lowBound = 1
            return objectives
        cost += Sum((c.accepted, c.route.bare().routing_cost(network)) for c in optional)
        # In units of the smallest demand, so that 1 kbit/s is not lost in the solver's tolerance.
        unit = min(chain.route.chain.bandwidth for chain in optional)
        return [Sum((c.accepted, -c.route.chain.bandwidth / unit) for c in optional), *objectives]

    # Constraints

    def _rows(self) -> Iterator[Row]:
        for chain in self._chains:
            yield from self._each_function_once(chain)
            yield from self._order(chain)
            yield from self._anti_affinity(chain)
            yield from self._instance_runs(chain)
            yield from self._has_moved(chain)
        yield from self._rates()
        yield from self._cores_and_supply()
        yield from self._bandwidth()

    def _each_function_once(self, chain: _ChainVariables) -> Iterator[Row]:
        """(16) to (18) and (21): an accepted chain meets each function once, on its route."""
        for step in chain.steps:
            yield Sum([*((y, 1) for y in step.values()), (chain.accepted, -1)]) == 0

    def _order(self, chain: _ChainVariables) -> Iterator[Row]:
        """(10): by every hop, a function has been met only if those before it have."""
        for first, later in precedence_pairs(chain.route.chain):
            for hop in range(len(chain.route.path) - 1):
                met = [
                    (y, sign)
                    for position, sign in ((later, 1), (first, -1))
                    for option, y in chain.steps[position].items()
                    if option.hop <= hop
                ]
                if met:
                    yield Sum(met) <= 0

    def _anti_affinity(self, chain: _ChainVariables) -> Iterator[Row]:
        """(6) and (11), over all visits to a node."""
        for pair in anti_affinity_pairs(chain.route.chain, self._ledger.network):
            there = defaultdict(list)
            for position in pair:
                for option, y in chain.steps[position].items():
                    there[option.slot.node].append((y, 1))
            for terms in there.values():
                yield Sum([*terms, (chain.accepted, -1)]) <= 0

    def _instance_runs(self, chain: _ChainVariables) -> Iterator[Row]:
        """(14): a step that what is paid for cannot take opens a whole instance."""
        for step in chain.steps:
            there = defaultdict(list)
            for option, y in step.items():
                if needed := option.slot.needs(chain.route.chain.load):
                    there[option.slot].append((y, needed))
            for slot, terms in there.items():
                yield Sum([*terms, (self._opened[slot], -1)]) <= 0

    def _has_moved(self, chain: _ChainVariables) -> Iterator[Row]:
        """A chain has moved unless each of its steps stays on its instance."""
        if chain.current is None:
            return
        for options, step in zip(chain.steps, steps_by_position(chain.current), strict=True):
            now = chain.current.path[step.hop], step.instance
            stays = [(y, 1) for o, y in options.items() if (o.slot.node, o.slot.instance) == now]
            yield Sum([*stays, (chain.moved, 1)]) >= 1

    def _rates(self) -> Iterator[Row]:
        """(5), for each slot."""
        for slot, users in self._users.items():
            if sum(load for _, load in users) > slot.room:
                opened = [(self._opened[slot], -slot.function.rate)] if slot.most else []
                yield Sum([*users, *opened]) <= slot.room + TOLERANCE

    def _cores_and_supply(self) -> Iterator[Row]:
        """(4), and the same for what a function's driver can supply."""
        limited = defaultdict[tuple[str, str | None, int], list[tuple[Variable, int]]](list)
        for slot, x in self._opened.items():
            cores, supply = space(self._ledger, slot.node, slot.function.name)
            limited[slot.node, None, cores].append((x, slot.function.cores))
            limited[slot.node, slot.function.name, supply].append((x, 1))
        for (_, _, limit), terms in limited.items():
            if sum(x.upBound * weight for x, weight in terms) > limit:
                yield Sum(terms) <= limit

    def _bandwidth(self) -> Iterator[Row]:
        """(2), which the paper leaves out: a route may have lost its room since it was chosen."""
        crossing = defaultdict(list)
        for chain in self._chains:
            for arc, times in chain.route.arcs(self._ledger.network).items():
                crossing[arc].append((chain.accepted, times * chain.route.chain.bandwidth))
        for arc, terms in crossing.items():
            left = max(0.0, float(self._ledger.bandwidth_left[arc])) + TOLERANCE
            if sum(load for _, load in terms) > left:
                yield Sum(terms) <= left
