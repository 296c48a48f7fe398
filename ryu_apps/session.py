"""The conversation with one switch: orders become messages, and replies become events."""

import logging
import struct
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

from orchestrator.control.messages.openflow import (
    Change,
    CountersRead,
    Disconnect,
    FrameReceived,
    Port,
    PortChanged,
    Program,
    Programmed,
    ReadCounters,
    ReadTables,
    SendFrame,
    SwitchDown,
    SwitchEvent,
    SwitchOrder,
    SwitchUp,
    TablesRead,
)
from orchestrator.steering.desired_table import additions
from orchestrator.steering.rules import Rule
from ryu_apps import messages
from ryu_apps.label_codec import take_label_rules
from ryu_apps.messages import Error
from ryu_apps.rule_codec import MalformedError
from ryu_apps.runtime import ofp

OUR_XIDS = 1 << 31
"""Set in the xid of each of our requests, and of no other app's. Alone, it awaits no reply."""
FRAMES_PER_SECOND = 200
"""From one port. Probes need a few; the rest of a flood is dropped before it costs anything."""
MAX_AWAITED = 100_000
MAX_ENTRIES = 2_000_000

_DEPOSED = Error(ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE)
_STALE = Error(ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE)
_BARRIER = messages.message(ofp.OFPT_BARRIER_REQUEST, OUR_XIDS)

log = logging.getLogger(__name__)


class Wire(Protocol):
    """A control channel. Neither method blocks."""

    def send(self, buf: bytes) -> object: ...

    def abort(self, reason: str) -> None: ...


class Role(NamedTuple):
    name: str
    generation: int


@dataclass
class _Batch:
    """A program whose barrier is still out. Its changes have the xids before the barrier's."""

    program: Program
    errors: list[tuple[Change, str]] = field(default_factory=list)


@dataclass
class _Reading:
    """A multipart request whose last reply is still out."""

    decode: Callable[[bytes], Iterable[Any]]
    done: Callable[[list[Any]], None]
    optional: bool
    """An error means that the switch has nothing of the kind."""
    entries: list[Any] = field(default_factory=list)


class Session:
    """Speaks for the controller from when the switch grants its role. Safe for any thread."""

    def __init__(
        self,
        wire: Wire,
        datapath_id: int,
        tables: int,
        ports: Iterable[Port],
        emit: Callable[[SwitchEvent], None],
        hard_timeout: int = 0,
    ) -> None:
        self.datapath_id = datapath_id
        self.wire = wire
        self._hard_timeout = hard_timeout
        self._tables = tables
        self._ports = {port.number: port for port in ports if port.number <= ofp.OFPP_MAX}
        self._emit = emit
        self._lock = threading.Lock()
        self._next_xid = OUR_XIDS + 1
        self._max_meters: int | None = None
        self._max_groups = 0
        self._role: Role | None = None
        self._role_xid: int | None = None
        self._role_asked = ofp.OFPCR_ROLE_EQUAL
        self._in_charge = False
        self._replies = 0
        self._batches: dict[int, _Batch] = {}
        self._readings: dict[int, _Reading] = {}
        self._allowance: dict[int, tuple[float, float]] = {}
        have_meters, have_groups = _when_all(2, self._have_features)
        self._read(messages.meter_features_request, messages.decode_max_meters, have_meters)
        self._read(messages.group_features_request, messages.decode_max_groups, have_groups)

    def __str__(self) -> str:
        return f"switch {self.datapath_id:016x}"

    @property
    def ready(self) -> bool:
        """Whether the switch has said all that it must say when it connects."""
        return self._max_meters is not None

    # From the controller

    def take_role(self, role: Role) -> None:
        with self._lock:
            self._role = role
            if self.ready:
                self._step_down(tell=role.name != "slave")
                self._claim_role()

    def challenge(self) -> Callable[[], bool]:
        """Ask the switch for a sign of life. The result tells whether one has come since."""
        replies = self._replies
        self.wire.send(messages.message(ofp.OFPT_ECHO_REQUEST, OUR_XIDS))
        return lambda: self._replies > replies

    def end(self, reason: str) -> None:
        with self._lock:
            self._role = self._role_xid = None
            self._step_down()
        self.wire.abort(reason)

    def carry_out(self, order: SwitchOrder) -> None:
        with self._lock:
            if not self._in_charge:
                return
            match order:
                case SendFrame(_, port, frame, group):
                    self.wire.send(messages.packet_out(OUR_XIDS, port, frame, group))
                case Program():
                    self._program(order)
                case ReadTables():
                    self._read_tables(order.message_id)
                case ReadCounters():
                    self._read_counters(order.tables)
                case Disconnect():
                    self.wire.abort("it confirms no rules, or has another's datapath id")
            if len(self._batches) + len(self._readings) > MAX_AWAITED:
                self.wire.abort("it leaves requests unanswered")

    def _xids(self, count: int) -> int:
        """Return the first of `count` consecutive xids."""
        first = self._next_xid if self._next_xid + count < 1 << 32 else OUR_XIDS + 1
        self._next_xid = first + count
        return first

    def _program(self, program: Program) -> None:
        batch = _Batch(program)
        first = self._xids(len(program.changes) + len(program.labels) + 1)
        parts = []
        previous = None
        for xid, change in enumerate(program.changes, first):
            # A switch may reorder what no barrier separates: a meter or a group and its rules,
            # or a rule and the broader one that it must shield.
            verb, item = change
            kind = (verb, item.table, item.priority) if isinstance(item, Rule) else verb
            if previous not in (None, kind):
                parts.append(_BARRIER)
            previous = kind
            try:
                parts.append(messages.encode_change(xid, change, self._hard_timeout))
            except (struct.error, OverflowError, ValueError) as error:
                batch.errors.append((change, f"OpenFlow 1.3 cannot express it: {error}"))
        last = first + len(program.changes)
        parts += messages.add_label_rules(last, program.labels, self._hard_timeout)
        last += len(program.labels)
        self._batches[last] = batch
        self.wire.send(b"".join([*parts, messages.message(ofp.OFPT_BARRIER_REQUEST, last)]))

    def _read(
        self,
        request: Callable[[int], bytes],
        decode: Callable[[bytes], Iterable[Any]],
        done: Callable[[list[Any]], None],
        optional: bool = True,
    ) -> None:
        xid = self._xids(1)
        self._readings[xid] = _Reading(decode, done, optional)
        self.wire.send(request(xid))

    def _read_tables(self, message_id: int) -> None:
        def done(counted: list[Any], meters: list[Any], groups: list[Any]) -> None:
            ours = tuple([rule for rule, _, _ in counted if rule.is_ours])
            others: tuple[Rule, ...] = ()
            if len(ours) < len(counted):
                others = tuple(rule for rule, _, _ in counted if not rule.is_ours)
            found = ours, tuple(meters), others, tuple(groups), labels
            self._emit(TablesRead(self.datapath_id, message_id, *found))

        def decode(data: bytes) -> Iterable[Any]:
            if len(labels) > MAX_ENTRIES:
                raise MalformedError(f"a reply has over {MAX_ENTRIES} entries")
            return messages.decode_rules(take_label_rules(data, labels))

        labels: dict[int, int] = {}
        have_rules, have_meters, have_groups = _when_all(3, done)
        self._read(messages.rules_request, decode, have_rules, optional=False)
        if self._max_meters:
            self._read(messages.meters_request, messages.decode_meters, have_meters)
        else:
            have_meters([])
        if self._max_groups:
            self._read(messages.groups_request, messages.decode_groups, have_groups)
        else:
            have_groups([])
        # Later programs must not overtake the reading.
        self.wire.send(_BARRIER)

    def _read_counters(self, tables: tuple[int, ...]) -> None:
        def done(sent: list[Any], *counted: list[Any]) -> None:
            ours = tuple(each for table in counted for each in table if each[0].is_ours)
            self._emit(CountersRead(self.datapath_id, dict(sent), ours))

        have_ports, *have_tables = _when_all(1 + len(tables), done)
        self._read(messages.port_counters_request, messages.decode_sent_bytes, have_ports)
        for table, have in zip(tables, have_tables, strict=True):
            self._read(partial(messages.rules_request, table=table), messages.decode_rules, have)

    # Roles

    def _have_features(self, meters: list[int], groups: list[int]) -> None:
        self._max_meters, self._max_groups = max(meters, default=0), max(groups, default=0)
        self._claim_role()

    def _claim_role(self) -> None:
        if self._role is None:
            return
        if self._role.name == "master":
            self._ask_role(ofp.OFPCR_ROLE_MASTER, self._role.generation)
        elif self._role.name == "slave":
            # Even standing back takes the current generation, so ask the switch for it first.
            self._ask_role(ofp.OFPCR_ROLE_NOCHANGE)
        else:
            if self._role_asked != ofp.OFPCR_ROLE_EQUAL:
                self._ask_role(ofp.OFPCR_ROLE_EQUAL)
            self._announce()

    def _ask_role(self, role: int, generation: int = 0) -> None:
        self._role_asked, self._role_xid = role, self._xids(1)
        self.wire.send(messages.role_request(self._role_xid, role, generation))

    def _role_replied(self, role: int, generation: int) -> None:
        self._role_xid = None
        if role == self._role_asked == ofp.OFPCR_ROLE_MASTER:
            self._announce()
        elif self._role and self._role_asked == ofp.OFPCR_ROLE_NOCHANGE:
            # The leader may be about to claim this switch, and would make an older one stale.
            known_is_later = (self._role.generation - generation) % 2**64 < 2**63
            self._ask_role(
                ofp.OFPCR_ROLE_SLAVE, self._role.generation if known_is_later else generation
            )

    def _role_refused(self, error: Error) -> None:
        assert self._role is not None
        if error != _STALE:
            log.error("%s refuses the role %s: %s", self, self._role.name, error)
        elif self._role.name == "slave":
            self._claim_role()
        else:
            log.warning("%s has had a later leader than generation %d", self, self._role.generation)

    def _announce(self) -> None:
        self._in_charge = True
        ports = tuple(self._ports.values())
        self._emit(
            SwitchUp(self.datapath_id, ports, self._max_meters or 0, self._tables, self._max_groups)
        )

    def _step_down(self, tell: bool = True) -> None:
        if self._in_charge and tell:
            self._emit(SwitchDown(self.datapath_id))
        self._in_charge = False
        self._batches.clear()
        self._readings.clear()

    # From the switch

    def on_reply(self, kind: int, xid: int, body: bytes) -> None:
        with self._lock:
            self._replies += 1
            if kind == ofp.OFPT_BARRIER_REPLY and (batch := self._batches.pop(xid, None)):
                self._emit(
                    Programmed(self.datapath_id, batch.program.message_id, tuple(batch.errors))
                )
            elif kind == ofp.OFPT_MULTIPART_REPLY and xid in self._readings:
                self._on_part(xid, body)
            elif kind == ofp.OFPT_ROLE_REPLY and xid == self._role_xid:
                self._role_replied(*messages.ROLE.unpack_from(body))
            elif kind == ofp.OFPT_ERROR:
                self._on_error(xid, messages.decode_error(body))

    def _on_part(self, xid: int, body: bytes) -> None:
        reading = self._readings[xid]
        _, flags = messages.MULTIPART.unpack_from(body)
        reading.entries += reading.decode(body[messages.MULTIPART.size :])
        if len(reading.entries) > MAX_ENTRIES:
            raise MalformedError(f"a reply has over {MAX_ENTRIES} entries")
        if not flags & ofp.OFPMPF_REPLY_MORE:
            self._readings.pop(xid).done(reading.entries)

    def _on_error(self, xid: int, error: Error) -> None:
        if xid == self._role_xid:
            self._role_refused(error)
        elif error == _DEPOSED and self._in_charge:
            # The changes are not at fault. Asking again shows whether a later leader exists.
            log.warning("%s has another master", self)
            self._step_down()
            self._claim_role()
        elif reading := self._readings.pop(xid, None):
            if reading.optional:
                reading.done([])
            else:
                self.wire.abort(f"it will not list its rules: {error}")
        elif not self._blame(xid, error):
            log.debug("%s: %s", self, error)

    def _blame(self, xid: int, error: Error) -> bool:
        """Note an error against the change that caused it, if a change did."""
        for last, batch in self._batches.items():
            changes, labels = batch.program.changes, batch.program.labels
            if 0 <= (i := xid - last + len(changes) + len(labels)) < len(changes) + len(labels):
                change = changes[i] if i < len(changes) else additions([labels[xid - last]])[0]
                batch.errors.append((change, str(error)))
                return True
        return False

    def on_packet_in(self, body: bytes) -> None:
        port, frame = messages.decode_packet_in(body)
        with self._lock:
            if self._in_charge and port in self._ports and self._allow_frame(port):
                self._emit(FrameReceived(self.datapath_id, port, frame))

    def on_flow_removed(self, body: bytes) -> None:
        counted = messages.decode_removed(body)
        with self._lock:
            if self._in_charge and counted:
                self._emit(CountersRead(self.datapath_id, {}, (counted,), removed=True))

    def _allow_frame(self, port: int) -> bool:
        now = time.monotonic()
        frames, then = self._allowance.get(port, (FRAMES_PER_SECOND, now))
        frames = min(FRAMES_PER_SECOND, frames + (now - then) * FRAMES_PER_SECOND)
        self._allowance[port] = frames - (frames >= 1), now
        return frames >= 1

    def on_port(self, port: Port, deleted: bool) -> None:
        with self._lock:
            known = self._ports.get(port.number)
            if port.number > ofp.OFPP_MAX or known == (None if deleted else port):
                return
            if deleted:
                del self._ports[port.number]
                self._allowance.pop(port.number, None)
            else:
                self._ports[port.number] = port
            if self._in_charge:
                self._emit(PortChanged(self.datapath_id, port, deleted))


def _when_all(count: int, done: Callable[..., None]) -> list[Callable[[list[Any]], None]]:
    """Return `count` callbacks. Once each has been called, `done` gets what they were given."""
    given: dict[int, list[Any]] = {}

    def have(which: int, entries: list[Any]) -> None:
        given[which] = entries
        if len(given) == count:
            done(*(given[each] for each in range(count)))

    return [partial(have, which) for which in range(count)]
