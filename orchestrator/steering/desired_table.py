"""What one switch should hold, and the changes that bring it there.

A *hole* is a classifier entry that the switch refuses, whose packets would fall to a broader one.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple, cast

from orchestrator.steering.features import Feature, supported
from orchestrator.steering.fields import TRANSPORTS, overlap
from orchestrator.steering.label_rules import label_key, unpacked
from orchestrator.steering.pipeline import (
    CHAINS,
    CLASSIFY,
    DROP_THE_REST,
    EXIT_ERRORS,
    LABELS,
    PORTS,
    REFUSE_MULTICAST,
    RELAY_NEIGHBOURS,
)
from orchestrator.steering.rules import Fields, Group, Meter, Rule, RuleKey

MAX_EXACT_HOLES = 64
"""Past so many, holes count as if they had no ports, which keeps the comparison quick."""
_PORTS = {f"{name}_{end}" for name in TRANSPORTS.values() for end in ("src", "dst")}

Item = Rule | Meter | Group
Key = RuleKey | int | tuple[int]
"""That of a rule, of a meter, or of a group. A rule for a port and a tag has a `label_key`."""
Claim = Item | int
"""An integer is a `label_value`."""


class Change(NamedTuple):
    """One flow, meter or group message. Deleting a rule is strict, and spares other owners' rules.

    Adding a rule replaces the one with its key and keeps its counters. `modify` is for the rest.
    """

    verb: Literal["add", "modify", "delete"]
    item: Item


class Update(NamedTuple):
    changes: tuple[Change, ...]
    occupied: frozenset[Key]
    """The keys that hold something wrong until their change succeeds."""
    labels: tuple[tuple[int, int], ...] = ()
    """New label rules, still packed. No packet reaches them yet, so they need no turn."""

    def changed_keys(self) -> list[Key]:
        return [*(key_of(item) for _, item in self.changes), *(key for key, _ in self.labels)]


def key_of(item: Item) -> Key:
    if not isinstance(item, Rule):
        return item.id if isinstance(item, Meter) else (item.id,)
    if item.priority == LABELS and item.table == PORTS and len(item.match) == 2:
        (first, port), (second, tag) = item.match
        if first == "in_port" and second == "vlan_vid" and type(port) is int and type(tag) is int:
            return label_key(port, tag)
    return item[:3]


class DesiredTable:
    """The rules and meters that are claimed. Of two claims to one key, the later holds.

    Two kinds of rule are claimed but not sent: one that needs a feature that the switch lacks, and
    one that would forward the packets of a classifier entry that the switch refuses.
    """

    def __init__(self, is_unread: bool = False) -> None:
        """While it `is_unread`, which is until the first `difference`, no changes are noted."""
        self._is_unread = is_unread
        self._claims: dict[Key, Claim] = {}
        self.lacks: set[Feature] = set()
        """Change it only before a `difference`."""
        self.holes: dict[Key, str] = {}
        """Classifier entries that the switch refuses, each with its error."""
        self.withheld: dict[Key, Rule] = {}
        """The rules beneath those."""
        self.absent: set[Key] = set()
        """Refused, and not sent again since."""
        self._covered: dict[Key, list[Claim]] = {}
        self._before: dict[Key, Item | None] = {}
        self._holes_changed = False

    def __len__(self) -> int:
        return len(self._claims)

    def __contains__(self, key: Key) -> bool:
        return key in self._claims

    def __iter__(self) -> Iterator[Item]:
        return filter(None, map(self.get, self._claims))

    def get(self, key: Key) -> Item | None:
        return _item(key, self._claims.get(key))

    def claim(self, item: Item) -> None:
        self.claim_key(key_of(item), item)

    def release(self, item: Item) -> None:
        self.release_key(key_of(item), item)

    def claim_key(self, key: Key, claim: Claim) -> None:
        claims, size = self._claims, len(self._claims)
        current = claims.setdefault(key, claim)  # A rule's key is slow to hash.
        if len(claims) > size:
            if not self._is_unread:
                self._before.setdefault(key, None)
            return
        if current is not claim or key in self.absent:
            self._note_change(key)
        self._covered.setdefault(key, []).append(current)
        claims[key] = claim

    def release_key(self, key: Key, claim: Claim) -> None:
        covered = self._covered.pop(key, [])
        if not _is_same(self._claims[key], claim):
            del covered[next(i for i, each in enumerate(covered) if _is_same(each, claim))]
        elif not covered:
            self._note_change(key)
            del self._claims[key]
        else:
            if covered[-1] is not claim or key in self.absent:
                self._note_change(key)
            self._claims[key] = covered.pop()
        if covered:
            self._covered[key] = covered

    def note_refusal(self, item: Item, why: str) -> None:
        """Take note that the switch holds nothing under an item's key."""
        key = key_of(item)
        if key in self._before:
            self._before[key] = None
        if key in self._claims:
            self.absent.add(key)
            if isinstance(item, Rule) and leaves_a_hole(item):
                self.holes[key], self._holes_changed = why, True

    def note_success(self, item: Item) -> None:
        if self.holes.pop(key_of(item), None):
            self._holes_changed = True

    def retry(self) -> None:
        """Send the refused entries again with the next changes."""
        for key in filter(self.absent.__contains__, self.holes):
            self._note_change(key)

    def try_again(self, key: Key) -> None:
        if key in self.absent:
            self._note_change(key)

    def take_changes(self) -> Update:
        """Return what has changed since the last call."""
        pairs, labels = [], []
        for key, old in self.drop_changes().items():
            if old is None and isinstance(claim := self._claims.get(key), int):
                labels.append((cast(int, key), claim))
            else:
                pairs.append((old, self._to_send(key)))
        return _update(pairs)._replace(labels=tuple(labels))

    def drop_changes(self) -> dict[Key, Item | None]:
        """Forget what has changed, and return what those keys held before."""
        if self._holes_changed or (self.holes and self._before):
            self._withhold()
        before, self._before = self._before, {}
        if self.absent:
            self.absent.difference_update(before)
        return before

    def difference(
        self, found: Iterable[Item], ignored: Collection[Key] = (), labels: Mapping[int, int] = {}
    ) -> Update:
        """Return the changes that turn what a switch holds into what it should.

        `labels` are the rules that were found and have been packed.
        """
        self._is_unread = False
        actual: dict[Key, Claim] = {key_of(item): item for item in found}
        actual.update(labels.items())
        if self.holes or self.withheld or self.lacks:
            keys = list(self._claims)
        elif actual == self._claims:  # The usual case, and no key is hashed again.
            keys = []
        else:
            keys = [key for key, claim in self._claims.items() if actual.get(key) != claim]
        if keys or len(actual) != len(self._claims):
            keys += (key for key in actual if key not in self._claims)
        for key in [key for key in self.holes if key in actual and key not in ignored]:
            self._holes_changed |= bool(self.holes.pop(key))
        self.absent.intersection_update(ignored)
        return _update(
            (_item(key, actual.get(key)), self._to_send(key)) for key in keys if key not in ignored
        )

    def _to_send(self, key: Key) -> Item | None:
        item = self.get(key)
        if self.withheld and key in self.withheld:
            return None
        if self.lacks and isinstance(item, Rule):
            return item if supported(item.match, self.lacks) == item.match else None
        return item

    def _note_change(self, key: Key) -> None:
        if not (self._is_unread or key in self._before):
            self._before[key] = None if key in self.absent else self._to_send(key)

    def _withhold(self) -> None:
        if why := next(iter(self.holes.values()), None):
            # A drop rule that is to close a hole is one itself, until the switch has taken it.
            for key, old in self._before.items():
                rule = self._claims.get(key)
                if old is None and isinstance(rule, Rule) and rule.drops and leaves_a_hole(rule):
                    self.holes.setdefault(key, why)
        self.holes = {key: why for key, why in self.holes.items() if key in self._claims}
        rules = [item for item in self._claims.values() if isinstance(item, Rule)]
        holes = [rule for rule in rules if rule.key in self.holes]
        withheld: dict[Key, Rule] = {rule.key: rule for rule in beneath(holes, rules)}
        for key in [k for k in self.withheld | withheld if (k in withheld) != (k in self.withheld)]:
            self._note_change(key)
        self.withheld, self._holes_changed = withheld, False


def additions(labels: Iterable[tuple[int, int]]) -> tuple[Change, ...]:
    return tuple(Change("add", unpacked(*label)) for label in labels)


def _item(key: Key, claim: Claim | None) -> Item | None:
    return unpacked(cast(int, key), claim) if isinstance(claim, int) else claim


def _is_same(one: Claim, other: Claim) -> bool:
    """Two versions may claim equal rules, but never equal packed ones."""
    return one is other or (isinstance(one, int) and one == other)


def _update(pairs: Iterable[tuple[Item | None, Item | None]]) -> Update:
    changes, occupied = [], set()
    for old, new in pairs:
        if old == new:
            continue
        if old is not None:
            occupied.add(key_of(old))
        if new is not None:
            changes.append(Change("add" if old is None or isinstance(new, Rule) else "modify", new))
        elif old is not None:
            changes.append(Change("delete", old))
    return Update(tuple(sorted(changes, key=_turn)), frozenset(occupied))


def _turn(change: Change) -> tuple[int, int, int]:
    """Order changes so that no rule leads to a missing one, or is uncovered for a moment.

    A broad chain's entry must never be in the table without the narrower one above it, and hosts
    are only let in to a classifier that is right.
    """
    verb, item = change
    if not isinstance(item, Rule):
        return (7 if verb == "delete" else 0), 0, 0
    if is_exit(item):  # They tell apart all that enters the instance, so that must change first.
        return (6, 0, item.priority) if verb == "delete" else (5, 0, -item.priority)
    if verb == "delete":
        return (2 if item.table == CLASSIFY else 4), item.table, item.priority
    if item.priority == DROP_THE_REST:  # While there is certainly room.
        return 0, 0, 0
    return (3 if item.goto == CLASSIFY else 1), -item.table, -item.priority


def is_exit(rule: Rule) -> bool:
    """Tell whether a rule classifies the packets that come out of a routed instance."""
    return rule.table == PORTS and EXIT_ERRORS <= rule.priority < REFUSE_MULTICAST


def leaves_a_hole(rule: Rule) -> bool:
    """Tell whether packets could miss their functions if this rule were absent."""
    return rule.table == CLASSIFY and CHAINS <= rule.priority < RELAY_NEIGHBOURS


def beneath(holes: Iterable[Rule], rules: Iterable[Rule]) -> Iterator[Rule]:
    """Yield the rules that must leave, so that no packet falls through a hole and is forwarded.

    Each of them leaves a hole in turn.
    """
    pending = list(holes)
    exact = len(pending) <= MAX_EXACT_HOLES
    tops: dict[Fields, int] = {}

    def dig(rule: Rule) -> None:
        precise = exact and len(tops) < 2 * MAX_EXACT_HOLES
        match = tuple(field for field in rule.match if precise or field[0] not in _PORTS)
        tops[match] = max(rule.priority, tops.get(match, 0))

    for hole in pending:
        dig(hole)
    forwarding = (rule for rule in rules if rule.table == CLASSIFY and not rule.drops)
    for rule in sorted(forwarding, key=lambda rule: -rule.priority):
        if any(top > rule.priority and overlap(match, rule.match) for match, top in tops.items()):
            yield rule
            dig(rule)
