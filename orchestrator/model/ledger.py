"""The ledger: what is reserved, what runs, and what is left.

Reservations are kept as whole numbers of a tiny unit, so any sequence of arrivals and
departures returns to exactly where it began. The float arrays that searches read are derived
from those numbers and never accumulated.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Literal, NamedTuple, cast

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.cost import Cost
from orchestrator.model.graph import by_arc
from orchestrator.model.network import Function, Network
from orchestrator.model.plan import MAX_MEMBERS, Instance, Placement, Plan, Rejection
from orchestrator.model.rule_set import RULE_SETS, Rules
from orchestrator.model.sharing import shares_freely
from orchestrator.model.tenants import Tenancy, Tenants

UNITS = 10**9
"""Units in one Mbit/s."""
TOLERANCE = 1e-7
"""By how much a sum of bandwidths or latencies may pass its limit, to allow for rounding."""
UNLIMITED = 2**30


class Resource(NamedTuple):
    """Something that can be barred to new placements.

    `compute` is a node's cores and instances without its switch; `site` is one function on
    one node, named by `name` and `function`.
    """

    kind: Literal["link", "node", "compute", "site", "instance"]
    name: str
    function: str = ""


class Pool(NamedTuple):
    """The instances that the paper's rules treat as one."""

    node: str
    function: str
    owner: str | None

    @classmethod
    def of(cls, instance: Instance) -> "Pool":
        return cls(instance.node, instance.function, instance.owner)


Usage = dict[int | str | Pool, int]
"""Units held on arcs (by number), instances (by id) and pools."""


class _Hold(NamedTuple):
    """A chain's standing reservation: units by instance."""

    chain: Chain
    units: Mapping[str, int]


class Ledger:
    """The residual capacity of a network under one rule set. It records, and does not judge.

    While a chain moves it has two placements. Each packet follows one of them, so the chain
    holds the larger of their needs on every link and instance, and not the sum.
    """

    def __init__(self, network: Network, rules: Rules = "practical") -> None:
        self.network = network
        self.rules: Rules = rules
        self.rule_set = RULE_SETS[rules]
        self.instances: dict[str, Instance] = {}
        self.barred: set[Resource] = set()
        self._placements: dict[str, list[Placement]] = {}
        self._held: dict[str, Usage] = {}
        self._holds: dict[str, _Hold] = {}
        self._lent_holds: dict[str, _Hold] = {}
        self._used: Usage = {}
        self._tenants = Tenants()
        self._guarded = frozenset(
            name
            for name, function in network.functions.items()
            if not (shares_freely(function) or self.rule_set.pooled)
        )
        """The functions whose tenants matter."""
        self._sites: dict[tuple[str, str], list[Instance]] = {}
        self._pools: dict[tuple[str, str, str | None], dict[str, float]] = {}
        self._owned: dict[str, tuple[Instance, ...]] = {}
        self._serials = dict.fromkeys(network.functions, 0)

        functions = network.functions.values()
        self._bandwidth = by_arc(network, lambda link: link.bandwidth)
        self.bandwidth_left = np.array(self._bandwidth, dtype=np.float64)
        """By arc."""
        self.cores_left = np.array([n.cores for n in network.nodes.values()], dtype=np.int64)
        """By node."""
        limits = [[f.limit(node) for f in functions] for node in network.nodes]
        self.supply_left = np.array(
            [[UNLIMITED if limit is None else limit for limit in row] for row in limits],
            dtype=np.int64,
        ).reshape(len(network.nodes), len(functions))
        """By node and function: how many more instances the function's driver can supply."""
        self.room = np.zeros(self.supply_left.shape, dtype=np.float64)
        """By node and function: the most that one more step can put on shared instances."""

    # What is there

    @property
    def placements(self) -> list[Placement]:
        """The newest placement of each chain."""
        return [versions[-1] for versions in self._placements.values() if versions]

    def newest(self, count: int) -> list[Placement]:
        """Return the last few of `placements`, last first."""
        return list(
            islice((each[-1] for each in reversed(self._placements.values()) if each), count)
        )

    def placements_of(self, chain: str) -> tuple[Placement, ...]:
        return tuple(self._placements.get(chain, ()))

    def instances_at(self, node: str, function: str) -> tuple[Instance, ...]:
        return tuple(self._sites.get((node, function), ()))

    def rooms(self, node: str, function: str, owner: str | None = None) -> Mapping[str, float]:
        """Return the Mbit/s left on each of an owner's instances at a site, or -inf if barred."""
        return self._pools.get((node, function, owner), {})

    def owned_by(self, chain: str) -> tuple[Instance, ...]:
        """Return the instances that are dedicated to a chain."""
        return self._owned.get(chain, ())

    def load(self, resource: int | str | Pool) -> float:
        """Return the Mbit/s reserved on an arc, an instance or a pool."""
        return self._used.get(resource, 0) / UNITS

    def held(self, chain: str, resource: int | str | Pool) -> float:
        """Return one chain's share of `load`."""
        return self._held.get(chain, {}).get(resource, 0) / UNITS

    def holdings(self, chain: str) -> Iterable[int | str | Pool]:
        """Return all that one chain has a share of."""
        return self._held.get(chain, {}).keys()

    def conflicts(self, chain: Chain, function: str) -> Mapping[str, str]:
        """Return the instances that a chain may not share, each with a tenant that is why."""
        if function not in self._guarded:
            return {}
        return self._tenants.conflicts(chain, self.network.functions[function])

    def is_idle(self, instance: str) -> bool:
        return instance not in self._used

    def new_ids(self, function: str) -> Iterator[str]:
        """Yield ids that no instance in this ledger has had. Only opening one uses it up."""
        serial = self._serials[function]
        while True:
            serial += 1
            yield f"{function}-{serial}"

    def cost(self) -> Cost:
        return Cost.of(self.network, self.placements, self.instances.values())

    def plan(self, method: str, rejected: Iterable[Rejection] = ()) -> Plan:
        instances, placements = tuple(self.instances.values()), tuple(self.placements)
        return Plan(self.rules, method, self.cost(), instances, placements, tuple(rejected))

    def copy(self) -> "Ledger":
        twin = Ledger.__new__(Ledger)
        twin.__dict__.update(
            (name, value.copy() if isinstance(value, dict | set | np.ndarray | Tenants) else value)
            for name, value in self.__dict__.items()
        )
        twin._placements = {chain: list(each) for chain, each in self._placements.items()}
        twin._sites = {site: list(each) for site, each in self._sites.items()}
        twin._pools = {pool: dict(each) for pool, each in self._pools.items()}
        return twin

    # Changes

    def add(self, placement: Placement) -> None:
        """Reserve a placement's needs, and open the instances that it lacks."""
        chain = placement.chain
        if not self.rule_set.pooled:
            for step in placement.steps:
                for id in step.instances:
                    if id not in self.instances:
                        function, node = step.function, placement.path[step.hop]
                        owner = chain.id if chain.is_dedicated(function, self.network) else None
                        self.open(Instance(id, node, function, owner))
        self._placements.setdefault(chain.id, []).append(placement)
        self._recount(chain.id)

    def remove(self, placement: Placement, *, keep_instances: bool = False) -> None:
        """Return a placement's reservations, and close the instances that it leaves idle."""
        chain = placement.chain.id
        self._placements[chain].remove(placement)
        if not self._placements[chain]:
            del self._placements[chain]
        self._recount(chain)
        if keep_instances:
            return
        for resource in self._needs(placement):
            if isinstance(resource, Pool):
                for spare in list(self.rooms(*resource))[self._size(resource) :]:
                    self.close(spare)
            elif isinstance(resource, str) and self.is_idle(resource):
                self.close(resource)

    def hold(self, placement: Placement) -> None:
        """Reserve only what some steps put on open instances, in place of the chain's last hold.

        It counts like one more version of the chain, but is not among its placements.
        """
        units: dict[str, int] = {}
        for id, share in self._needs(replace(placement, links=())).items():
            if isinstance(id, str):
                units[id] = share
        self._lent_holds.pop(placement.chain.id, None)
        self._set_hold(_Hold(placement.chain, units))

    def release_hold(self, chain_id: str) -> None:
        """End a chain's hold, if it has one. The instances stay open."""
        self._lent_holds.pop(chain_id, None)
        if self._holds.pop(chain_id, None):
            self._recount(chain_id)

    @contextmanager
    def without(self, chain: str) -> Iterator[None]:
        """Lend a chain's reservations back, to find it a new placement. Its instances stay."""
        lent, hold = self._placements.get(chain), self._holds.pop(chain, None)
        if not lent and not hold:
            yield
            return
        if lent:
            self._placements[chain] = []  # The chain keeps its place in the order.
        if hold:
            self._lent_holds[chain] = hold
        self._recount(chain)
        try:
            yield
        finally:
            if lent:
                self._placements[chain] = lent + self._placements.get(chain, [])
            if hold and self._lent_holds.pop(chain, None):
                self._set_hold(hold)
            else:
                self._recount(chain)

    def open(self, instance: Instance) -> None:
        self.instances[instance.id] = instance
        self._sites.setdefault((instance.node, instance.function), []).append(instance)
        if instance.owner is not None:
            self._owned[instance.owner] = (*self.owned_by(instance.owner), instance)
        serial = instance.id.removeprefix(f"{instance.function}-")
        if serial.isascii() and serial.isdigit():
            self._serials[instance.function] = max(self._serials[instance.function], int(serial))
        self._count(instance, -1)
        self._pools.setdefault(Pool.of(instance), {})
        self._measure_instance(instance)

    def close(self, instance: str) -> None:
        if not self.is_idle(instance):
            for hold in [each for each in self._holds.values() if instance in each.units]:
                self._set_hold(hold, closing=instance)
        closed = self.instances.pop(instance)
        self._sites[closed.node, closed.function].remove(closed)
        if closed.owner is not None and (
            others := tuple(i for i in self._owned.pop(closed.owner) if i != closed)
        ):
            self._owned[closed.owner] = others
        self.barred.discard(Resource("instance", instance))
        self._count(closed, +1)
        pool = Pool.of(closed)
        del self._pools[pool][instance]
        if not self._pools[pool]:
            del self._pools[pool]
        self._measure_site(closed.node, closed.function)

    def bar(self, resource: Resource, barred: bool = True) -> None:
        """Keep new placements off a resource, or let them back. What is there stays."""
        (self.barred.add if barred else self.barred.discard)(resource)
        if resource.kind == "instance" and (instance := self.instances.get(resource.name)):
            self._measure_instance(instance)

    # Bookkeeping

    def _needs(self, placement: Placement) -> Usage:
        chain, network, path = placement.chain, self.network, placement.path
        needs: Usage = {}
        units = max(1, round(chain.bandwidth * UNITS))
        for arc in map(network.arc, placement.links, path):
            needs[arc] = needs[arc] + units if arc in needs else units  # One object for all.
            if chain.symmetric:
                needs[arc ^ 1] = needs.get(arc ^ 1, 0) + units
        both_ways = units * 2 if chain.symmetric else units
        for step in placement.steps:
            function, hop, instance = step
            if not self.rule_set.pooled and instance is not None:
                members = step.instances
                share = (both_ways // len(members) or 1) if members[1:] else both_ways
                for id in members:
                    needs[id] = needs[id] + share if id in needs else share
                continue
            if chain.is_dedicated(function, network):
                # A dedicated step takes whole instances, so two steps never share one.
                rate = network.functions[function].rate
                target = Pool(path[hop], function, chain.id)
                taken = round(instances_for(chain.load, rate) * rate * UNITS)
            else:
                target, taken = Pool(path[hop], function, None), both_ways
            needs[target] = needs.get(target, 0) + taken
        return needs

    def _recount(self, chain: str) -> None:
        """Bring what the chain holds in line with its placements and its hold."""
        versions = self._placements.get(chain)
        after = self._needs(versions[0]) if versions else {}
        for placement in versions[1:] if versions else ():
            for resource, units in self._needs(placement).items():
                after[resource] = max(units, after.get(resource, 0))
        if hold := self._holds.get(chain):
            for id, units in hold.units.items():
                after[id] = max(units, after.get(id, 0))
        if self._guarded:
            self._tenants.record(chain, self._tenancies(versions or (), hold))
        changes = after
        if before := self._held.pop(chain, None):
            changes = {r: after.get(r, 0) - before.get(r, 0) for r in before | after}
        if after:
            self._held[chain] = after
        for resource, units in changes.items():
            self._change(resource, units)

    def _tenancies(self, versions: Iterable[Placement], hold: _Hold | None) -> list[Tenancy]:
        every = [
            Tenancy(each.chain, step.function, id)
            for each in versions
            for step in each.steps
            for id in step.instances
        ]
        if hold:
            every += (Tenancy(hold.chain, self.instances[id].function, id) for id in hold.units)
        return [tenancy for tenancy in every if tenancy.function in self._guarded]

    def _set_hold(self, hold: _Hold, closing: str | None = None) -> None:
        """Make a hold stand, on those of its instances that are open."""
        units = {id: n for id, n in hold.units.items() if id in self.instances and id != closing}
        self._holds[hold.chain.id] = _Hold(hold.chain, units)
        self._recount(hold.chain.id)

    def _change(self, resource: int | str | Pool, units: int) -> None:
        used = self._used[resource] = self._used.get(resource, 0) + units
        if not used:
            del self._used[resource]
        if isinstance(resource, int):
            self.bandwidth_left[resource] = self._bandwidth[resource] - used / UNITS
        elif isinstance(resource, str):
            self._measure_instance(self.instances[resource])
        else:
            self._fill(resource, used / UNITS)

    def _fill(self, pool: Pool, load: float) -> None:
        """Open the instances that a pool lacks for its load."""
        node, function = pool.node, pool.function
        rate = self.network.functions[function].rate
        running = len(self._pools.get(pool, ()))
        if load > running * rate:
            for _ in range(instances_for(load, rate) - running):
                self.open(Instance(next(self.new_ids(function)), *pool))
        self._measure_site(node, function)

    def _size(self, pool: Pool) -> int:
        if pool not in self._used:
            return 0
        return instances_for(self.load(pool), self.network.functions[pool.function].rate)

    def _count(self, instance: Instance, change: int) -> None:
        network = self.network
        node = network.node_index[instance.node]
        self.cores_left[node] += change * network.functions[instance.function].cores
        self.supply_left[node, network.function_index[instance.function]] += change

    def _measure_instance(self, instance: Instance) -> None:
        name, node, function, owner = instance
        room = self.network.functions[function].rate - self._used.get(name, 0) / UNITS
        barred = self.barred and Resource("instance", name) in self.barred
        self._pools[node, function, owner][name] = -math.inf if barred else room
        self._measure_site(node, function)

    def _measure_site(self, node: str, function: str) -> None:
        network, pool = self.network, (node, function, None)
        shared = self._pools.get(pool)
        if not shared:
            room = 0.0
        elif self.rule_set.pooled:
            load = self._used.get(cast(Pool, pool), 0) / UNITS
            room = len(shared) * network.functions[function].rate - load
        else:
            room = max(shared.values())
        site = network.node_index[node], network.function_index[function]
        self.room[site] = room if room > 0 else 0.0


@contextmanager
def barring(ledger: Ledger, resources: set[Resource]) -> Iterator[None]:
    """Bar some more resources for the time of a search."""
    added = resources - ledger.barred
    for resource in added:
        ledger.bar(resource)
    try:
        yield
    finally:
        for resource in added:
            ledger.bar(resource, barred=False)


def instances_for(load: float, rate: float) -> int:
    """Return how many pooled instances carry a positive load."""
    return max(1, math.ceil((load - TOLERANCE) / rate))


def members_for(chain: Chain, function: Function) -> int:
    """Return how many instances a new step is spread over. It is 1 if no spread can carry it."""
    if not function.scale_out:
        return 1
    members = instances_for(chain.load, function.rate)
    return members if members <= MAX_MEMBERS else 1
