"""Where the connected network differs from the scenario."""

from collections.abc import Iterator
from dataclasses import dataclass

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.containment import Containment
from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.state import bypassed, why_overruled
from orchestrator.control.kernel.journal import Journal
from orchestrator.control.messages.views import Finding
from orchestrator.control.network.hash_check import ONE_WAY
from orchestrator.control.network.health import is_probed
from orchestrator.control.network.instances import OUTDATED, Instances
from orchestrator.control.network.links import Links, LinkState
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import Switches
from orchestrator.model.network import Function, Network, PortName


@dataclass(eq=False)
class Doctor:
    """Words the findings of `sfc doctor`, except for leaks. It only reads."""

    _network: Network
    _journal: Journal
    _switches: Switches
    _links: Links
    _instances: Instances
    _registry: Registry
    _classifier: Classifier
    _containment: Containment

    def findings(self) -> list[Finding]:
        found = [f for switch in self._switches.by_node.values() for f in self._switch(switch)]
        for datapath_id in self._switches.unknown:
            message = "it is connected, but no node has this datapath id, so it gets no rules"
            found.append(Finding("warning", f"switch {datapath_id:#018x}", message))
        for refusal in self._switches.refusals():
            found.append(Finding("error", f"switch at {refusal.address}", refusal.reason))
        for state in self._links.states.values():
            found += self._link(state)
        for (one, port), (other, far_port) in self._links.unplanned():
            message = f"port {port} of {one} leads to port {far_port} of {other}"
            found.append(
                Finding(
                    "warning",
                    f"cable {one} to {other}",
                    f"{message}, but the scenario has no such link",
                )
            )
        for function in self._network.functions.values():
            found += self._function(function)
        found += self._chains()
        if problem := self._journal.problem:
            found.append(Finding("error", "store", problem))
        return found

    def _chains(self) -> Iterator[Finding]:
        for refused in self._classifier.refused:
            for node, why in refused.refusals.items():
                message = (
                    f"switch {node} refused the rules that drop its packets: {why}. Until it has "
                    "room, it drops more than those, or the broader chains that would get them "
                    "are down"
                )
                yield Finding("error", f"chain {refused.chain.id}", message)
        for id, state in self._registry.chains.items():
            guard = self._classifier.guards.get(state)
            problem = guard.objection if guard else None
            if problem := problem or (why_overruled(state.working) if state.working else None):
                yield Finding("warning", f"chain {id}", problem)
            if state.working and (skipped := bypassed(state.working)):
                yield Finding("warning", f"chain {id}", f"it bypasses {', '.join(skipped)}")

    def _switch(self, switch: SwitchState) -> Iterator[Finding]:
        subject = f"node {switch.node}"
        address = self._switches.duplicates.get(switch)
        if address or self._switches.has_impostor(switch):
            second = f"a second switch, at {address}," if address else "a second switch"
            message = f"{second} has its datapath id {switch.datapath_id:#018x}; give it another"
            yield Finding("error", subject, message)
        if switch.is_flapping:
            message = "its switch keeps connecting again; check its control channel and datapath id"
            yield Finding("warning", subject, message)
        if switch.problem:
            yield Finding("error", subject, switch.problem)
        elif not switch.connected:
            message = f"no switch with datapath id {switch.datapath_id:#018x} is connected"
            yield Finding("error", subject, message)
        if switch.node in self._containment.unguarded:
            message = (
                "its switch lacks the rules of a newer chain. The broader chains that would get "
                "those packets are down, but one that passes no connected switch may still carry "
                "them"
            )
            yield Finding("error", subject, message)
        if not switch.connected:
            return
        if switch.foreign_rules:
            yield Finding("warning", subject, switch.foreign_rules)
        if holes := switch.table.holes:
            message = (
                f"its switch refuses classifier rules: {len(holes)}, the first with "
                f"{next(iter(holes.values()))}. No broader rule is left to forward their packets"
            )
            yield Finding("error", subject, message)
        for feature in sorted(switch.table.lacks):
            yield Finding("warning", subject, str(feature))
        if switch.hashes_one_way:
            yield Finding("error", subject, ONE_WAY)
        functions = self._network.functions.values()
        spreads = any(f.scale_out and f.limit(switch.node) != 0 for f in functions)
        if spreads and not switch.max_groups:
            message = "its switch has no select groups with weights, so no step is spread here"
            yield Finding("warning", subject, message)
        if not switch.meters.most:
            message = (
                "its switch has no meters, so chains that enter here can exceed their bandwidth"
            )
            yield Finding("warning", subject, message)
        for host in self._network.hosts(switch.node):
            if problem := _port(switch, host.port):
                yield Finding("error", subject, f"host {problem}")

    def _link(self, state: LinkState) -> Iterator[Finding]:
        link, subject = state.link, f"link {state.link.id}"
        switches = [self._switches.by_node[node] for node in link.ends]
        if state.miswired:
            yield Finding("error", subject, state.miswired)
        if state.up or state.miswired or not all(switch.connected for switch in switches):
            return
        named = link.ports or [(state.ports or {}).get(node) for node in link.ends]
        problems = [_link_port(s, port) for s, port in zip(switches, named, strict=True) if port]
        unseen = f"no probe passes between {link.ends[0]} and {link.ends[1]}"
        if state.ports is None:
            unseen += "; check the cable, and that neither end is listed as a host port"
        yield Finding("error", subject, "; ".join(filter(None, problems)) or unseen)

    def _function(self, function: Function) -> Iterator[Finding]:
        subject = f"function {function.name}"
        if (error := self._instances.start_errors.get(function.name)) and self._is_missed(function):
            yield Finding("error", subject, error)
        if function.driver.get("name") == "pool":
            for appliance in function.driver.get("appliances", ()):
                switch = self._switches.by_node.get(str(appliance["node"]))
                for port in appliance["ports"] if switch and switch.connected else ():
                    name = int(port) if str(port).isdecimal() else port
                    if switch and (problem := _port(switch, name)):
                        yield Finding("error", subject, f"appliance {problem}")
        for state in self._instances.states.values():
            unprobed = state.status == "running" and not state.probed and is_probed(function)
            if state.instance.function == function.name and unprobed:
                message = (
                    "no health probe has come through it, so a silent failure would go unnoticed"
                )
                yield Finding("warning", f"instance {state.instance.id}", message)
            if state.function is function and state.status == "running" and state.is_outdated:
                yield Finding("warning", f"instance {state.instance.id}", OUTDATED)

    def _is_missed(self, function: Function) -> bool:
        """Tell whether a function's failure to start still keeps any chain from anything."""
        return any(
            function.name in state.chain.functions and state.reason is not None
            for state in self._registry.chains.values()
        )


def _link_port(switch: SwitchState, name: PortName) -> str | None:
    if (port := switch.ports.find(name)) and port.number in switch.hosts:
        return f"port {name} of {switch.node} is listed as a host port"
    return _port(switch, name)


def _port(switch: SwitchState, name: PortName) -> str | None:
    port = switch.ports.find(name)
    if port is None:
        absent = f"port {name} is not on the switch of {switch.node}"
        return switch.ports.ambiguity(name) or absent
    return None if port.up else f"port {name} of {switch.node} is down"
