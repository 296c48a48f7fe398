"""The OpenFlow 1.3 messages that the app itself sends and reads.

Encoders return whole messages. Decoders take a message's body, and raise MalformedError or
struct.error if it is not what it claims to be.
"""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from orchestrator.control.messages.openflow import Change
from orchestrator.steering.pipeline import DELIVER, LABELS, PORTS
from orchestrator.steering.rules import (
    FOREIGN,
    OWNER,
    OWNER_MASK,
    Action,
    Bucket,
    Group,
    Meter,
    Rule,
    quick_rule,
)
from ryu_apps.label_codec import decode_label_rule, encode_label_rule
from ryu_apps.rule_codec import (
    MalformedError,
    decode_actions,
    decode_instructions,
    encode_action,
    encode_instructions,
    encode_match,
    split_match,
)
from ryu_apps.runtime import ofp

HEADER = struct.Struct("!BBHI")
"""Version, type, length and transaction id (xid)."""
FLOW_MOD = struct.Struct("!QQBBHHHIIIH2x")
FLOW_REMOVED = struct.Struct("!QHxB12xQQ")
FLOW_STATS = struct.Struct("!HBxIIHHHH4xQQQ")
GROUP = struct.Struct("!HBxI")
"""A group-mod's command or a description's length, then the group's type and id."""
GROUP_FEATURES = struct.Struct("!II4I16x")
METER_BAND = struct.Struct("!HHII4x")
MULTIPART = struct.Struct("!HH4x")
ROLE = struct.Struct("!I4xQ")

METER_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST
_METER_COMMANDS = {"add": ofp.OFPMC_ADD, "modify": ofp.OFPMC_MODIFY, "delete": ofp.OFPMC_DELETE}
_GROUP_COMMANDS = {"add": ofp.OFPGC_ADD, "modify": ofp.OFPGC_MODIFY, "delete": ofp.OFPGC_DELETE}
_BUCKET = struct.Struct("!HHII4x")
_UNWATCHED = ofp.OFPP_ANY, ofp.OFPG_ANY
_WHOLE_HEAD = struct.Struct(HEADER.format + FLOW_MOD.format[1:])
_ANYWHERE = ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY
_NOT_COUNTED = (1 << 64) - 1
"""What a switch gives for a counter that it does not keep."""
_PORT_STATS = struct.Struct("!I4x24xQ72x")


class Error(NamedTuple):
    kind: int
    code: int

    def __str__(self) -> str:
        return f"{ofp.ofp_error_type_to_str(self.kind)}, {ofp.ofp_error_code_to_str(*self)}"


def message(kind: int, xid: int, body: bytes = b"") -> bytes:
    return HEADER.pack(ofp.OFP_VERSION, kind, HEADER.size + len(body), xid) + body


def encode_change(xid: int, change: Change, hard_timeout: int = 0) -> bytes:
    verb, item = change
    if isinstance(item, Rule):
        return _flow_mod(xid, verb, item, hard_timeout)
    if isinstance(item, Meter):
        return message(ofp.OFPT_METER_MOD, xid, _meter_mod(verb, item))
    return message(ofp.OFPT_GROUP_MOD, xid, _group_mod(verb, item))


def _flow_mod(xid: int, verb: str, rule: Rule, hard_timeout: int) -> bytes:
    table, priority, match, actions, goto, meter, cookie = rule
    if verb == "delete":
        command, mask, rest = ofp.OFPFC_DELETE_STRICT, OWNER_MASK, encode_match(match)
    else:
        command, mask = ofp.OFPFC_ADD, 0
        rest = encode_match(match) + encode_instructions(actions, goto, meter)
    # Such a rule goes with each move, and what it counted since the last reading would be lost.
    flags = ofp.OFPFF_SEND_FLOW_REM if goto == DELIVER and table == PORTS else 0
    head = FLOW_MOD.pack(cookie, mask, table, command, 0, hard_timeout, priority, *_ANYWHERE, flags)
    return message(ofp.OFPT_FLOW_MOD, xid, head + rest)


def add_label_rules(
    first_xid: int, labels: Iterable[tuple[int, int]], hard_timeout: int
) -> Iterator[bytes]:
    """Yield what `encode_change` would for the same rules unpacked."""
    fixed = 0, PORTS, ofp.OFPFC_ADD, 0, hard_timeout, LABELS, *_ANYWHERE
    for xid, (key, value) in enumerate(labels, first_xid):
        cookie, delivers, rest = encode_label_rule(key, value)
        head = ofp.OFP_VERSION, ofp.OFPT_FLOW_MOD, _WHOLE_HEAD.size + len(rest), xid
        yield _WHOLE_HEAD.pack(*head, cookie, *fixed, delivers * ofp.OFPFF_SEND_FLOW_REM) + rest


def _meter_mod(verb: str, meter: Meter) -> bytes:
    head = struct.pack("!HHI", _METER_COMMANDS[verb], METER_FLAGS, meter.id)
    return head if verb == "delete" else head + encode_band(meter)


def encode_band(meter: Meter) -> bytes:
    rate, burst = meter.kbit_per_second, meter.burst_kbit
    return METER_BAND.pack(ofp.OFPMBT_DROP, METER_BAND.size, rate, burst)


def _group_mod(verb: str, group: Group) -> bytes:
    head = GROUP.pack(_GROUP_COMMANDS[verb], ofp.OFPGT_SELECT, group.id)
    return head if verb == "delete" else head + encode_buckets(group)


def encode_buckets(group: Group) -> bytes:
    data = b""
    for bucket in group.buckets:
        actions = b"".join(map(encode_action, bucket.actions))
        data += _BUCKET.pack(_BUCKET.size + len(actions), bucket.weight, *_UNWATCHED) + actions
    return data


def packet_out(xid: int, port: int, frame: bytes, group: int | None = None) -> bytes:
    action = encode_action(Action("output", port) if group is None else Action("group", group))
    head = struct.pack("!IIH6x", ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, len(action))
    return message(ofp.OFPT_PACKET_OUT, xid, head + action + frame)


def role_request(xid: int, role: int, generation: int) -> bytes:
    return message(ofp.OFPT_ROLE_REQUEST, xid, ROLE.pack(role, generation % (1 << 64)))


def rules_request(xid: int, table: int = ofp.OFPTT_ALL) -> bytes:
    wanted = struct.pack("!B3xII20x", table, ofp.OFPP_ANY, ofp.OFPG_ANY)
    return _multipart_request(xid, ofp.OFPMP_FLOW, wanted + encode_match(()))


def meters_request(xid: int) -> bytes:
    return _multipart_request(xid, ofp.OFPMP_METER_CONFIG, struct.pack("!I4x", ofp.OFPM_ALL))


def meter_features_request(xid: int) -> bytes:
    return _multipart_request(xid, ofp.OFPMP_METER_FEATURES, b"")


def groups_request(xid: int) -> bytes:
    return _multipart_request(xid, ofp.OFPMP_GROUP_DESC, b"")


def group_features_request(xid: int) -> bytes:
    return _multipart_request(xid, ofp.OFPMP_GROUP_FEATURES, b"")


def port_counters_request(xid: int) -> bytes:
    return _multipart_request(xid, ofp.OFPMP_PORT_STATS, struct.pack("!I4x", ofp.OFPP_ANY))


def _multipart_request(xid: int, kind: int, body: bytes) -> bytes:
    return message(ofp.OFPT_MULTIPART_REQUEST, xid, MULTIPART.pack(kind, 0) + body)


def decode_error(body: bytes) -> Error:
    return Error(*struct.unpack_from("!HH", body))


def decode_packet_in(body: bytes) -> tuple[int, bytes]:
    """Return the port that a frame came in by, and the frame."""
    match, end = split_match(body, 16)
    port = dict(match).get("in_port")
    if not isinstance(port, int):
        raise MalformedError("a packet-in names no port")
    return port, body[end + 2 :]


def decode_removed(body: bytes) -> tuple[Rule, int, int] | None:
    """Return a removed rule of ours, with its packets and bytes. Its actions are not told."""
    cookie, priority, table, packets, size = FLOW_REMOVED.unpack_from(body)
    if cookie & OWNER_MASK != OWNER or table != PORTS:
        return None
    match, _ = split_match(body, FLOW_REMOVED.size)
    rule = Rule(table, priority, match, goto=DELIVER, cookie=cookie)
    return rule, packets % _NOT_COUNTED, size % _NOT_COUNTED


def decode_rules(data: bytes) -> Iterator[tuple[Rule, int, int]]:
    """Yield each rule in a reply, with its packets and bytes."""
    at, head = 0, FLOW_STATS.size
    while at < len(data):
        length, table, _, _, priority, idle, hard, _, cookie, packets, size = (
            FLOW_STATS.unpack_from(data, at)
        )
        start, at, meter = at + head, at + length, None
        if not start <= at <= len(data):
            raise MalformedError("an entry of a reply has a bad length")
        if table == PORTS and (found := decode_label_rule(data, start, at)):
            match, actions, goto = found
        else:
            try:
                match, end = split_match(entry := data[start:at], 0)
                actions, goto, meter = decode_instructions(entry[end:])
            except (MalformedError, struct.error):
                if cookie & OWNER_MASK == OWNER:
                    raise
                match, actions, goto = (), (FOREIGN,), None
        if idle or hard:
            actions = (*actions, FOREIGN)
        rule = quick_rule((table, priority, match, actions, goto, meter, cookie))
        yield rule, packets % _NOT_COUNTED, size % _NOT_COUNTED


def decode_meters(data: bytes) -> Iterator[Meter]:
    """Yield the meters in a reply. One that `Meter` cannot express has a rate of 0."""
    for entry in _entries(data, 8):
        _, flags, id = struct.unpack_from("!HHI", entry)
        meter = Meter(id, 0, 0)
        if len(entry) == 8 + METER_BAND.size and flags & ~ofp.OFPMF_STATS == METER_FLAGS:
            kind, _, rate, burst = METER_BAND.unpack_from(entry, 8)
            meter = Meter(id, rate, burst) if kind == ofp.OFPMBT_DROP else meter
        yield meter


def decode_max_meters(data: bytes) -> Iterator[int]:
    """Yield how many meters of our kind the switch has."""
    count, band_types, capabilities = struct.unpack_from("!III", data)
    usable = band_types >> ofp.OFPMBT_DROP & 1 and capabilities & METER_FLAGS == METER_FLAGS
    yield count if usable else 0


def decode_groups(data: bytes) -> Iterator[Group]:
    for entry in _entries(data, GROUP.size):
        _, kind, id = GROUP.unpack_from(entry)
        if kind == ofp.OFPGT_SELECT:
            yield Group(id, tuple(decode_buckets(entry[GROUP.size :])))
        else:
            yield Group(id, (Bucket(0, (FOREIGN,)),))


def decode_buckets(data: bytes) -> Iterator[Bucket]:
    for entry in _entries(data, _BUCKET.size):
        _, weight, port, group = _BUCKET.unpack_from(entry)
        actions = tuple(decode_actions(entry[_BUCKET.size :]))
        yield Bucket(weight, actions if (port, group) == _UNWATCHED else (*actions, FOREIGN))


def decode_max_groups(data: bytes) -> Iterator[int]:
    """Yield how many select groups with weights the switch has."""
    if len(data) >= GROUP_FEATURES.size:
        types, capabilities, *counts = GROUP_FEATURES.unpack_from(data)
        if types >> ofp.OFPGT_SELECT & 1 and capabilities & ofp.OFPGFC_SELECT_WEIGHT:
            yield counts[ofp.OFPGT_SELECT]


def decode_sent_bytes(data: bytes) -> Iterator[tuple[int, int]]:
    for port, size in _PORT_STATS.iter_unpack(data):
        yield port, size % _NOT_COUNTED


def _entries(data: bytes, least: int) -> Iterator[bytes]:
    """Split a reply into entries that each start with their length."""
    at = 0
    while at < len(data):
        length = int.from_bytes(data[at : at + 2])
        if length < least or at + length > len(data):
            raise MalformedError("an entry of a reply has a bad length")
        yield data[at : at + length]
        at += length
