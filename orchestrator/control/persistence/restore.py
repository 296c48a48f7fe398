"""Taking up stored state, and the difference that the scenario file has made since."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import filterfalse

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.containment import Containment
from orchestrator.control.chains.path_allocator import PathAllocator
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.state import ChainState, NeighbourState, PathState, PathVersion
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.journal import Journal
from orchestrator.control.kernel.scheduler import Scheduler
from orchestrator.control.messages.handover import Handover
from orchestrator.control.messages.records import (
    HostsRecord,
    InstanceRecord,
    LinkRecord,
    PathRecord,
    Records,
    VersionRecord,
    records_of,
)
from orchestrator.control.network.availability import Availability, Exclusion
from orchestrator.control.network.hosts import Hosts
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.links import Links
from orchestrator.control.persistence.reload import (
    ChainChange,
    Entanglements,
    ReloadCheck,
    Steps,
    rematched,
)
from orchestrator.control.persistence.wiring import Wiring
from orchestrator.model.chain import Chain
from orchestrator.model.cost import instances_of
from orchestrator.model.errors import BadInputError
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Network
from orchestrator.model.verifier import placement_faults
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.flow_specs import traffic_of
from orchestrator.steering.treatment import fulfils

RECONNECT_SECONDS = 10.0
"""How long after a start a switch may still be waiting to connect. Open vSwitch waits up to 8 s."""


class ForeignStoreError(BadInputError):
    """At a start, the store holds a chain that the scenario cannot carry."""


def declared_changes(records: Records, chains: Sequence[Chain]) -> dict[str, Chain | None]:
    """Return the scenario's chains that are new, changed or (as None) gone since it was stored.

    What a user did to the others through the API stands.
    """
    before, now = (
        dict(records_of(records, "declared", Chain)),
        {chain.id: chain for chain in chains},
    )
    return {
        id: now.get(id)
        for id in now | before
        if _as_written(now.get(id)) != _as_written(before.get(id))
    }


def _as_written(chain: Chain | None) -> Chain | None:
    """A chain's entry in the file is the same when its host has moved to another node."""
    if chain is None or not (chain.source_host or chain.destination_host):
        return chain
    return replace(chain, source=chain.ends[0], destination=chain.ends[1])


def moves_with_hosts(records: Records, network: Network) -> dict[str, Chain]:
    """Return the new form of each stored chain whose host is now at another node."""
    stored = ((id, record.chain) for id, record in records_of(records, "chain", PathRecord))
    return {id: moved for id, chain in stored if (moved := chain.at_its_hosts(network)) != chain}


def _check_compatible(
    records: Records, network: Network, chains: Sequence[Chain], is_reload: bool
) -> Steps:
    """Raise BadInputError if a stored chain needs what the scenario lacks.

    The likely cause is the wrong file, and going on would break every working chain.
    """
    changes = declared_changes(records, chains)
    for id, record in records_of(records, "chain", PathRecord):
        if id not in changes and (problem := _lacks(record.chain.at_its_hosts(network), network)):
            message = f"the scenario does not suit the live chain {id!r}: {problem}"
            if is_reload:
                raise BadInputError(f"{message}. Remove or change that chain first")
            raise ForeignStoreError(message)
        yield None


@dataclass(eq=False)
class Restorer:
    """Hands each stored record to its owner, once, before the controller takes any input."""

    _network: Network
    _addresses: Addresses
    _ledger: Ledger
    _scheduler: Scheduler
    _journal: Journal
    _events: EventLog
    _availability: Availability
    _links: Links
    _hosts: Hosts
    _instances: Instances
    _registry: Registry
    _allocator: PathAllocator
    _classifier: Classifier
    _reconciler: Reconciler
    _containment: Containment
    _check: ReloadCheck

    def restore(
        self, records: Records, chains: Sequence[Chain], handover: Handover | None
    ) -> Steps:
        """A reload can be refused, and so is held to more than a start, which must go on."""
        yield from _check_compatible(records, self._network, chains, is_reload=handover is not None)
        for id, link in records_of(records, "link", LinkRecord):
            self._links.restore(id, link)
        for node, hosts in records_of(records, "hosts", HostsRecord):
            self._hosts.restore(node, hosts)
        for _, instance in sorted(records_of(records, "instance", InstanceRecord)):
            self._instances.restore(instance)
            yield None
        declared = declared_changes(records, chains)
        changes = {**moves_with_hosts(records, self._network), **declared}
        yield from self._classifier.restoring(self._restore_states(records, changes))
        for id in sorted(changes.keys() - declared.keys()):
            self._registry.save(self._registry.chains[id])
        for id, chain in declared.items():
            self._declare(id, chain)
            yield None
        for name, resource in records_of(records, "closed", Resource):
            known = self._network.links if resource.kind == "link" else self._network.nodes
            if resource.name in known:
                self._availability.close(resource, closed=True)
            else:
                self._journal.put("closed", name, None)
        for state in self._registry.by_key.values():
            record = records.get(state.key)
            self._reconciler.resume(state, record if isinstance(record, PathRecord) else None)
            yield None
        self._reconciler.route_users.match_stored_routes()
        if handover:
            before = dict(records_of(records, "chain", PathRecord))
            yield from self._check.vet(before, changes, handover)
        news = [state for state in self._registry.chains.values() if not state.is_confirmed]
        self._containment.watch(news, 0.0 if handover else RECONNECT_SECONDS)

    def _declare(self, id: str, chain: Chain | None) -> None:
        if chain is None:
            self._events.add("removed", "removed, as the scenario no longer has it", id)
        else:
            state = self._registry.chains.get(id) or self._reconciler.restore("chain", chain, None)
            self._registry.save(state)
        self._journal.put("declared", id, chain)

    def _restore_states(
        self, records: Records, changes: Mapping[str, Chain | None]
    ) -> Iterator[None]:
        """Take up the stored chains and neighbour routes that stay, oldest first."""
        wiring = Wiring(self._links, self._instances, self._allocator)
        revived = partial(self._revived, wiring=wiring, surplus=self._exclude_surplus())
        stored = [(key, r) for key, r in records.items() if isinstance(r, PathRecord)]
        served: list[tuple[PathState, VersionRecord, Chain]] = []
        forms: dict[str, ChainChange] = {id: (None, chain) for id, chain in changes.items()}
        for (kind, id), record in sorted(stored, key=lambda entry: entry[1].number):
            yield None
            wanted = changes.get(id, record.chain) if kind == "chain" else record.chain
            known = record.serving.chain if record.serving else record.chain
            is_void = wanted is None or _lacks(wanted, self._network)
            if kind == "chain" and not (
                is_void if known is wanted else _lacks(known, self._network)
            ):
                forms[id] = known, wanted
            if wanted is None or is_void:
                self._journal.put(kind, id, None)
                continue
            state = self._reconciler.restore(kind, wanted, record)
            for previous in record.previous:
                if version := revived(state, previous):
                    self._reconciler.adopt(state, version, serving=False)
            if record.serving:
                served.append((state, record.serving, record.chain))

        entanglements = Entanglements(self._addresses)
        for change in forms.values():
            entanglements.add(*change)
            yield None
        # Of two chains that now clash, the one whose match is as it was goes on.
        served.sort(key=lambda each: traffic_of(each[0].chain) != traffic_of(each[1].chain))
        for state, serving, stored_chain in served:
            if version := revived(state, rematched(serving, state.chain)):
                old = version.chain
                if not fulfils(old, state.chain):
                    # Of a change that was under way, nobody knows what went with it.
                    is_new = fulfils(serving.chain, stored_chain)
                    is_apart = not entanglements.involve_shared_entries(old)
                    version.carries_shared = is_new and is_apart
                self._reconciler.adopt(state, version, self._may_serve(state, old, entanglements))
            if state.serving is None or state.serving.chain != stored_chain:
                self._registry.save(state)
            yield None

    def _may_serve(self, state: PathState, old: Chain, entanglements: Entanglements) -> bool:
        if isinstance(state, NeighbourState):
            return True
        if self._classifier.objection(old):
            return False
        return fulfils(old, state.chain) or not entanglements.involve(old)

    def _revived(
        self, state: PathState, record: VersionRecord, wiring: Wiring, surplus: set[str]
    ) -> PathVersion | None:
        """Return a stored version, unless its rules could now send packets somewhere else."""
        network, (chain, placement, paths, rank) = self._network, record
        instances = instances_of(placement).keys()
        if not instances <= self._instances.states.keys():
            return None
        if not all(map(network.nodes.__contains__, placement.path)):
            return None
        is_void = chain is not state.chain and _lacks(chain, network)
        if is_void or not wiring.fits(placement, paths[0]):
            return None
        faults = []
        if isinstance(state, ChainState):
            faults = placement_faults(placement, self._ledger, new=False)
        faults += map("no link {}".format, filterfalse(network.links.__contains__, placement.links))
        faults += [f"no room for {id}" for id in instances if id in surplus]
        fault = f"the scenario has changed: {faults[0]}" if faults else None
        now = self._scheduler.now()
        return PathVersion(chain, placement, rank, paths=paths, fault=fault, failed_at=now)

    def _exclude_surplus(self) -> set[str]:
        """Return the instances that the scenario no longer has cores or appliances for."""
        ledger, network, surplus = self._ledger.copy(), self._network, set()
        failed_first = sorted(self._instances.states.values(), key=lambda s: s.status == "running")
        for id, node, function, _ in (state.instance for state in failed_first):
            n, f = network.node_index[node], network.function_index[function]
            if ledger.cores_left[n] < 0 or ledger.supply_left[n, f] < 0:
                ledger.close(id)
                surplus.add(id)
                self._availability.exclude(Resource("instance", id), Exclusion.GONE)
        return surplus


def _lacks(chain: Chain, network: Network) -> str | None:
    try:
        chain.check(network)
    except BadInputError as error:
        return str(error)
    return None
