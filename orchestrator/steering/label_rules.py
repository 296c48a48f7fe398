"""The rules between two labelled segments.

Nearly all rules are of this kind. So a table holds the path that they follow from, and each rule is
made only while it is being sent or compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Protocol

from orchestrator.steering.paths import Segment, action, is_plain
from orchestrator.steering.pipeline import DELIVER, LABELS, POP, PORTS
from orchestrator.steering.rules import IN_PORT, VLAN_PRESENT, Rule

POP_ONLY = (POP,)


class LabelRules(Protocol):
    """The label rules of one path."""

    def claims(self) -> Iterator[tuple[Segment, "LabelRules"]]:
        """Yield each segment that such a rule ends, and what to ask for that rule."""

    def rule(self, node: str, key: int) -> Rule: ...


@dataclass(eq=False, slots=True)
class PathLabels:
    """The label rules of one direction of a chain."""

    segments: tuple[Segment, ...]
    cookie: int

    def claims(self) -> Iterator[tuple[Segment, "PathLabels"]]:
        goes_on_plainly = True
        for segment in reversed(self.segments):
            if (plain := is_plain(segment)) and goes_on_plainly:
                yield segment, self
            goes_on_plainly = plain

    def rule(self, node: str, key: int) -> Rule:
        segments = self.segments
        for segment, after in zip_longest(segments, segments[1:]):
            if segment.to == node and label_key(segment) == key and is_plain(segment):
                return label_rule(segment, after, self.cookie)
        raise LookupError(key)


def label_key(segment: Segment) -> int:
    """Return the key of the rule that ends a segment. It is negative, unlike that of a meter."""
    return ~(segment.in_port << 16 | VLAN_PRESENT | segment.label)


def rules_of(labels: LabelRules, node: str) -> Iterator[Rule]:
    for segment, source in labels.claims():
        if segment.to == node:
            yield source.rule(node, label_key(segment))


def label_rule(segment: Segment, after: Segment | None, cookie: int) -> Rule:
    """Return the rule that passes a segment's packets on to the next, or else delivers them."""
    match = ("in_port", segment.in_port), ("vlan_vid", VLAN_PRESENT | segment.label)
    if after is None:
        return Rule(PORTS, LABELS, match, POP_ONLY, DELIVER, None, cookie)
    port = IN_PORT if segment.in_port == after.out_port else after.out_port
    actions = action("vlan_vid", VLAN_PRESENT | after.label), action("output", port)
    return Rule(PORTS, LABELS, match, actions, None, None, cookie)
