"""The two shapes of a label rule, each encoded or decoded in one step.

Nearly all rules have one of them. The bytes are those of `rule_codec`, which gives the templates.
"""

import struct

from orchestrator.steering.label_rules import POP_ONLY, label_key, label_value, parts_of
from orchestrator.steering.paths import action
from orchestrator.steering.pipeline import DELIVER, LABELS, PORTS
from orchestrator.steering.rules import OWNER, OWNER_MASK, VLAN_PRESENT, Action, Fields
from ryu_apps.rule_codec import encode_instructions, encode_match

# Fixed bytes and numbers alternate: the port and tag to match, then the new tag and the out port.
_SWAPS = struct.Struct("!8sI4sH22sH10sI8s")
_DELIVERS = struct.Struct("!8sI4sH30s")
_HEAD = struct.Struct("!HB9xHI6xQ16x")
"""Of a rule in a reply: its length, table and priority, both timeouts as one, and its cookie."""
_MATCH = encode_match((("in_port", 0), ("vlan_vid", 0)))
_SWAP = encode_instructions((Action("vlan_vid"), Action("output")), None, None)
_A, _B, _C, _D, _E = _FIXED_IN_SWAPS = _SWAPS.unpack(_MATCH + _SWAP)[::2]
_FIXED_IN_DELIVERS = _DELIVERS.unpack(_MATCH + encode_instructions(POP_ONLY, DELIVER, None))[::2]


def encode_label_rule(key: int, value: int) -> tuple[int, bool, bytes]:
    """Return a packed rule's cookie, whether it delivers, and its match and instructions."""
    port, tag, cookie, out, label = parts_of(key, value)
    if label:
        return cookie, False, _SWAPS.pack(_A, port, _B, tag, _C, VLAN_PRESENT | label, _D, out, _E)
    return cookie, True, _DELIVERS.pack(_A, port, _B, tag, _FIXED_IN_DELIVERS[2])


def decode_label_rule(
    data: bytes, at: int, end: int
) -> tuple[Fields, tuple[Action, ...], int | None] | None:
    """Return the match, actions and next table in some bytes, or None if they are other ones."""
    if end - at == _SWAPS.size:
        parts = _SWAPS.unpack_from(data, at)
        if parts[::2] == _FIXED_IN_SWAPS:
            actions = action("vlan_vid", parts[5]), action("output", parts[7])
            return (("in_port", parts[1]), ("vlan_vid", parts[3])), actions, None
    elif end - at == _DELIVERS.size:
        parts = _DELIVERS.unpack_from(data, at)
        if parts[::2] == _FIXED_IN_DELIVERS:
            return (("in_port", parts[1]), ("vlan_vid", parts[3])), POP_ONLY, DELIVER
    return None


def take_label_rules(data: bytes, labels: dict[int, int]) -> bytes:
    """Pack the label rules of ours in a reply into `labels`, and return the other entries."""
    others, at, size = [], 0, len(data)
    while size - at >= _HEAD.size:
        length, table, priority, timeouts, cookie = _HEAD.unpack_from(data, at)
        if not _HEAD.size <= length <= size - at:
            break
        start, at = at, at + length
        if priority == LABELS and table == PORTS and not timeouts and cookie & OWNER_MASK == OWNER:
            if length == _HEAD.size + _SWAPS.size:
                parts = _SWAPS.unpack_from(data, start + _HEAD.size)
                if parts[::2] == _FIXED_IN_SWAPS and VLAN_PRESENT < parts[5] < 2 * VLAN_PRESENT:
                    value = label_value(cookie, parts[7], parts[5] - VLAN_PRESENT)
                    labels[label_key(parts[1], parts[3])] = value
                    continue
            elif length == _HEAD.size + _DELIVERS.size:
                parts = _DELIVERS.unpack_from(data, start + _HEAD.size)
                if parts[::2] == _FIXED_IN_DELIVERS:
                    labels[label_key(parts[1], parts[3])] = label_value(cookie, 0, 0)
                    continue
        others.append(data[start:at])
    return b"".join([*others, data[at:]])
