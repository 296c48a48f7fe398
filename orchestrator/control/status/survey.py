"""Gathering what the watchdog judges: the live tables, the wiring and the chains."""

from dataclasses import dataclass

from orchestrator.control.chains.registry import Registry
from orchestrator.control.kernel.scheduler import Scheduler
from orchestrator.control.messages.commands import Surveyed
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.links import Links
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import MAX_READS, Switches
from orchestrator.model.chain import Chain
from orchestrator.model.network import Network
from orchestrator.steering.rules import Group, Rule
from orchestrator.watchdog import Dataplane


@dataclass(eq=False)
class Surveyor:
    """Reads the switches for the watchdog. It keeps nothing."""

    _network: Network
    _scheduler: Scheduler
    _switches: Switches
    _links: Links
    _instances: Instances
    _registry: Registry

    async def survey(self) -> Surveyed:
        """Read the tables of each switch that is in step. That also repairs them.

        Chains go on changing, so each counts in every form that it had during the reading.
        """
        forms: dict[str, dict[Chain | None, None]] = {}
        tables: dict[str, tuple[Rule, ...]] = {}
        groups: dict[str, tuple[Group, ...]] = {}
        switches = iter(self._switches.by_node.values())

        def note_forms() -> None:
            for state in self._registry.chains.values():
                known = (
                    state.promised,
                    state.chain,
                    *(version.chain for version in state.versions()),
                )
                forms.setdefault(state.chain.id, {}).update(dict.fromkeys(known))

        async def read(switch: SwitchState) -> None:
            if switch.is_reading:  # That answer may be older than the forms.
                await switch.read()
            switch.flush()
            if switch.in_step and (found := await switch.read()):
                tables[switch.node] = found.our_rules() + found.others
                groups[switch.node] = found.groups

        async def keep_reading() -> None:
            for switch in switches:
                await read(switch)

        note_forms()
        at_first, wiring = set(forms), self._wiring()
        with self._registry.watching() as staged:
            for reader in [self._scheduler.spawn(keep_reading()) for _ in range(MAX_READS)]:
                await reader
        note_forms()
        for chain in staged:
            forms.setdefault(chain.id, {})[chain] = None
        for id in forms:
            if id not in at_first or id not in self._registry.chains:
                forms[id][None] = None
        policy = {id: tuple(each) for id, each in forms.items()}
        dataplane = _unchanged(wiring, self._wiring())._replace(tables=tables, groups=groups)
        return Surveyed(self._network, policy, dataplane)

    def _wiring(self) -> Dataplane:
        switches, instances = self._switches.by_node.values(), self._instances.states.values()
        ends = [list(s.ports.items()) for s in self._links.states.values() if s.ports and s.in_use]
        cables = [*ends, *self._links.unplanned()]
        return Dataplane(
            tables={},
            hosts={(s.node, port): host for s in switches for port, host in s.hosts.items()},
            cables={
                near: far for one, other in cables for near, far in [(one, other), (other, one)]
            },
            instances=[
                (i.instance, i.numbers) for i in instances if i.numbers and i.status == "running"
            ],
        )


def _unchanged(before: Dataplane, after: Dataplane) -> Dataplane:
    """Return the wiring that held all the while."""
    return Dataplane(
        tables={},
        hosts=dict(before.hosts.items() & after.hosts.items()),
        cables=dict(before.cables.items() & after.cables.items()),
        instances=sorted({*before.instances} & {*after.instances}),
    )
