"""Sending probes over links and through instances, and judging by what comes back."""

import math
from dataclasses import dataclass
from functools import partial

from orchestrator.control.kernel.scheduler import Scheduler
from orchestrator.control.network.availability import Availability, Exclusion
from orchestrator.control.network.health import Health, is_probed
from orchestrator.control.network.instance_state import InstanceState
from orchestrator.control.network.instances import Instances
from orchestrator.control.network.links import Links, LinkState
from orchestrator.control.network.probe_sender import ProbeSender
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import Switches
from orchestrator.control.settings import Options

MAX_MISSES = 3
PROBES_PER_SECOND = 300
"""What probing may cost. A large network is probed less often than asked."""
SEARCH_EVERY = 10
"""Rounds between hellos on the spare ports of a switch whose links are all up."""
MAX_PORT = 0xFFFFFF00
PROOF_SECONDS = 2.0
"""How long a switch that lacks its rules waits for the probes over each of its links."""
PROOF_ROUNDS = 10
EVICTION_SECONDS = 5.0
"""How long a switch without one working link keeps its datapath id from another that has it."""


@dataclass(eq=False)
class Prober:
    """Decides when to probe what, and tells `Links` and `Instances` of the results."""

    _options: Options
    _scheduler: Scheduler
    _availability: Availability
    _switches: Switches
    _links: Links
    _instances: Instances
    _health: Health
    _probes: ProbeSender

    def __post_init__(self) -> None:
        self._linkless_since: dict[SwitchState, float] = {}
        self._scheduler.spawn(self._keep_probing())

    async def prove(self, switch: SwitchState) -> None:
        """Find out whether a switch's ports still lead where its rules would send packets."""
        scheduler, links, node = self._scheduler, self._links, switch.node
        began, connection = scheduler.now(), switch.connections
        states = {state: state.ports for state in links.of(node) if state.in_use}

        def is_proven(state: LinkState, by: str = node) -> bool:
            return state.echoed.get(by, -math.inf) >= began

        def doubtful() -> list[LinkState]:
            """Once one link shows that it is the right switch, a port that is down is just that."""
            open = [s for s, ports in states.items() if s.in_use and s.ports is ports]
            if any(map(is_proven, states)):
                return [s for s in open if not is_proven(s) and not links.port_problem(s, switch)]
            return open

        def is_over() -> bool:
            return not switch.connected or switch.connections != connection

        for _ in range(PROOF_ROUNDS):
            if is_over() or not doubtful():
                break
            self.discover(switch)
            for state in doubtful():
                for end in state.link.ends:
                    self._echo(state, self._switches.by_node[end])
            await switch.round_trip()  # So that a busy controller does not blame the links.
            await scheduler.until(lambda: is_over() or not doubtful(), PROOF_SECONDS / PROOF_ROUNDS)
        if is_over():
            return
        if any(is_proven(state, state.link.other_end(node)) for state in doubtful()):
            self._switches.turn_away(switch)  # Some other switch answers at the end of its cables.
            return
        for state in doubtful():
            why = f"no probe has come back since switch {node} connected"
            links.fail(state, links.port_problem(state, switch) or why)
        switch.proven()

    def welcome(self, switch: SwitchState) -> None:
        """Probe at once around a switch that has come into step."""
        self._linkless_since.pop(switch, None)
        self.discover(switch)
        for state in self._links.of(switch.node):
            if not state.up and (state.in_use or state.verified):
                self._echo(state, switch)

    def discover(self, switch: SwitchState) -> None:
        """Look for links on every port that could have one."""
        for number in switch.ports.by_number:
            self.discover_port(switch, number)

    def discover_port(self, switch: SwitchState, number: int) -> None:
        state = self._links.at.get((switch.node, number))
        if self._may_be_link(switch, number) and not (state and state.up):
            self._links.note_hello((switch.node, number))
            self._probes.send("hello", switch, number)

    def hear(self, switch: SwitchState, port: int, frame: bytes) -> None:
        if instance := self._instances.at[switch.node].get(port):
            self._instances.hear(instance, port, frame)
            return
        probe = self._probes.recognize(frame)
        if probe is None:
            return
        sender = self._switches.by_datapath[probe.datapath_id]
        if probe.kind == "hello":
            if self._may_be_link(switch, port) and self._may_be_link(sender, probe.port):
                for link in self._links.hear_hello((sender.node, probe.port), (switch.node, port)):
                    if self._availability.is_excluded(link.resource, Exclusion.DOWN):
                        self._scheduler.spawn(self._first_echo(link, switch, sender))
        elif (probe.kind, sender, probe.port) == ("echo", switch, port) and (
            state := self._links.at.get((switch.node, port))
        ):
            self._links.hear_echo(state, switch.node, probe)

    async def _first_echo(self, state: LinkState, switch: SwitchState, far: SwitchState) -> None:
        if far.in_step:
            await far.confirm()  # It may have yet to get the rule that reflects it.
        self._echo(state, switch)

    def _echo(self, state: LinkState, switch: SwitchState) -> None:
        if state.ports and switch.connected:
            self._probes.send("echo", switch, state.ports[switch.node])

    def _may_be_link(self, switch: SwitchState, number: int) -> bool:
        port = switch.ports.by_number.get(number)
        taken = number in switch.hosts or self._instances.holds((switch.node, number))
        return port is not None and port.up and number <= MAX_PORT and not taken

    async def _keep_probing(self) -> None:
        scheduler, by_node, turn = self._scheduler, self._switches.by_node.values(), 0
        busy: set[SwitchState] = set()
        while by_node:
            turn += 1
            count = len(self._links.states) + len(self._instances.states) + len(by_node)
            period = max(self._options.probe_every, count / PROBES_PER_SECOND)
            for switch in by_node:
                await scheduler.sleep(period / len(by_node))
                if switch.in_step and switch not in busy:
                    busy.add(switch)
                    done = scheduler.spawn(self._round(switch, turn % SEARCH_EVERY == 0))
                    done.then(partial(busy.discard, switch))

    async def _round(self, switch: SwitchState, search: bool) -> None:
        """Probe what one switch can reach. A switch that does not answer is blamed for nothing."""
        states = self._links.of(switch.node)
        if self._should_give_way(switch, states):
            self._switches.turn_away(switch)
            return
        if search or not all(state.up for state in states):
            self.discover(switch)
        echoed = [state for state in states if self._sender(state) is switch]
        probed = [
            each
            for each in dict.fromkeys(self._instances.at[switch.node].values())
            if each.status == "running"
        ]
        for state in echoed:
            self._judge_link(state)
            self._echo(state, switch)
        for instance in probed:
            self._judge_instance(instance, switch)
            self._health.probe(instance)
        subjects: list[LinkState | InstanceState] = [*echoed, *probed]
        for subject in subjects:
            subject.misses += 1  # Until its probe comes back.
        if (await switch.confirm()).lost:
            for subject in subjects:
                subject.misses = 0

    def _should_give_way(self, switch: SwitchState, states: list[LinkState]) -> bool:
        if switch not in self._switches.duplicates or not states or any(s.alive for s in states):
            self._linkless_since.pop(switch, None)
            return False
        now = self._scheduler.now()
        return now - self._linkless_since.setdefault(switch, now) >= EVICTION_SECONDS

    def _sender(self, state: LinkState) -> SwitchState | None:
        if state.ports is None or (state.alive is False and not state.verified):
            return None
        ends = (self._switches.by_node[node] for node in state.link.ends)
        return next((switch for switch in ends if switch.in_step), None)

    def _judge_link(self, state: LinkState) -> None:
        if state.misses >= MAX_MISSES:
            self._links.fail(state, f"{MAX_MISSES} probes in a row were lost")
        elif state.misses == 1:
            for node in state.link.ends:
                self._suspect_rules(switch := self._switches.by_node[node])
                if switch.in_step and state.ports:  # It may lead to some other switch by now.
                    self._probes.send("hello", switch, state.ports[node])

    def _judge_instance(self, state: InstanceState, switch: SwitchState) -> None:
        must_pass = state.probed or (state.function.probe and not state.passes_packets)
        if not (must_pass and is_probed(state.function)):
            state.misses = 0
        elif state.misses >= MAX_MISSES:
            why = f"{MAX_MISSES} health probes in a row were lost"
            self._instances.fail(state, why, silently_drops=True)
        elif state.misses == 1:
            self._suspect_rules(switch)

    def _suspect_rules(self, switch: SwitchState) -> None:
        """A probe is also lost when somebody has deleted our rules, so look at once."""
        if switch.in_step:
            switch.read()
