"""Clearing the way for one placement that does not fit: who must move, and to where."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator

from orchestrator.model.chain import Chain
from orchestrator.model.cost import instances_of
from orchestrator.model.ledger import TOLERANCE, Ledger, Pool, Resource, barring
from orchestrator.model.plan import Instance, Placement
from orchestrator.placement.keeping import elsewhere, kept_steps
from orchestrator.placement.migration.params import PARAMS

Held = int | str | Pool
"""An arc, an instance or a pool."""
Relax = Callable[[Chain], Placement | None]
"""Finds a chain a place that would do if a few others left it."""


class Clearing:
    """Tries moves on a ledger and takes them back. It owns an index of where some chains run.

    Those that have moved since it was made must be taken out of `movable`.
    """

    def __init__(self, ledger: Ledger, movable: Collection[str]) -> None:
        self.ledger, self.movable = ledger, set(movable)
        self.obstacle: Held | Resource | None = None
        """What the last call could not clear: something held, or a node's `compute`."""
        self._users: dict[Held, list[str]] = defaultdict(list)
        for chain in movable:
            for resource in ledger.holdings(chain):
                self._users[resource].append(chain)
        self._made: list[tuple[Placement, Placement]] = []
        self._most = self._searches = 0
        self._relax: Relax | None = None

    def moves_for(
        self, wanted: Placement, most: int, relax: Relax | None = None
    ) -> list[Placement] | None:
        """Return up to so many moves after which a placement fits, or None.

        Each fits in turn, and beside the wanted placement. The ledger is left as it was. With
        `relax`, a chain that has nowhere to go may have others make way for it too.
        """
        self._made, self._most, self._searches = [], most, PARAMS.clearing_searches
        self._relax = relax
        self.obstacle = self._add_and_clear(wanted)
        moves = [new for _, new in self._made]
        self._roll_back(0)
        self.ledger.remove(wanted)
        return moves if self.obstacle is None else None

    def _add_and_clear(self, wanted: Placement, off: Held | None = None) -> Held | Resource | None:
        """Add a placement, and move others until it fits. Return what could not be cleared."""
        ledger, network = self.ledger, self.ledger.network
        unopened = {Resource("instance", i) for i in instances_of(wanted) - ledger.instances.keys()}
        pools = (Pool(wanted.path[step.hop], step.function, None) for step in wanted.steps)
        sizes = {pool: len(ledger.rooms(*pool)) for pool in pools}
        cores_before = ledger.cores_left.copy()
        ledger.add(wanted)
        with barring(ledger, unopened):
            for resource in list(ledger.holdings(wanted.chain.id)):
                if resource == off:
                    continue
                if not self._relieve(resource, wanted, self._excess(resource, sizes)):
                    return resource
            for node in dict.fromkeys(wanted.path[step.hop] for step in wanted.steps):
                row = network.node_index[node]
                while ledger.cores_left[row] < min(0, cores_before[row]):
                    idlest_first = sorted(self.closable(node, wanted), key=self.tenants)
                    if not any(map(self._close, idlest_first)):
                        return Resource("compute", node)
        return None

    def closable(self, node: str, wanted: Placement | None = None) -> Iterator[Instance]:
        """Yield the instances on a node that hold cores, and that only movable chains use."""
        ledger, needed = self.ledger, instances_of(wanted) if wanted else {}
        for name, function in ledger.network.functions.items():
            for each in ledger.instances_at(node, name) if function.cores else ():
                load = sum(ledger.held(chain, each.id) for chain in self._holders(each.id))
                is_free = load and load >= ledger.load(each.id) - TOLERANCE
                if is_free and not function.stateful and each.id not in needed:
                    yield each

    def tenants(self, instance: Instance) -> int:
        return len(self._holders(instance.id))

    def _holders(self, resource: Held) -> list[str]:
        moved = {old.chain.id for old, _ in self._made}
        return [c for c in self._users.get(resource, ()) if c in self.movable and c not in moved]

    def _excess(self, resource: Held, sizes: dict[Pool, int]) -> Callable[[], float]:
        """Return what tells by how many Mbit/s something is overloaded."""
        ledger, functions = self.ledger, self.ledger.network.functions
        if isinstance(resource, int):
            return lambda: -ledger.bandwidth_left[resource]
        if isinstance(resource, str):
            return lambda: (
                ledger.load(resource) - functions[ledger.instances[resource].function].rate
            )
        # A pool grows by itself, and is overloaded only if that took cores or supply that it lacks.
        site = ledger.network.node_index[resource.node], ledger.network.function_index[resource[1]]
        room = sizes.get(resource, 0) * functions[resource.function].rate
        return lambda: (
            ledger.load(resource) - room
            if min(ledger.cores_left[site[0]], ledger.supply_left[site]) < 0
            else 0.0
        )

    def _relieve(self, resource: Held, wanted: Placement, excess: Callable[[], float]) -> bool:
        """Move the smallest chain that is enough, or else the largest, until the rest fit."""
        loads = {c: self.ledger.held(c, resource) for c in self._holders(resource)}
        loads.pop(wanted.chain.id, None)
        while (over := excess()) > TOLERANCE:
            spare = self._most - len(self._made)
            if sum(sorted(loads.values(), reverse=True)[:spare]) < over - TOLERANCE:
                return False
            enough = [chain for chain, load in loads.items() if load >= over - TOLERANCE]
            chain = (
                min(enough, key=loads.__getitem__) if enough else max(loads, key=loads.__getitem__)
            )
            del loads[chain]
            if chain not in self._holders(resource):  # It has made way for another meanwhile.
                continue
            # A pool that has outgrown its node only seems to have room.
            site = {Resource("site", *resource[:2])} if isinstance(resource, Pool) else set()
            with barring(self.ledger, site):
                self._move(chain, resource)
        return True

    def _close(self, instance: Instance) -> bool:
        tenants = self._holders(instance.id)
        length = len(self._made)
        if length + len(tenants) > self._most:
            return False
        with barring(self.ledger, {Resource("instance", instance.id)}):
            staying = (chain for chain in tenants if chain in self._holders(instance.id))
            if all(self._move(chain, instance.id) for chain in staying):
                return True
        self._roll_back(length)
        return False

    def _move(self, chain: str, off: Held) -> bool:
        ledger = self.ledger
        old, held = ledger.placements_of(chain)[-1], ledger.held(chain, off)
        new = elsewhere(old, ledger, PARAMS.work_limit) if self._searches > 0 else None
        if new is not None and new != old:
            ledger.add(new)
            ledger.remove(old)
            if ledger.held(chain, off) < held:
                self._made.append((old, new))
                return True
            ledger.add(old)
            ledger.remove(new)
        self._searches -= 1
        return self._searches > 0 and self._push(old, off)

    def _push(self, old: Placement, off: Held) -> bool:
        """Move a chain to where others must first make way for it. Those can push nobody."""
        ledger, id, length = self.ledger, old.chain.id, len(self._made)
        if self._relax is None or isinstance(off, Pool) or kept_steps(old, ledger.network):
            return False
        name = off if isinstance(off, str) else list(ledger.network.links)[off // 2]
        with barring(ledger, {Resource("instance" if isinstance(off, str) else "link", name)}):
            with ledger.without(id):
                new = self._relax(old.chain)
            if new is None:
                return False
            relax, self._relax = self._relax, None
            self.movable.remove(id)
            is_clear = self._add_and_clear(new, off) is None and len(self._made) < self._most
            self.movable.add(id)
            self._relax = relax
        if is_clear:
            ledger.remove(old)
            self._made.append((old, new))
        else:
            self._roll_back(length)
            ledger.remove(new)
        return is_clear

    def _roll_back(self, length: int) -> None:
        while len(self._made) > length:
            old, new = self._made.pop()
            self.ledger.add(old)
            self.ledger.remove(new)
