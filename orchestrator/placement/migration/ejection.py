"""The ejection scheduler: gets chains onto a plan's shorter routes when the nodes on them are full.

A planner lays every step afresh. On a full network few chains can then reach their exact target,
as each waits for others to leave. But most of the saving lies in the few routes that get shorter.
So this takes only those routes from the plan, and how many instances run where. Other chains keep
their routes, and move only to make room, by the ejection chains of `fixed_routes.packing`.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from orchestrator.model.ledger import TOLERANCE, Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.budget import Budget
from orchestrator.placement.fixed_routes.packing import Packing
from orchestrator.placement.fixed_routes.routes import Choice, Option, Slot, cheapest
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.migration.params import PARAMS
from orchestrator.placement.migration.sequence import MoveSequence


def schedule_by_ejection(
    ledger: Ledger, target: Sequence[Placement], budget: Budget, max_moves: int | None = None
) -> MoveSequence:
    """Return moves that put chains on the target's cheaper routes, the largest saving first."""
    sequence, network = MoveSequence(ledger), ledger.network
    current = {p.chain.id: ledger.placements_of(p.chain.id)[-1] for p in target}

    def gain(new: Placement) -> float:
        return current[new.chain.id].routing_cost(network) - new.routing_cost(network)

    shorter = sorted((p for p in target if gain(p) > sequence.tolerance), key=gain, reverse=True)
    if not shorter:
        return sequence
    packing = Packing(ledger, current, current, max_moves, move_once=True)
    for placement in shorter:
        packing.reroute(placement)
    search = budget.share(PARAMS.ejection_share)
    # Freeing a core takes many moves, which a low cap spends better on short routes.
    if packing.max_moves > PARAMS.moves_per_route_to_open * len(shorter):
        _open_instances(ledger, packing, target, shorter, search)
    _insert_all(ledger, packing, shorter, search)
    ids = InstanceIds(ledger.instances, sequence.ledger)
    for placement in packing.moves():
        if not budget.is_spent():
            sequence.move(placement, ids)
    sequence.keep_cheapest_prefix()
    return sequence


def _open_instances(
    ledger: Ledger,
    packing: Packing,
    target: Sequence[Placement],
    shorter: list[Placement],
    budget: Budget,
) -> None:
    """Open the target's instances on the shorter routes, if need be in place of some it has not."""
    network = ledger.network
    final = {p.chain.id: p for p in (*ledger.placements, *target)}.values()
    wanted = {(p.path[s.hop], s.function, i) for p in final for s in p.steps for i in s.instances}
    missing = Counter((node, function) for node, function, _ in wanted)
    missing.subtract((each.node, each.function) for each in ledger.instances.values())
    cores = dict(zip(network.nodes, ledger.cores_left.tolist(), strict=True))
    for placement in shorter:
        for name, hop, _ in placement.steps:
            node, function = placement.path[hop], network.functions[name]
            if budget.is_spent():
                return
            if missing[node, name] <= 0 or placement.chain.is_dedicated(name, network):
                continue
            missing[node, name] -= 1
            here = (slot for slot in packing.closable() if slot.node == node)
            for slot in sorted(here, key=lambda slot: len(packing.users[slot])):
                surplus = node, slot.function.name
                in_the_way = cores[node] < function.cores and missing[surplus] < 0
                if in_the_way and packing.close(slot, PARAMS.ejection_depth):
                    missing[surplus] += 1
                    cores[node] += slot.function.cores
            if cores[node] >= function.cores:
                cores[node] -= function.cores
                packing.open(node, function)


def _insert_all(ledger: Ledger, packing: Packing, shorter: list[Placement], budget: Budget) -> None:
    """Move chains to their routes: first where those ejected fit at once, and then deeper."""
    for depth in range(PARAMS.ejection_depth + 1):
        refusals = Counter[Slot | None]()
        for placement in shorter:
            chain = placement.chain.id
            for _ in range(PARAMS.ejection_attempts):
                if budget.is_spent() or len(packing.moved) >= packing.max_moves:
                    return
                if chain in packing.moved:
                    break
                if (choice := _relaxed_choice(ledger, packing, placement, refusals)) is None:
                    break
                refusals[packing.insert(chain, choice, depth)] += 1


def _relaxed_choice(
    ledger: Ledger, packing: Packing, placement: Placement, refusals: Counter[Slot | None]
) -> Choice | None:
    """Choose instances on a new route, with a price for an overload in place of a ban."""
    chain, options = placement.chain, []

    def price(slot: Slot) -> float:
        if (overload := chain.load - slot.room) <= TOLERANCE:
            return 0.0
        return 1 + overload / slot.function.rate + PARAMS.refusal_penalty * refusals[slot]

    own = [option.slot for option in packing.choice(chain.id)]
    for now in own:
        each, may_leave = [], packing.may_leave(now)
        for hop, node in enumerate(placement.path):
            if node == now.node:
                each.append(Option(hop, replace(now, room=math.inf)))
            elif may_leave and (running := packing.running_at(node, now.function.name)):
                slot = min(running, key=lambda slot: (price(slot), slot.room))
                each.append(Option(hop, replace(slot, room=math.inf), price(slot)))
        options.append(each)
    choice = cheapest(chain, options, ledger)
    slots = packing.slots | {slot.instance: slot for slot in own}
    return choice and tuple(Option(hop, slots[slot.instance]) for hop, slot, _ in choice)
