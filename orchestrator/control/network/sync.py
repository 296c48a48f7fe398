"""The stages by which a switch comes into step, and which changes are safe at each."""

from enum import Enum, auto

from orchestrator.steering.desired_table import Change, Key, Update, key_of
from orchestrator.steering.frames import LLDP, NEAREST_BRIDGE
from orchestrator.steering.pipeline import CLASSIFY, DROP_THE_REST, PORTS, REFLECT_PROBES, TABLES
from orchestrator.steering.rules import CONTROLLER, OWNER, Action, Rule


class Stage(Enum):
    """How far a switch has come since it connected. It skips what it does not need."""

    UNKNOWN = auto()
    """Its tables are being read."""
    PROVING = auto()
    """It has only been given the rules for probes, which must show where its ports lead."""
    PROVEN = auto()
    """It gets its classifier entries. The rules that let packets in wait for any refusal."""
    CLASSIFYING = auto()
    """It gets the rest."""


def is_grave(change: Change, update: Update) -> bool:
    """A missing rule of a chain only drops packets. Anything else could misdirect them."""
    fixed = isinstance(change.item, Rule) and change.item.cookie == OWNER
    return fixed or key_of(change.item) in update.occupied


def forwards_for_a_chain(rule: Rule) -> bool:
    return rule.cookie != OWNER and not rule.drops


def serves_probes(change: Change) -> bool:
    verb, item = change
    fixed = isinstance(item, Rule) and item.cookie == OWNER and item.table == PORTS
    return fixed and verb == "add" and not lets_packets_in(change)


def lets_packets_in(change: Change) -> bool:
    """Tell whether a change admits hosts, or uncovers what lies beneath a classifier entry."""
    verb, item = change
    if not isinstance(item, Rule):
        return verb == "delete"  # Its entries would go with it.
    return item.table == CLASSIFY if verb == "delete" else item.goto == CLASSIFY


def is_rival(rule: Rule) -> bool:
    """Tell whether another app's rule can take packets from a chain.

    One that only hands LLDP to the controller cannot, as that of the stock link discovery does.
    It must leave our echo probes alone, or the links would be taken for dead.
    """
    asks_controller = rule.actions == (Action("output", CONTROLLER),) and rule.goto is None
    spares_echoes = ("eth_dst", NEAREST_BRIDGE) in rule.match or rule.priority < REFLECT_PROBES
    hears_lldp = asks_controller and ("eth_type", LLDP) in rule.match and spares_echoes
    return rule.table in TABLES and rule.priority >= DROP_THE_REST and not hears_lldp


def repair_summary(changes: list[Change], occupied: frozenset[Key]) -> str:
    removed = sum(change.verb == "delete" for change in changes)
    altered = len(occupied) - removed
    missing = len(changes) - removed - altered
    return f"repaired {missing} missing, {altered} altered and {removed} stray rules or meters"
