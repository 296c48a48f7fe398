"""What the chains of one region ask of its shared entries, kept so that thousands cost little."""

from bisect import bisect_left, insort
from collections.abc import Iterator
from typing import NamedTuple

from orchestrator.model.chain import MAX_FUNCTIONS, Chain
from orchestrator.steering.flow_specs import FlowSpec
from orchestrator.steering.fragments import Interest
from orchestrator.steering.paths import RenderedPath
from orchestrator.steering.rules import SHARED
from orchestrator.steering.treatment import Treatment

MAX_TREATMENTS = 32
"""Of one protocol in one region. With more, no chain is taken to have the functions of all."""
_UNKNOWN = Treatment(("",) * (MAX_FUNCTIONS + 1), (0,) * (MAX_FUNCTIONS + 1), False, "")
"""Stands for those past that limit. No other treatment can take its packets, nor it theirs."""


class Holder(NamedTuple):
    """One form of a chain that has entries in the classifier."""

    key: int
    """Unique among holders. Of equally good ones the lowest carries, so a restart agrees."""
    chain: Chain
    """Without the functions that it bypasses."""
    specs: list[FlowSpec]
    paths: tuple[RenderedPath, ...] = ()
    """Empty while it drops its packets."""
    cookie: int = SHARED


_Rank = tuple[bool, int, int, int, bool, bool]
"""Of a shelf's treatments, those that work and have the most functions come first."""
_Entry = tuple[int, int, Holder]
"""A holder, after its negated priority and its key."""


class _Shelf:
    """The interests with one protocol, all with ports or all without."""

    __slots__ = ("holders", "priorities", "ranked")

    def __init__(self) -> None:
        self.holders: dict[tuple[Treatment, bool], list[_Entry]] = {}
        """By treatment and whether it works. The first speaks for the rest."""
        self.ranked: list[tuple[_Rank, Interest]] = []
        self.priorities: dict[int, int] = {}


class Interests:
    """The interests of one region. Of those that differ only in priority, the highest counts."""

    __slots__ = ("_only", "_shelves", "one_way", "one_way_source")

    def __init__(self) -> None:
        self._only: tuple[Interest, Holder] | None = None
        """Most regions have just one, and need no shelves."""
        self._shelves: dict[tuple[int | None, bool], _Shelf] | None = None
        self.one_way, self.one_way_source = 0, ""
        """How many one-way chains' ICMP errors enter here, and the node that those go to."""

    def __bool__(self) -> bool:
        return bool(self._only or self._shelves or self.one_way)

    def __iter__(self) -> Iterator[Interest]:
        if not self._shelves:
            return iter(self._only[:1] if self._only else ())
        found = []
        for (protocol, has_ports), shelf in self._shelves.items():
            found += [interest for _, interest in shelf.ranked[:MAX_TREATMENTS]]
            if len(shelf.ranked) > MAX_TREATMENTS:
                found.append(Interest(protocol, has_ports, max(shelf.priorities), _UNKNOWN, False))
        return iter(found)

    def kinds(self) -> list[tuple[int | None, bool]]:
        """Return the protocol of each kind of interest, and whether it has ports."""
        return [self._only[0][:2]] if self._only else list(self._shelves or ())

    def holder(self, interest: Interest) -> Holder | None:
        """Return the one that speaks for an interest. Those past the limit have none."""
        if not self._shelves:
            return self._only[1] if self._only else None
        entries = self._shelves[interest[:2]].holders.get(interest[3:])
        return entries[0][2] if entries else None

    def add(self, interest: Interest, holder: Holder) -> bool:
        """Tell whether that changes what the region yields."""
        if not self._shelves:
            if self._only is None:
                self._only = interest, holder
                return True
            only, self._only, self._shelves = self._only, None, {}
            self._shelve(*only)
        return self._shelve(interest, holder)

    def _shelve(self, interest: Interest, holder: Holder) -> bool:
        assert self._shelves is not None
        shelf = self._shelves.get(interest[:2]) or self._shelves.setdefault(interest[:2], _Shelf())
        entries, entry = shelf.holders.setdefault(interest[3:], []), _entry(interest, holder)
        shelf.priorities[interest.priority] = shelf.priorities.get(interest.priority, 0) + 1
        if is_first := not entries or entry[:2] < entries[0][:2]:
            if entries:
                del shelf.ranked[bisect_left(shelf.ranked, (_rank(interest, entries[0]),))]
            insort(shelf.ranked, (_rank(interest, entry), interest))
        entries.insert(bisect_left(entries, entry[:2]), entry)
        return is_first

    def remove(self, interest: Interest, holder: Holder) -> bool:
        """Tell whether that changes what the region yields."""
        if not self._shelves:
            self._only = None
            return True
        shelf = self._shelves[interest[:2]]
        entries = shelf.holders[interest[3:]]
        place = bisect_left(entries, _entry(interest, holder)[:2])
        entry = entries.pop(place)
        shelf.priorities[interest.priority] -= 1
        if not shelf.priorities[interest.priority]:
            del shelf.priorities[interest.priority]
        if place == 0:
            del shelf.ranked[bisect_left(shelf.ranked, (_rank(interest, entry),))]
            if entries:
                heir = interest._replace(priority=-entries[0][0])
                insort(shelf.ranked, (_rank(heir, entries[0]), heir))
            else:
                del shelf.holders[interest[3:]]
        if not shelf.holders:
            del self._shelves[interest[:2]]
        return place == 0


def stands_for(counted: Interest, own: Interest) -> bool:
    """Tell whether an interest that a region yields is the one that a holder's counts under."""
    return counted.treatment in (own.treatment, _UNKNOWN) and counted[:2] == own[:2]


def _entry(interest: Interest, holder: Holder) -> _Entry:
    return -interest.priority, holder.key, holder


def _rank(interest: Interest, first: _Entry) -> _Rank:
    treatment = interest.treatment
    size = len(treatment.functions)
    return not interest.works, -size, first[0], first[1], treatment.reply, treatment.translated
