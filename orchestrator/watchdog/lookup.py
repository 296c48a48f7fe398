"""Flow table lookups: which rules may win for each part of a set of headers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from orchestrator.steering.rules import Action, Fields, Rule
from orchestrator.watchdog.diagrams import Diagram, Headers, Interval, box, merge, partition, union
from orchestrator.watchdog.headers import OXM_FIELDS, ROUTERS_OWN, Macs, Tag, Translated

MAX_MASK_GAPS = 8
"""An address mask with more wild bits than this above its last fixed one is not cut into intervals.
Its rule is then taken as one that may or may not match."""

_VLAN_BITS = 13
_NO_TAG, _UNKNOWN_MACS = Tag(), Macs()


class View(NamedTuple):
    """How the fields of a lookup relate to those that the packet entered the network with."""

    translated: Translated
    second_tag_type: int | None
    """A switch reads one tag. If there is a second, it sees its type, and nothing beyond."""
    macs: Macs = _UNKNOWN_MACS
    tag: Tag = _NO_TAG


class Effect(NamedTuple):
    priority: int
    actions: tuple[Action, ...]
    goto: int
    """0 ends the pipeline."""


class _Decision(NamedTuple):
    """The rules that may win a lookup. There are several after a tie or an uncertain match."""

    floor: int
    """The highest priority of a rule that is sure to match, or -1."""
    effects: tuple[Effect, ...]
    """In ascending order."""


_MISS = _Decision(-1, ())


class _Shelf:
    """Rules of one table, port and label that test the same MAC addresses, or none."""

    __slots__ = "_compiled", "_tests_destination", "_tests_source", "_tests_tag", "rules"

    def __init__(self, tests_tag: bool, tests_source: bool, tests_destination: bool) -> None:
        self.rules: list[Rule] = []
        self._tests_tag = tests_tag
        self._tests_source, self._tests_destination = tests_source, tests_destination
        self._compiled: dict[View, Diagram] = {}

    def decisions(self, view: View) -> Diagram:
        """Return the map from headers to decisions. Views that these rules see alike share one."""
        macs = _UNKNOWN_MACS
        if self._tests_source or self._tests_destination:
            macs = Macs(
                view.macs.eth_src if self._tests_source else None,
                view.macs.eth_dst if self._tests_destination else None,
            )
        tag = view.tag if self._tests_tag else _NO_TAG
        view = View(view.translated, view.second_tag_type, macs, tag)
        if view not in self._compiled:
            self._compiled[view] = _compile(tuple(self.rules), view)
        return self._compiled[view]


_Key = int | str
"""The one value that a rule matches in a field, or else "masked" or "any"."""


class Tables:
    """One switch's rules, shelved so that a lookup skips those for other ports and labels.

    A label is a VLAN id or a source MAC address.
    """

    def __init__(self, rules: Sequence[Rule]) -> None:
        self._shelves: dict[tuple[int, _Key], dict[_Key, dict[_Key, dict[bool, _Shelf]]]]
        self._shelves = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
        """By table and port, VLAN id, source MAC address, and whether they test the other MAC."""
        for rule in rules:
            match = dict(rule.match)
            port, vid = match.get("in_port"), _key(match.get("vlan_vid"))
            source, tests_destination = _key(match.get("eth_src")), "eth_dst" in match
            shelves = self._shelves[rule.table, port if isinstance(port, int) else "any"][vid][
                source
            ]
            if tests_destination not in shelves:
                shelves[tests_destination] = _Shelf(
                    vid != "any", source != "any", tests_destination
                )
            shelves[tests_destination].rules.append(rule)

    def lookup(
        self, table: int, in_port: int, view: View, headers: Headers
    ) -> list[tuple[Effect, Headers]]:
        """Return each effect that one table may have, with the packets that it may have it on."""
        # The shelves refine the set in turn. Merging them would build a diagram for every label.
        parts = [(_MISS, headers)]
        for decisions in self._applicable(table, in_port, view):
            parts = [
                (_contest(so_far, decision) if decision else so_far, piece)
                for so_far, part in parts
                for decision, piece in partition(part, decisions).items()
            ]
        by_effect = defaultdict(list)
        for decision, part in parts:
            for effect in decision.effects:
                if effect.actions or effect.goto:
                    by_effect[effect].append(part)
        return [(effect, union(sets)) for effect, sets in by_effect.items()]

    def _applicable(self, table: int, in_port: int, view: View) -> Iterator[Diagram]:
        """Yield a map from headers to decisions for each shelf of rules that may match."""
        known_source = view.macs.eth_src
        for port in "any", in_port:
            by_tag = self._shelves.get((table, port), {})
            for vid in by_tag if view.tag.field else ("any", "masked", view.tag.vid):
                if not (by_source := by_tag.get(vid)):
                    continue
                for source in (
                    by_source if known_source is None else ("any", "masked", known_source)
                ):
                    if source in by_source:
                        for shelf in by_source[source].values():
                            yield shelf.decisions(view)


def _key(given: int | tuple[int, int] | None) -> _Key:
    if given is None:
        return "any"
    return "masked" if isinstance(given, tuple) else given


@lru_cache(1 << 12)
def _compile(rules: tuple[Rule, ...], view: View) -> Diagram:
    return merge(_contest, [_compile_rule(rule, view) for rule in rules])


@lru_cache(1 << 14)
def _compile_rule(rule: Rule, view: View) -> Diagram:
    if (read := _read_match(rule.match, view)) is None:
        return None
    intervals, is_sure = read
    effect = Effect(rule.priority, rule.actions, rule.goto or 0)
    return box(intervals, _Decision(rule.priority if is_sure else -1, (effect,)))


def _contest(one: _Decision, other: _Decision) -> _Decision:
    if not one.effects or other.floor > one.effects[-1].priority:
        return other
    if one.floor > other.effects[-1].priority:
        return one
    floor = max(one.floor, other.floor)
    effects = {effect for effect in one.effects + other.effects if effect.priority >= floor}
    return _Decision(floor, tuple(sorted(effects)))


def _read_match(match: Fields, view: View) -> tuple[dict[int, list[Interval]], bool] | None:
    """Return the intervals that a match allows, and whether all of that is sure to match.

    Return None if nothing matches.
    """
    intervals, is_sure = {}, True
    for name, given in match:
        value, mask = given if isinstance(given, tuple) else (given, -1)
        if mask == -1 and (name == "in_port" or (name == "vlan_vid" and not view.tag.field)):
            continue  # The rule's shelf has seen to it.
        if name == "vlan_vid" and view.tag.field:
            field, bits = view.tag.field, _VLAN_BITS
        elif name == "vlan_vid" or (name == "eth_type" and view.second_tag_type):
            known = view.tag.vid if name == "vlan_vid" else view.second_tag_type or 0
            if (known ^ value) & mask:
                return None
            continue
        elif name in OXM_FIELDS:
            field, bits = view.translated.field(name), OXM_FIELDS[name][1]
        elif name in Macs._fields and (mac := getattr(view.macs, name)) is not None:
            if mac == ROUTERS_OWN or (mac ^ value) & mask:
                return None
            continue
        else:
            is_sure = False
            continue
        intervals[field], is_exact = _intervals(value, mask, bits)
        is_sure &= is_exact
    return intervals, is_sure


def _intervals(value: int, mask: int, bits: int) -> tuple[list[Interval], bool]:
    """Return intervals that cover the values under a mask, and whether they hold no others."""
    wild = ~mask & (1 << bits) - 1
    value &= ~wild
    tail = wild & ~(wild + 1)
    gaps = wild ^ tail
    if gaps.bit_count() > MAX_MASK_GAPS and bits > 16:
        return [(value, value | wild)], False
    starts = [value]
    for bit in range(gaps.bit_length()):
        if gaps >> bit & 1:
            starts += [start | 1 << bit for start in starts]
    return [(start, start | tail) for start in starts], True
