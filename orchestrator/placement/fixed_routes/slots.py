"""Every slot that some routes could use, beside what a ledger already holds."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from orchestrator.model.ledger import TOLERANCE, Ledger, Resource
from orchestrator.model.network import Function
from orchestrator.model.plan import Placement, steps_by_position
from orchestrator.placement.contention import contested
from orchestrator.placement.fixed_routes.routes import Choice, FixedRoute, Option, Slot, space

SiteKey = tuple[str, str]
"""A node and a function."""
Confined = Mapping[str, Mapping[int, Slot]]
"""By chain and position: the one slot of each step that stays on its instances."""


def confined_steps(ledger: Ledger, placements: Collection[Placement]) -> Confined:
    """Return the steps of some of the ledger's placements that are stateful, spread or contested.

    Any other step can move to any instance with room, which is all that these planners know.
    """
    network, apart = ledger.network, contested([each.chain for each in placements], ledger)
    confined: dict[str, dict[int, Slot]] = defaultdict(dict)
    for placement in () if ledger.rule_set.pooled else placements:
        chain = placement.chain.id
        names = {
            step.function
            for step in placement.steps
            if network.functions[step.function].stateful
            or step.instances[1:]
            or (chain, step.function) in apart
        }
        for position, step in enumerate(steps_by_position(placement) if names else ()):
            if step.function in names:
                confined[chain][position] = Slot.confining(placement, step, network)
    return dict(confined)


def is_open(ledger: Ledger, node: str, function: str) -> bool:
    """Tell whether new steps may be put on a site."""
    return ledger.barred.isdisjoint({Resource("compute", node), Resource("site", node, function)})


class Slots:
    """Owns the slots for routes that are not in the ledger, and the ids of those that open.

    The instances of the `former` placements keep their ids, though they no longer run.
    """

    def __init__(
        self,
        ledger: Ledger,
        routes: Sequence[FixedRoute],
        former: Iterable[Placement] = (),
        confined: Confined | None = None,
    ) -> None:
        self._ledger, self._confined = ledger, confined or {}
        self._pooled = ledger.rule_set.pooled
        self._closed: dict[SiteKey, dict[str, None]] = defaultdict(dict)
        self._dedicated: dict[tuple[str, int, str], str | None] = {}
        for placement in former:
            self._remember(placement)
        loads: dict[SiteKey, list[float]] = defaultdict(list)
        for chain, path, _ in routes:
            for function in chain.functions:
                if not chain.is_dedicated(function, ledger.network):
                    for node in dict.fromkeys(path):
                        loads[node, function].append(chain.load)
        self._shared = {site: self._shared_slots(*site, each) for site, each in loads.items()}
        self._ids = {function: ledger.new_ids(function) for function in ledger.network.functions}

    def options(self, route: FixedRoute) -> list[list[Option]]:
        """Return the options of each position. Constraint (7) may keep steps off the source."""
        chain, options = route.chain, []
        first_hop = 0 if self._ledger.rule_set.functions_on_source else 1
        for position, function in enumerate(chain.functions):
            if only := self._confined.get(chain.id, {}).get(position):
                options.append(
                    [Option(i, only) for i, n in enumerate(route.path) if n == only.node]
                )
                continue
            dedicated = chain.is_dedicated(function, self._ledger.network)
            slots = {
                node: self._own_slots(route, position, node)
                if dedicated
                else self._shared[node, function]
                for node in route.path
            }
            options.append(
                [
                    Option(hop, slot)
                    for hop in range(first_hop, len(route.path))
                    for slot in slots[route.path[hop]]
                    if slot.needs(chain.load) <= slot.most
                ]
            )
        return options

    def name(self, choice: Choice) -> None:
        """Give an id to each instance of a choice that has never run."""
        for _, slot, _ in choice:
            if slot.instance is None and not self._pooled:
                slot.instance = next(self._ids[slot.function.name])

    def _remember(self, placement: Placement) -> None:
        chain = placement.chain
        for position, (function, hop, instance) in enumerate(steps_by_position(placement)):
            node = placement.path[hop]
            if chain.is_dedicated(function, self._ledger.network):
                self._dedicated.setdefault((chain.id, position, node), instance)
            elif instance is not None and instance not in self._ledger.instances:
                self._closed[node, function][instance] = None

    def _most(self, node: str, function: Function) -> int:
        cores, supply = space(self._ledger, node, function.name)
        return min(supply, cores // function.cores) if function.cores else supply

    def _own_slots(self, route: FixedRoute, position: int, node: str) -> list[Slot]:
        function = self._ledger.network.functions[route.chain.functions[position]]
        if not is_open(self._ledger, node, function.name):
            return []
        most = self._most(node, function)
        if self._pooled:
            return [Slot(node, function, most=most)]
        instance = self._dedicated.get((route.chain.id, position, node))
        return [Slot(node, function, most=min(most, 1), instance=instance)]

    def _shared_slots(self, node: str, name: str, loads: list[float]) -> list[Slot]:
        ledger, function = self._ledger, self._ledger.network.functions[name]
        if not is_open(ledger, node, name):
            return []
        most = self._most(node, function)
        if self._pooled:
            room = ledger.room[ledger.network.node_index[node], ledger.network.function_index[name]]
            pool = Slot(node, function, max(0.0, float(room)))
            pool.most = min(most, pool.needs(sum(loads)))
            return [pool]
        closed = self._closed[node, name] if most else {}
        fresh = min(most, _enough(loads, function.rate)) - len(closed)
        return [
            *sorted(running_slots(ledger, node, name), key=lambda slot: slot.room),
            *(Slot(node, function, most=1, instance=instance) for instance in closed),
            *(Slot(node, function, most=1) for _ in range(fresh)),
        ]


def running_slots(ledger: Ledger, node: str, name: str) -> Iterator[Slot]:
    """Yield a slot for each shared instance on a site that is not barred."""
    function = ledger.network.functions[name]
    for instance in ledger.instances_at(node, name):
        if instance.owner is None and Resource("instance", instance.id) not in ledger.barred:
            yield Slot(node, function, function.rate - ledger.load(instance.id), 0, instance.id)


def _enough(loads: list[float], rate: float) -> int:
    """Return a number of instances that holds all the loads, and so any part of them."""
    rooms: list[float] = []
    for load in sorted(loads, reverse=True):
        at = next((i for i, room in enumerate(rooms) if load <= room + TOLERANCE), len(rooms))
        if at == len(rooms):
            rooms.append(rate)
        rooms[at] -= load
    return len(rooms)
