"""Closing a leak from the far side, when a chain's ingress switch cannot be told of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.reconciler import Reconciler
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.state import ChainState, PathState
from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.messages.records import neighbour_route
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import Switches
from orchestrator.model.chain import Chain
from orchestrator.steering.rules import OWNER_MASK
from orchestrator.steering.treatment import Treatment, includes


@dataclass(eq=False)
class Containment:
    """A switch without a control channel goes on forwarding a new chain's packets along older ones.

    Those are taken down, which removes their rules from the other switches.
    """

    _scheduler: Scheduler
    _events: EventLog
    _discovered: Future[None]
    _switches: Switches
    _registry: Registry
    _classifier: Classifier
    _reconciler: Reconciler

    def __post_init__(self) -> None:
        self.unguarded: set[str] = set()
        """The nodes for which that was needed, until their switch is in step."""
        self.awaited: set[str] = set()
        """After a start: the nodes whose switch may be leaking, and has time left to connect."""

    def watch(self, states: Iterable[ChainState], patience: float = 0.0) -> None:
        """See that the switches learn of chains that have been given other packets.

        Until all have, the chains are stored as unconfirmed, and a restart watches them again.
        """
        forms = {state: state.chain for state in states}
        by_ingress: dict[str, list[ChainState]] = {}
        for state, chain in forms.items():
            for node in _ingresses(chain):
                by_ingress.setdefault(node, []).append(state)
        may_leak = patience and any(state.working for state in self._registry.chains.values())
        confirmed: set[str] = set()

        async def watch_node(node: str, changed: list[ChainState]) -> None:
            await self._watch(self._switches.by_node[node], changed, patience)
            confirmed.add(node)
            for state in changed:
                if confirmed.issuperset(_ingresses(forms[state])):
                    self._reconciler.note_confirmed(state, forms[state])

        for node, changed in by_ingress.items():
            if may_leak and any(victim.working for _, victim in self._exposures(node, changed)):
                self.awaited.add(node)
            self._scheduler.spawn(watch_node(node, changed))

    async def _watch(self, switch: SwitchState, changed: list[ChainState], patience: float) -> None:
        """Return once the switch has the chains' entries, and contain them if that takes long."""
        await self._discovered
        await self._scheduler.until(lambda: switch.connected, patience)
        if lost := (await switch.confirm()).lost:
            crossed = self._contain(switch.node, changed)
            if switch.node in self.awaited:
                await self._switches.confirm(crossed)
        if patience:
            self.awaited.discard(switch.node)
        while lost:
            await self._scheduler.until(lambda: switch.in_step)
            lost = (await switch.confirm()).lost

    def _contain(self, node: str, changed: list[ChainState]) -> list[str]:
        """Break the chains that may be getting other chains' packets, and return their nodes."""
        crossed: list[str] = []
        for state, victim in self._exposures(node, changed):
            if version := victim.working:
                id = state.chain.id
                why = f"switch {node} is out of reach, and would send chain {id}'s packets"
                self._events.add("unguarded", f"{why} along {victim.chain.id}", id)
                self.unguarded.add(node)
                self._reconciler.mark_failed(victim, version, f"{why} this way", unsafe=True)
                self._scheduler.spawn(self._reconciler.reconcile(victim))
                crossed += version.placement.path
        return crossed

    def _exposures(
        self, node: str, changed: list[ChainState]
    ) -> Iterator[tuple[ChainState, PathState]]:
        """Yield pairs of chains, of which the second may be getting the first one's packets."""
        changed = [state for state in changed if state.promised and not state.deleted]
        for state in changed:
            for id in self._classifier.weaker_beneath(state.chain, node):
                yield state, self._registry.chains[id]
        for state, spec, cookie in self._classifier.shared_carriers(changed, node):
            chain = state.chain
            route = neighbour_route(chain.source, chain.destination).id
            carrier = self._registry.by_number.get(cookie & ~OWNER_MASK)
            carrier = carrier or self._registry.by_key.get(("neighbours", route))
            if carrier and carrier.working:
                given = carrier.working.placement.chain
                replies = given.source != node
                if not includes(Treatment.of(given, replies), Treatment.of(chain, spec.reply)):
                    yield state, carrier
        # The switch knows these by their old matches, which the index no longer has.
        for i, victim in enumerate(changed if len(changed) > 1 else ()):
            yield changed[i - 1], victim


def _ingresses(chain: Chain) -> list[str]:
    return list(dict.fromkeys((chain.source, chain.destination)[: 1 + chain.symmetric]))
