"""What every part of the controller shares."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from orchestrator.control.commands import Reoptimize
from orchestrator.control.journal import Journal
from orchestrator.control.outside import Outside
from orchestrator.control.tally import Tally
from orchestrator.control.tasks import Future, Tasks, Turns
from orchestrator.control.views import Event
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Network
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.labels import LABELS_PER_PORT

MAX_EVENTS = 10_000


@dataclass(frozen=True)
class Options:
    """Times are in seconds."""

    method: Literal["greedy", "scarcity"] = "greedy"
    reoptimize_every: float = 0.0
    """0 is never."""
    reoptimize: Reoptimize = field(default_factory=Reoptimize)
    reconcile_every: float = 30.0
    probe_every: float = 1.0
    check_every: float = 10.0
    """How often drivers are asked whether an instance runs."""
    counters_every: float = 5.0
    chain_traffic: bool = True
    drain_seconds: float = 0.25
    """How long an old version stays for the packets on it, beyond its own latency."""
    labels_per_port: int = LABELS_PER_PORT


@dataclass(frozen=True)
class Surroundings:
    """What the controller would otherwise have to reach out for."""

    clock: Callable[[], float]
    """Seconds that never go back."""
    calendar: Callable[[], float]
    """Seconds since 1970, for the event log."""
    secret: bytes
    """Signs probes."""
    tickets: Iterator[int] = field(default_factory=lambda: itertools.count(1))
    tally: Tally = field(default_factory=Tally)
    """This and `tickets` may outlive a controller, as they do when the scenario is reloaded."""


class Damage(NamedTuple):
    """Something that chains can no longer use."""

    resource: Resource
    why: str
    unsafe: bool = False
    """Its ports may now lead elsewhere, so the rules that use them must go at once."""


class Context:
    def __init__(self, network: Network, options: Options, surroundings: Surroundings) -> None:
        self.network, self.options = network, options
        self.secret, self.tally = surroundings.secret, surroundings.tally
        self.addresses = Addresses(network)
        self.ledger = Ledger(network)
        self.tasks = Tasks(surroundings.clock)
        self.outside = Outside(surroundings.tickets)
        self.journal = Journal(self.tasks, self.outside, self.tally)
        self.events: deque[Event] = deque()
        self.turns = Turns()
        self.settled: Future[None] = Future()
        """Done once the switches and links have had their chance to show up."""
        self.damage: list[Damage] = []
        self.room_changes = 0
        """Grows whenever a chain that did not fit might fit now."""
        self.bar_changes = 0
        """Grows whenever a node or link is barred or let back."""
        self._calendar = surroundings.calendar
        self._causes: dict[Resource, set[str]] = {}

    def log(self, kind: str, message: str, chain: str | None = None) -> None:
        number = self.events[-1].number + 1 if self.events else 1
        event = Event(number, self._calendar(), kind, message, chain)
        self.events.append(event)
        self.journal.put("event", str(number), event)
        self.outside.send(event)
        while len(self.events) > MAX_EVENTS:
            self.journal.put("event", str(self.events.popleft().number), None)

    def note_room(self) -> None:
        self.room_changes += 1

    def bar(self, resource: Resource, cause: str, barred: bool = True) -> None:
        """Add or lift one cause. A resource takes no new placements while it has any."""
        causes = self._causes.pop(resource, set())
        was_barred = bool(causes)
        (causes.add if barred else causes.discard)(cause)
        if causes:
            self._causes[resource] = causes
        if bool(causes) != was_barred:
            self.ledger.bar(resource, bool(causes))
            self.room_changes += was_barred
            self.bar_changes += resource.kind in ("node", "link")

    def is_barred(self, resource: Resource, cause: str) -> bool:
        return cause in self._causes.get(resource, ())

    def causes(self, resource: Resource) -> list[str]:
        return sorted(self._causes.get(resource, ()))
