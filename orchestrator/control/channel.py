"""One switch: what it should hold, and the exchange that makes and keeps it so.

A connection, a restart and a periodic audit are the same thing: read the tables, send the
difference. A switch is *in step* from the moment that difference is confirmed. Labels are only
handed out between switches in step, so a rule left behind in an absent switch leads nowhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from orchestrator.control.context import Context
from orchestrator.control.openflow import (
    Disconnect,
    Port,
    Program,
    Programmed,
    ReadTables,
    SwitchUp,
    TablesRead,
)
from orchestrator.control.tasks import Future
from orchestrator.model.ledger import Resource
from orchestrator.model.network import HostPort, PortName
from orchestrator.steering.pipeline import DROP_THE_REST, TABLES, fixed_rules
from orchestrator.steering.rules import OWNER, Rule
from orchestrator.steering.table import Change, Item, Key, Update, WantedTable, key_of

STALL_SECONDS = 8.0
RESYNC_SECONDS = 1.0

Errors = tuple[tuple[Change, str], ...]


class Outcome(NamedTuple):
    """How a batch of changes fared. `lost` says why nobody knows."""

    errors: Errors = ()
    lost: str | None = None


@dataclass
class _Sent:
    update: Update
    syncing: bool
    outcome: Future[Outcome]


@dataclass
class _Reading:
    ticket: int
    touched: set[Key] = field(default_factory=set)
    """Changed after the read was ordered, so the answer may be behind."""


class Channel:
    def __init__(self, node: str, context: Context, wake: Callable[["Channel"], None]) -> None:
        self.node, self.datapath_id = node, context.network.datapath_id(node)
        self.connected = self.in_step = self.has_been_in_step = False
        self.ports: dict[int, Port] = {}
        self.hosts: dict[int, HostPort] = {}
        self.max_meters = self.tables = 0
        self.meter_ids: set[int] = set()
        self._last_meter = -1
        self.table = WantedTable()
        self.problem: str | None = None
        """Why the switch did not come into step."""
        self.intrusion: str | None = None
        """What other apps have put where it can take packets from a chain."""
        self.on_in_step: Callable[[], None] = lambda: None
        self.on_missing: Callable[[Errors], None] = lambda errors: None
        """Told of rules that should have been there already, and that the switch refuses."""
        self._context, self._wake = context, wake
        self._fixed: dict[Rule, Rule] = {}
        self._sent: dict[int, _Sent] = {}
        self._reading: _Reading | None = None
        self._next: Future[Outcome] | None = None
        self._quiet_since = self._sync_at = 0.0
        self._fall_out_of_step()

    def port(self, name: PortName) -> Port | None:
        if isinstance(name, int):
            return self.ports.get(name)
        return next((port for port in self.ports.values() if port.name == name), None)

    @property
    def meter_range(self) -> range:
        """Meters have no cookie, so ours are the upper half, and other apps keep the lower."""
        return range(self.max_meters // 2 + 1, self.max_meters + 1)

    def take_meter_id(self) -> int | None:
        """Take the next free id, going round, so that none is reused sooner than it must be."""
        ids = self.meter_range
        for turn in range(self._last_meter + 1, self._last_meter + 1 + len(ids)):
            if ids[turn % len(ids)] not in self.meter_ids:
                self._last_meter = turn % len(ids)
                self.meter_ids.add(ids[self._last_meter])
                return ids[self._last_meter]
        return None

    # What it should hold

    def claim(self, item: Item) -> None:
        self.table.claim(item)
        self._wake(self)

    def release(self, item: Item) -> None:
        self.table.release(item)
        self._wake(self)

    def confirm(self) -> Future[Outcome]:
        """Wait until the switch has dealt with every claim and release so far."""
        if self._next is None:
            self._next = Future()
            self._wake(self)
        return self._next

    def flush(self) -> None:
        if not self.connected:
            self.table.take_changes()
            self._give_up(f"switch {self.node} is not connected")
        elif self.in_step:
            update = self.table.take_changes()
            if update.changes or self._next:
                self._send(update, syncing=False)

    # Keeping it so

    @property
    def is_reading(self) -> bool:
        return self._reading is not None

    def wants_sync(self) -> bool:
        idle = self.connected and not (self.in_step or self._reading or self._sent)
        return idle and self._context.tasks.now() >= self._sync_at

    def read(self) -> None:
        if self._reading is None:
            self._expect_an_answer()
            self._reading = _Reading(next(self._context.outside.tickets))
            self._context.outside.send(ReadTables(self.datapath_id, self._reading.ticket))

    def check_for_stall(self) -> None:
        waiting = self._sent or self._reading
        if waiting and self._context.tasks.now() - self._quiet_since > STALL_SECONDS:
            self._context.outside.send(Disconnect(self.datapath_id))
            self.close(f"switch {self.node} has not answered for {STALL_SECONDS:g} s")

    # What it says

    def open(self, event: SwitchUp) -> None:
        self.close(f"switch {self.node} connected again")
        self.connected, self.max_meters, self.tables = True, event.max_meters, event.tables
        self.ports = {port.number: port for port in event.ports}
        self._sync_at = 0.0
        self.place_hosts()

    def close(self, why: str) -> None:
        self.connected, self._reading = False, None
        self._fall_out_of_step()
        self._give_up(why)
        while self._sent:
            self._sent.popitem()[1].outcome.finish(Outcome(lost=why))

    def place_hosts(self) -> None:
        """Find the host ports, and want the fixed rules that go with them."""
        hosts = {}
        for host in self._context.network.hosts(self.node):
            if isinstance(host.port, int):
                hosts[host.port] = host
            elif port := self.port(host.port):
                hosts[port.number] = host
        if hosts == self.hosts and self._fixed:
            return
        self.hosts, rules = hosts, fixed_rules(self.node, hosts, self._context.addresses)
        for rule in self._fixed.keys() - rules:
            self.release(self._fixed.pop(rule))
        for rule in sorted(rules - self._fixed.keys(), key=repr):
            self.claim(self._fixed.setdefault(rule, rule))

    def tables_read(self, event: TablesRead) -> None:
        reading = self._reading
        if reading is None or reading.ticket != event.ticket:
            return
        self.flush()
        self._reading, self._quiet_since = None, self._context.tasks.now()
        self._note_others(event.others)
        found: list[Item] = [meter for meter in event.meters if meter.id in self.meter_range]
        found += event.rules
        if not self.in_step:
            self.table.take_changes()
            self._send(self.table.difference(found), syncing=True)
        elif (update := self.table.difference(found, reading.touched)).changes:
            self._context.tally.repaired_rules += len(update.changes)
            self._context.log("repair", f"switch {self.node}: {_summary(update)}")
            self._send(update, syncing=True)

    def programmed(self, event: Programmed) -> None:
        sent = self._sent.pop(event.ticket, None)
        if sent is None:
            return
        self._quiet_since = self._context.tasks.now()
        self._context.tally.openflow_errors += len(event.errors)
        if grave := [why for change, why in event.errors if _is_grave(change, sent.update)]:
            self._distrust(f"switch {self.node} refused a change: {grave[0]}", sent.syncing)
        elif sent.syncing and not self.in_step and not self._sent:
            self.in_step, self.has_been_in_step, self.problem = True, True, None
            self._context.bar(Resource("node", self.node), "not connected", barred=False)
            self._wake(self)
            self.on_in_step()
        if sent.syncing and event.errors:
            self.on_missing(event.errors)
        sent.outcome.finish(Outcome(event.errors))

    def _note_others(self, others: tuple[Rule, ...]) -> None:
        rivals = [r for r in others if r.table in TABLES and r.priority >= DROP_THE_REST]
        before, self.intrusion = self.intrusion, None
        if top := max(rivals, key=lambda rule: rule.priority, default=None):
            self.intrusion = (
                f"rules of another app could take packets past their functions: {len(rivals)}, "
                f"the highest in table {top.table} at priority {top.priority}"
            )
            if before is None:
                self._context.log("switch", f"switch {self.node}: {self.intrusion}")

    def _distrust(self, problem: str, twice: bool) -> None:
        """The switch holds something that it should not. Use it for nothing until that is put
        right."""
        if problem != self.problem:
            self._context.log("switch", problem)
        self.problem, self._reading = problem, None
        self._fall_out_of_step()
        self._sync_at = self._context.tasks.now() + (RESYNC_SECONDS if twice else 0)
        self._wake(self)

    def _send(self, update: Update, syncing: bool) -> None:
        self._expect_an_answer()
        ticket = next(self._context.outside.tickets)
        self._sent[ticket] = _Sent(update, syncing, self._next or Future())
        self._next = None
        if self._reading:
            self._reading.touched.update(key_of(change.item) for change in update.changes)
        self._context.outside.send(Program(self.datapath_id, ticket, update.changes))

    def _expect_an_answer(self) -> None:
        if not self._sent and not self._reading:
            self._quiet_since = self._context.tasks.now()

    def _fall_out_of_step(self) -> None:
        self.in_step = False
        self._context.bar(Resource("node", self.node), "not connected")

    def _give_up(self, why: str) -> None:
        waiting, self._next = self._next, None
        if waiting:
            waiting.finish(Outcome(lost=why))


def _is_grave(change: Change, update: Update) -> bool:
    """A missing rule of a chain only drops packets. Anything else could misdirect them."""
    fixed = isinstance(change.item, Rule) and change.item.cookie == OWNER
    return fixed or key_of(change.item) in update.occupied


def _summary(update: Update) -> str:
    removed = sum(change.verb == "delete" for change in update.changes)
    altered = len(update.occupied) - removed
    missing = len(update.changes) - removed - altered
    return f"repaired {missing} missing, {altered} altered and {removed} stray rules or meters"
