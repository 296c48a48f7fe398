"""From a new controller to one that is ready: discovery first, and only then placement."""

from dataclasses import dataclass

from orchestrator.control.chains.containment import Containment
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.kernel.scheduler import Future, KeyedLock, Scheduler
from orchestrator.control.messages.handover import Handover, with_ends
from orchestrator.control.network.links import Links
from orchestrator.control.network.switches import Switches
from orchestrator.model.network import Network

DISCOVERY_SECONDS = 3.0
"""How long after the last switch a start waits for the switches and links that are missing."""


@dataclass(eq=False)
class Startup:
    """Owns `discovered`, which is done once the switches and links have had their chance."""

    _network: Network
    _scheduler: Scheduler
    _locks: KeyedLock
    _discovered: Future[None]
    _switches: Switches
    _links: Links
    _reconciler: Reconciler
    _containment: Containment
    _handover: Handover | None

    def __post_init__(self) -> None:
        self._began, self._has_placed = self._scheduler.now(), False
        handover = self._handover
        self._missing_nodes = handover.missing_nodes(self._network) if handover else set()
        self._missing_links = handover.missing_links(self._network) if handover else set()

    async def run(self) -> None:
        """Place nothing until the network is known, or the first chains would get poor routes."""
        await self._scheduler.until(self._is_network_known)
        self._discovered.finish()
        await self._reconciler.retry(0)
        await self._scheduler.until(self._locks.is_idle, DISCOVERY_SECONDS)
        # A chain that was taken down waited for no switch, and its guard may be on its way.
        in_step = [switch for switch in self._switches.by_node.values() if switch.in_step]
        await self._scheduler.within(DISCOVERY_SECONDS, [switch.confirm() for switch in in_step])
        self._has_placed = True

    def not_ready(self) -> str | None:
        connected = [switch for switch in self._switches.by_node.values() if switch.connected]
        if not connected:
            return "no switch is connected"
        late = [switch for switch in connected if not switch.in_step]
        awaited = (
            switch for switch in late if len(late) == len(connected) or not switch.is_flapping
        )
        if behind := next(awaited, None):
            return behind.problem or f"switch {behind.node} is not in step yet"
        if not self._discovered.done:
            return "looking for the switches and links"
        if node := min(self._containment.awaited, default=None):
            return f"waiting for switch {node}, which still sends a new chain's packets another way"
        return None if self._has_placed else "placing the stored chains and the scenario's"

    def admits_requests(self) -> bool:
        """Hold requests while the network is being found, but not if there is none."""
        if self._discovered.done:
            return True
        switches = self._switches.by_node.values()
        coming = any(s.connected and not (s.problem or s.is_flapping) for s in switches)
        return not coming and self._scheduler.now() > self._began + DISCOVERY_SECONDS

    def handover(self) -> Handover:
        """Return what the next controller need not discover again."""
        switches, waited = self._switches.by_datapath.items(), self._discovered.done
        unseen = (state.link for state in self._links.states.values() if waited and not state.up)
        return Handover(
            frozenset([*(id for id, s in switches if s.connected), *self._switches.unknown]),
            frozenset(id for id, s in switches if s.has_been_in_step and not s.dead),
            frozenset(id for id, s in switches if waited and not s.in_step),
            tuple(with_ends(link, self._network) for link in unseen),
        )

    def _is_network_known(self) -> bool:
        switches, links = self._switches.by_node, self._links.states.items()
        behind = {node for node, switch in switches.items() if not switch.in_step}
        if len(behind) == len(switches) or self._switches.is_syncing():
            return False
        unknown = (id for id, state in links if not state.up and state.alive is not False)
        if behind <= self._missing_nodes and self._missing_links.issuperset(unknown):
            return True
        return self._scheduler.now() > self._switches.last_arrival + DISCOVERY_SECONDS
