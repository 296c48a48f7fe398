"""Placing a chain again while some of its steps stay on their instances."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import TOLERANCE, Ledger, Resource, members_for
from orchestrator.model.network import Network
from orchestrator.model.plan import Constraint, Placement, Rejection, steps_by_position
from orchestrator.placement.search.arrays import FOUND
from orchestrator.placement.search.diagnosis import outcome_of, plain_cause
from orchestrator.placement.search.query import FixedStep, Query
from orchestrator.placement.search.vacancies import Vacancies

Kept = Mapping[int, Sequence[str | None]]
"""By position in `Chain.functions`: a step's instances, in member order."""


class _NoRoomError(Exception):
    """A kept step cannot stay, whatever the route."""

    def __init__(self, constraint: Constraint, reason: str) -> None:
        super().__init__(f"{constraint}: {reason}")
        self.constraint: Constraint = constraint


def kept_steps(placement: Placement, network: Network) -> dict[int, tuple[str, ...]]:
    """Return the instances of the stateful steps, or of all steps if the chain is pinned."""
    return {
        position: step.instances
        for position, step in enumerate(steps_by_position(placement))
        if placement.chain.pinned or network.functions[step.function].stateful
    }


def allocate_keeping(
    chain: Chain, ledger: Ledger, kept: Kept, *, opening: bool = True
) -> Placement | Rejection:
    """Return the cheapest placement whose `kept` steps stay on their instances.

    A member that is None is replaced by another instance on the same node, and a step with no
    member left is free. Members are added at the end if the load needs more, and never removed.
    Without `opening`, only running instances are used. The ledger is not changed; to move a chain,
    call this inside `ledger.without(chain.id)`.
    """
    if rejection := plain_cause(chain, ledger):
        return rejection
    try:
        query = _query(chain, ledger, kept, opening)
    except _NoRoomError as error:
        return Rejection(chain, str(error), error.constraint)
    outcome, fixed = outcome_of(query), query.fixed
    if isinstance(outcome, Placement) or not fixed:
        return outcome
    staying = ", ".join(f"{chain.functions[i]} on {step.node}" for i, step in fixed.items())
    return Rejection(chain, f"{outcome.reason} (keeping {staying})", outcome.constraint)


def elsewhere(old: Placement, ledger: Ledger, work_limit: int) -> Placement | None:
    """Return the cheapest place that a running chain could move to. No time goes on why not."""
    with ledger.without(old.chain.id):
        try:
            query = _query(old.chain, ledger, kept_steps(old, ledger.network), opening=True)
        except _NoRoomError:
            return None
        route = query.search(work_limit)
        return query.placement(route) if route.status == FOUND else None


def _query(chain: Chain, ledger: Ledger, kept: Kept, opening: bool) -> Query:
    vacancies = Vacancies(chain, ledger)
    fixed = _fix(chain, ledger, kept, vacancies)
    return _less_opened(Query.of(chain, ledger, None, fixed, vacancies), vacancies, opening)


def _fix(chain: Chain, ledger: Ledger, kept: Kept, vacancies: Vacancies) -> dict[int, FixedStep]:
    """Take room on the named members first, so that no replacement takes it from them."""
    wanted = []
    for position, given in sorted(kept.items()):
        if not (named := [id for id in given if id is not None]):
            continue
        function = ledger.network.functions[chain.functions[position]]
        if len(given) > 1 and not function.scale_out:
            reason = f"{function.name} is on {len(given)} instances, and has no `scale_out`"
            raise _NoRoomError("rate", reason)
        members = [*given, *[None] * (members_for(chain, function) - len(given))]
        node, share = _node_of(named, function.name, ledger), chain.load / len(members)
        for id in named:
            _require_room(chain, ledger, vacancies, id, share)
            vacancies.take(node, function.name, id, share)
        wanted.append((position, node, members, share))
    fixed = {}
    for position, node, members, share in wanted:
        for i, member in enumerate(members):
            if member is None:
                besides = set(filter(None, members))
                members[i] = vacancies.choose(node, chain.functions[position], share, besides)
        fixed[position] = FixedStep(node, tuple(filter(None, members)))
    return fixed


def _node_of(members: Sequence[str], function: str, ledger: Ledger) -> str:
    """Return the one available node on which a step's members run."""
    for id in members:
        if id not in ledger.instances or ledger.instances[id].function != function:
            raise _NoRoomError("supply", f"no {function} runs as {id}")
    node, *others = {ledger.instances[id].node for id in members}
    if others or len(set(members)) < len(members):
        reason = f"{', '.join(members)} are not different instances on one node"
        raise _NoRoomError("supply", reason)
    site = Resource("node", node), Resource("compute", node), Resource("site", node, function)
    if not ledger.barred.isdisjoint(site):
        raise _NoRoomError("supply", f"{members[0]} is on {node}, which is not available")
    return node


def _require_room(
    chain: Chain, ledger: Ledger, vacancies: Vacancies, id: str, share: float
) -> None:
    _, node, function, owner = ledger.instances[id]
    room = vacancies.at(node, function).get(id)
    if room is None:
        state = f"dedicated to {owner}" if owner else "shared, and the chain needs its own"
        raise _NoRoomError("supply", f"{id} is {state}")
    if Resource("instance", id) in ledger.barred:
        raise _NoRoomError("supply", f"{id} is not available")
    if tenant := vacancies.conflicts(function).get(id):
        reason = f"{id} serves {tenant}, whose packets it could not tell from those of {chain.id}"
        raise _NoRoomError("supply", reason)
    if room == -math.inf:
        raise _NoRoomError("supply", f"{id} cannot serve two steps of one chain")
    if share > room + TOLERANCE:
        reason = f"the chain puts {share:g} Mbit/s on {id}, where {max(room, 0):g} Mbit/s are left"
        raise _NoRoomError("rate", reason)


def _less_opened(query: Query, vacancies: Vacancies, opening: bool) -> Query:
    """Return the query less the cores and the supply that the kept steps' new members take."""
    network, residual = query.ledger.network, query.residual
    cores = residual.cores.copy()
    supply = residual.supply.copy() if opening else np.zeros_like(residual.supply)
    for (node, name), count in vacancies.opened_by_site().items():
        site = network.node_index[node], network.function_index[name]
        need, left = count * network.functions[name].cores, max(cores[site[0]], 0)
        lack = f"{name} needs {count} more on {node}"
        if count > supply[site]:
            raise _NoRoomError("supply", f"{lack}, where {max(supply[site], 0)} can start")
        if need > left:
            raise _NoRoomError("cores", f"{lack}, which takes {need} cores, and {left} are left")
        supply[site] -= count
        cores[site[0]] -= need
    return query._replace(residual=residual._replace(cores=cores, supply=supply))
