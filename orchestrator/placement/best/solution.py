"""From the planner's result back to a ledger, with reasons for rejections and notes on scarcity."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from orchestrator.model.ledger import TOLERANCE, Ledger
from orchestrator.model.plan import Placement, Rejection, step_on
from orchestrator.placement.best.params import RUN
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.best.state import Routes
from orchestrator.placement.best.strategy import Duals, Incumbent
from orchestrator.placement.budget import Budget
from orchestrator.placement.online.greedy import allocate
from orchestrator.placement.search.arrays import Floats
from orchestrator.placement.search.query import placement_of

MAX_NAMED = 3
NEGLIGIBLE = 1e-3
"""A dual price below this share of a link's or an instance's cost is the solver's noise."""


def to_ledger(problem: Problem, routes: Routes) -> Ledger:
    """Return the ledger with every chain that has a route."""
    ledger = problem.base.copy()
    for placement in to_placements(problem, routes):
        ledger.add(placement)
    return ledger


def to_placements(problem: Problem, routes: Routes) -> Iterator[Placement]:
    ledger, names = problem.base, {slot: name for name, slot in problem.running.items()}
    new_ids = {function: ledger.new_ids(function) for function in problem.functions}
    hops, slots, whole = routes.hops.tolist(), routes.slots.tolist(), problem.empty.steps["whole"]
    spans = problem.empty.chains[["first", "last"]].tolist()

    def instances(step: int, function: str) -> list[str]:
        if whole[step]:
            return list(islice(new_ids[function], whole[step]))
        if slots[step] not in names:
            names[slots[step]] = next(new_ids[function])
        return [names[slots[step]]]

    for k, (chain, (first, last)) in enumerate(zip(problem.chains, spans, strict=True)):
        if routes.length[k] < 0:
            continue
        arcs = routes.arcs[k, : routes.length[k]].tolist()
        placement = placement_of(chain, problem.arrays, arcs, hops[first:last])
        if not problem.rule_set.pooled:
            # Copies of a function run in the order that they are listed.
            waiting = list(chain.functions)
            steps = []
            for function, hop, _ in placement.steps:
                entry = waiting.index(function)
                waiting[entry] = ""
                steps.append(step_on(function, hop, instances(first + entry, function)))
            placement = replace(placement, steps=tuple(steps))
        yield placement


def explain_the_rest(
    problem: Problem, ledger: Ledger, tried: bool, budget: Budget
) -> list[Rejection]:
    """Search once more for each chain that is left out: it gets a reason, or even a place."""
    rejected: list[Rejection] = []
    for chain in sorted(problem.chains, key=lambda chain: -chain.bandwidth):
        if ledger.placements_of(chain.id):
            continue
        few = len(rejected) < RUN.explained
        if not budget.is_spent() or (tried and budget.interrupted() and few):
            outcome = allocate(chain, ledger)
        elif tried:
            outcome = Rejection(chain, "capacity: no room was found beside the other chains")
        else:
            cause = "the run was interrupted" if budget.interrupted() else "time ran out"
            outcome = Rejection(chain, f"work_limit: {cause} before it was placed", "work_limit")
        if isinstance(outcome, Placement):
            ledger.add(outcome)
        else:
            rejected.append(outcome)
    return rejected


def advise(problem: Problem, ledger: Ledger, incumbent: Incumbent | None) -> tuple[str, ...]:
    """Say what is scarce, and from an incumbent's dual prices where more would help the most."""
    if not problem.chains:
        return ()
    notes = list(_scarce(problem, ledger))
    if incumbent is None:
        return tuple(notes)
    # The last search, which falls back to fewer orders, may have placed more than the incumbent.
    left_out = [not ledger.placements_of(chain.id) for chain in problem.chains]
    if lost := math.fsum(problem.loss[left_out]):
        rejected = math.fsum(problem.empty.chains["bandwidth"][left_out])
        notes.append(_rejection(incumbent, rejected, lost))
        if incumbent.rejection_duals is not None:
            notes += _gains(problem, ledger, incumbent.rejection_duals, in_cost=False)
    elif incumbent.duals is not None and not problem.lost(incumbent.best):
        notes += _gains(problem, ledger, incumbent.duals, in_cost=True)
    return tuple(notes)


def _full(problem: Problem, ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes that no function fits, and the arcs that a typical chain does not."""
    sizes = [problem.network.functions[name].cores for name in problem.functions]
    nodes = (ledger.cores_left < min(sizes, default=0)) & (problem.static.cores > 0)
    typical = np.median(problem.empty.chains["bandwidth"])
    return nodes, (ledger.bandwidth_left + TOLERANCE < typical) & (problem.empty.arcs["room"] >= 0)


def _scarce(problem: Problem, ledger: Ledger) -> Iterator[str]:
    nodes, arcs = _full(problem, ledger)
    network, links = problem.network, arcs[::2] | arcs[1::2]
    for full, names, what in (
        (nodes, list(network.nodes), "cores are scarce: {} of {} nodes can start nothing more"),
        (links, list(network.links), "bandwidth is scarce: {} of {} links are full"),
    ):
        if full.any():
            named = ", ".join(names[i] for i in np.flatnonzero(full)[:MAX_NAMED])
            more = ", ..." if full.sum() > MAX_NAMED else ""
            yield f"{what.format(full.sum(), len(names))} ({named}{more})"


def _rejection(incumbent: Incumbent, rejected: float, lost: float) -> str:
    if incumbent.least_lost >= lost:
        return "no plan rejects less bandwidth"
    least = rejected - lost + incumbent.least_lost
    floor = f", but none rejects under {least:,.6g} Mbit/s" if least > TOLERANCE else ""
    return f"a plan that rejects less may exist{floor}"


def _gains(problem: Problem, ledger: Ledger, duals: Duals, in_cost: bool) -> Iterator[str]:
    """The duals are in cost, or else in rejected bandwidth, where an instance is free."""
    network, load = problem.network, float(problem.empty.chains["bandwidth"].mean())
    unit = problem.cost_scale if in_cost else load
    effect = "save about {}" if in_cost else "admit about {} Mbit/s more"
    sites, count = problem.empty.sites, len(problem.functions)
    nodes, arcs = list(network.nodes), duals.arc[::2] + duals.arc[1::2]
    earned = duals.site * problem.capacity - sites["cores"] * np.repeat(duals.core, count)
    if in_cost:
        earned -= sites["cost"]
    if duals.step.size:
        earned += np.bincount(problem.cell_sites.ravel(), duals.step.ravel(), len(sites))
    used = [network.function_index[name] for name in problem.functions]
    capped = (ledger.supply_left[:, used].ravel() <= 0) & (sites["limit"] > 0)

    # Where one function fills a node, the price of its cores may rest on that function's limit.
    beyond = earned * ~capped * (sites["cores"] > 0) / np.maximum(sites["cores"], 1)
    cores = duals.core + beyond.reshape(len(nodes), count).max(axis=1, initial=0)
    for node in _highest(cores * _full(problem, ledger)[0], unit):
        yield f"one more core on {nodes[node]} would {effect.format(_rough(cores[node]))}"
    for link in _highest(arcs * load, unit):
        gain = effect.format(_rough(arcs[link]))
        yield f"each further Mbit/s on link {list(network.links)[link]} would {gain}"
    for site in _highest(earned * capped, unit):
        name, host = problem.functions[site % count], nodes[site // count]
        yield f"allowing one more {name} on {host} would {effect.format(_rough(earned[site]))}"


def _highest(prices: Floats, unit: float) -> list[int]:
    highest = np.argsort(-prices, kind="stable")[:MAX_NAMED]
    return [i for i in highest.tolist() if prices[i] > NEGLIGIBLE * unit]


def _rough(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.12g}"
