"""Rendered paths: one direction of a placement as ports and labels, and the rules for it."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

from orchestrator.steering.flow_specs import ClassifierEntry
from orchestrator.steering.frames import MARKS, NEXT_HOP
from orchestrator.steering.pipeline import (
    CLASSIFY,
    DELIVER,
    LABELS,
    OTHER_MARKS,
    POP,
    PORTS,
    PUSH,
    TO_MARKS,
    UNTAGGED,
)
from orchestrator.steering.rules import (
    IN_PORT,
    SHARED,
    VLAN_PRESENT,
    Action,
    Bucket,
    Fields,
    Group,
    Meter,
    Rule,
    fields,
    quick_rule,
)

BURST_SECONDS = 0.25
"""A meter drops and does not queue. With a burst under TCP's least retransmission timeout of
0.2 s, the bucket overflows while a sender waits, and a connection gets half of its rate."""
MIN_BURST_KBIT = 128
"""Room for a few full-size packets, however slow the chain."""
MAX_KBIT = 2**32 - 1
BUCKET_WEIGHT = 1000

Passage = Literal["label", "mark", "routed", "tap"]
"""How a packet is known at a segment's end: by its VLAN label or else its port, by the source MAC
address that stands for its label, or by its IP headers. At a tap it has never left the switch."""
Onward = tuple[tuple[Action, ...], int | None]
"""Actions, and the next table."""


class Segment(NamedTuple):
    """From one switch port to another, over a link or through an instance."""

    node: str
    out_port: int
    to: str
    in_port: int
    label: int = UNTAGGED
    """The VLAN id or the mark that the packet wears meanwhile."""
    passage: Passage = "label"
    reply: bool = False
    """Set only where it is part of a mark."""
    macs: tuple[int, int] | None = None
    """A routed instance's own addresses, behind `out_port` and behind `in_port`."""
    members: tuple["Segment | None", ...] = ()
    """For a spread step, the way through each instance. None stands for one that has failed."""
    group: int = 0
    """The select group that picks among the members."""

    @property
    def parts(self) -> Iterable["Segment"]:
        """The ways that a packet can really take."""
        return filter(None, self.members) if self.members else (self,)

    @property
    def pool(self) -> tuple[str, int]:
        """The port whose labels it takes.

        Both directions through an instance share one label. What the instance sends back the
        way it came, such as a firewall's reset, then stays in its own chain.
        """
        if self.node == self.to and self.out_port < self.in_port:
            return self.to, self.out_port
        return self.to, self.in_port

    @property
    def is_tagged(self) -> bool:
        return self.passage == "label" and self.label != UNTAGGED

    @property
    def mark(self) -> int:
        return MARKS[0] | self.reply << 12 | self.label

    def labelled(self, label: int) -> "Segment":
        return tuple.__new__(Segment, (*self[:4], _NUMBERS[label], *self[5:]))

    def backwards(self) -> "Segment":
        """Return the same part the other way."""
        reply, macs = self.passage == "mark" and not self.reply, self.macs and self.macs[::-1]
        ends = self.to, self.in_port, self.node, self.out_port
        return Segment(*ends, self.label, self.passage, reply, macs)


def plain_segment(node: str, out_port: int, to: str, in_port: int, label: int) -> Segment:
    """Make a segment with a VLAN label, quickly. All share the objects of their numbers."""
    number = _NUMBERS[label] if 0 <= label < len(_NUMBERS) else label
    values = node, out_port, to, in_port, number, "label", False, None, (), 0
    return tuple.__new__(Segment, values)


_NUMBERS = tuple(range(VLAN_PRESENT))


def spread_over(members: Sequence[Segment], group: int) -> Segment:
    return Segment(*members[0][:4], UNTAGGED, members[0].passage, False, None, (*members,), group)


class RenderedPath(NamedTuple):
    """One direction of what RFC 7665 calls a rendered service path."""

    start: str
    segments: tuple[Segment, ...]
    meter: Meter | None = None

    @property
    def steps(self) -> list[Segment]:
        """The segments that lead through instances."""
        return [segment for segment in self.segments if segment.node == segment.to]


def meter_for(id: int, bandwidth: float) -> Meter:
    return Meter(id, *_rate_and_burst(bandwidth))


@lru_cache(1 << 10)
def _rate_and_burst(bandwidth: float) -> tuple[int, int]:
    rate = min(max(1, round(bandwidth * 1000)), MAX_KBIT)
    return rate, max(MIN_BURST_KBIT, round(rate * BURST_SECONDS))


def entry_rules(
    path: RenderedPath, entries: Iterable[ClassifierEntry], cookie: int
) -> Iterator[Rule]:
    """Yield the rules that put packets on the path, at its first switch."""
    actions, goto = onward(None, path.segments)
    meter = path.meter.id if path.meter else None
    for entry in entries:
        yield quick_rule((CLASSIFY, *entry, actions, goto, meter, cookie))


def drop_rule(entry: ClassifierEntry, cookie: int) -> Rule:
    return Rule(CLASSIFY, entry.priority, entry.match, cookie=cookie)


def transit_rules(path: RenderedPath, cookie: int, both_ways: bool) -> Iterator[tuple[str, Rule]]:
    """Yield the rules that end each segment, with their node, from the egress backwards.

    Those between two labelled segments are in `label_rules`. Those that follow a routed instance
    depend on other chains, and are in `exits`.
    """
    is_last_plain = True
    for i, segment in reversed(list(enumerate(path.segments))):
        goes_on_plainly, is_last_plain = is_last_plain, is_plain(segment)
        if is_last_plain and goes_on_plainly:
            continue
        for part in segment.parts if segment.passage in ("label", "mark") else ():
            actions, goto = onward(part, path.segments[i + 1 :])
            for priority, match in _arrivals(part, both_ways):
                yield part.to, Rule(PORTS, priority, match, actions, goto, cookie=cookie)
            if part.passage == "mark" and both_ways:
                others = fields(eth_src=MARKS, in_port=part.in_port, vlan_vid=UNTAGGED)
                yield part.to, Rule(PORTS, OTHER_MARKS, others, cookie=SHARED)


action = lru_cache(1 << 13)(Action)
"""Makes an action, or finds it made."""


def is_plain(segment: Segment) -> bool:
    return segment.label != UNTAGGED and segment.passage == "label"


def _arrivals(part: Segment, both_ways: bool) -> Iterator[tuple[int, Fields]]:
    tag = VLAN_PRESENT | part.label if part.is_tagged else UNTAGGED
    match = ("in_port", part.in_port), ("vlan_vid", tag)
    if part.passage == "label":
        yield LABELS, match
        return
    yield LABELS, (("eth_src", part.mark), *match)
    if both_ways:  # The instance's own answer to a packet that went the other way.
        yield TO_MARKS, (("eth_dst", part.backwards().mark), *match)


def groups(path: RenderedPath) -> Iterator[tuple[str, Group]]:
    """Yield the select group of each spread step, with its node."""
    for segment in path.segments:
        if segment.members:
            feeds = [_feed(member, None) if member else () for member in segment.members]
            yield segment.node, select_group(segment.group, feeds)


def select_group(id: int, feeds: Sequence[tuple[Action, ...]]) -> Group:
    """Return a group that spreads connections evenly over some lists of actions.

    Open vSwitch leaves the hash to the datapath unless the weights are too unequal for that. Before
    Linux 6.5 the kernel's hash differs between a connection's two directions, and Open vSwitch's
    own does not. So a last, light bucket repeats the first.
    """
    return Group(id, (*(Bucket(BUCKET_WEIGHT, feed) for feed in feeds), Bucket(1, feeds[0])))


def onward(arrival: Segment | None, rest: Sequence[Segment]) -> Onward:
    """Return what takes a packet from the end of one segment into the next."""
    actions: list[Action] = []
    if arrival and arrival.passage == "routed":
        actions.append(Action("eth_dst", NEXT_HOP))
    for segment in rest:
        if segment.members:
            # The hash takes in the tag and both MAC addresses, which differ by direction.
            actions += *_strip(arrival), *_HASHED_ALIKE, Action("group", segment.group)
        else:
            actions += _feed(segment, arrival)
        if segment.passage != "tap":
            return tuple(actions), None
        arrival = arrival and arrival._replace(label=UNTAGGED)
    return (*actions, *_strip(arrival)), DELIVER


_HASHED_ALIKE = Action("eth_src", NEXT_HOP + 1), Action("eth_dst", NEXT_HOP)


def _strip(arrival: Segment | None) -> tuple[Action, ...]:
    return (POP,) if arrival and arrival.is_tagged else ()


def _feed(part: Segment, arrival: Segment | None) -> tuple[Action, ...]:
    turns_back = arrival is not None and arrival.in_port == part.out_port
    output, strip = action("output", IN_PORT if turns_back else part.out_port), _strip(arrival)
    if part.is_tagged:
        label = action("vlan_vid", VLAN_PRESENT | part.label)
        return (label, output) if strip else (PUSH, label, output)
    if part.passage == "mark":
        return *strip, Action("eth_src", part.mark), output
    if part.macs:
        return *strip, Action("eth_src", NEXT_HOP), Action("eth_dst", part.macs[0]), output
    return *strip, output
