"""Finding out what each port of the connected switches leads to.

Work goes in rounds. A round sends a batch of frames through every switch, and the next begins when
all have confirmed theirs. So a slow switch or a busy machine stretches the waits for answers too.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from orchestrator.control.messages.openflow import (
    FrameReceived,
    Port,
    PortChanged,
    Program,
    Programmed,
    ReadTables,
    SendFrame,
    SwitchDown,
    SwitchDuplicated,
    SwitchEvent,
    SwitchOrder,
    SwitchRefused,
    SwitchUp,
    TablesRead,
)
from orchestrator.discovery.frames import Frames, may_hide_probes
from orchestrator.discovery.sweep import PortSweep, Subnets
from orchestrator.model.match import Prefix
from orchestrator.steering.desired_table import Change
from orchestrator.steering.packets import read_claim
from orchestrator.steering.rules import Rule

LEASE_SECONDS = 5
"""The hard timeout of the rules, so that they go even if the process is killed."""
RENEW_SECONDS = 1.5
ROUND_SECONDS = 0.05
"""The least that a round takes."""
SLOW_ROUND_SECONDS = 1.0
"""The most."""
PROBE_EVERY = 5
"""In rounds, as are the next two."""
SETTLE_ROUNDS = 12
"""From a change in the wiring until a port that has heard no probe is taken for a host's."""
QUIET_ROUNDS = 10
"""How long the last question is given for its answer."""
FRAMES_PER_PORT, FRAMES_PER_SWITCH = 50, 500
"""The most questions in a round."""
MAX_REFUSALS = 20

End = tuple[int, int]
"""A datapath id and a port number."""


class Hearing(NamedTuple):
    """That one port's probes reach another."""

    epoch: int
    is_direct: bool


@dataclass(eq=False)
class Switch:
    """A connected switch."""

    ports: dict[int, Port]
    rules: tuple[Rule, ...] | None = None
    """Those that discovery adds. None until the switch's own have been read."""
    may_hide_probes: bool = False
    refusal: str | None = None
    """Why it does not take those rules."""
    renewed: float = float("-inf")
    listens_until: float = float("-inf")
    """When the last rules that it has confirmed may expire."""
    awaited: dict[int, float | None] = field(default_factory=dict)
    """Its unconfirmed programs by message id, each with the time at which it renewed the rules."""


class Explorer:
    """Owns what is known of the switches, of which port hears which, and of the hosts.

    A switch without our rules may forward a probe, which then seems to have crossed one cable. So
    each change begins a new epoch, and what is not heard again in it is forgotten.
    """

    def __init__(self, secret: bytes, subnets: Sequence[Prefix] = (), guess: bool = True) -> None:
        self.switches: dict[int, Switch] = {}
        self.heard: dict[tuple[End, End], Hearing] = {}
        """By the sender and the receiver."""
        self.sweeps: dict[End, PortSweep] = {}
        self.departed: set[int] = set()
        self.refused: dict[tuple[str, str], None] = {}
        """The address and the reason for each peer that did not get through the handshake."""
        self.duplicated: dict[int, str] = {}
        self._frames, self._subnets = Frames(secret), Subnets(subnets, guess)
        self._message_ids = itertools.count(1)
        self._senders: dict[bytes, End] = {}
        self._epoch = self._round = self._quiet_rounds = 0
        self._round_began = float("-inf")

    @property
    def is_settled(self) -> bool:
        """Whether every switch has been probed since the last change."""
        return self._round >= SETTLE_ROUNDS

    @property
    def is_done(self) -> bool:
        """Whether nothing is left to ask, and the last answers have had time to come."""
        all_read = all(switch.rules is not None for switch in self.switches.values())
        return not self.switches or (all_read and self._quiet_rounds >= QUIET_ROUNDS)

    # From the switches

    def handle(self, event: SwitchEvent, now: float) -> list[SwitchOrder]:
        match event:
            case SwitchUp(datapath_id, ports):
                self.switches[datapath_id] = Switch({port.number: port for port in ports})
                self.departed.discard(datapath_id)
                self._begin_epoch()
                return [ReadTables(datapath_id, next(self._message_ids))]
            case SwitchRefused(address, reason) if len(self.refused) < MAX_REFUSALS:
                self.refused[address, reason] = None
            case SwitchDuplicated(datapath_id, str(address)):
                self.duplicated[datapath_id] = address
            case SwitchDown(datapath_id) if self.switches.pop(datapath_id, None):
                self.departed.add(datapath_id)
                self._begin_epoch()
            case TablesRead(datapath_id) if switch := self.switches.get(datapath_id):
                present = event.our_rules() + event.others
                switch.rules = self._frames.rules(present)
                switch.may_hide_probes = may_hide_probes(present)
            case Programmed(datapath_id) if switch := self.switches.get(datapath_id):
                self._confirm(switch, event, now)
            case PortChanged(datapath_id, port) if switch := self.switches.get(datapath_id):
                switch.ports[port.number] = port
                if event.deleted:
                    del switch.ports[port.number]
                self.sweeps.pop((datapath_id, port.number), None)
                self._begin_epoch()
            case FrameReceived(datapath_id, port, frame):
                self._hear((datapath_id, port), frame)
        return []

    def _confirm(self, switch: Switch, event: Programmed, now: float) -> None:
        renewed = switch.awaited.pop(event.message_id, None)
        if event.errors:
            switch.refusal = event.errors[0][1]
        if renewed is not None:
            if now > switch.listens_until:
                self._begin_epoch()
            switch.listens_until = renewed + LEASE_SECONDS

    def _hear(self, end: End, frame: bytes) -> None:
        if self._frames.is_own(frame):
            probe = self._frames.read_probe(frame)
            if sender := self._senders.get(probe.token):
                was_direct = self.heard.get((sender, end)) == (self._epoch, True)
                self.heard[sender, end] = Hearing(self._epoch, probe.is_direct or was_direct)
        elif claim := read_claim(frame):
            self._sweep(end).note(claim.address, claim.mac)

    def _sweep(self, end: End) -> PortSweep:
        if end not in self.sweeps:
            self.sweeps[end] = PortSweep(self._subnets, self._frames)
        return self.sweeps[end]

    def _begin_epoch(self) -> None:
        self._epoch += 1
        self._round = self._quiet_rounds = 0
        self._senders.clear()

    # To the switches

    def step(self, now: float) -> list[SwitchOrder]:
        """Return the orders that are due. Call it at least every ROUND_SECONDS."""
        orders: list[SwitchOrder] = []
        for datapath_id, switch in self.switches.items():
            if switch.rules is not None and now >= switch.renewed + RENEW_SECONDS:
                switch.renewed = now
                orders.append(self._program(datapath_id, _changes("add", switch), renewed=now))
        listening = {id: each for id, each in self.switches.items() if now < each.listens_until}
        busy = any(switch.awaited for switch in listening.values())
        if now >= self._round_began + (SLOW_ROUND_SECONDS if busy else ROUND_SECONDS):
            self._round_began = now
            orders += self._play_round(listening)
        return orders

    def withdraw(self) -> list[SwitchOrder]:
        """Return the orders that remove the rules again. Call `step` no more after it."""
        switches = self.switches.items()
        return [self._program(id, _changes("delete", switch)) for id, switch in switches]

    @property
    def is_confirmed(self) -> bool:
        return not any(switch.awaited for switch in self.switches.values())

    def _program(
        self, datapath_id: int, changes: tuple[Change, ...] = (), renewed: float | None = None
    ) -> Program:
        message_id = next(self._message_ids)
        self.switches[datapath_id].awaited[message_id] = renewed
        return Program(datapath_id, message_id, changes)

    def _play_round(self, listening: dict[int, Switch]) -> Iterator[SwitchOrder]:
        if self._round == SETTLE_ROUNDS - 1:
            self.heard = {k: each for k, each in self.heard.items() if each.epoch == self._epoch}
        wired = {end for pair in self.heard for end in pair}
        asked = False
        for datapath_id, switch in listening.items():
            ends = [(datapath_id, number) for number, port in switch.ports.items() if port.up]
            probes = self._probes(ends) if self._round % PROBE_EVERY == 0 else []
            edges = [end for end in ends if end not in wired] if self.is_settled else []
            questions = self._questions(edges)
            asked |= bool(questions)
            if probes or questions:
                yield from probes + questions
                yield self._program(datapath_id)
        self._round += 1
        self._quiet_rounds = self._quiet_rounds + 1 if self.is_settled and not asked else 0

    def _probes(self, ends: Sequence[End]) -> list[SendFrame]:
        orders = []
        for end in ends:
            token = self._frames.token(*end, self._epoch)
            self._senders[token] = end
            orders += [SendFrame(*end, frame) for frame in self._frames.probes(token)]
        return orders

    def _questions(self, ends: Sequence[End]) -> list[SendFrame]:
        count = max(1, min(FRAMES_PER_PORT, FRAMES_PER_SWITCH // max(1, len(ends))))
        return [SendFrame(*e, frame) for e in ends for frame in self._sweep(e).next_frames(count)]


def _changes(verb: Literal["add", "delete"], switch: Switch) -> tuple[Change, ...]:
    return tuple(Change(verb, rule) for rule in switch.rules or ())
