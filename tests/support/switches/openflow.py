"""The switch's side of OpenFlow 1.3: enough of it for our app, and cheap enough for 500."""

import asyncio
import itertools
import struct
import time
from collections import Counter

from orchestrator.control.messages.openflow import Change, Port
from orchestrator.steering.rules import CONTROLLER, Group, Meter, Rule
from ryu_apps import messages, rule_codec
from ryu_apps.messages import (
    FLOW_MOD,
    FLOW_STATS,
    GROUP,
    HEADER,
    METER_BAND,
    MULTIPART,
    ROLE,
    message,
)
from ryu_apps.runtime import ofp
from tests.support.fake.flow_table import FlowTable, frame_of, packet_of

ECHO_SECONDS = 5
"""As on Open vSwitch, an echo that takes longer than this has timed out."""

_ERROR_TYPES = {
    "OFPBRC": ofp.OFPET_BAD_REQUEST,
    "OFPBAC": ofp.OFPET_BAD_ACTION,
    "OFPBIC": ofp.OFPET_BAD_INSTRUCTION,
    "OFPBMC": ofp.OFPET_BAD_MATCH,
    "OFPFMFC": ofp.OFPET_FLOW_MOD_FAILED,
    "OFPGMFC": ofp.OFPET_GROUP_MOD_FAILED,
    "OFPMMFC": ofp.OFPET_METER_MOD_FAILED,
    "OFPRRFC": ofp.OFPET_ROLE_REQUEST_FAILED,
}
_WRITES = ofp.OFPT_FLOW_MOD, ofp.OFPT_METER_MOD, ofp.OFPT_GROUP_MOD, ofp.OFPT_PACKET_OUT
_FULL = {Rule: "OFPFMFC_TABLE_FULL", Meter: "OFPMMFC_OUT_OF_METERS", Group: "OFPGMFC_OUT_OF_GROUPS"}
_GROUP_VERBS = {ofp.OFPGC_ADD: "add", ofp.OFPGC_MODIFY: "modify", ofp.OFPGC_DELETE: "delete"}
_METER_VERBS = {ofp.OFPMC_ADD: "add", ofp.OFPMC_MODIFY: "modify", ofp.OFPMC_DELETE: "delete"}


class Switch:
    """One switch. Tests may read all of it, and set `refuse`, `max_meters` and `max_groups`."""

    def __init__(self, node, datapath_id, max_meters, transmit):
        self.node = node
        self.datapath_id = datapath_id
        self.max_meters = max_meters
        self.max_groups = ofp.OFPG_MAX
        """With none, the switch refuses every request about groups."""
        self.table = FlowTable()
        self.ports = {}
        self.refuse = None
        """Called with each Change. If it returns true, the switch answers "table full"."""
        self.changes = 0
        """How many flow, meter and group messages the switch has carried out."""
        self.errors = []
        self.generation = None
        self.connections = []
        self.powered = True
        self.reachable = True
        self.stalled = False
        self.packets, self.bytes, self.sent_bytes = Counter(), Counter(), Counter()
        self._tells_removal = set()
        self._idle_entries = {}
        """By its `id`, each rule that has met no packet, with its entry in a reply.

        To encode them all for each reading would take longer than the controller does to read.
        """
        self.echo_timeouts = 0
        self.slowest_echo = self.slowest_hello = 0.0
        self._transmit = transmit

    def roles(self):
        """Return the role of each connected controller, by its OpenFlow port."""
        names = {ofp.OFPCR_ROLE_MASTER: "master", ofp.OFPCR_ROLE_SLAVE: "slave"}
        return {c.port: names.get(c.role, "equal") for c in list(self.connections)}

    def set_port(self, port, reason=ofp.OFPPR_MODIFY):
        if reason == ofp.OFPPR_DELETE:
            del self.ports[port.number]
        else:
            self.ports[port.number] = port
        status = message(ofp.OFPT_PORT_STATUS, 0, struct.pack("!B7x", reason) + _port(port))
        for connection in self.connections:
            connection.send(status)

    def add_port(self, number=None, name=None, up=True):
        number = number or next(n for n in itertools.count(1) if n not in self.ports)
        self.set_port(Port(number, name or f"eth{number}", up), ofp.OFPPR_ADD)
        return number

    def forward(self, in_port, packet, size):
        """Run a packet through the tables, and return the ports that it leaves by."""
        met = []
        outputs = self.table.process(in_port, packet, met)
        for rule in met:
            self._idle_entries.pop(id(rule), None)
            self.packets[rule.key] += 1
            self.bytes[rule.key] += size
        for port, leaving in outputs:
            if port == CONTROLLER:
                self.packet_in(in_port, frame_of(leaving))
            else:
                self.sent_bytes[port] += size
        return [output for output in outputs if output[0] != CONTROLLER]

    def packet_in(self, in_port, frame):
        head = struct.pack("!IHBBQ", ofp.OFP_NO_BUFFER, len(frame), ofp.OFPR_ACTION, 0, 0)
        match = rule_codec.encode_match((("in_port", in_port),))
        self._tell(message(ofp.OFPT_PACKET_IN, 0, head + match + bytes(2) + frame))

    def _tell(self, data):
        for connection in self.connections:
            if connection.role != ofp.OFPCR_ROLE_SLAVE:
                connection.send(data)

    def hang_up(self):
        for connection in list(self.connections):
            connection.transport.abort()

    def answer(self, connection, kind, xid, body):
        """Carry out one message, and return the replies."""
        if kind in _WRITES and connection.role == ofp.OFPCR_ROLE_SLAVE:
            result = "OFPBRC_IS_SLAVE"
        elif kind == ofp.OFPT_PACKET_OUT:
            result = self._packet_out(body)
        elif kind == ofp.OFPT_FLOW_MOD:
            result = self._flow_mod(body)
        elif kind == ofp.OFPT_METER_MOD:
            result = self._apply(_meter_change(body))
        elif kind == ofp.OFPT_GROUP_MOD:
            result = self._apply(_group_change(body)) if self.max_groups else "OFPBRC_BAD_TYPE"
        elif kind == ofp.OFPT_MULTIPART_REQUEST:
            result = self._multipart(xid, body)
        elif kind == ofp.OFPT_ROLE_REQUEST:
            result = self._role(connection, xid, *ROLE.unpack(body))
        elif kind == ofp.OFPT_FEATURES_REQUEST:
            features = struct.pack("!QIBB2xII", self.datapath_id, 0, 254, 0, 0, 0)
            result = message(ofp.OFPT_FEATURES_REPLY, xid, features)
        elif kind in (ofp.OFPT_BARRIER_REQUEST, ofp.OFPT_ECHO_REQUEST):
            result = message(kind + 1, xid, body)
        else:
            result = None
        if isinstance(result, str):
            self.errors.append(result)
            codes = struct.pack("!HH", _ERROR_TYPES[result.split("_")[0]], getattr(ofp, result))
            return message(ofp.OFPT_ERROR, xid, codes + message(kind, xid, body)[:64])
        return result or b""

    def _flow_mod(self, body):
        change = _flow_change(body)
        key, rules = change.item.key, self.table.rules
        old = rules.get(key)
        if error := self._apply(change):
            return error
        if old is not rules.get(key):
            self._idle_entries.pop(id(old), None)
        if change.verb == "add" and key not in self.packets:
            entry = _flow_entry(change.item, body[FLOW_MOD.size :])
            self._idle_entries[id(change.item)] = change.item, entry
        if old and key not in rules and key in self._tells_removal:
            counted = self.packets[key], self.bytes[key]
            head = messages.FLOW_REMOVED.pack(old.cookie, old.priority, old.table, *counted)
            self._tell(message(ofp.OFPT_FLOW_REMOVED, 0, head + rule_codec.encode_match(old.match)))
        self._tells_removal.discard(key)
        if key in rules and FLOW_MOD.unpack_from(body)[-1] & ofp.OFPFF_SEND_FLOW_REM:
            self._tells_removal.add(key)
        return None

    def _apply(self, change):
        if self.refuse and self.refuse(change):
            return _FULL[type(change.item)]
        if isinstance(change.item, Meter) and change.item.id > self.max_meters:
            return "OFPMMFC_INVALID_METER"
        if isinstance(change.item, Rule) and change.item.key not in self.table.rules:
            self.packets.pop(change.item.key, None)
            self.bytes.pop(change.item.key, None)
        error = self.table.apply(change)
        self.changes += error is None
        return error

    def _packet_out(self, body):
        end = 16 + int.from_bytes(body[8:10])
        packet = packet_of(body[end:])
        [(kind, target)] = rule_codec.decode_actions(body[16:end])
        if kind == "group" and target not in self.table.groups:
            return "OFPBAC_BAD_OUT_GROUP"
        outputs = (
            self.table.through_group(target, packet) if kind == "group" else [(target, packet)]
        )
        for port, leaving in outputs:
            self._transmit(self, port, leaving, len(body) - end)
        return None

    def _role(self, connection, xid, role, generation):
        if role in (ofp.OFPCR_ROLE_MASTER, ofp.OFPCR_ROLE_SLAVE):
            if self.generation is not None and (generation - self.generation) >> 63 & 1:
                return "OFPRRFC_STALE"
            self.generation = generation
        for other in self.connections:
            if role == other.role == ofp.OFPCR_ROLE_MASTER:
                other.role = ofp.OFPCR_ROLE_SLAVE
        if role != ofp.OFPCR_ROLE_NOCHANGE:
            connection.role = role
        known = (1 << 64) - 1 if self.generation is None else self.generation
        return message(ofp.OFPT_ROLE_REPLY, xid, ROLE.pack(connection.role, known))

    def _multipart(self, xid, body):
        kind, _ = MULTIPART.unpack_from(body)
        entries = self._entries(kind, body[MULTIPART.size :])
        if entries is None:
            return "OFPBRC_BAD_MULTIPART"
        parts = [entries[i : i + 200] for i in range(0, len(entries), 200)] or [[]]
        return b"".join(
            message(
                ofp.OFPT_MULTIPART_REPLY,
                xid,
                MULTIPART.pack(kind, part is not parts[-1]) + b"".join(part),
            )
            for part in parts
        )

    def _entries(self, kind, request):
        if kind == ofp.OFPMP_PORT_DESC:
            return [_port(port) for port in self.ports.values()]
        if kind == ofp.OFPMP_PORT_STATS:
            return [struct.pack("!I28xQ72x", port, self.sent_bytes[port]) for port in self.ports]
        if kind == ofp.OFPMP_FLOW:
            table, cookie, mask = struct.unpack_from("!B15xQQ", request)
            return [
                self._flow_stats(rule)
                for rule in list(self.table.rules.values())
                if table in (rule.table, ofp.OFPTT_ALL) and not (rule.cookie ^ cookie) & mask
            ]
        if kind == ofp.OFPMP_METER_FEATURES and self.max_meters:
            drop = 1 << ofp.OFPMBT_DROP
            return [struct.pack("!IIIBB2x", self.max_meters, drop, messages.METER_FLAGS, 1, 0)]
        if kind == ofp.OFPMP_METER_CONFIG and self.max_meters:
            return [
                struct.pack("!HHI", 24, messages.METER_FLAGS, meter.id)
                + messages.encode_band(meter)
                for meter in list(self.table.meters.values())
            ]
        if kind == ofp.OFPMP_GROUP_FEATURES and self.max_groups:
            kinds = 1 << ofp.OFPGT_SELECT, ofp.OFPGFC_SELECT_WEIGHT
            return [messages.GROUP_FEATURES.pack(*kinds, 0, self.max_groups, 0, 0)]
        if kind == ofp.OFPMP_GROUP_DESC and self.max_groups:
            return [_group_description(group) for group in list(self.table.groups.values())]
        return None

    def _flow_stats(self, rule):
        if kept := self._idle_entries.get(id(rule)):
            return kept[1]
        tail = rule_codec.encode_match(rule.match)
        tail += rule_codec.encode_instructions(rule.actions, rule.goto, rule.meter)
        return _flow_entry(rule, tail, self.packets[rule.key], self.bytes[rule.key])


class Connection(asyncio.Protocol):
    """A switch's channel to one controller."""

    def __init__(self, switch, port):
        self.switch = switch
        self.port = port
        self.role = ofp.OFPCR_ROLE_EQUAL
        self.closed = asyncio.get_running_loop().create_future()
        self._unread = b""
        self._unsent = []
        self._greeted = False
        self._echo_sent = None

    def connection_made(self, transport):
        self.transport, self._connected = transport, time.monotonic()
        self.switch.connections.append(self)
        transport.write(message(ofp.OFPT_HELLO, 0))
        self._timer = asyncio.get_running_loop().call_later(ECHO_SECONDS, self._echo)
        if not (self.switch.powered and self.switch.reachable):
            transport.abort()

    def connection_lost(self, error):
        self._timer.cancel()
        self.switch.connections.remove(self)
        if not self.closed.done():
            self.closed.set_result(None)

    def send(self, data):
        if data and self._greeted:
            if not self._unsent:
                asyncio.get_running_loop().call_soon(self._flush)
            self._unsent.append(data)

    def _flush(self):
        if not self.transport.is_closing():
            self.transport.write(b"".join(self._unsent))
        self._unsent.clear()

    def data_received(self, data):
        data, at = self._unread + data, 0
        if self.switch.stalled:
            self.transport.pause_reading()
        while len(data) - at >= HEADER.size and not self.switch.stalled:
            _, kind, length, xid = HEADER.unpack_from(data, at)
            if at + length > len(data):
                break
            if not self._greeted:
                waited, self._greeted = time.monotonic() - self._connected, True
                self.switch.slowest_hello = max(self.switch.slowest_hello, waited)
            if kind == ofp.OFPT_ECHO_REPLY and self._echo_sent:
                took, self._echo_sent = time.monotonic() - self._echo_sent, None
                self.switch.slowest_echo = max(self.switch.slowest_echo, took)
            self.send(self.switch.answer(self, kind, xid, data[at + HEADER.size : at + length]))
            at += length
        self._unread = data[at:]

    def _echo(self):
        if self.switch.stalled or not self._greeted:
            self._echo_sent = None
        elif self._echo_sent:
            self.switch.echo_timeouts += 1
        else:
            self._echo_sent = time.monotonic()
            self.send(message(ofp.OFPT_ECHO_REQUEST, 0))
        self._timer = asyncio.get_running_loop().call_later(ECHO_SECONDS, self._echo)


def _port(port):
    state = ofp.OFPPS_LIVE if port.up else ofp.OFPPS_LINK_DOWN
    address = (2 << 40 | port.number).to_bytes(6)
    return struct.pack("!I4x6s2x16sII24x", port.number, address, port.name.encode(), 0, state)


def _flow_entry(rule, tail, packets=0, size=0):
    head = FLOW_STATS.size + len(tail), rule.table, 0, 0, rule.priority, 0, 0, 0, rule.cookie
    return FLOW_STATS.pack(*head, packets, size) + tail


def _flow_change(body):
    cookie, _, table, command, _, _, priority, *_ = FLOW_MOD.unpack_from(body)
    match, end = rule_codec.split_match(body, FLOW_MOD.size)
    rule = Rule(table, priority, match, *rule_codec.decode_instructions(body[end:]), cookie)
    return Change({ofp.OFPFC_ADD: "add", ofp.OFPFC_DELETE_STRICT: "delete"}[command], rule)


def _group_description(group):
    buckets = messages.encode_buckets(group)
    return GROUP.pack(GROUP.size + len(buckets), ofp.OFPGT_SELECT, group.id) + buckets


def _group_change(body):
    command, _, id = GROUP.unpack_from(body)
    buckets = tuple(messages.decode_buckets(body[GROUP.size :]))
    return Change(_GROUP_VERBS[command], Group(id, buckets))


def _meter_change(body):
    command, _, id = struct.unpack_from("!HHI", body)
    rate, burst = METER_BAND.unpack_from(body, 8)[2:] if body[8:] else (0, 0)
    return Change(_METER_VERBS[command], Meter(id, rate, burst))
