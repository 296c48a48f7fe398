"""Probing instances: when a new one is ready, whether one still works, and whether it fails open.

A new instance should pass a packet like its chain's, with the tag or the addresses that those will
have. Failing that it may pass a frame that is not IP, or as a router some usual packet. That shows
it alive, as a firewall is that happens to drop the probe. Only these last are sent while it runs,
since they can neither be taken for traffic nor be refused by a change of its policy.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple

from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.messages.effects import Check
from orchestrator.control.network.instance_state import InstanceState, UnwantedError
from orchestrator.control.network.probe_sender import ProbeSender
from orchestrator.control.network.routers import Routers
from orchestrator.control.network.switches import Switches
from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.match import Match, Prefix
from orchestrator.model.network import Function, Network
from orchestrator.steering import samples
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.frames import PROBE_LABEL, THROUGH, without_label
from orchestrator.steering.packets import Sample, read_sample, write_sample

STARTUP_SECONDS = 20.0
"""For a function that states no `startup`."""
SUSPECT_SECONDS = 5.0
"""The same where an instance has just gone silent, unless the function is known to be slower."""
FIRST_PAUSE_SECONDS, LAST_PAUSE_SECONDS = 0.01, 0.25
BLOCKED_SECONDS = 0.3
"""How long an instance that passes probes must go on dropping what `blocks` names."""
LAG_SECONDS = 3.0
"""How far one kind of probe may be behind another: tagged ones, or the other IP version."""
CHECK_SECONDS = 1.0
LOSES_TAGS = "it does not return VLAN tags as it got them; give the function `mode: bridge`"


class Evidence(IntEnum):
    NOTHING = 0
    ALIVE = 1
    PACKETS = 2


class _Probe(NamedTuple):
    purpose: Literal["like", "usual", "blocked", "untagged"]
    sample: Sample


@dataclass
class _Findings:
    """What one instance's probes have shown."""

    probes: list[_Probe]
    """The place of each is the end of its token."""
    translation: Prefix | None = None
    """What it must make of the source address, if it can only be its chain's NAT."""
    pulse: int | None = None
    """The place of the usual packet that a router is known to pass."""
    versions: set[int] = field(default_factory=set)
    """Those in which it has passed a packet like its chain's."""
    keeps_tags: bool = False
    loses_tags: bool = False
    untagged_at: float = math.inf
    leak: Sample | None = None
    leaked_at: float = -math.inf
    news: Future[None] = field(default_factory=Future)


@dataclass(eq=False)
class Health:
    """Owns what probes have shown of each instance, and what they can show of each function."""

    _network: Network
    _addresses: Addresses
    _scheduler: Scheduler
    _outbox: Outbox
    _switches: Switches
    _sender: ProbeSender
    _routers: Routers

    def __post_init__(self) -> None:
        self._findings: dict[InstanceState, _Findings] = {}
        self._best: dict[str, Evidence] = {}
        """For a function whose instance took all of its time: the most that it showed."""
        self._slowest: dict[str, float] = {}
        prefixes = (each for node in self._network.nodes for each in self._addresses.at(node))
        self._versions = sorted({prefix.version for prefix in prefixes})

    def watch(self, state: InstanceState, chain: Chain | None = None) -> None:
        """Choose the probes for a new instance and its first chain, or for a stored one."""
        function = state.function
        like = samples.like(chain, self._addresses) if chain else []
        probes = [_Probe("like", sample) for sample in like]
        if function.mode == "routed":
            usual = [*map(samples.with_reserved_addresses, like)]
            usual += samples.fitting(Match(), self._versions)
            probes += (_Probe("usual", sample) for sample in dict.fromkeys(usual))
        elif function.effective_mode == "tagged":
            probes += (_Probe("untagged", sample) for sample in like[:1])
        if blocks := function.blocks:
            probes = [probe for probe in probes if not samples.fits(probe.sample, blocks)]
            probes += (_Probe("blocked", each) for each in samples.fitting(blocks, self._versions))
        self._findings[state] = _Findings(
            probes, self._translation(function, chain) if chain else None
        )
        if chain is None:
            self._best[function.name] = max(
                _evidence(state), self._best.get(function.name, Evidence.NOTHING)
            )

    def _translation(self, function: Function, chain: Chain) -> Prefix | None:
        modes = [self._network.functions[name].effective_mode for name in chain.functions]
        is_the_nat = (
            function.mode == "routed" and modes.count("routed") + modes.count("untagged") == 1
        )
        return chain.translated_source if is_the_nat else None

    def forget(self, state: InstanceState) -> None:
        self._findings.pop(state, None)

    # A new instance

    async def wait_until_ready(self, state: InstanceState, is_suspect: bool) -> None:
        """Return when the instance may have traffic, or raise FailedError."""
        function, found, scheduler = state.function, self._findings[state], self._scheduler
        is_strict = is_probed(function) and (function.probe or function.startup or is_suspect)
        needed = Evidence.ALIVE if is_strict else Evidence.NOTHING
        wanted = max(needed, self._hoped_for(state))
        switch, began = self._switches.by_node[state.instance.node], scheduler.now()
        deadline = began + self._patience(function, is_suspect)
        pause, checked_at, reached_at = FIRST_PAUSE_SECONDS, began, math.inf
        if function.mode == "routed":
            await switch.confirm()
        while True:
            now = scheduler.now()
            if not state.users:
                raise UnwantedError(f"instance {state.instance.id} is no longer needed")
            if found.loses_tags or (now > found.untagged_at + LAG_SECONDS and not _evidence(state)):
                raise FailedError(LOSES_TAGS)
            is_late = now >= deadline
            if _has_macs(state) and _evidence(state) >= (needed if is_late else wanted):
                reached_at = min(reached_at, now)
                if self._has_settled(state, reached_at):
                    break
            if is_late and (reached_at > now or found.leaked_at > now - BLOCKED_SECONDS):
                raise FailedError(_complaint(state, found, deadline - began))
            if now > checked_at + CHECK_SECONDS:
                checked_at = now
                await self._require_running(state)
            found.news = Future()
            self._send_all(state, is_slow=now > began + CHECK_SECONDS)
            if lost := (await switch.confirm()).lost:
                raise FailedError(lost)
            await scheduler.within(pause, [found.news])
            pause = min(2 * pause, LAST_PAUSE_SECONDS)
        if is_late:
            self._best[function.name] = _evidence(state)
        else:
            self._slowest[function.name] = max(now - began, self._slowest.get(function.name, 0))

    def _hoped_for(self, state: InstanceState) -> Evidence:
        """Nobody should wait twice for what a function has already failed to show."""
        if not is_probed(state.function):
            return Evidence.NOTHING
        has_samples = any(probe.purpose == "like" for probe in self._findings[state].probes)
        best = self._best.get(state.function.name, Evidence.PACKETS)
        return best if has_samples else min(best, Evidence.ALIVE)

    def _patience(self, function: Function, is_suspect: bool) -> float:
        if function.startup is not None:
            return max(function.startup / 1000, LAST_PAUSE_SECONDS)
        usual = max(SUSPECT_SECONDS, 2 * self._slowest.get(function.name, 0))
        return min(usual, STARTUP_SECONDS) if is_suspect else STARTUP_SECONDS

    def _has_settled(self, state: InstanceState, since: float) -> bool:
        found, now = self._findings[state], self._scheduler.now()
        if state.function.blocks and now < max(since, found.leaked_at) + BLOCKED_SECONDS:
            return False
        if not state.questions:
            return True
        # It asks for next hops. It should ask for them all now, while there is a controller.
        versions = {
            probe.sample.source.version for probe in found.probes if probe.purpose == "like"
        }
        return now >= since + (BLOCKED_SECONDS if versions <= found.versions else LAG_SECONDS)

    async def _require_running(self, state: InstanceState) -> None:
        assert state.ports is not None
        try:
            runs = await self._outbox.call(Check(state.instance, state.ports))
        except FailedError:
            return  # A check that breaks proves nothing about the instance.
        if not runs:
            raise FailedError("its driver says that it does not run")

    def _send_all(self, state: InstanceState, is_slow: bool) -> None:
        if state.function.mode == "routed":
            self._routers.ask_for_macs(state, state.numbers or ())
        elif is_probed(state.function):
            self._send_frame(state, tagged=state.function.effective_mode == "tagged")
        found = self._findings[state]
        for i, (purpose, sample) in enumerate(found.probes):
            is_open = {
                "like": sample.source.version not in found.versions,
                "usual": found.pulse is None,
                "untagged": is_slow,
            }
            if purpose == "blocked" or (is_probed(state.function) and is_open[purpose]):
                self._send_sample(state, i)

    # A running instance

    def probe(self, state: InstanceState) -> None:
        function, found = state.function, self._findings[state]
        if is_probed(function) and function.mode != "routed":
            if function.effective_mode == "tagged":
                self._send_frame(state, tagged=True)
            if not found.keeps_tags:  # An instance from an earlier release may pass only these.
                self._send_frame(state, tagged=False)
        for i, (purpose, _) in enumerate(found.probes):
            is_pulse = purpose == "usual" and found.pulse in (None, i) and is_probed(function)
            if purpose == "blocked" or is_pulse:
                self._send_sample(state, i)

    def hear(self, state: InstanceState, port: int, frame: bytes) -> Sample | None:
        """Take note of a frame from an instance. Return it if it is one that had to be dropped."""
        found, (plain, label) = self._findings.get(state), without_label(frame)
        if found is None or state.numbers is None:
            return None
        before = _evidence(state), len(state.macs), len(found.versions)
        leak, switch = None, self._switches.by_node[state.instance.node]
        if probe := self._sender.recognize(plain):
            way = probe.kind, probe.datapath_id, probe.port, port
            if way == ("health", switch.datapath_id, *state.numbers) and self._is_whole(
                state, label
            ):
                self._note_alive(state)
        elif read := read_sample(plain):
            place = read[1] - self._sender.token(state.instance.id)
            if 0 <= place < len(found.probes) and port == state.numbers[not read[0].answers]:
                leak = self._hear_sample(state, place, read[0], label)
        if before != (_evidence(state), len(state.macs), len(found.versions)):
            found.news.finish()
        return leak

    def _hear_sample(
        self, state: InstanceState, place: int, seen: Sample, label: int | None
    ) -> Sample | None:
        """A SYN that a proxy has answered counts as passed."""
        found, now = self._findings[state], self._scheduler.now()
        purpose, sample = found.probes[place]
        if purpose == "blocked":
            if not seen.answers:
                found.leak, found.leaked_at = sample, now
                return sample
        elif purpose == "untagged":
            found.untagged_at = min(found.untagged_at, now)
        elif purpose == "usual":
            found.pulse = place if found.pulse is None else found.pulse
            self._note_alive(state)
        elif state.status == "starting" and self._is_whole(state, label):
            nat = found.translation
            if nat is None or seen.answers or seen.source in nat:
                state.passes_packets = True
            elif seen.source.version == nat.version:
                return None  # It forwards already, and has yet to load its rules.
            if not seen.answers and (macs := state.mac_pair) and state.numbers:
                switch = self._switches.by_node[state.instance.node]
                reply = write_sample(
                    seen.answer(), self._sender.token(state.instance.id) - 2, macs[1]
                )
                self._sender.send_frame(switch, state.numbers[1], reply)  # It asks the way back.
            found.versions.add(sample.source.version)
        return None

    def _is_whole(self, state: InstanceState, label: int | None) -> bool:
        """Tell whether a probe has come back with the tag that it had."""
        found = self._findings[state]
        if state.function.effective_mode != "tagged":
            return True
        found.keeps_tags |= label == PROBE_LABEL
        if label != PROBE_LABEL and state.status == "starting":
            found.loses_tags = True
            found.news.finish()
        return label == PROBE_LABEL or not (found.keeps_tags or found.loses_tags)

    def _note_alive(self, state: InstanceState) -> None:
        state.probed, state.misses = True, 0
        if self._best.get(state.function.name) is Evidence.NOTHING:
            del self._best[state.function.name]  # It was only slow.

    def _send_frame(self, state: InstanceState, tagged: bool) -> None:
        if state.numbers:
            switch = self._switches.by_node[state.instance.node]
            self._sender.send("health", switch, state.numbers[0], tagged)

    def _send_sample(self, state: InstanceState, place: int) -> None:
        purpose, sample = self._findings[state].probes[place]
        if state.numbers and _has_macs(state):
            port, token = state.numbers[0], self._sender.token(state.instance.id) + place
            frame = write_sample(sample, token, state.macs.get(port, THROUGH))
            tagged = state.function.effective_mode == "tagged" and purpose != "untagged"
            self._sender.send_frame(
                self._switches.by_node[state.instance.node], port, frame, tagged
            )


def is_probed(function: Function) -> bool:
    """Tell whether a function's instances are expected to pass probes. Nothing leaves a tap."""
    return function.probe is not False and function.mode != "tap"


def _evidence(state: InstanceState) -> Evidence:
    return Evidence.PACKETS if state.passes_packets else Evidence(state.probed)


def _has_macs(state: InstanceState) -> bool:
    return state.function.mode != "routed" or state.mac_pair is not None


def _complaint(state: InstanceState, found: _Findings, seconds: float) -> str:
    if not _has_macs(state):
        return (
            f"its MAC addresses are unknown after {seconds:g} s, since it answers no IPv6 ping and "
            "sends nothing; give its driver `macs`"
        )
    if found.leak:
        return failing_open(found.leak)
    return f"no health probe comes through it within {seconds:g} s"


def failing_open(leak: Sample) -> str:
    return f"it lets through {leak}, which its function `blocks`"
