"""The way of a chain's packet through the rules that the switches should hold."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from orchestrator.control.chains.classifier import Classifier
from orchestrator.control.chains.state import ChainState
from orchestrator.control.messages.views import TraceHop
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.links import Links
from orchestrator.control.network.switches import Switches
from orchestrator.steering.addresses import Addresses, within
from orchestrator.steering.flow_specs import is_forward
from orchestrator.steering.frames import IPV4
from orchestrator.steering.rules import LEARNT, OWNER, Group, Rule
from orchestrator.steering.trace import cross, describe, sample

MAX_HOPS = 10_000

Direction = Literal["forward", "reverse"]


@dataclass(eq=False)
class Tracer:
    """Answers `sfc chain trace`. It only reads."""

    _addresses: Addresses
    _switches: Switches
    _links: Links
    _instances: Instances
    _classifier: Classifier

    def trace(self, state: ChainState) -> list[TraceHop]:
        """Follow a packet of each direction."""
        holder = state.serving or self._classifier.guards.get(state)
        hops: dict[str, list[TraceHop]] = {}
        for switch, rule in holder.entries if holder else ():
            assert isinstance(rule, Rule)
            forward = is_forward(rule.priority)
            if forward is None:
                forward = switch.node == state.chain.source
            direction: Direction = "forward" if forward else "reverse"
            if direction not in hops:
                hops[direction] = list(self._follow(state, direction, switch.node, rule))
        return [hop for path in hops.values() for hop in path]

    def _follow(
        self, state: ChainState, direction: Direction, node: str, entry: Rule
    ) -> Iterator[TraceHop]:
        packet = sample(entry.match)
        version = 4 if packet["eth_type"] == IPV4 else 6
        packet.setdefault(f"ipv{version}_dst", 0)
        # An entry's source may span gaps between the node's addresses.
        chain = state.chain if state.serving is None else state.serving.chain
        host, limit = chain.source_host, chain.match.source_prefix
        if direction == "reverse":
            host, limit = chain.destination_host, chain.match.destination_prefix
        source = within(self._addresses.at(node, host), limit, version)[0].network_address
        packet[f"ipv{version}_src"] = int(source)
        home = self._switches.port_of(source)
        port = home[1] if home else 0
        for _ in range(MAX_HOPS):
            items, cookies = list(self._switches.by_node[node].table), (OWNER, LEARNT, state.cookie)
            rules = (r for r in items if isinstance(r, Rule) and r.cookie in cookies)
            packet["in_port"] = port
            met, outs = cross(rules, {g.id: g for g in items if isinstance(g, Group)}, packet)
            for out in outs or (None,):  # All but the last are taps.
                entered = self._instances.at[node].get(out or 0)
                instance = entered.instance.id if entered else None
                yield TraceHop(direction, node, port, tuple(map(describe, met)), out, instance)
                met = []
            if entered and entered.numbers and out and entered.function.mode != "tap":
                port = sum(entered.numbers) - out
            elif (link := self._links.at.get((node, out or 0))) and link.ports:
                node = link.link.other_end(node)
                port = link.ports[node]
            else:
                return
