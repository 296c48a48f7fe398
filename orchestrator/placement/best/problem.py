"""From a ledger and chains to the planner's records."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.cost import instances_of
from orchestrator.model.ledger import TOLERANCE, UNITS, Ledger, instances_for, members_for
from orchestrator.model.plan import Placement, steps_by_position
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.best import state as records
from orchestrator.placement.best.params import LIMITS, RUN
from orchestrator.placement.best.state import Flags, Records, Routes, State, StaticData, adopt
from orchestrator.placement.best.subgraph_search import SearchOptions, search_each
from orchestrator.placement.budget import Budget
from orchestrator.placement.contention import contested
from orchestrator.placement.search.arrays import APART, BEFORE, Floats, Ints, Lattice
from orchestrator.placement.search.lattice import lattice_of
from orchestrator.placement.search.network_arrays import arrays_of
from orchestrator.placement.search.pricing import Residual
from orchestrator.placement.search.query import demand_of, less_barred


class Solution(NamedTuple):
    """A valid plan. Its cost leaves out what the planner cannot change."""

    rejected: float
    cost: float
    routes: Routes

    @classmethod
    def of(cls, state: State) -> "Solution":
        chains, sites, placed = state.chains, state.sites, state.routes.length >= 0
        cost = chains["routing"][placed].sum() + sites["cost"] @ (sites["shared"] + sites["own"])
        return cls(math.fsum(chains["bandwidth"][~placed]), float(cost), state.routes.copy())

    def beats(self, other: "Solution") -> bool:
        if not math.isclose(self.rejected, other.rejected, rel_tol=1e-12):
            return self.rejected < other.rejected
        return self.cost < other.cost * (1 - 1e-12)


class Problem:
    """The chains that may be placed or moved, and what the rest of the ledger leaves them.

    It owns the `empty` state that strategies copy. After `learn`, threads only read it.
    """

    def __init__(self, ledger: Ledger, chains: Sequence[Chain], budget: Budget) -> None:
        self.network, self.rule_set = ledger.network, ledger.rule_set
        self.base = ledger.copy()
        self.starts = {c.id: p for c in chains if (p := _movable(c, ledger))}
        for placement in self.starts.values():
            self.base.remove(placement)
            for instance in self.base.owned_by(placement.chain.id):
                self.base.close(instance.id)
        self.fixed_cost = self.base.cost().total
        self.chains = [c for c in chains if c.id in self.starts or not ledger.placements_of(c.id)]
        self.functions = list(dict.fromkeys(f for c in self.chains for f in c.functions))
        self.function_index = {name: i for i, name in enumerate(self.functions)}
        self.arrays = arrays_of(self.network)
        self.running: dict[str, int] = {}
        """The slot of each shared instance that stays."""

        self._contested = contested(self.chains, self.base)
        self._members = np.array(self._by_step(self._members_of), np.int64)
        self._dedicated = np.array(
            self._by_step(lambda c, f: c.is_dedicated(f, self.network)), bool
        )
        wide = self._has_wide_start()
        self.is_exact = not (self._contested or wide or (self._members > 1).any())
        """Whether the records say all that the rules do. If not, a plan needs `repair`."""
        self.has_bound = not (wide or self._may_spread_over_running())
        """Whether the bounds that the strategies prove hold under the rules themselves."""

        table, rules, steps = self._read_chains()
        graph, nodes = self.arrays.graph, len(self.arrays.nodes)
        self.shape = nodes, len(self.functions)
        """Of the sites, by node and function."""
        lattices = _store_lattices(table, rules, nodes, budget)
        residual = self._residual()
        sites, slots = self._read_sites(residual, table, steps)
        arcs = np.zeros(len(residual.bandwidth), records.ARC)
        arcs["cost"], arcs["room"] = self.arrays.arc_cost, residual.bandwidth
        totals = np.zeros(1, records.TOTALS)
        totals[list(self.rule_set._fields)] = self.rule_set
        totals["functions"] = max(1, len(self.functions))
        totals["rejected"] = table["bandwidth"].sum()
        totals["hop"] = np.median(arcs["cost"]) if len(arcs) else 0.0
        cores = np.maximum(residual.cores, 0)
        routes = self._no_routes(table, len(steps))
        nowhere = self._no_routes(table[:0], 0)
        self.empty = State(table, steps, sites, slots, arcs, cores, totals, routes, nowhere)
        self.static = StaticData(graph, rules, lattices, cores, *_distances(table, nodes))
        self.capacity = self._tighten(table, steps)
        """By site: the most weight that one instance carries."""
        self.everyone = np.arange(len(table))
        self.lower_bounds = np.zeros(len(table))
        """By chain: proven, no route costs less. Infinite if it does not fit even alone."""
        self.loss = table["bandwidth"].copy()
        """By chain: the bandwidth that its rejection loses, unless that is certain anyway."""
        self.searchable = np.ones(len(table), np.bool_)
        self.hop = float(totals["hop"][0] * table["load"].sum() / max(1, len(table)))
        """What one link costs a typical chain."""
        opening = float(sites["cost"].mean()) if len(sites) else 0.0
        self.cost_scale = min((cost for cost in (self.hop, opening) if cost > 0), default=1.0)
        """The cost of a small change: a link or an instance."""
        self.cell_sites, self.needs_new = self._cells()
        per_chain, most = RUN.iteration
        self.iteration = max(min(most, per_chain * len(table)), len(table))
        """The searches between two looks at what the other thread has found."""

    def search_alone(self, stop: Flags) -> tuple[Floats, Flags]:
        """Return by chain the least that its route can cost, and whether one was found."""
        prices, bounds = np.zeros((2, len(self.chains)))
        search = (
            self.static,
            SearchOptions(opening=0.0),
            self.everyone,
            np.full(len(prices), np.inf),
        )
        search_each(self.empty.copy(), *search, prices, bounds, False, stop)
        return bounds, prices < np.inf

    def learn(self, lower_bounds: Floats, searchable: Flags) -> None:
        """Take in what a search for each chain alone has shown."""
        self.lower_bounds, self.searchable = lower_bounds, searchable
        self.loss = np.where(lower_bounds < np.inf, self.loss, 0.0)
        self.empty.chains["lower_bound"] = np.where(searchable, lower_bounds, np.inf)

    def costless(self) -> "Problem":
        """Return the same problem with everything free, so that only rejection matters."""
        twin = copy.copy(self)
        twin.empty = self.empty.copy()
        twin.empty.arcs["cost"] = twin.empty.sites["cost"] = twin.empty.totals["hop"] = 0.0
        twin.static = self.static._replace(row=np.zeros_like(self.static.row))
        twin.lower_bounds = np.where(self.lower_bounds < np.inf, 0.0, np.inf)
        return twin

    def lost(self, solution: Solution) -> float:
        """Return the rejected bandwidth of chains that might have fitted."""
        return math.fsum(self.loss[solution.routes.length < 0])

    def cores_left(self, instances: Ints) -> Ints:
        """Return by node the cores that some instances, by site, leave free."""
        taken = instances * self.empty.sites["cores"]
        return self.static.cores - taken.reshape(self.shape).sum(axis=1)

    def _cells(self) -> tuple[Ints, Flags]:
        """Return by step and node the site, and whether only a new instance there has room."""
        steps, nodes = self.empty.steps, len(self.static.cores)
        steps = steps if len(steps) * nodes <= LIMITS.cells else steps[:0]
        sites = np.arange(nodes) * len(self.functions) + steps["function"][:, None]
        load = self.empty.chains["load"][steps["chain"], None]
        room = self.empty.sites["largest"][sites]
        return sites, (room <= 0) | (room + TOLERANCE < load) | (steps["whole"][:, None] > 0)

    def state_of(self, solution: Solution) -> State:
        state = self.empty.copy()
        adopt(state, solution.routes, self.everyone, True)
        return state

    def start(self) -> State:
        """Return the state with the placements that the ledger came with."""
        state, wanted = self.empty.copy(), self.empty.routes.copy()
        slots, taken = dict(self.running), state.sites["first"] + state.sites["running"]
        for k, chain in enumerate(self.chains):
            if not (placement := self.starts.get(chain.id)):
                continue
            arcs = list(map(self.network.arc, placement.links, placement.path))
            wanted.length[k], wanted.arcs[k, : len(arcs)] = len(arcs), arcs
            for t, step in enumerate(steps_by_position(placement), state.chains["first"][k]):
                site = self._site(placement.path[step.hop], step.function)
                wanted.hops[t], wanted.sites[t] = step.hop, site
                if step.instance and not (self.rule_set.pooled or state.steps["whole"][t]):
                    if step.instance not in slots:
                        slots[step.instance] = taken[site]
                        taken[site] += 1
                    wanted.slots[t] = slots[step.instance]
        adopt(state, wanted, self.everyone, True)
        return state

    def _site(self, node: str, function: str) -> int:
        return self.network.node_index[node] * len(self.functions) + self.function_index[function]

    def _by_step(self, value: Callable[[Chain, str], int]) -> list[int]:
        return [value(chain, name) for chain in self.chains for name in chain.functions]

    def _members_of(self, chain: Chain, name: str) -> int:
        return 1 if self.rule_set.pooled else members_for(chain, self.network.functions[name])

    def _has_wide_start(self) -> bool:
        """Tell whether a running step is spread over more instances than its load needs."""
        return any(
            len(step.instances) > self._members_of(placement.chain, step.function)
            for placement in self.starts.values()
            for step in placement.steps
        )

    def _may_spread_over_running(self) -> bool:
        """The records give a spread step new instances only, so they would overstate its cost."""
        most_room = dict(zip(self.network.functions, self.base.room.max(0, initial=0), strict=True))
        return any(
            (members := self._members_of(chain, name)) > 1
            and chain.load / members <= most_room[name] + TOLERANCE
            for chain in self.chains
            for name in chain.functions
        )

    def _whole(self, chain: Chain, name: str) -> int:
        """Return how many instances the records give a step to itself."""
        dedicated = chain.is_dedicated(name, self.network)
        if self.rule_set.pooled:
            rate = self.network.functions[name].rate
            return dedicated and min(instances_for(chain.load, rate), 2**40)
        members = self._members_of(chain, name)
        return members if dedicated or members > 1 else 0

    def _read_chains(self) -> tuple[Records, Ints, Records]:
        network, number = self.network, self.function_index
        demands = [demand_of(chain, network, self.base.rule_set) for chain in self.chains]
        table = np.zeros(len(demands), records.CHAIN)
        for field in "source", "destination", "bandwidth", "symmetric", "latency":
            table[field] = [getattr(demand, field) for demand in demands]
        table["load"] = table["bandwidth"] * (1 + table["symmetric"])
        table["kept"] = [chain.id in self.starts for chain in self.chains]
        lengths = np.array([len(chain.functions) for chain in self.chains], np.int64)
        table["last"] = np.cumsum(lengths)
        table["first"] = table["last"] - lengths

        steps = np.zeros(lengths.sum(), records.STEP)
        steps["chain"] = np.repeat(np.arange(len(table)), lengths)
        steps["function"] = [number[name] for chain in self.chains for name in chain.functions]
        steps["whole"] = self._by_step(self._whole)
        rules = np.concatenate([np.zeros((0, 5), np.int64)] + [d.steps for d in demands])
        return table, rules, steps

    def _residual(self) -> Residual:
        base = self.base
        own = Residual(base.bandwidth_left, base.cores_left, base.supply_left, base.room, base.room)
        left = less_barred(own, base)
        used = [self.network.function_index[name] for name in self.functions]
        return left._replace(supply=left.supply[:, used], room=left.room[:, used])

    def _read_sites(
        self, residual: Residual, table: Records, steps: Records
    ) -> tuple[Records, Records]:
        functions = [self.network.functions[name] for name in self.functions]
        grid = np.zeros(residual.room.shape, records.SITE)
        for field in "rate", "cost", "cores":
            grid[field] = [getattr(function, field) for function in functions]
        grid["barred"] = residual.room < 0
        fit = residual.cores[:, None] // np.maximum(grid["cores"], 1)
        fit = np.where(grid["cores"], fit, 2**50)
        most = np.minimum(np.minimum(fit, residual.supply), self._worth_having(table, steps))
        grid["limit"] = np.where(grid["barred"], 0, np.maximum(most, 0))
        sites = grid.ravel()

        rooms: dict[int, dict[str, float]] = {}
        for node, name in dict.fromkeys((i.node, i.function) for i in self.base.instances.values()):
            if name in self.function_index:
                site = self._site(node, name)
                rooms[site] = {i: max(r, 0.0) for i, r in self.base.rooms(node, name).items()}
                sites["running"][site] = len(rooms[site])
                sites["room"][site] = sum(rooms[site].values())
        sites["largest"] = residual.room.ravel()
        if self.rule_set.pooled:
            sites["room"] = np.maximum(residual.room.ravel(), 0)
            return sites, np.zeros(0, records.SLOT)

        # A route that turns out not to fit needs slots too, until it is taken off again.
        copies = np.bincount(steps["chain"] * len(functions) + steps["function"])
        sizes = sites["running"] + sites["limit"] + copies.max(initial=0)
        sites["first"], sites["top"] = np.cumsum(sizes) - sizes, sites["running"]
        slots = np.zeros(sizes.sum(), records.SLOT)
        slots["room"] = np.repeat(sites["rate"], sizes)
        for site, each in rooms.items():
            for slot, (name, room) in enumerate(each.items(), sites["first"][site]):
                slots["room"][slot], self.running[name] = room, slot
        return sites, slots

    def _worth_having(self, table: Records, steps: Records) -> Ints:
        """Return, by function, a number of instances that no site of an optimal plan exceeds.

        Two shared instances that are at most half full could be merged, unless a step is contested.
        """
        count, function = len(self.functions), steps["function"]
        rates = np.array([self.network.functions[name].rate for name in self.functions])
        share = table["load"][steps["chain"]] / rates[function]
        share = share if self.rule_set.pooled else np.minimum(2 * share, 1)
        if self._contested:
            share = np.maximum(share, self._by_step(lambda c, f: (c.id, f) in self._contested))
        most = 1 + np.ceil(np.bincount(function, np.maximum(share, steps["whole"]), count))
        if not self.rule_set.pooled:
            numbers = [self.function_index[f] for f in instances_of(*self.starts.values()).values()]
            most = np.maximum(most, np.bincount(np.array(numbers, np.int64), minlength=count))
        return np.minimum(most, 2**50).astype(np.int64)

    def _tighten(self, table: Records, steps: Records) -> Floats:
        """Weigh the steps, and return by site the most weight that an instance can take.

        Where each step is pinned to an instance, the part of its rate that no sum of loads can
        fill is lost, and a load that leaves room for no other counts as the whole instance.
        A spread step weighs what its members do, since other steps may fill their instances.
        """
        grid = self.empty.sites.reshape(self.shape)
        loads, capacities = table["load"][steps["chain"]] / self._members, []
        for function, name in enumerate(self.functions):
            rate = capacity = self.network.functions[name].rate + TOLERANCE
            its = steps["function"] == function
            weights, shared = loads[its], loads[its & ~self._dedicated]
            if len(shared) and not self.rule_set.pooled:
                unit = math.gcd(*(round(load * UNITS) for load in set(shared.tolist()))) / UNITS
                if unit and (filled := (rate + len(shared) / UNITS) // unit * unit):
                    capacity = min(rate, filled + len(shared) / UNITS)
                if not grid["room"][:, function].any():
                    weights = np.where(weights + shared.min() > rate, capacity, weights)
            own, weights = steps["whole"][its] * capacity, weights * self._members[its]
            steps["weight"][its] = np.where(self._dedicated[its], own, weights)
            capacities.append(capacity)
        return np.tile(np.array(capacities, np.float64), len(grid))

    def _no_routes(self, table: Records, steps: int) -> Routes:
        longest = int((table["last"] - table["first"]).max(initial=0))
        legs, (in_all, anyway) = 1 if self.rule_set.simple_paths else 1 + longest, LIMITS.route_arcs
        width = min(len(self.arrays.nodes) * legs, max(anyway, in_all // max(1, len(table))))
        width = max([width, *(len(placement.links) for placement in self.starts.values())])
        length, arcs = np.full(len(table), -1, np.int32), np.zeros((len(table), width), np.int32)
        return Routes(length, arcs, *(np.full(steps, -1, np.int32) for _ in range(3)))


def _movable(chain: Chain, ledger: Ledger) -> Placement | None:
    """Return the chain's one placement, if it could be made again as things stand."""
    placements = ledger.placements_of(chain.id)
    if len(placements) != 1 or placements[0].chain != chain:
        return None
    network, placement = ledger.network, placements[0]
    for function, hop, _ in placement.steps:
        node, column = network.node_index[placement.path[hop]], network.function_index[function]
        if ledger.cores_left[node] < 0 or ledger.supply_left[node, column] < 0:
            return None
    return None if placement_faults(placement, ledger) else placement


def _store_lattices(table: Records, rules: Ints, nodes: int, budget: Budget) -> Lattice:
    """Work out each distinct order's lattice once, as far as memory and time allow."""
    empty = np.zeros(0, np.int64)
    parts = [Lattice(empty, empty, empty, empty, np.zeros(0, np.int32))]
    known: dict[bytes, tuple[int, int, int, int]] = {}
    ranges = table[["sets_from", "sets_to", "moves_from", "moves_to"]]
    orders, sets, moves = rules[:, [BEFORE, APART]], 0, 0
    for k, (first, last) in enumerate(table[["first", "last"]].tolist()):
        key = orders[first:last].tobytes()
        if key not in known:
            if moves > LIMITS.lattice_moves or budget.is_spent():
                break
            one = lattice_of(rules[first:last], nodes)
            known[key] = sets, sets + len(one.sets), moves, moves + len(one.later)
            sets, moves = sets + len(one.sets) + 1, moves + len(one.later)
            # `first` has one entry more than the others, so they are padded to match.
            masks, parent, added = (np.concatenate((array, one.first[:1])) for array in one[:3])
            starts = one.first[: len(one.sets) + 1].copy()
            parts.append(Lattice(masks, parent, added, starts, one.later.copy()))
        ranges[k] = known[key]
    return Lattice(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _distances(table: Records, nodes: int) -> tuple[Ints, Floats, Flags]:
    ends = np.union1d(table["source"], table["destination"])[: LIMITS.distances // max(nodes, 1)]
    row = np.zeros(nodes, np.int64)
    row[ends] = np.arange(1, len(ends) + 1)
    return row, np.zeros((len(ends) + 1, nodes)), np.arange(len(ends) + 1) == 0
