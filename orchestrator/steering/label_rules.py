"""The rules between two labelled segments, each packed into two integers.

Nearly all rules are of this kind. As `Rule` objects they would take four times the memory, and
most of the time that it takes to compare a switch's tables with what it should hold.
"""

from dataclasses import dataclass
from typing import Protocol

from orchestrator.steering.paths import Segment, action, is_plain
from orchestrator.steering.pipeline import DELIVER, LABELS, POP, PORTS
from orchestrator.steering.rules import IN_PORT, OWNER, VLAN_PRESENT, Rule, quick_rule

POP_ONLY = (POP,)
_NUMBERS = 1 << 48
_SHARED_NUMBERS = 8
"""The cookies that no one chain has are the highest. Packed, they come first, and so stay small."""

LabelRule = tuple[str, int, int]
"""A node, and a rule's key and value."""


class LabelRules(Protocol):
    """The label rules of one path, from the egress backwards."""

    def rules(self) -> list[LabelRule]: ...

    def count_claim(self, change: int) -> list[LabelRule]:
        """Count a claim or a release, and return the rules that no other path holds."""


@dataclass(eq=False, slots=True)
class PathLabels:
    """The label rules of one direction of a chain."""

    segments: tuple[Segment, ...]
    cookie: int

    def rules(self) -> list[LabelRule]:
        found, after, goes_on_plainly = [], None, True
        for segment in reversed(self.segments):
            if (plain := is_plain(segment)) and goes_on_plainly:
                found.append(label_rule(segment, after, self.cookie))
            after, goes_on_plainly = segment, plain
        return found

    def count_claim(self, change: int) -> list[LabelRule]:
        return self.rules()


def label_rule(segment: Segment, after: Segment | None, cookie: int) -> LabelRule:
    """Return the rule that passes a segment's packets on to the next, or else delivers them."""
    key = label_key(segment.in_port, VLAN_PRESENT | segment.label)
    if after is None:
        return segment.to, key, label_value(cookie, 0, 0)
    port = IN_PORT if segment.in_port == after.out_port else after.out_port
    return segment.to, key, label_value(cookie, port, after.label)


def label_key(port: int, tag: int) -> int:
    """Return the key of the rule for a port and a VLAN tag. It is negative, unlike a meter's."""
    return ~(port << 16 | tag)


def label_value(cookie: int, port: int, label: int) -> int:
    """Pack a cookie of ours, and the port and label to go on with. Label 0 is for delivery."""
    return (cookie + _SHARED_NUMBERS) % _NUMBERS << 44 | port << 12 | label


def parts_of(key: int, value: int) -> tuple[int, int, int, int, int]:
    """Return the arguments of `label_key` and of `label_value`."""
    cookie = OWNER | ((value >> 44) - _SHARED_NUMBERS) % _NUMBERS
    return ~key >> 16, ~key & 0xFFFF, cookie, value >> 12 & 0xFFFFFFFF, value & 0xFFF


def unpacked(key: int, value: int) -> Rule:
    port, tag, cookie, out, label = parts_of(key, value)
    match = ("in_port", port), ("vlan_vid", tag)
    if not label:
        return quick_rule((PORTS, LABELS, match, POP_ONLY, DELIVER, None, cookie))
    actions = action("vlan_vid", VLAN_PRESENT | label), action("output", out)
    return quick_rule((PORTS, LABELS, match, actions, None, None, cookie))


def rules_at(node: str, labels: LabelRules) -> list[Rule]:
    return [unpacked(key, value) for at, key, value in labels.rules() if at == node]
