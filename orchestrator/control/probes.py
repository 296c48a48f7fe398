"""Sending probes over links and through instances, and judging by what comes back."""

from functools import partial

from orchestrator.control.channel import Channel
from orchestrator.control.context import Context
from orchestrator.control.fabric import Fabric
from orchestrator.control.instances import Instances, Runner
from orchestrator.control.links import Links, LinkState
from orchestrator.control.openflow import SendFrame
from orchestrator.steering.frames import Probe, ProbeKind, read_probe, write_probe

MOST_MISSES = 3
PROBES_PER_SECOND = 300
"""What probing may cost. A large network is probed less often than asked."""
FRESH_SECONDS = 10.0
SEARCH_EVERY = 10
"""Rounds between hellos on the spare ports of a switch whose links are all up."""
MOST_PORT = 0xFFFFFF00


class Prober:
    def __init__(
        self, context: Context, fabric: Fabric, links: Links, instances: Instances
    ) -> None:
        self._context, self._fabric = context, fabric
        self._links, self._instances = links, instances
        instances.send_probe = self._probe_instance
        context.tasks.spawn(self._keep_probing())

    def greet(self, channel: Channel) -> None:
        """Look for links on every port that could have one."""
        for number in channel.ports:
            self.greet_port(channel, number)

    def greet_port(self, channel: Channel, number: int) -> None:
        state = self._links.at.get((channel.node, number))
        if self._may_be_link(channel, number) and not (state and state.up):
            self._links.note_hello((channel.node, number))
            self._send("hello", channel, number)

    def hear(self, channel: Channel, port: int, frame: bytes) -> None:
        probe = read_probe(frame, self._context.secret)
        if probe is None or self._context.tasks.now() - probe.sent > FRESH_SECONDS:
            return
        sender = self._fabric.by_datapath[probe.datapath_id]
        if probe.kind == "hello":
            if self._may_be_link(channel, port) and self._may_be_link(sender, probe.port):
                for link in self._links.hear_hello((sender.node, probe.port), (channel.node, port)):
                    if link.ports and self._context.is_barred(link.resource, "down"):
                        self._send("echo", channel, link.ports[channel.node])
        elif sender is not channel:
            return
        elif probe.kind == "echo":
            if probe.port == port and (state := self._links.at.get((channel.node, port))):
                self._links.hear_echo(state)
        else:
            runner = self._instances.at[channel.node].get(port)
            if runner and runner.numbers == (probe.port, port):
                self._instances.hear_probe(runner)

    def _may_be_link(self, channel: Channel, number: int) -> bool:
        port = channel.ports.get(number)
        taken = number in channel.hosts or self._instances.holds((channel.node, number))
        return port is not None and port.up and number <= MOST_PORT and not taken

    async def _keep_probing(self) -> None:
        tasks, channels, turn = self._context.tasks, self._fabric.channels.values(), 0
        busy: set[Channel] = set()
        while channels:
            turn += 1
            count = len(self._links.states) + len(self._instances.runners) + len(channels)
            period = max(self._context.options.probe_every, count / PROBES_PER_SECOND)
            for channel in channels:
                await tasks.sleep(period / len(channels))
                if channel.in_step and channel not in busy:
                    busy.add(channel)
                    done = tasks.spawn(self._round(channel, turn % SEARCH_EVERY == 0))
                    done.then(partial(busy.discard, channel))

    async def _round(self, channel: Channel, search: bool) -> None:
        """Probe what one switch can reach. A switch that does not answer is blamed for nothing."""
        network = self._context.network
        states = [self._links.states[link.id] for link in network.incident[channel.node]]
        if search or not all(state.up for state in states):
            self.greet(channel)
        echoed = [state for state in states if self._sender(state) is channel]
        runners = [
            runner
            for runner in dict.fromkeys(self._instances.at[channel.node].values())
            if runner.state == "running"
            and network.functions[runner.instance.function].probe is not False
        ]
        for state in echoed:
            self._judge_link(state)
            self._send("echo", channel, (state.ports or {})[channel.node])
        for runner in runners:
            self._judge_instance(runner, channel)
            self._probe_instance(runner)
        subjects: list[LinkState | Runner] = [*echoed, *runners]
        for subject in subjects:
            subject.misses += 1  # Until its probe comes back.
        if (await channel.confirm()).lost:
            for subject in subjects:
                subject.misses = 0

    def _sender(self, state: LinkState) -> Channel | None:
        if state.ports is None or (state.alive is False and not state.verified):
            return None
        ends = (self._fabric.channels[node] for node in state.link.ends)
        return next((channel for channel in ends if channel.in_step), None)

    def _judge_link(self, state: LinkState) -> None:
        if state.misses >= MOST_MISSES:
            self._links.fail(state, f"{MOST_MISSES} probes in a row were lost")
        elif state.misses == 1:
            for node in state.link.ends:
                self._suspect_rules(self._fabric.channels[node])

    def _judge_instance(self, runner: Runner, channel: Channel) -> None:
        if not (runner.probed or self._context.network.functions[runner.instance.function].probe):
            runner.misses = 0
        elif runner.misses >= MOST_MISSES:
            why = f"{MOST_MISSES} health probes in a row were lost"
            self._instances.fail(runner, why, silently_drops=True)
        elif runner.misses == 1:
            self._suspect_rules(channel)

    def _suspect_rules(self, channel: Channel) -> None:
        """A probe is also lost when somebody has deleted our rules, so look at once."""
        if channel.in_step:
            channel.read()

    def _probe_instance(self, runner: Runner) -> None:
        if runner.numbers:
            self._send("health", self._fabric.channels[runner.instance.node], runner.numbers[0])

    def _send(self, kind: ProbeKind, channel: Channel, port: int) -> None:
        probe = Probe(kind, channel.datapath_id, port, self._context.tasks.now())
        frame = write_probe(probe, self._context.secret)
        self._context.outside.send(SendFrame(channel.datapath_id, port, frame))
