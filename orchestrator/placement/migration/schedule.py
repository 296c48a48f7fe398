"""The list scheduler: finds moves that lead to a plan, or as near to it as there is room for.

A target plan says where chains should end up, not how they get there. So the chains are listed by
their saving for each move, and each moves as soon as it fits. Two that are to trade places on full
instances are in deadlock. Such a chain takes its target route on other instances if it can. With
`parking`, those in its way then step aside to any place, and go on to their own targets later.
For the method, see "List scheduling" in Wikipedia.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from orchestrator.model.cost import instance_cost, instances_of, saving_of
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, steps_by_position
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.budget import Budget
from orchestrator.placement.fixed_routes.routes import FixedRoute, Option, Slot, cheapest, place
from orchestrator.placement.fixed_routes.slots import SiteKey, is_open, running_slots
from orchestrator.placement.migration.clearing import Clearing
from orchestrator.placement.migration.instance_ids import InstanceIds, match_running
from orchestrator.placement.migration.params import PARAMS
from orchestrator.placement.migration.sequence import MoveSequence


def schedule_by_list(
    ledger: Ledger, placements: Iterable[Placement], budget: Budget, max_moves: int | None = None
) -> tuple[MoveSequence, set[str]]:
    """Return the moves that save the most on the way to some new placements.

    The second result is the chains that found no room to move.
    """
    best, wanted, stuck = MoveSequence(ledger), list(placements), set()
    while not budget.is_spent():
        sequence = MoveSequence(ledger)
        scheduler = _ListScheduler(sequence, wanted)
        if max_moves is None or len(scheduler.placements) <= max_moves:
            scheduler.approach(budget)
            stuck |= scheduler.placements.keys() - sequence.moves.keys()
        else:
            scheduler.take_best_groups(max_moves, budget)
        wanted = _useful_moves(ledger, sequence, budget)
        all_useful = len(wanted) == len(sequence.made)
        sequence.keep_cheapest_prefix()
        if sequence.beats(best):
            best = sequence
        if all_useful:
            break
    return best, stuck


def schedule_with_parking(
    ledger: Ledger, placements: Iterable[Placement], budget: Budget, max_moves: int | None = None
) -> MoveSequence:
    """Return moves toward some new placements, in which a chain may first step aside."""
    sequence = MoveSequence(ledger)
    scheduler = _ListScheduler(sequence, list(placements))
    scheduler.approach_by_parking(budget)
    sequence.roll_back(len(sequence.made) if max_moves is None else max_moves)
    sequence.keep_cheapest_prefix()
    return sequence


class _ListScheduler:
    """Owns the placements to reach, in the plan's ids, and adds moves to a sequence."""

    def __init__(self, sequence: MoveSequence, placements: list[Placement]) -> None:
        ledger = sequence.ledger
        self.sequence, self.ledger = sequence, ledger
        self.current = {placement.chain.id: placement for placement in ledger.placements}
        self.placements = {
            placement.chain.id: placement
            for placement in match_running(ledger, placements)
            if not _is_alike(placement, self.current[placement.chain.id])
        }
        self.ids = InstanceIds(ledger.instances, ledger)
        self.parked: set[str] = set()
        self.names: dict[SiteKey, dict[str, None]] = defaultdict(dict)
        """The shared instances that the moving chains are to use on each site."""
        for placement in self.placements.values():
            for step in placement.steps:
                if not placement.chain.is_dedicated(step.function, ledger.network):
                    site = placement.path[step.hop], step.function
                    self.names[site] |= dict.fromkeys(step.instances)
        staying = instances_of(*(self.current | self.placements).values())
        self.closing: dict[str, list[str]] = defaultdict(list)
        """The chains on each instance that the target does without."""
        for chain in self.placements:
            for name in instances_of(self.current[chain]):
                if name not in staying:
                    self.closing[name].append(chain)

    # Which chains, in which order

    def approach(self, budget: Budget) -> None:
        """Move all chains that can."""
        self._move_all(self._in_turn(), budget)

    def _in_turn(self) -> Iterable[str]:
        """Whole groups come first, in case the time runs out."""
        groups = sorted(self._groups(), key=self._saving_per_move, reverse=True)
        return dict.fromkeys([*(chain for group in groups for chain in group), *self.placements])

    def approach_by_parking(self, budget: Budget) -> None:
        """Move all chains that can, and in a deadlock clear the way for the largest saving."""
        self._move_all(self._in_turn(), budget, straying=False)
        stuck = sorted(self._waiting(), key=self._routing_saving, reverse=True)
        clearing, failures = Clearing(self.ledger, stuck), 0
        for chain in stuck:
            if budget.is_spent() or failures > PARAMS.parking_failures:
                break
            if chain in self.sequence.moves:
                continue
            clearing.movable -= self.sequence.moves.keys()
            if self._clear_the_way(self.placements[chain], clearing):
                self._move_all(self._waiting(), budget, straying=False)
            else:
                failures += 1
        self._move_all(self._waiting(), budget)

    def _waiting(self) -> list[str]:
        return [c for c in self.placements if c not in self.sequence.moves or c in self.parked]

    def _clear_the_way(self, wanted: Placement, clearing: Clearing) -> bool:
        if (aside := clearing.moves_for(self.ids.rename(wanted), PARAMS.max_cleared)) is None:
            return False
        sequence, ids = self.sequence, InstanceIds(self.ledger.instances, self.ledger)
        length = len(sequence.made)
        if not (all(sequence.move(each, ids) for each in aside) and self._move(wanted)):
            sequence.roll_back(length)
            return False
        self.parked.update(each.chain.id for each in aside)
        return True

    def take_best_groups(self, max_moves: int, budget: Budget) -> None:
        """Make the groups of moves that save the most for each move, up to a number of moves."""
        sequence, groups = self.sequence, self._groups()
        groups += (chains[:max_moves] for chains in self._sharing_a_new_instance())
        while groups and len(sequence.made) < max_moves and not budget.is_spent():
            start, failed = len(sequence.made), []
            for group in sorted(groups, key=self._saving_per_move, reverse=True):
                left = [chain for chain in group if chain not in sequence.moves]
                fits = 0 < len(left) <= max_moves - len(sequence.made)
                if fits and not self._try_group(left, budget):
                    failed.append(left)
            groups = failed if len(sequence.made) > start else []

    def _try_group(self, group: list[str], budget: Budget) -> bool:
        length, saving = len(self.sequence.moves), self.sequence.saving
        self._move_all(group, budget)
        if self.sequence.saving > saving + self.sequence.tolerance:
            return True
        self.sequence.roll_back(length)
        return False

    def _groups(self) -> list[list[str]]:
        """Return the chains of each instance that closes, and each chain whose route improves."""
        singles = [[chain] for chain in self.placements if self._routing_saving(chain) > 0]
        return [*self.closing.values(), *singles]

    def _sharing_a_new_instance(self) -> Iterator[list[str]]:
        """Yield the chains whose routes improve by way of each new instance, the most first."""
        gaining = sorted(self.placements, key=self._routing_saving, reverse=True)
        users = defaultdict(list)
        for chain in filter(lambda chain: self._routing_saving(chain) > 0, gaining):
            for name in instances_of(self.placements[chain]):
                if not self.ids.running(name):
                    users[name].append(chain)
        return (chains for chains in users.values() if len(chains) > 1)

    def _routing_saving(self, chain: str) -> float:
        old, new, network = self.current[chain], self.placements[chain], self.ledger.network
        return old.routing_cost(network) - new.routing_cost(network)

    def _saving_per_move(self, group: list[str]) -> float:
        """Estimate it as if every chain of a group reached its target."""
        members, network = set(group), self.ledger.network
        left = instances_of(*(self.current[chain] for chain in group)).items()
        closed = (f for id, f in left if id in self.closing and members >= set(self.closing[id]))
        entered = instances_of(*(self.placements[chain] for chain in group)).items()
        opened = (f for id, f in entered if not self.ids.running(id))
        saving = instance_cost(network, closed) - instance_cost(network, opened)
        return (saving + sum(map(self._routing_saving, group))) / len(group)

    def _move_all(self, chains: Iterable[str], budget: Budget, straying: bool = True) -> None:
        """Keep to the target while any chain can, and stray from it only when none can."""
        ways = (self.placements.get, self._refit)[: 1 + straying]
        waiting, level = list(chains), 0
        while waiting and level < len(ways) and not budget.is_spent():
            blocked = [c for c in waiting if budget.is_spent() or not self._move(ways[level](c))]
            level = level + 1 if len(blocked) == len(waiting) else 0
            waiting = blocked

    def _move(self, placement: Placement | None) -> bool:
        if placement is None:
            return False
        id = placement.chain.id
        has_moved = self.sequence.move(placement, self.ids, again=id in self.parked)
        if has_moved:
            self.parked.discard(id)
        return has_moved

    # How near to its target a chain gets

    def _refit(self, id: str) -> Placement | None:
        """Choose other instances on the target's route, and on its nodes as far as possible."""
        placement = self.placements[id]
        chain, path, network = placement.chain, placement.path, self.ledger.network
        slots: dict[SiteKey, list[Slot]] = {}
        options = []
        for step in steps_by_position(placement):
            function, at, name = step
            if step.instances[1:] or network.functions[function].stateful:
                options.append([Option(at, Slot.confining(placement, step, network))])
                continue
            if chain.is_dedicated(function, network):
                options.append([Option(at, self._slot(path[at], function, name or ""))])
                continue
            options.append([])
            for hop, node in enumerate(path):
                site = node, function
                if site not in slots:
                    slots[site] = list(self._slots(site, chain.id))
                options[-1] += (Option(hop, s, hop != at) for s in slots[site])
        choice = cheapest(chain, options, self.ledger)
        return None if choice is None else place(FixedRoute.of(placement), choice)

    def _slots(self, site: SiteKey, chain: str) -> Iterator[Slot]:
        """Yield the target's instances on a site, the fullest first."""
        if not is_open(self.ledger, *site):
            return
        running = [s for s in running_slots(self.ledger, *site) if s.instance not in self.closing]
        for slot in running:
            slot.room += self.ledger.held(chain, slot.instance or "")
            slot.instance = self.ids.planned(slot.instance or "")
        yield from sorted(running, key=lambda slot: slot.room)
        yield from (self._slot(*site, id) for id in self.names[site] if not self.ids.running(id))

    def _slot(self, node: str, name: str, instance: str) -> Slot:
        function = self.ledger.network.functions[name]
        if self.ids.running(instance):
            return Slot(node, function, function.rate, instance=instance)
        return Slot(node, function, most=1, instance=instance)


def _is_alike(one: Placement, other: Placement) -> bool:
    """Tell whether two placements take one route through the same instances."""
    instances = [[step.instances for step in steps_by_position(each)] for each in (one, other)]
    return FixedRoute.of(one) == FixedRoute.of(other) and instances[0] == instances[1]


# Pruning


def _useful_moves(start: Ledger, sequence: MoveSequence, budget: Budget) -> list[Placement]:
    """Return a sequence's moves less those that could be undone at the end, at no cost."""
    ledger, useful = sequence.ledger.copy(), dict(sequence.moves)
    for group in _groups_to_undo(start, sequence):
        if budget.is_spent():
            break
        back = [(useful[c], start.placements_of(c)[-1]) for c in group if c in useful]
        if back and saving_of(ledger, *back) >= -sequence.tolerance and _swap_all(ledger, back):
            for _, old in back:
                del useful[old.chain.id]
    return list(useful.values())


def _groups_to_undo(start: Ledger, sequence: MoveSequence) -> list[list[str]]:
    """Return each chain, those that open or close one instance, and the unions of those."""
    last_first = list(reversed(sequence.moves))
    sharing: dict[str, list[str]] = defaultdict(list)
    for chain in last_first:
        for id in instances_of(sequence.moves[chain], start.placements_of(chain)[-1]):
            if (id in start.instances) != (id in sequence.ledger.instances):
                sharing[id].append(chain)
    groups = [group for group in sharing.values() if len(group) > 1]
    unions: list[set[str]] = []
    for group in groups:
        joined = set(group).union(*(each for each in unions if not each.isdisjoint(group)))
        unions = [*(each for each in unions if each.isdisjoint(group)), joined]
    return [*([chain] for chain in last_first), *groups, *map(sorted, unions)]


def _swap_all(ledger: Ledger, changes: list[tuple[Placement, Placement]]) -> bool:
    """Replace several placements at one stroke, if the result holds. Tell whether it does."""
    for old, _ in changes:
        ledger.remove(old)
    added = []
    for _, new in changes:
        if placement_faults(new, ledger):
            break
        ledger.add(new)
        added.append(new)
    else:
        return True
    for new in added:
        ledger.remove(new)
    for old, _ in changes:
        ledger.add(old)
    return False
