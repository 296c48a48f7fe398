"""What a changed scenario means for chains that depend on each other, and when to refuse it."""

from collections.abc import Callable, Collection, Generator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.keeper import Keeper, Members
from orchestrator.control.chains.placer import stay
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.state import ChainState, skips_what_it_must_cross
from orchestrator.control.messages.commands import Refusal
from orchestrator.control.messages.handover import Handover
from orchestrator.control.messages.records import PathRecord, VersionRecord
from orchestrator.control.network.availability import Availability, Exclusion
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement
from orchestrator.placement.keeping import allocate_keeping
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.clashes import MatchIndex
from orchestrator.steering.flow_specs import FlowSpec, flow_specs, ingress, traffic_of
from orchestrator.steering.regions import Region, RegionIndex
from orchestrator.steering.treatment import fulfils

Steps = Generator[Callable[[], None] | None, None, None]
"""Long work. It yields None where it may be interrupted, and each search that it must wait for."""
ChainChange = tuple[Chain | None, Chain | None]
"""The form of a chain that the switches know, and the one that is wanted."""


class ReloadRefusedError(BadInputError):
    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.reason)
        self.refusal = refusal


def rematched(version: VersionRecord, wanted: Chain) -> VersionRecord:
    """Give a stored version the wanted match and priority, if its paths will do for them.

    So these change for all chains in one batch for each switch, and no packet is lost.
    """
    old, placement, paths, rank = version
    if old is wanted:
        return version
    # The exit of a routed instance would go by the new match while its ingress had the old one.
    is_routed = any(segment.passage == "routed" for segment in paths[0].segments)
    if traffic_of(old) == traffic_of(wanted) or is_routed:
        return version
    new = {key: getattr(wanted, key) for key in ("match", "priority", "translated_source")}
    if not fulfils(chain := replace(old, **new), wanted):
        return version
    placement = replace(placement, chain=replace(placement.chain, **new))
    return VersionRecord(chain, placement, paths, rank ^ 1)


class Entanglements:
    """Tells whether a chain's old form may go on serving until its new one is ready.

    It may not if it would get packets that another chain has just given up, since those could
    miss their functions under the old scenario and the new alike.
    """

    def __init__(self, addresses: Addresses) -> None:
        self._addresses, self._index = addresses, MatchIndex[tuple[str, bool]]()
        self._receivers = RegionIndex[set[str]]()

    def add(self, old: Chain | None, new: Chain | None) -> None:
        if old is new or (old and new and traffic_of(old) == traffic_of(new)):
            return
        for chain, is_old in (old, True), (new, False):
            if chain:
                self._index.add((chain.id, is_old), chain, flow_specs(chain, self._addresses))
                for region in self._receivers_of(chain):
                    self._receivers.ensure(region, set).add(chain.id)

    def involve(self, old: Chain) -> bool:
        overlaps = self._index.overlaps(old, flow_specs(old, self._addresses), any_priority=True)
        return any(
            other.priority == old.priority or (is_old and other.priority > old.priority)
            for (_, is_old), (_, _, other, _) in overlaps
        )

    def involve_shared_entries(self, old: Chain) -> bool:
        """Tell whether another chain's change bears on the fragments and ICMP errors near it."""
        near = (self._receivers.overlapping(region) for region in self._receivers_of(old))
        return any(ids != {old.id} for found in near for _, ids in found)

    def _receivers_of(self, chain: Chain) -> set[Region]:
        specs = flow_specs(chain, self._addresses)
        return {Region.of(ingress(chain, spec), None, spec.destination) for spec in specs}


def takes_other_packets(state: ChainState, before: PathRecord | None) -> bool:
    return before is None or traffic_of(before.chain) != traffic_of(state.chain)


@dataclass(eq=False)
class ReloadCheck:
    """Judges whether the restored chains can take effect as a whole. It changes nothing."""

    _network: Network
    _addresses: Addresses
    _ledger: Ledger
    _availability: Availability
    _registry: Registry
    _classifier: Classifier
    _keeper: Keeper

    def vet(
        self, before: Mapping[str, PathRecord], changed: Collection[str], handover: Handover
    ) -> Steps:
        """Raise ReloadRefusedError if they cannot."""
        absent = handover.out_of_reach(self._network)
        carried = self._carried_at(absent, before)
        for id, state in self._registry.chains.items():
            refusal = self._objection_to_match(state, before.get(id))
            if refusal is None and id in changed:
                refusal = self._objection_to_absence(state, before.get(id), absent, carried)
            if refusal:
                raise ReloadRefusedError(replace(refusal, reason=f"chain {id}: {refusal.reason}"))
            yield None
        worked = {id for id in changed if id in before and before[id].serving}
        pending = {
            state.chain: self._firm(state)
            for id, state in self._registry.chains.items()
            if id in worked and not skips_what_it_must_cross(before[id].serving, state.chain)
        }
        if pending:
            yield partial(_require_room, pending, self._ledger_as_discovered(handover))

    def _firm(self, state: ChainState) -> Members:
        may_give_up = self._keeper.may_give_up(state, state.chain)
        members = self._keeper.members(state, state.chain).items()
        return {at: ids for at, ids in members if not may_give_up(next(filter(None, ids)))}

    def _objection_to_match(self, state: ChainState, before: PathRecord | None) -> Refusal | None:
        """What was wrong with a match before does not stand in the way of other edits."""
        guard, is_new = self._classifier.guards.get(state), takes_other_packets(state, before)
        if not (is_new or (guard and before and before.serving)):
            return None
        if guard and guard.flaw and (is_new or guard.specs):  # Else its hosts are gone, on purpose.
            return Refusal("invalid", guard.flaw, field="match")
        if overlap := next(iter(self._classifier.rivals(state.chain).values()), None):
            return Refusal("conflict", overlap.explain(), "match")
        return None

    def _objection_to_absence(
        self,
        state: ChainState,
        before: PathRecord | None,
        absent: set[str],
        carried: MatchIndex[str],
    ) -> Refusal | None:
        """A switch without a control channel goes on forwarding by the rules that it has."""
        chain = state.chain
        if before and before.serving and (old := before.serving.chain) != chain:
            ends = old.source, old.destination, chain.source, chain.destination
            if node := next((node for node in ends if node in absent), None):
                return _out_of_reach(node, "cannot take the change")
        if takes_other_packets(state, before):
            entering = self._entering(chain, absent)
            for id, (_, spec, other, _) in carried.overlaps(chain, entering, any_priority=True):
                if not (id in self._registry.chains and other.priority > chain.priority):
                    harm = f"would go on sending its packets along chain {id}"
                    return _out_of_reach(ingress(chain, spec), harm)
        return None

    def _carried_at(self, nodes: set[str], before: Mapping[str, PathRecord]) -> MatchIndex[str]:
        index = MatchIndex[str]()
        for id, chain in ((id, r.serving.chain) for id, r in before.items() if r.serving):
            ends = {chain.source, chain.destination}
            if ends & nodes and ends <= self._network.nodes.keys():
                chain = _without_lost_hosts(chain, self._network)
                index.add(id, chain, self._entering(chain, nodes))
        return index

    def _entering(self, chain: Chain, nodes: set[str]) -> list[FlowSpec]:
        specs = flow_specs(chain, self._addresses)
        return [spec for spec in specs if ingress(chain, spec) in nodes]

    def _ledger_as_discovered(self, handover: Handover) -> Ledger:
        """Return a copy as it will be once the switches are in step, and old versions are gone."""
        ledger = self._registry.at_rest(self._ledger, keep_idle=True)
        kept = {
            each.instance.id
            for s in self._registry.chains.values()
            if s.kept
            for each in s.kept.instances
        }
        for idle in [id for id in ledger.instances if ledger.is_idle(id) and id not in kept]:
            ledger.close(idle)
        missing = {Resource("node", node) for node in handover.out_of_reach(self._network)}
        missing |= {Resource("link", id) for id in handover.missing_links(self._network)}
        unseen = {"node": [Exclusion.NOT_CONNECTED], "link": [Exclusion.DOWN]}
        for resource in ledger.barred - missing:
            if self._availability.causes(resource) == unseen.get(resource.kind):
                ledger.bar(resource, barred=False)
        return ledger


def _without_lost_hosts(chain: Chain, network: Network) -> Chain:
    """Widen an end whose host has gone or moved, since its addresses may have any name now."""
    hosts = {"source_host": chain.source, "destination_host": chain.destination}
    lost: dict[str, Any] = {
        key: None
        for key, node in hosts.items()
        if network.host_nodes.get(getattr(chain, key)) != node
    }
    return replace(chain, **lost)


def _out_of_reach(node: str, harm: str) -> Refusal:
    reason = f"switch {node} is not connected, and {harm}; reload again when it is back"
    return Refusal("conflict", reason)


def _require_room(pending: dict[Chain, Members], ledger: Ledger) -> None:
    """Move the working chains that have changed, one by one, on a copy of the ledger."""
    while pending:
        waiting, reasons = len(pending), {}
        for chain in list(pending):
            held = ledger.placements_of(chain.id)
            found = stay(chain, held[-1], ledger) if held else None
            with ledger.without(chain.id):
                found = found or allocate_keeping(chain, ledger, pending[chain])
            if isinstance(found, Placement):
                ledger.add(found)
                for placement in held:
                    ledger.remove(placement)
                del pending[chain]
            else:
                reasons[chain.id] = found
        if len(pending) == waiting:
            id, rejection = next(iter(reasons.items()))
            reason = f"chain {id} has no room as it is changed: {rejection.reason}"
            raise ReloadRefusedError(Refusal("conflict", reason, rejection.constraint))
