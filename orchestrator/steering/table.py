"""What one switch should hold, and the changes that bring it there."""

from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

from orchestrator.steering.rules import Meter, Rule, RuleKey

Item = Rule | Meter
Key = RuleKey | int


class Change(NamedTuple):
    """One flow or meter message. Deleting a rule is strict, and spares other owners' rules.

    Adding a rule replaces the one with its key and keeps its counters. `modify` is for meters.
    """

    verb: Literal["add", "modify", "delete"]
    item: Item


class Update(NamedTuple):
    changes: tuple[Change, ...]
    occupied: frozenset[Key]
    """The keys that hold something wrong until their change succeeds."""


def key_of(item: Item) -> Key:
    return item.id if isinstance(item, Meter) else item.key


class WantedTable:
    """The rules and meters that are claimed. Of two claims to one key, the later holds."""

    def __init__(self) -> None:
        self.items: dict[Key, Item] = {}
        self._covered: dict[Key, list[Item]] = {}
        self._before: dict[Key, Item | None] = {}

    def claim(self, item: Item) -> None:
        key = key_of(item)
        current = self.items.get(key)
        self._before.setdefault(key, current)
        if current is not None:
            self._covered.setdefault(key, []).append(current)
        self.items[key] = item

    def release(self, item: Item) -> None:
        key = key_of(item)
        covered = self._covered.pop(key, [])
        if self.items[key] is item:
            self._before.setdefault(key, item)
            if covered:
                self.items[key] = covered.pop()
            else:
                del self.items[key]
        else:
            del covered[next(i for i, each in enumerate(covered) if each is item)]
        if covered:
            self._covered[key] = covered

    def take_changes(self) -> Update:
        """Return what has changed since the last call."""
        before, self._before = self._before, {}
        return _update((old, self.items.get(key)) for key, old in before.items())

    def difference(self, found: Iterable[Item], ignored: Collection[Key] = ()) -> Update:
        """Return the changes that turn what a switch holds into what it should."""
        actual = {key_of(item): item for item in found}
        keys = [*self.items, *(key for key in actual if key not in self.items)]
        return _update((actual.get(k), self.items.get(k)) for k in keys if k not in ignored)


def _update(pairs: Iterable[tuple[Item | None, Item | None]]) -> Update:
    changes, occupied = [], set()
    for old, new in pairs:
        if old == new:
            continue
        if old is not None:
            occupied.add(key_of(old))
        if new is not None:
            changes.append(Change("modify" if old and isinstance(new, Meter) else "add", new))
        elif old is not None:
            changes.append(Change("delete", old))
    return Update(tuple(sorted(changes, key=_turn)), frozenset(occupied))


def _turn(change: Change) -> tuple[int, int, int]:
    """Order changes so that no rule leads to a missing one, or is uncovered for a moment.

    A broad chain's entry must never be in the table without the narrower one above it.
    """
    verb, item = change
    if isinstance(item, Meter):
        return (3 if verb == "delete" else 0), 0, 0
    if verb == "delete":
        return 2, item.table, item.priority
    return 1, -item.table, -item.priority
