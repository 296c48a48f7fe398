"""A switch's transfer function: where its tables and groups send each part of a set of headers."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from orchestrator.steering.rules import CONTROLLER, FOREIGN, VLAN_PRESENT, Action, Group, Rule
from orchestrator.watchdog.diagrams import Headers
from orchestrator.watchdog.headers import OXM_FIELDS, Macs, Tag, Translated
from orchestrator.watchdog.lookup import Tables, View

Taps = tuple[tuple[int, str], ...]
"""The port that each tap listens on, with its function."""


class Output(NamedTuple):
    """Packets that a switch sends to a port, which may be a reserved one."""

    port: int
    headers: Headers
    tags: tuple[Tag, ...]
    macs: Macs
    tapped: tuple[str, ...]
    """The functions whose taps got a copy of them first, in order."""


class Unfollowed(NamedTuple):
    """Packets that cannot be followed further."""

    cause: str
    """What a rule does to them, in words."""
    headers: Headers


class _Frame(NamedTuple):
    """What the actions so far have made of a packet."""

    tags: tuple[Tag, ...]
    """Those that the switch can see."""
    macs: Macs
    tapped: tuple[str, ...] = ()
    rewritten: str | None = None
    """A modelled header field that has been set."""


class Switch:
    """One switch's tables and groups, and the taps that are plugged into it."""

    def __init__(self, rules: Sequence[Rule], groups: Sequence[Group], taps: Taps) -> None:
        self.tables = Tables(rules)
        self.buckets = {group.id: group.buckets for group in groups}
        self.taps = dict(taps)


@lru_cache(64)
def switch_with(rules: tuple[Rule, ...], groups: tuple[Group, ...], taps: Taps) -> Switch:
    """Return the same object for the same switch, so that earlier transfers still count."""
    return Switch(rules, groups, taps)


@lru_cache(1 << 12)
def transfer(
    switch: Switch,
    in_port: int,
    headers: Headers,
    tags: tuple[Tag, ...],
    macs: Macs,
    translated: Translated,
) -> tuple[Output | Unfollowed, ...]:
    """Return what may become of packets that arrive by a port. What is dropped is left out."""
    execution = _Execution(switch, tags[1:])
    second_tag_type = tags[1].eth_type if tags[1:] else None
    pending = [(0, _Frame(tags[:1], macs), headers)]
    seen = set(pending)
    while pending:
        table, arriving, headers = pending.pop()
        view = View(translated, second_tag_type, arriving.macs, *arriving.tags[:1])
        for effect, part in switch.tables.lookup(table, in_port, view, headers):
            for frame in execution.apply(effect.actions, arriving, part):
                if effect.goto <= table:
                    continue
                if frame.rewritten:
                    execution.results.append(Unfollowed(f"sets {frame.rewritten}", part))
                elif (onward := (effect.goto, frame, part)) not in seen:
                    seen.add(onward)
                    pending.append(onward)
    return tuple(execution.results)


class _Execution:
    """Carries out the actions that one arrival meets, and gathers what they send."""

    def __init__(self, switch: Switch, hidden_tags: tuple[Tag, ...]) -> None:
        self._switch, self._hidden_tags = switch, hidden_tags
        self.results: list[Output | Unfollowed] = []

    def apply(
        self, actions: Sequence[Action], frame: _Frame, headers: Headers, within: Sequence[int] = ()
    ) -> list[_Frame]:
        """Return the frame after the actions, once for each way in which taps may have seen it.

        `within` holds the groups whose buckets these actions are in.
        """
        frames = [frame]
        for kind, value in actions:
            if kind == "output":
                frames = [self._output(value, each, headers) for each in frames]
            elif kind == "group":
                ways = (way for f in frames for way in self._group(value, f, headers, within))
                frames = list(dict.fromkeys(ways))
            else:
                frames = [_changed(each, kind, value) for each in frames]
        return frames

    def _output(self, port: int, frame: _Frame, headers: Headers) -> _Frame:
        tags = frame.tags + self._hidden_tags
        if port in self._switch.taps:
            if not tags:  # A tap does not look inside a tag.
                return frame._replace(tapped=(*frame.tapped, self._switch.taps[port]))
        elif port != CONTROLLER:
            self.results.append(
                Unfollowed(f"sets {frame.rewritten}", headers)
                if frame.rewritten
                else Output(port, headers, tags, frame.macs, frame.tapped)
            )
        return frame

    def _group(
        self, id: int, frame: _Frame, headers: Headers, within: Sequence[int]
    ) -> list[_Frame]:
        """Try every bucket. Each works on a copy, so only its taps count for what follows."""
        buckets = self._switch.buckets.get(id)
        if buckets is None or id in within:
            fault = "is missing" if buckets is None else "applies itself"
            self.results.append(Unfollowed(f"applies group {id}, which {fault}", headers))
            return [frame]
        copies = []
        for actions in dict.fromkeys(bucket.actions for bucket in buckets):
            if FOREIGN in actions:
                cause = f"applies group {id}, which has a type or an action that is not modelled"
                self.results.append(Unfollowed(cause, headers))
            else:
                copies += self.apply(actions, frame, headers, (*within, id))
        return [frame._replace(tapped=copy.tapped) for copy in copies] or [frame]


def _changed(frame: _Frame, kind: str, value: int) -> _Frame:
    tags, macs, tapped, rewritten = frame
    if kind == "push_vlan":
        tags = Tag(VLAN_PRESENT), *tags
    elif kind == "pop_vlan":
        tags = tags[1:]
    elif kind == "vlan_vid":
        tags = Tag(VLAN_PRESENT | value, None, (tags[0] if tags else Tag()).eth_type), *tags[1:]
    elif kind in Macs._fields:
        macs = macs._replace(**{kind: value})
    elif kind in OXM_FIELDS or kind == "in_port":
        rewritten = kind
    return _Frame(tags, macs, tapped, rewritten)
