"""A rule's match and instructions as OpenFlow 1.3 bytes, and back.

A large network holds hundreds of thousands of rules and reads them back twice a minute, which the
runtimes' message classes are too slow for. The same few thousand fields and actions recur on every
switch, and are cached.
"""

import struct
from collections.abc import Iterator
from functools import lru_cache

from orchestrator.steering.rules import FOREIGN, Action, Field, Fields
from ryu_apps.runtime import ofp

Instructions = tuple[tuple[Action, ...], int | None, int | None]
"""A rule's actions, the table that it goes to, and its meter."""

_PARTS, _WHOLES = 1 << 13, 1 << 11
"""How many fields, actions or matches are cached, and how many lists of instructions."""
_VLAN_ETHERTYPE = 0x8100
_HAS_MASK = 1 << 8
_UNNAMED = "oxm_"
"""A field that OpenFlow 1.3 does not define is named by its header, so it can be sent back."""

_HEADERS = {
    field.name: field.oxm_type << 9 | field.type.size
    for field in ofp.oxm_types
    if field.oxm_type >> 7 == ofp.OFPXMC_OPENFLOW_BASIC
}
_NAMES = {header: name for name, header in _HEADERS.items()}
_TYPE_AND_LENGTH = struct.Struct("!HH")


class MalformedError(ValueError):
    """The bytes are not OpenFlow 1.3."""


def encode_match(match: Fields) -> bytes:
    # A field must follow its prerequisites, as it does in the order of the headers.
    return _padded(ofp.OFPMT_OXM, b"".join([data for _, data in sorted(map(_ranked, match))]))


@lru_cache(_PARTS)
def _ranked(field: Field) -> tuple[int, bytes]:
    return _HEADERS.get(field[0], 1 << 32), _encode_field(*field)


def split_match(data: bytes, at: int) -> tuple[Fields, int]:
    """Return the match that starts at an offset, and the offset after it."""
    kind, length = _TYPE_AND_LENGTH.unpack_from(data, at)
    end = at + (length + 7) // 8 * 8
    if kind != ofp.OFPMT_OXM or length < 4 or end > len(data):
        raise MalformedError("a match has a bad type or length")
    return _decode_fields(data[at + 4 : at + length]), end


def encode_instructions(actions: tuple[Action, ...], goto: int | None, meter: int | None) -> bytes:
    data = b""
    if meter is not None:
        data += _padded(ofp.OFPIT_METER, meter.to_bytes(4))
    if actions:
        data += _padded(ofp.OFPIT_APPLY_ACTIONS, bytes(4) + b"".join(map(encode_action, actions)))
    if goto is not None:
        data += _padded(ofp.OFPIT_GOTO_TABLE, goto.to_bytes(1) + bytes(3))
    return data


@lru_cache(_WHOLES)
def decode_instructions(data: bytes) -> Instructions:
    actions: list[Action] = []
    goto = meter = None
    for kind, body in _elements(data):
        if kind == ofp.OFPIT_METER:
            meter = int.from_bytes(body[:4])
        elif kind == ofp.OFPIT_APPLY_ACTIONS:
            actions += decode_actions(body[4:])
        elif kind == ofp.OFPIT_GOTO_TABLE:
            goto = body[0]
        else:
            actions.append(FOREIGN)
    return tuple(actions), goto, meter


@lru_cache(_PARTS)
def encode_action(action: Action) -> bytes:
    if action.kind == "output":
        body = struct.pack("!IH6x", action.value, ofp.OFPCML_NO_BUFFER)
        return _padded(ofp.OFPAT_OUTPUT, body)
    if action.kind == "group":
        return _padded(ofp.OFPAT_GROUP, action.value.to_bytes(4))
    if action.kind == "push_vlan":
        return _padded(ofp.OFPAT_PUSH_VLAN, struct.pack("!H2x", _VLAN_ETHERTYPE))
    if action.kind == "pop_vlan":
        return _padded(ofp.OFPAT_POP_VLAN, bytes(4))
    field = _encode_field(action.kind, action.value)
    return _padded(ofp.OFPAT_SET_FIELD, field + bytes(-(len(field) + 4) % 8))


def decode_actions(data: bytes) -> list[Action]:
    return [_decode_action(kind, body) for kind, body in _elements(data)]


@lru_cache(_PARTS)
def _decode_action(kind: int, body: bytes) -> Action:
    if kind == ofp.OFPAT_OUTPUT:
        port, length = struct.unpack_from("!IH", body)
        truncates = port == ofp.OFPP_CONTROLLER and length != ofp.OFPCML_NO_BUFFER
        return FOREIGN if truncates else Action("output", port)
    if kind == ofp.OFPAT_GROUP:
        return Action("group", int.from_bytes(body[:4]))
    if kind == ofp.OFPAT_PUSH_VLAN and int.from_bytes(body[:2]) == _VLAN_ETHERTYPE:
        return Action("push_vlan")
    if kind == ofp.OFPAT_POP_VLAN:
        return Action("pop_vlan")
    if kind == ofp.OFPAT_SET_FIELD and (name := _NAMES.get(int.from_bytes(body[:4]))):
        return Action(name, int.from_bytes(body[4 : 4 + body[3]]))
    return FOREIGN


def _encode_field(name: str, value: int | tuple[int, int]) -> bytes:
    header = _HEADERS.get(name) or int(name.removeprefix(_UNNAMED), 16)
    size = header & 0xFF
    if isinstance(value, int):
        return header.to_bytes(4) + value.to_bytes(size)
    masked = header + _HAS_MASK + size
    return masked.to_bytes(4) + value[0].to_bytes(size) + value[1].to_bytes(size)


@lru_cache(_PARTS)
def _decode_fields(data: bytes) -> Fields:
    fields, at, size = [], 0, len(data)
    while at < size:
        start, at = at, at + 4 + (data[at + 3] if at + 3 < size else 0)
        if at > size:
            raise MalformedError("a field overruns its match")
        if field := _decode_field(data[start:at]):
            fields.append(field)
    return tuple(sorted(dict(fields).items()))


@lru_cache(_PARTS)
def _decode_field(data: bytes) -> Field | None:
    header, value = int.from_bytes(data[:4]), int.from_bytes(data[4:])
    size = (header & 0xFF) // 2
    if header & _HAS_MASK and (name := _NAMES.get(header - _HAS_MASK - size)):
        value, mask = divmod(value, 1 << 8 * size)
        # Some switches report an exact field with a full mask, and a wildcard with none.
        return (name, value if mask == (1 << 8 * size) - 1 else (value, mask)) if mask else None
    return _NAMES.get(header) or f"{_UNNAMED}{header:08x}", value


def _padded(kind: int, body: bytes) -> bytes:
    return _TYPE_AND_LENGTH.pack(kind, len(body) + 4) + body + bytes(-(len(body) + 4) % 8)


def _elements(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and body of each instruction or action in a list."""
    at = 0
    while at < len(data):
        kind, length = _TYPE_AND_LENGTH.unpack_from(data, at)
        if length < 8 or at + length > len(data):
            raise MalformedError("an instruction or action has a bad length")
        yield kind, data[at + 4 : at + length]
        at += length
