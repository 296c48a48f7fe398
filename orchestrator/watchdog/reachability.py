"""Reachability: where the frames that can enter by a host port end up, and what they cross."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple

from orchestrator.model.network import Network
from orchestrator.steering.rules import IN_PORT
from orchestrator.watchdog.dataplane import Dataplane, Port
from orchestrator.watchdog.diagrams import Headers, difference, union
from orchestrator.watchdog.flows import ENTERING, Crossing, Flow
from orchestrator.watchdog.functions import Functions, mode_of
from orchestrator.watchdog.transfer import Output, Unfollowed, switch_with, transfer

NORMAL, FLOOD, ALL = 0xFFFFFFFA, 0xFFFFFFFB, 0xFFFFFFFC
MAX_TAGS = 8
"""A packet that gathers more is taken to be in a loop that pushes one at each turn."""


class Outcome(NamedTuple):
    """How a flow ends, unless it is dropped, goes to the controller or reaches an unknown node."""

    kind: Literal["delivered", "loop", "unfollowed"]
    flow: Flow
    port: Port
    """The host port that it leaves by, or else the port that it last arrived by."""
    cause: str = ""
    """What a rule does that cannot be followed."""


class Reachability:
    """The switches' transfer functions, joined by cables and instances."""

    def __init__(self, network: Network, dataplane: Dataplane) -> None:
        self._hosts, self._cables = dataplane.hosts, dataplane.cables
        self._instances: dict[Port, tuple[Port, Crossing]] = {}
        taps = defaultdict(list)
        for (_, node, function, _), (first, second) in dataplane.instances:
            if mode_of(network, function) == "tap":
                taps[node].append((first, function))
            elif first == second:
                self._instances[node, first] = (node, first), Crossing(function, None)
            else:
                self._instances[node, second] = (node, first), Crossing(function, False)
                self._instances[node, first] = (node, second), Crossing(function, True)
        self._switches = {
            node: switch_with(
                tuple(rules), tuple(dataplane.groups.get(node, ())), tuple(taps[node])
            )
            for node, rules in dataplane.tables.items()
        }
        self._ports = defaultdict(list)
        for node, number in {**self._hosts, **self._cables, **self._instances}:
            self._ports[node].append(number)

    def outcomes(self, ingress: Port, functions: Functions, repeats: bool) -> Iterator[Outcome]:
        """Follow every frame that can enter by a host port.

        Where the first switch just removes a priority tag, those frames repeat the untagged ones.
        """
        switch, followed = self._switches.get(ingress[0]), []
        for flow in ENTERING:
            if switch and not (repeats or flow.entered_tagged):
                sent = transfer(
                    switch, ingress[1], flow.headers, flow.tags, flow.macs, flow.translated
                )
                if {*sent} in followed:
                    continue
                followed.append({*sent})
            yield from self._follow(ingress, flow, functions)

    def _follow(self, ingress: Port, entering: Flow, functions: Functions) -> Iterator[Outcome]:
        """Search depth first. Packets that come back to a port in the same state are in a loop."""
        pending: list[tuple[Port, Flow, tuple[object, ...]]] = [(ingress, entering, ())]
        seen: set[tuple[Port, Flow]] = set()
        looping: Headers = None
        while pending:
            port, flow, path = pending.pop()
            if looping:  # They are reported already, and a flood has too many paths to follow.
                flow = flow._replace(headers=difference(flow.headers, looping))
            if flow.headers is None or (switch := self._switches.get(port[0])) is None:
                continue
            state = port, flow.tags, flow.macs, flow.translated
            if state in path or len(flow.tags) > MAX_TAGS:
                looping = union([looping, flow.headers])
                yield Outcome("loop", flow, port)
                continue
            if (port, flow) in seen:
                continue
            seen.add((port, flow))
            path = (*path, state)
            for sent in transfer(
                switch, port[1], flow.headers, flow.tags, flow.macs, flow.translated
            ):
                if isinstance(sent, Unfollowed):
                    yield Outcome(
                        "unfollowed", flow._replace(headers=sent.headers), port, sent.cause
                    )
                    continue
                onward = _as_sent(flow, sent)
                for egress in self._egresses(port, sent):
                    if egress in self._instances:
                        far, crossing = self._instances[egress]
                        pending += [(far, f, path) for f in functions.cross(onward, crossing)]
                    elif egress in self._cables:
                        pending.append((self._cables[egress], onward, path))
                    elif egress in self._hosts:
                        yield Outcome("delivered", onward, egress)

    def _egresses(self, arrival: Port, sent: Output) -> list[Port]:
        node, in_port = arrival
        if sent.port == IN_PORT:
            return [arrival]
        numbers = self._ports[node] if sent.port in (NORMAL, FLOOD, ALL) else [sent.port]
        return [(node, number) for number in numbers if number != in_port]


def _as_sent(flow: Flow, sent: Output) -> Flow:
    crossings = flow.crossings
    if sent.tapped:
        crossings += tuple(Crossing(function, None) for function in sent.tapped)
    return Flow(sent.headers, sent.tags, sent.macs, crossings, flow.translated, flow.entry_tags)
