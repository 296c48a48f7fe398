"""One switch: what it should hold, and the exchange that makes and keeps it so.

A connection, a restart and a periodic audit are the same thing: read the tables, send the
difference. A switch is *in step* from the moment that difference is confirmed. Labels are only
handed out between switches in step, so a rule left behind in an absent switch leads nowhere.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Future, Scheduler
from orchestrator.control.messages.metrics import Metrics
from orchestrator.control.messages.openflow import (
    BAD_MATCH,
    Disconnect,
    PortChanged,
    Program,
    Programmed,
    ReadTables,
    SwitchUp,
    TablesRead,
)
from orchestrator.control.network.availability import Availability, Exclusion
from orchestrator.control.network.meters import MeterIds
from orchestrator.control.network.ports import Ports
from orchestrator.control.network.sync import (
    Stage,
    forwards_for_a_chain,
    is_grave,
    is_rival,
    lets_packets_in,
    repair_summary,
    serves_probes,
)
from orchestrator.model.ledger import Resource
from orchestrator.model.network import HostPort, Network
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.desired_table import (
    Change,
    DesiredTable,
    Item,
    Key,
    Update,
    additions,
    key_of,
    leaves_a_hole,
)
from orchestrator.steering.features import optional_features
from orchestrator.steering.pipeline import fixed_rules
from orchestrator.steering.rules import FOREIGN, GROUP_IDS, Rule

STALL_SECONDS = 8.0
RESYNC_SECONDS = 1.0
FLAPS, STEADY_SECONDS = 3, 20.0
"""A switch flaps from its third connection, unless so long has passed between two of them."""

Errors = tuple[tuple[Change, str], ...]


class BatchResult(NamedTuple):
    """How a batch of changes fared. `lost` says why nobody knows."""

    errors: Errors = ()
    lost: str | None = None


class SwitchObserver(Protocol):
    """What the rest of the controller must do as a switch comes into step, or refuses rules."""

    def needs_proof(self, switch: "SwitchState", rules_missing: bool) -> bool:
        """Tell whether the links of a switch that has just connected must be proven first."""

    def on_ready_to_probe(self, switch: "SwitchState") -> None:
        """Call `proven` once each of its links is proven or given up."""

    def on_trusted(self, switch: "SwitchState") -> None:
        """It is the right switch, so what it says of its ports counts."""

    def on_in_step(self, switch: "SwitchState") -> None: ...

    def on_features_changed(self, switch: "SwitchState") -> None: ...

    def on_rules_missing(self, switch: "SwitchState", errors: Errors) -> None:
        """These rules are claimed and not in the switch."""


@dataclass
class _Sent:
    update: Update
    syncing: bool
    result: Future[BatchResult]
    partial: bool = False
    """More must follow before the switch is in step."""


@dataclass
class _Reading:
    message_id: int
    result: Future[TablesRead | None] = field(default_factory=Future)
    touched: set[Key] = field(default_factory=set)
    """Changed after the read was ordered, so the answer may be behind."""


@dataclass(eq=False)
class SwitchState:
    """Owns one switch's desired table, and the batches and reads that it has yet to answer."""

    node: str
    _network: Network
    _addresses: Addresses
    _scheduler: Scheduler
    _outbox: Outbox
    _events: EventLog
    _metrics: Metrics
    _availability: Availability
    _observer: SwitchObserver
    _wake: Callable[["SwitchState"], None]
    """Asks for a call of `flush` at the end of this step."""

    def __post_init__(self) -> None:
        self.datapath_id = self._network.datapath_id(self.node)
        self.connected = self.in_step = self.has_been_in_step = False
        self.dead = False
        """It is not connected, and no link shows that it still forwards."""
        self.stage, self.connections = Stage.UNKNOWN, 0
        self.ports = Ports(self._network, self.node)
        self.hosts: dict[int, HostPort] = {}
        self.meters = MeterIds()
        self.max_groups = 0
        self.hashes_one_way = False
        """Its select groups have sent the two directions of a connection to different buckets."""
        self.table = DesiredTable(is_unread=True)
        self.problem: str | None = None
        """Why the switch did not come into step."""
        self.foreign_rules: str | None = None
        """What other apps have put where it can take packets from a chain."""
        self._fixed: dict[Rule, Rule] = {}
        self._sent: dict[int, _Sent] = {}
        self._reading: _Reading | None = None
        self._next: Future[BatchResult] | None = None
        self._quiet_since = self._sync_at = 0.0
        self._is_probing = False
        self._flaps, self._opened_at = 0, 0.0
        self._fall_out_of_step()

    @property
    def is_flapping(self) -> bool:
        """Nothing waits for such a switch to come into step."""
        return self._flaps >= FLAPS and self._scheduler.now() < self._opened_at + STEADY_SECONDS

    @property
    def is_trusted(self) -> bool:
        return self.connected and self.stage in (Stage.PROVEN, Stage.CLASSIFYING)

    # What it should hold

    def claim(self, item: Item) -> None:
        self.table.claim(item)
        self._wake(self)

    def release(self, item: Item) -> None:
        self.table.release(item)
        self._wake(self)

    def confirm(self) -> Future[BatchResult]:
        """Wait until the switch has dealt with every claim and release so far."""
        if self._next is None:
            self._next = Future()
            self._wake(self)
        return self._next

    def flush(self) -> None:
        if not self.connected:
            self._take_changes(to_send=False)
            self._give_up(f"switch {self.node} is not connected")
        elif self.in_step:
            update = self._take_changes()
            if update.changes or update.labels or self._next:
                self._send(update, syncing=False)

    def why_withheld(self) -> str:
        why = next(iter(self.table.holes.values()), "")
        return f"{why}, for a higher chain whose packets this one would then get"

    def _take_changes(self, to_send: bool = True) -> Update:
        before, update = self.table.withheld, Update((), frozenset())
        if to_send:
            update = self.table.take_changes()
        else:
            self.table.drop_changes()
        if self.table.withheld is not before:
            rules = (rule for key, rule in self.table.withheld.items() if key not in before)
            self._observer.on_rules_missing(
                self, tuple((Change("add", r), self.why_withheld()) for r in rules)
            )
        return update

    # Keeping it so

    @property
    def is_reading(self) -> bool:
        return self._reading is not None

    def wants_sync(self) -> bool:
        idle = self.connected and not (self.in_step or self._reading or self._sent)
        return idle and not self._is_probing and self._scheduler.now() >= self._sync_at

    def round_trip(self) -> Future[BatchResult]:
        """Wait until a switch that is not in step has dealt with the frames sent so far."""
        return self._send(Update((), frozenset()), syncing=False, partial=True)

    def proven(self) -> None:
        self.stage, self._is_probing = Stage.PROVEN, False
        self._observer.on_trusted(self)
        self._wake(self)

    def read(self) -> Future[TablesRead | None]:
        """Read the tables and repair them. The result is what they held, or None."""
        if self._reading is None:
            self._expect_an_answer()
            self._reading = _Reading(next(self._outbox.message_ids))
            self._outbox.send(ReadTables(self.datapath_id, self._reading.message_id))
        return self._reading.result

    def disconnect(self, why: str) -> None:
        self._outbox.send(Disconnect(self.datapath_id))
        self.close(why)

    def check_for_stall(self) -> None:
        waiting = self._sent or self._reading
        if waiting and self._scheduler.now() - self._quiet_since > STALL_SECONDS:
            self.disconnect(f"switch {self.node} has not answered for {STALL_SECONDS:g} s")

    # What it says

    def open(self, event: SwitchUp) -> None:
        self.close(f"switch {self.node} connected again")
        self.connected, self.meters.most = True, event.max_meters
        self.max_groups = event.max_groups
        self.connections += 1
        now = self._scheduler.now()
        self._flaps = 1 + self._flaps * (now < self._opened_at + STEADY_SECONDS)
        self._opened_at = now
        self.ports.by_number = {port.number: port for port in event.ports}
        self._sync_at = 0.0
        self._want_fixed_rules(self.ports.find_hosts())
        self._observer.on_features_changed(self)

    def close(self, why: str) -> None:
        self.connected, self.stage, self._is_probing = False, Stage.UNKNOWN, False
        self._stop_reading()
        self._fall_out_of_step()
        self._give_up(why)
        while self._sent:
            self._sent.popitem()[1].result.finish(BatchResult(lost=why))
        self._wake(self)

    def port_changed(self, event: PortChanged) -> None:
        self.ports.by_number[event.port.number] = event.port
        if event.deleted:
            del self.ports.by_number[event.port.number]
        if (hosts := self.ports.find_hosts()) != self.hosts:
            self._want_fixed_rules(hosts)
        if self.is_trusted:
            self._observer.on_trusted(self)

    def _want_fixed_rules(self, hosts: dict[int, HostPort]) -> None:
        self.hosts = hosts
        learns = self._network.rewrites_macs
        rules = fixed_rules(self.node, hosts, self._addresses, self.table.lacks, learns)
        for rule in self._fixed.keys() - rules:
            self.release(self._fixed.pop(rule))
        for rule in sorted(rules - self._fixed.keys(), key=repr):
            self.claim(self._fixed.setdefault(rule, rule))

    def tables_read(self, event: TablesRead) -> None:
        reading = self._reading
        if reading is None or reading.message_id != event.message_id:
            return
        self.flush()
        self._reading, self._quiet_since = None, self._scheduler.now()
        reading.result.finish(event)
        self._note_others(event.others)
        wanted = self.table
        found: list[Item] = [m for m in event.meters if self.meters.is_ours(m.id) or m.id in wanted]
        found += (group for group in event.groups if group.id in GROUP_IDS)
        found += event.rules
        if not self.in_step:
            self._sync(found, event.labels)
            return
        refused = self.table.absent.copy()
        update = self.table.difference(found, reading.touched, event.labels)
        if drift := [change for change in update.changes if key_of(change.item) not in refused]:
            self._metrics.repaired_rules += len(drift)
            self._events.add(
                "repair", f"switch {self.node}: {repair_summary(drift, update.occupied)}"
            )
        if update.changes:
            self._send(update, syncing=True)
        self._wake(self)

    def _sync(self, found: list[Item], labels: Mapping[int, int]) -> None:
        """Send as much of the difference as is safe at this stage."""
        self._take_changes(to_send=False)
        update = self.table.difference(found, labels=labels)
        added = [item for verb, item in update.changes if verb == "add" and isinstance(item, Rule)]
        if not self.is_trusted:
            if self._observer.needs_proof(self, any(map(forwards_for_a_chain, added))):
                self.stage = Stage.PROVING
                self._send_part(update, serves_probes)
                return
            self.proven()
        if self.stage is Stage.PROVEN and any(map(leaves_a_hole, added)):
            self.stage = Stage.CLASSIFYING
            self._send_part(update, lambda change: not lets_packets_in(change))
        else:
            self._send(update, syncing=True)

    def _send_part(self, update: Update, is_safe: Callable[[Change], bool]) -> None:
        changes = tuple(filter(is_safe, update.changes))
        partial = self.stage is Stage.PROVING or len(changes) < len(update.changes)
        self._send(update._replace(changes=changes), syncing=True, partial=partial)

    def programmed(self, event: Programmed) -> None:
        sent = self._sent.pop(event.message_id, None)
        if sent is None:
            return
        self._quiet_since = self._scheduler.now()
        self._metrics.openflow_errors += len(event.errors)
        errors = self._do_without_features(event.errors) if event.errors else ()
        self._note_results(sent.update, errors)
        if grave := [why for change, why in errors if is_grave(change, sent.update)]:
            self._distrust(f"switch {self.node} refused a change: {grave[0]}", sent.syncing)
        elif len(errors) < len(event.errors):
            self._resync(0)
        elif sent.syncing and not sent.partial and not self.in_step and not self._sent:
            self.in_step, self.has_been_in_step, self.problem = True, True, None
            self._availability.exclude(
                Resource("node", self.node), Exclusion.NOT_CONNECTED, excluded=False
            )
            self._wake(self)
            self._observer.on_in_step(self)
        if self.stage is Stage.PROVING and sent.syncing:
            self._is_probing = True
            self._observer.on_ready_to_probe(self)
        if errors:
            self._observer.on_rules_missing(self, errors)
        sent.result.finish(BatchResult(errors))

    def _do_without_features(self, errors: Errors) -> Errors:
        """Learn which optional features the switch lacks, and return the other errors."""
        rest, lacks = [], self.table.lacks.copy()
        for change, why in errors:
            match = change.item.match if isinstance(change.item, Rule) and BAD_MATCH in why else ()
            if features := optional_features(match) if change.verb == "add" else set():
                lacks |= features
            elif masked := [name for name, value in match if not isinstance(value, int)]:
                rest.append((change, f"{why}; the rule masks {' and '.join(masked)}"))
            else:
                rest.append((change, why))
        if news := lacks - self.table.lacks:
            for feature in sorted(news):
                self._events.add("switch", f"switch {self.node}: {feature}")
            self.table.lacks = lacks
            self._want_fixed_rules(self.hosts)
            self._observer.on_features_changed(self)
        return tuple(rest)

    def _note_results(self, update: Update, errors: Errors) -> None:
        if not (errors or self.table.holes):
            return
        table, refused = self.table, dict(errors)
        later = {key for sent in self._sent.values() for key in sent.update.changed_keys()}
        for change in update.changes + additions(update.labels):
            key = key_of(change.item)
            if change.verb == "add" and key not in later:
                if change not in refused:
                    table.note_success(change.item)
                elif key not in update.occupied:
                    table.note_refusal(change.item, refused[change])
        if any(c.verb == "delete" and c not in refused for c in update.changes):
            table.retry()  # There may be room now.
        self._wake(self)

    def _note_others(self, others: tuple[Rule, ...]) -> None:
        rivals = [rule for rule in others if is_rival(rule)]
        before, self.foreign_rules = self.foreign_rules, None
        if top := max(rivals, key=lambda rule: rule.priority, default=None):
            self.foreign_rules = (
                f"rules of another app could take packets past their functions: {len(rivals)} "
                f"in all, the highest in table {top.table} at priority {top.priority} with cookie "
                f"{top.cookie:#x}"
            )
            if opaque := sum(FOREIGN in rule.actions for rule in rivals):
                self.foreign_rules += (
                    f". The search for leaks cannot follow {opaque} of them to the end, "
                    "so read those in the switch"
                )
            if before is None:
                self._events.add("switch", f"switch {self.node}: {self.foreign_rules}")

    def _distrust(self, problem: str, twice: bool) -> None:
        """Use a switch for nothing while it holds something that it should not."""
        if problem != self.problem:
            self._events.add("switch", problem)
        self.problem = problem
        self._resync(RESYNC_SECONDS if twice else 0)

    def _resync(self, delay: float) -> None:
        self._stop_reading()
        self._fall_out_of_step()
        self._sync_at = self._scheduler.now() + delay
        self._wake(self)

    def _stop_reading(self) -> None:
        reading, self._reading = self._reading, None
        if reading:
            reading.result.finish(None)

    def _send(self, update: Update, syncing: bool, partial: bool = False) -> Future[BatchResult]:
        self._expect_an_answer()
        message_id = next(self._outbox.message_ids)
        if self._next and not partial:
            result, self._next = self._next, None
        else:
            result = Future()
        self._sent[message_id] = _Sent(update, syncing, result, partial)
        if self._reading:
            self._reading.touched.update(update.changed_keys())
        self._outbox.send(Program(self.datapath_id, message_id, update.changes, update.labels))
        return result

    def _expect_an_answer(self) -> None:
        if not self._sent and not self._reading:
            self._quiet_since = self._scheduler.now()

    def _fall_out_of_step(self) -> None:
        self.in_step = False
        self._availability.exclude(Resource("node", self.node), Exclusion.NOT_CONNECTED)

    def _give_up(self, why: str) -> None:
        waiting, self._next = self._next, None
        if waiting:
            waiting.finish(BatchResult(lost=why))
