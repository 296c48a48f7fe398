"""The whole state as readers get it: a leader's from its parts, a standby's from the store."""

from dataclasses import dataclass
from math import fsum

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.containment import Containment
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.state import bypassed
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.messages.records import InstanceRecord, PathRecord, Records, records_of
from orchestrator.control.messages.views import (
    ChainView,
    InstanceView,
    LinkView,
    NodeView,
    Snapshot,
)
from orchestrator.control.network.availability import Availability, Exclusion
from orchestrator.control.network.instance_state import InstanceState
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.links import Links, LinkState
from orchestrator.control.network.switches import Switches
from orchestrator.control.settings import Options
from orchestrator.control.status.counters import Counters
from orchestrator.model.cost import Cost, instance_cost
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Network
from orchestrator.model.verifier import shape_faults


@dataclass(eq=False)
class SnapshotBuilder:
    """Copies the live state into views, which any thread may read."""

    _network: Network
    _ledger: Ledger
    _options: Options
    _metrics: Metrics
    _availability: Availability
    _switches: Switches
    _links: Links
    _instances: Instances
    _registry: Registry
    _classifier: Classifier
    _containment: Containment
    _counters: Counters

    def build(self, not_ready: str | None) -> Snapshot:
        network, ledger, chains = self._network, self._ledger, self._registry.chains
        versions = [version for state in chains.values() if (version := state.shown)]
        used = set[InstanceState]().union(*(version.instances for version in versions))
        cost = Cost(
            fsum(version.routing_cost for version in versions),
            instance_cost(network, (state.instance.function for state in used)),
        )
        unguarded = {node for guard in self._classifier.refused for node in guard.refusals}
        unguarded |= self._containment.unguarded
        return Snapshot(
            network=network,
            leading=True,
            leader=None,
            not_ready=not_ready,
            chains={id: state.view() for id, state in chains.items()},
            nodes={node: self._node_view(node, unguarded) for node in network.nodes},
            links={id: self._link_view(state) for id, state in self._links.states.items()},
            instances={
                id: InstanceView(r.instance, r.status, ledger.load(id), r.numbers, r.probed)
                for id, r in self._instances.states.items()
            },
            cost=cost,
            method=self._options.method,
            metrics=self._metrics.copy(),
            counts_traffic=self._options.chain_traffic,
        )

    def _node_view(self, name: str, unguarded: set[str]) -> NodeView:
        switch = self._switches.by_node[name]
        network = self._network
        forwards = any(self._links.states[link.id].alive for link in network.incident[name])
        cores_left = int(self._ledger.cores_left[network.node_index[name]])
        meters = switch.meters.taken | {switch.meters.for_announcements}
        return NodeView(
            node=network.nodes[name],
            datapath_id=switch.datapath_id,
            up=switch.connected or (forwards and not switch.dead),
            connected=switch.connected,
            in_step=switch.in_step,
            compute_up=not self._availability.is_excluded(
                Resource("compute", name), Exclusion.DOWN
            ),
            drained=self._availability.is_excluded(Resource("node", name), Exclusion.DRAINED),
            cores_used=network.nodes[name].cores - cores_left,
            meters=switch.meters.most > 0,
            rules=len(switch.table) - sum(id in switch.table for id in meters if id is not None),
            unguarded=bool(switch.table.holes) or name in unguarded,
        )

    def _link_view(self, state: LinkState) -> LinkView:
        link, (a, b) = state.link, state.link.ends
        ports = (state.ports[a], state.ports[b]) if state.ports else None
        arc, rates = self._network.arc(link.id, a), self._counters.rates
        measured = (rates.get((a, ports[0]), 0.0), rates.get((b, ports[1]), 0.0)) if ports else None
        return LinkView(
            link=link,
            up=bool(state.alive) and not self._switches.by_node[a].dead,
            drained=self._availability.is_excluded(state.resource, Exclusion.DRAINED),
            damped=self._availability.is_excluded(state.resource, Exclusion.FLAPPING),
            ports=ports,
            reserved=(self._ledger.load(arc), self._ledger.load(arc + 1)),
            measured=measured if measured and state.alive else (0.0, 0.0),
        )


def stored_chain(record: PathRecord) -> ChainView:
    version = record.serving
    if version is None:
        return ChainView(
            record.chain, "down" if record.reason else "installing", record.reason, None
        )
    return ChainView(
        version.chain,
        "active",
        record.reason,
        version.placement,
        metered=all(path.meter for path in version.paths),
        bypassed=bypassed(version),
        moving=bool(record.previous),
    )


def stored_snapshot(network: Network, records: Records, method: str) -> Snapshot:
    """Return what a standby can tell: the stored state, and nothing of the switches."""
    chains = {id: stored_chain(record) for id, record in records_of(records, "chain", PathRecord)}
    ledger = Ledger(network)
    for placement in filter(None, (view.placement for view in chains.values())):
        known = all(step.function in network.functions for step in placement.steps)
        known &= placement.chain.source in network.nodes
        if known and not any(shape_faults(placement, network, "practical")):
            ledger.add(placement)
    instances = {
        id: InstanceView(r.instance, "running", ledger.load(id), r.numbers, r.probed)
        for (_, id), r in records.items()
        if isinstance(r, InstanceRecord) and id in ledger.instances
    }
    return Snapshot(
        network=network,
        leading=False,
        leader=None,
        not_ready=None,
        chains=chains,
        nodes={
            name: NodeView(
                node,
                network.datapath_id(name),
                up=any(("link", link.id) in records for link in network.incident[name]),
                connected=False,
                in_step=False,
                compute_up=("closed", f"compute/{name}") not in records,
                drained=("closed", f"node/{name}") in records,
                cores_used=node.cores - int(ledger.cores_left[i]),
                meters=False,
                rules=0,
            )
            for i, (name, node) in enumerate(network.nodes.items())
        },
        links={
            id: LinkView(
                link,
                up=("link", id) in records,
                drained=("closed", f"link/{id}") in records,
                damped=False,
                ports=None,
                reserved=(ledger.load(2 * i), ledger.load(2 * i + 1)),
                measured=(0.0, 0.0),
            )
            for i, (id, link) in enumerate(network.links.items())
        },
        instances=instances,
        cost=ledger.cost(),
        method=method,
        metrics=Metrics(),
    )
