"""Bin packing by local search: closes instances by moving their steps to others that run.

A step with nowhere to go starts an ejection chain: it takes the place of a chain on a full
instance, which must then move in turn. See the "single end chain" move of Meta's Rebalancer,
https://facebook.github.io/rebalancer/docs/solvers/local-search/move-types/single-end-chain.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from orchestrator.model.ledger import TOLERANCE, Ledger
from orchestrator.model.network import Function
from orchestrator.model.plan import Placement, steps_by_position
from orchestrator.placement.budget import Budget
from orchestrator.placement.fixed_routes.params import PARAMS
from orchestrator.placement.fixed_routes.routes import (
    Choice,
    FixedRoute,
    Option,
    Slot,
    cheapest,
    place,
    space,
)
from orchestrator.placement.fixed_routes.slots import (
    SiteKey,
    confined_steps,
    is_open,
    running_slots,
)


def pack(
    ledger: Ledger,
    placements: Mapping[str, Placement],
    running: Collection[str],
    budget: Budget,
    max_moves: int | None = None,
) -> list[Placement]:
    """Return cheaper placements for some of the given ones, which are in the ledger.

    No more than `max_moves` of the `running` chains change.
    """
    packing = Packing(ledger, placements, running, max_moves)
    for depth in range(PARAMS.ejection_depth + 1):
        packing.close_instances(depth, budget)
    while packing.merge_instances(budget):
        packing.close_instances(PARAMS.ejection_depth, budget)
    return list(packing.changes())


class Packing:
    """Owns which instance each step of some chains is on, and a log to undo changes by.

    It tracks only the room on each instance, which is far quicker to undo than a ledger. With
    `move_once` no chain moves twice, so that the log lists the moves in an order that fits.
    """

    def __init__(
        self,
        ledger: Ledger,
        placements: Mapping[str, Placement],
        running: Collection[str],
        max_moves: int | None,
        move_once: bool = False,
    ) -> None:
        self._ledger, self._placements = ledger, dict(placements)
        self._running, self._move_once = running, move_once
        self.max_moves = math.inf if max_moves is None else max_moves
        sites = dict.fromkeys((i.node, i.function) for i in ledger.instances.values())
        self._sites: dict[SiteKey, list[Slot]] = {
            site: list(running_slots(ledger, *site)) for site in sites if is_open(ledger, *site)
        }
        self.slots = {slot.instance: slot for each in self._sites.values() for slot in each}
        """The shared instances, by id."""
        self._spare: dict[str, float] = defaultdict(float)
        """By function: the room on all its instances together."""
        for slot in self.slots.values():
            self._spare[slot.function.name] += slot.room
        self.users: dict[Slot, list[str]] = defaultdict(list)
        self._confined = confined_steps(ledger, placements.values())
        for chain, placement in placements.items():
            staying = {slot.function.name for slot in self._confined.get(chain, {}).values()}
            for step in placement.steps:
                if step.instance in self.slots and step.function not in staying:
                    self.users[self.slots[step.instance]].append(chain)
        self.moved: set[str] = set()
        self._choices: dict[str, Choice] = {}
        self._log: list[tuple[str, Choice, bool]] = []
        self._searches = 0
        self._merged: list[Slot] = []
        self._empty: list[Slot] = []
        """New instances, which may take steps although they have none."""
        self._ids = {function: ledger.new_ids(function) for function in ledger.network.functions}

    # What is where

    def changes(self) -> Iterator[Placement]:
        """Yield the placements that differ from the given ones."""
        for chain, choice in self._choices.items():
            old = self._placements[chain]
            if (new := place(FixedRoute.of(old), choice, old)) is not old:
                yield new

    def moves(self) -> Iterator[Placement]:
        """Yield the new placements in the order of the log."""
        for chain, _, _ in self._log:
            yield place(FixedRoute.of(self._placements[chain]), self._choices[chain])

    def choice(self, chain: str) -> Choice:
        """Return where each step of a chain is now."""
        if chain not in self._choices:
            placement, functions = self._placements[chain], self._ledger.network.functions
            self._choices[chain] = tuple(
                Option(
                    hop,
                    self._confined.get(chain, {}).get(position)
                    or self.slots.get(instance)
                    or Slot(placement.path[hop], functions[function], instance=instance),
                )
                for position, (function, hop, instance) in enumerate(steps_by_position(placement))
            )
        return self._choices[chain]

    def may_leave(self, slot: Slot) -> bool:
        """Tell whether the step on a slot is free to take another instance."""
        return slot.instance in self.slots and not slot.members

    def running_at(self, node: str, function: str) -> list[Slot]:
        """Return the instances on a site that take steps. One that was left empty has closed."""
        return [
            slot
            for slot in self._sites.get((node, function), ())
            if slot.room < slot.function.rate - TOLERANCE or slot in self._empty
        ]

    def closable(self) -> Iterator[Slot]:
        """Yield the instances that cost something, and serve only the chains of this packing."""
        for slot, users in self.users.items():
            held = slot.function.rate - slot.room - sum(map(self._load, users))
            if users and slot.function.cost > 0 and held < TOLERANCE:
                yield slot

    def _load(self, chain: str) -> float:
        return self._placements[chain].chain.load

    # Closing and opening instances

    def close_instances(self, depth: int, budget: Budget) -> None:
        """Try to close each instance. The one that saves the most for each move goes first."""
        queue = [(self._effort(slot), i, slot) for i, slot in enumerate(self.closable())]
        heapq.heapify(queue)
        while queue and not budget.is_spent():
            effort, i, slot = heapq.heappop(queue)
            if (now := self._effort(slot)) > effort:
                heapq.heappush(queue, (now, i, slot))
            else:
                self.close(slot, depth)

    def merge_instances(self, budget: Budget) -> bool:
        """Try a new instance on each site, and keep it if two others close. Tell if any stays."""
        crossing: dict[SiteKey, list[Slot]] = defaultdict(list)
        for slot in sorted(self.closable(), key=self._effort):
            nodes = (node for chain in self.users[slot] for node in self._placements[chain].path)
            for node in dict.fromkeys(nodes):
                crossing[node, slot.function.name].append(slot)
        merged = len(self._merged)
        for site in sorted(crossing, key=lambda site: -len(crossing[site])):
            slots = [slot for slot in crossing[site] if self.users[slot]]
            if len(slots) > 1 and not budget.is_spent() and self._can_open(site[0], slots[0]):
                self._merge(site[0], slots, budget)
        return len(self._merged) > merged

    def close(self, slot: Slot, depth: int) -> bool:
        """Move all chains off an instance, or none. Tell whether it closed."""
        if self._spare[slot.function.name] + TOLERANCE < slot.function.rate:
            return False
        if len(self.moved.union(self.users[slot]).intersection(self._running)) > self.max_moves:
            return False
        self._offer(slot, -1)
        mark = len(self._log)
        for chain in sorted(dict.fromkeys(self.users[slot]), key=self._load, reverse=True):
            self._searches = 0
            if not self._eject(chain, (slot,), depth) or len(self.moved) > self.max_moves:
                self._roll_back(mark)
                self._offer(slot, +1)
                return False
        return True

    def open(self, node: str, function: Function) -> Slot:
        """Add an empty instance. The caller sees to its cores."""
        new = Slot(node, function, function.rate, instance=next(self._ids[function.name]))
        self.slots[new.instance] = new
        self._empty.append(new)
        self._offer(new, +1)
        return new

    def _effort(self, slot: Slot) -> float:
        moves = sum(PARAMS.repeated_move_effort if c in self.moved else 1 for c in self.users[slot])
        return moves / slot.function.cost

    def _can_open(self, node: str, like: Slot) -> bool:
        """The cores of instances that have closed are not counted, as they may be freed last."""
        function = like.function
        cores, supply = space(self._ledger, node, function.name)
        there = [slot.function for slot in self._merged if slot.node == node]
        return (
            is_open(self._ledger, node, function.name)
            and self._spare[function.name] + TOLERANCE >= function.rate
            and sum(each.cores for each in [*there, function]) <= cores
            and there.count(function) < supply
        )

    def _merge(self, node: str, slots: list[Slot], budget: Budget) -> None:
        new, mark = self.open(node, slots[0].function), len(self._log)
        depth = PARAMS.merge_ejection_depth
        closed = [slot for slot in slots if not budget.is_spent() and self.close(slot, depth)]
        self._empty.remove(new)
        if len(closed) > 1:
            self._merged.append(new)
            return
        self._roll_back(mark)
        for slot in closed:
            self._offer(slot, +1)
        self._offer(new, -1)
        del self.slots[new.instance]

    def _offer(self, slot: Slot, change: int) -> None:
        """Let steps onto an instance, or keep them off."""
        site = self._sites.setdefault((slot.node, slot.function.name), [])
        (site.append if change > 0 else site.remove)(slot)
        self._spare[slot.function.name] += change * slot.function.rate

    # Moving chains

    def reroute(self, placement: Placement) -> None:
        """Give a chain the route of its next move. It holds its old instances until then."""
        self.choice(placement.chain.id)
        self._placements[placement.chain.id] = placement

    def insert(self, chain: str, choice: Choice, depth: int) -> Slot | None:
        """Move a running chain to given instances, after the chains that must make room for it.

        If that fails, nothing changes. Return the instance that stayed too full, if one did.
        """
        mark, load, reserved, full = len(self._log), self._load(chain), list[Slot](), None
        self.moved.add(chain)
        for old, new in zip(self.choice(chain), choice, strict=True):
            if full is None and new.slot is not old.slot:
                reserved.append(new.slot)
                new.slot.room -= load
                full = None if self._relieve(new.slot, depth) else new.slot
        for slot in reserved:
            slot.room += load
        if full is None and len(self.moved) <= self.max_moves:
            self._log.append((chain, self.choice(chain), False))
            self._assign(chain, choice, True)
        else:
            self.moved.remove(chain)
            self._roll_back(mark)
        return full

    def _relieve(self, slot: Slot, depth: int) -> bool:
        """Eject chains from an instance until it keeps within its rate."""
        self._searches = 0
        for other in self._to_eject(slot, -slot.room):
            if slot.room < -TOLERANCE:
                self._eject(other, (slot,), depth)
        return slot.room >= -TOLERANCE

    def _to_eject(self, slot: Slot, lack: float) -> list[str]:
        """The smallest chain that makes enough room is the likeliest to fit elsewhere."""
        users = dict.fromkeys(self.users[slot])
        return sorted(users, key=lambda chain: (self._load(chain) < lack, self._load(chain)))

    def _eject(self, chain: str, off: tuple[Slot, ...], depth: int) -> bool:
        """Take a chain off the last slot of `off`, and put it on none of the others."""
        if self._move_once and chain in self.moved:
            return chain not in self.users[off[-1]]
        if self._shift(chain, off):
            return True
        if not depth:
            return False
        nodes, function = dict.fromkeys(self._placements[chain].path), off[-1].function.name
        nearby = [slot for node in nodes for slot in self._sites.get((node, function), ())]
        return any(
            self._displace(chain, full, off, depth)
            for full in sorted(nearby, key=lambda slot: -slot.room)
            if self._searches < PARAMS.ejection_searches and full not in off
        )

    def _displace(self, chain: str, full: Slot, off: tuple[Slot, ...], depth: int) -> bool:
        """Move a chain onto a full instance, by ejecting others from there."""
        mark, load = len(self._log), self._load(chain)
        full.room += load
        fits = self._search(chain, off) is not None
        full.room -= load
        if not fits:
            return False
        for other in self._to_eject(full, load - full.room):
            if self._searches >= PARAMS.ejection_searches:
                break
            is_there = other != chain and other in self.users[full]
            if is_there and self._eject(other, (*off, full), depth - 1) and self._shift(chain, off):
                return True
        self._roll_back(mark)
        return False

    def _shift(self, chain: str, off: tuple[Slot, ...]) -> bool:
        """Move a chain to instances that have room as they are."""
        choice = None if self._move_once and chain in self.moved else self._search(chain, off)
        if choice is not None:
            self._log.append((chain, self.choice(chain), chain in self.moved))
            self._assign(chain, choice, chain in self._running)
        return choice is not None

    def _search(self, chain: str, off: tuple[Slot, ...]) -> Choice | None:
        """Find the choice that changes the fewest steps."""
        self._searches += 1
        placement, choice, load = self._placements[chain], self.choice(chain), self._load(chain)
        for option in choice:
            option.slot.room += load
        options = [self._options(placement, option.slot, off) for option in choice]
        found = cheapest(placement.chain, options, self._ledger)
        for option in choice:
            option.slot.room -= load
        return found

    def _options(self, placement: Placement, now: Slot, off: tuple[Slot, ...]) -> list[Option]:
        options, load = [], placement.chain.load - TOLERANCE
        for hop, node in enumerate(placement.path):
            if node == now.node and now is not off[-1]:
                options.append(Option(hop, now))
            elif self.may_leave(now):
                there = self.running_at(node, now.function.name)
                # Best fit: the fullest instance is the likeliest to stay open.
                if fitting := [slot for slot in there if load <= slot.room and slot not in off]:
                    best = min(fitting, key=lambda slot: slot.room)
                    options.append(Option(hop, best, 1 + best.room / best.function.rate))
        return options

    def _assign(self, chain: str, choice: Choice, moved: bool) -> None:
        load = self._load(chain)
        for old, new in zip(self._choices[chain], choice, strict=True):
            if old.slot is not new.slot:
                old.slot.room += load
                new.slot.room -= load
                self.users[old.slot].remove(chain)
                self.users[new.slot].append(chain)
        self._choices[chain] = choice
        (self.moved.add if moved else self.moved.discard)(chain)

    def _roll_back(self, mark: int) -> None:
        while len(self._log) > mark:
            self._assign(*self._log.pop())
