"""All the switches together: who is connected, whose turn it is to be read, and claims on them."""

from collections.abc import Iterable
from dataclasses import dataclass

from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.messages.handover import Handover
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.messages.openflow import SwitchDuplicated, SwitchRefused, SwitchUp
from orchestrator.control.network.availability import Availability
from orchestrator.control.network.ports import End
from orchestrator.control.network.switch import BatchResult, SwitchObserver, SwitchState
from orchestrator.control.settings import Options
from orchestrator.model.network import Network
from orchestrator.steering.addresses import Address, Addresses
from orchestrator.steering.desired_table import Item
from orchestrator.steering.label_rules import LabelRules
from orchestrator.steering.pipeline import TABLES

MAX_READS = 8
"""Switches whose tables are being read at once, so that a restart starves no connection."""
RULES_READ_PER_SECOND = 2000
"""What background reading may cost. A large network is read less often than asked."""
MAX_UNKNOWN_SWITCHES = 1000
MAX_REFUSALS = 100
REFUSAL_SECONDS = 20.0
"""How long a refusal is remembered. Open vSwitch tries again within 8 s."""

RuleRef = tuple[SwitchState, Item]
"""A claim: a rule or meter that some part of the controller wants a switch to hold."""


@dataclass(eq=False)
class Switches:
    """Owns the `SwitchState` of each node, and what is known of switches that are not ours."""

    _network: Network
    _addresses: Addresses
    _options: Options
    _scheduler: Scheduler
    _discovered: Future[None]
    _outbox: Outbox
    _events: EventLog
    _metrics: Metrics
    _availability: Availability
    _observer: SwitchObserver

    def __post_init__(self) -> None:
        self._awake: dict[SwitchState, None] = {}
        self.by_node = {node: self._new_switch(node) for node in self._network.nodes}
        self.by_datapath = {switch.datapath_id: switch for switch in self.by_node.values()}
        self.unknown: dict[int, None] = {}
        """Connected switches that the scenario does not name. They get no rules."""
        self.last_arrival = self._scheduler.now()
        """When a switch that does not flap last connected, or came into step."""
        self.changes = 0
        """Grows whenever a switch connects or is lost."""
        self.duplicates: dict[SwitchState, str] = {}
        """The address of a second switch with the same datapath id, while it waits."""
        self._impostors: dict[SwitchState, float] = {}
        self._refused: dict[SwitchRefused, float] = {}
        self._connected: set[SwitchState] = set()
        self._unsynced: dict[SwitchState, None] = {}
        self._inherited: set[int] = set()
        self._scheduler.spawn(self._watch())
        self._scheduler.spawn(self._audit())

    def _new_switch(self, node: str) -> SwitchState:
        return SwitchState(
            node,
            self._network,
            self._addresses,
            self._scheduler,
            self._outbox,
            self._events,
            self._metrics,
            self._availability,
            self._observer,
            self._awake.setdefault,
        )

    def inherit(self, handover: Handover) -> None:
        """At a reload, take absent switches as they were, and connections as no news.

        Each is reported as down and then up again, as its session takes its role afresh.
        """
        self._inherited = set(handover.connected)
        for datapath_id in (handover.forwarding - handover.connected) & self.by_datapath.keys():
            self.by_datapath[datapath_id].has_been_in_step = True

    def port_of(self, address: Address) -> End | None:
        """Return the host port that the scenario lists an address for."""
        home = self._addresses.home(address)
        if home is None:
            return None
        hosts = self.by_node[home.node].hosts
        return next(((home.node, n) for n, host in hosts.items() if host == home.host), None)

    def connect(self, event: SwitchUp) -> SwitchState | None:
        switch = self.by_datapath.get(event.datapath_id)
        is_news = event.datapath_id not in self._inherited
        self._inherited.discard(event.datapath_id)
        self._metrics.switch_connections += is_news
        if switch is None:
            if event.datapath_id not in self.unknown and len(self.unknown) < MAX_UNKNOWN_SWITCHES:
                self.unknown[event.datapath_id] = None
                self._events.add("switch", f"switch {event.datapath_id:#x} is not in the scenario")
            return None
        switch.open(event)
        self._awake[switch] = None
        self.note_arrival(switch)
        if event.tables < len(TABLES):
            switch.close(f"switch {switch.node} has too few tables")
            switch.problem = f"it has {event.tables} flow tables; {len(TABLES)} are needed"
            self._events.add("switch", f"switch {switch.node} cannot be used: {switch.problem}")
            return None
        if is_news:
            self._events.add("switch", f"switch {switch.node} is connected")
        return switch

    def note_arrival(self, switch: SwitchState) -> None:
        if not switch.is_flapping:
            self.last_arrival = self._scheduler.now()

    def disconnect(self, datapath_id: int) -> None:
        self.unknown.pop(datapath_id, None)
        if (switch := self.by_datapath.get(datapath_id)) and switch.connected:
            switch.close(f"switch {switch.node} disconnected")
            self._events.add("switch", f"switch {switch.node} has lost its control channel")

    def note_duplicate(self, event: SwitchDuplicated) -> None:
        if switch := self.by_datapath.get(event.datapath_id):
            known = self.duplicates.pop(switch, None)
            if event.address:
                self.duplicates[switch] = event.address
            if event.address and not known:
                message = f"a second switch, at {event.address}, has the datapath id"
                self._events.add("switch", f"{message} of {switch.node}")

    def turn_away(self, switch: SwitchState) -> None:
        """The connected switch is not the one that is cabled as this node. Let another try."""
        if not self.has_impostor(switch):
            message = f"a switch with the datapath id of {switch.node} has none of its links"
            self._events.add("switch", f"{message}, and is turned away")
        self._impostors[switch] = self._scheduler.now()
        switch.disconnect(f"switch {switch.node} is not connected")

    def has_impostor(self, switch: SwitchState) -> bool:
        since = self._scheduler.now() - REFUSAL_SECONDS
        return switch in self._impostors and self._impostors[switch] > since

    def refuse(self, event: SwitchRefused) -> None:
        self._refused.pop(event, None)
        self._refused[event] = self._scheduler.now()
        if len(self._refused) > MAX_REFUSALS:
            del self._refused[next(iter(self._refused))]

    def refusals(self) -> list[SwitchRefused]:
        """Return the recent ones, unless every switch is connected by now."""
        if all(switch.connected for switch in self.by_node.values()):
            return []
        since = self._scheduler.now() - REFUSAL_SECONDS
        return [event for event, time in self._refused.items() if time > since]

    def claim_labels(self, paths: Iterable[LabelRules]) -> None:
        for path in paths:
            for node, key, value in path.count_claim(+1):
                self._awake[switch := self.by_node[node]] = None
                switch.table.claim_key(key, value)

    def release_labels(self, paths: Iterable[LabelRules]) -> None:
        for path in paths:
            for node, key, value in path.count_claim(-1):
                self._awake[switch := self.by_node[node]] = None
                switch.table.release_key(key, value)

    async def confirm(self, nodes: Iterable[str]) -> dict[str, BatchResult]:
        if not nodes:
            return {}
        waiting = {node: self.by_node[node].confirm() for node in nodes}
        return {node: await result for node, result in waiting.items()}

    def flush(self) -> None:
        """Send each switch what has changed, as one batch."""
        awake = list(self._awake)
        self._awake.clear()
        for switch in awake:
            switch.flush()
            if switch.connected != (switch in self._connected):
                self._connected ^= {switch}
                self.changes += 1
            if switch.connected and not switch.in_step:
                self._unsynced[switch] = None
        self._sync()

    def is_syncing(self) -> bool:
        """Tell whether a connected switch is still on its way into step."""
        behind = (s for s in self._unsynced if s.connected and not s.in_step)
        return any(not (switch.problem or switch.is_flapping) for switch in behind)

    def _sync(self) -> None:
        reading = 0
        for switch in list(self._unsynced):
            if switch.in_step or not switch.connected:
                del self._unsynced[switch]
            elif switch.wants_sync():
                switch.read()
            reading += switch.is_reading
            if reading >= MAX_READS:
                return

    async def _watch(self) -> None:
        while True:
            await self._scheduler.sleep(self._options.probe_every / 2)
            for switch in self.by_node.values():
                switch.check_for_stall()

    async def _audit(self) -> None:
        await self._discovered  # Until then, the first reading of each switch needs the time.
        pause = self._options.reconcile_every / max(1, len(self.by_node))
        while self.by_node:
            for switch in self.by_node.values():
                size = len(switch.table)
                await self._scheduler.sleep(max(pause, size / RULES_READ_PER_SECOND))
                if switch.in_step:
                    switch.read()


def claim(claims: Iterable[RuleRef]) -> list[RuleRef]:
    made = list(claims)
    for switch, item in made:
        switch.claim(item)
    return made


def release(claims: list[RuleRef]) -> None:
    """Give up the claims, and empty the list."""
    while claims:
        switch, item = claims.pop()
        switch.release(item)


def nodes_of(claims: Iterable[RuleRef]) -> list[str]:
    return list({switch.node: None for switch, _ in claims})
