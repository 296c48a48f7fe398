"""Flows: sets of packets on their way through the network, and those that a host can start."""

from typing import NamedTuple

from orchestrator.steering.rules import VLAN_PRESENT
from orchestrator.watchdog.diagrams import Headers, box, intersection
from orchestrator.watchdog.headers import (
    ALL_FRAMES,
    INNER_TAG,
    OUTER_TAG,
    TAG_TYPES,
    Macs,
    Tag,
    Translated,
)

PRIORITY_TAG = Tag(VLAN_PRESENT)


class Crossing(NamedTuple):
    """A passage through an instance that inspected the packet."""

    function: str
    is_forward: bool | None
    """None counts for either direction: a tap, or an instance with one port, has no sides."""


class Flow(NamedTuple):
    """Packets that have gone the same way so far."""

    headers: Headers
    tags: tuple[Tag, ...]
    macs: Macs
    crossings: tuple[Crossing, ...]
    translated: Translated
    entry_tags: tuple[Tag, ...]

    @property
    def entered_tagged(self) -> bool:
        """A lone priority tag does not count."""
        return self.entry_tags not in ((), (PRIORITY_TAG,))


def _entering() -> list[Flow]:
    any_tag = [(VLAN_PRESENT, VLAN_PRESENT | 0xFFF)]
    once = intersection(ALL_FRAMES, box({OUTER_TAG: [(VLAN_PRESENT | 1, VLAN_PRESENT | 0xFFF)]}))
    twice = intersection(ALL_FRAMES, box({OUTER_TAG: any_tag, INNER_TAG: any_tag}))
    outer = Tag(field=OUTER_TAG)
    kinds: list[tuple[Headers, tuple[Tag, ...]]] = [
        (ALL_FRAMES, ()),
        (ALL_FRAMES, (PRIORITY_TAG,)),
        (once, (outer,)),
        *((twice, (outer, Tag(0, INNER_TAG, kind))) for kind in TAG_TYPES),
    ]
    return [Flow(headers, tags, Macs(), (), Translated(), tags) for headers, tags in kinds]


ENTERING = _entering()
"""Every frame that a host can send with up to two tags."""
