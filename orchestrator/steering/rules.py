"""OpenFlow 1.3 rules, meters and groups as plain data. Every value is an integer."""

from functools import lru_cache, partial
from typing import NamedTuple

OWNER = 0x5FC0 << 48
OWNER_MASK = 0xFFFF << 48
"""The top of a cookie names its app. Rules with another owner are never changed."""
SHARED = OWNER | (1 << 48) - 1
"""The cookie of the rules that exist for several chains at once, and feed no one of them."""

LEARNT = SHARED - 1
"""The cookie of the rules that follow from hosts' MAC addresses."""
ROUTES = SHARED - 2
"""The cookie of the neighbour routes' transit rules, which many routes share."""
GROUP_IDS = range(0x5FC0 << 16, 0x5FC1 << 16)
"""Groups have no cookie, so these ids are ours."""

IN_PORT = 0xFFFFFFF8
CONTROLLER = 0xFFFFFFFD
VLAN_PRESENT = 0x1000

Field = tuple[str, int | tuple[int, int]]
Fields = tuple[Field, ...]
"""OXM fields as Ryu names them, sorted by name: each a value, or a value and a partial mask."""


class Action(NamedTuple):
    """`output` to a port, `group`, `push_vlan`, `pop_vlan`, or the name of an OXM field to set.

    A rule read from a switch has the action `foreign` in place of anything that this module
    cannot express, a timeout included, so it equals no rule of ours.
    """

    kind: str
    value: int = 0


FOREIGN = Action("foreign")


class Rule(NamedTuple):
    """A flow entry: meter, then apply the actions, then go to a table. No instruction drops."""

    table: int
    priority: int
    match: Fields
    actions: tuple[Action, ...] = ()
    goto: int | None = None
    meter: int | None = None
    cookie: int = OWNER

    @property
    def key(self) -> "RuleKey":
        return self[:3]

    @property
    def drops(self) -> bool:
        return not self.actions and self.goto is None

    @property
    def is_ours(self) -> bool:
        return self.cookie & OWNER_MASK == OWNER


quick_rule = partial(tuple.__new__, Rule)
"""Makes a rule from a tuple of all its fields, in half the time."""

RuleKey = tuple[int, int, Fields]
"""What makes a rule unique in a switch. Adding a rule replaces the one with its key."""


class Meter(NamedTuple):
    """A meter with one band, which drops."""

    id: int
    kbit_per_second: int
    burst_kbit: int


class Bucket(NamedTuple):
    weight: int
    actions: tuple[Action, ...]


class Group(NamedTuple):
    """A select group: the switch picks one bucket for each connection, by a hash and the weights.

    A group of another type is read as one with a single bucket, whose action is `foreign`.
    """

    id: int
    buckets: tuple[Bucket, ...]


def fields(**values: int | tuple[int, int]) -> Fields:
    return tuple(map(_shared, sorted(values.items())))


@lru_cache(1 << 13)
def _shared(field: Field) -> Field:
    """Return an equal field that other rules already hold, if there is a recent one."""
    return field
