"""The two shapes of a label rule, each encoded or decoded in one step.

Nearly all rules have one of them. The bytes are those of `rule_codec`, which gives the templates.
"""

import struct

from orchestrator.steering.label_rules import POP_ONLY
from orchestrator.steering.paths import action
from orchestrator.steering.pipeline import DELIVER
from orchestrator.steering.rules import CONTROLLER, Action, Fields, Rule
from ryu_apps.rule_codec import encode_instructions, encode_match

# Fixed bytes and numbers alternate: the port and tag to match, then the new tag and the out port.
_SWAPS = struct.Struct("!8sI4sH22sH10sI8s")
_DELIVERS = struct.Struct("!8sI4sH30s")
_MATCH = encode_match((("in_port", 0), ("vlan_vid", 0)))
_SWAP = encode_instructions((Action("vlan_vid"), Action("output")), None, None)
_A, _B, _C, _D, _E = _FIXED_IN_SWAPS = _SWAPS.unpack(_MATCH + _SWAP)[::2]
_FIXED_IN_DELIVERS = _DELIVERS.unpack(_MATCH + encode_instructions(POP_ONLY, DELIVER, None))[::2]


def encode_label_rule(rule: Rule) -> bytes | None:
    """Return its match and instructions, or None for a rule of another shape."""
    _, _, match, actions, goto, meter, _ = rule
    if len(match) != 2 or meter is not None:
        return None
    (first, port), (second, tag) = match
    if first != "in_port" or second != "vlan_vid" or type(port) is tuple or type(tag) is tuple:
        return None
    if goto is None and len(actions) == 2:
        (sets, new_tag), (sends, out) = actions
        if sets == "vlan_vid" and sends == "output":
            return _SWAPS.pack(_A, port, _B, tag, _C, new_tag, _D, out, _E)
    elif goto == DELIVER and actions == POP_ONLY:
        return _DELIVERS.pack(_A, port, _B, tag, _FIXED_IN_DELIVERS[2])
    return None


def decode_label_rule(
    data: bytes, at: int, end: int
) -> tuple[Fields, tuple[Action, ...], int | None] | None:
    """Return the match, actions and next table in some bytes, or None if they are other ones."""
    if end - at == _SWAPS.size:
        parts = _SWAPS.unpack_from(data, at)
        if parts[::2] == _FIXED_IN_SWAPS and parts[7] != CONTROLLER:
            actions = action("vlan_vid", parts[5]), action("output", parts[7])
            return (("in_port", parts[1]), ("vlan_vid", parts[3])), actions, None
    elif end - at == _DELIVERS.size:
        parts = _DELIVERS.unpack_from(data, at)
        if parts[::2] == _FIXED_IN_DELIVERS:
            return (("in_port", parts[1]), ("vlan_vid", parts[3])), POP_ONLY, DELIVER
    return None
