"""The classifier's rules for ARP and IPv6 neighbour discovery, which cross no function."""

from collections.abc import Iterable

from orchestrator.steering.addresses import Addresses
from orchestrator.steering.features import Lacks
from orchestrator.steering.fields import advertisement, arp, ip, question, solicitation
from orchestrator.steering.flow_specs import ClassifierEntry
from orchestrator.steering.paths import RenderedPath, action
from orchestrator.steering.pipeline import (
    CARRY_LOCALLY,
    CARRY_NEIGHBOURS,
    CLASSIFY,
    DELIVER,
    POP,
    PUSH,
    SPREAD_ANNOUNCEMENTS,
    SPREAD_LINK_LOCAL,
    SPREAD_THE_REST,
    gratuitous_arp,
    link_local_discovery,
)
from orchestrator.steering.rules import SHARED, VLAN_PRESENT, Action, Rule, fields

NEIGHBOUR_RATE = 0.256
"""Mbit/s for each route: about 400 real frames a second."""
MAX_COPIES = 2000
"""As many as fit in one OpenFlow message."""


def neighbour_entries(
    destination: str, is_local: bool, addresses: Addresses
) -> list[ClassifierEntry]:
    """Return the entries for what is addressed to a node's hosts, by others or by its own."""
    matches = []
    for target in addresses.at(destination):
        matches.append(question(target))
        if target.version == 6:
            matches.append(advertisement() | ip(dst=target))
    priority = CARRY_LOCALLY if is_local else CARRY_NEIGHBOURS
    return [ClassifierEntry(priority, fields(**match)) for match in matches]


def spreading_rules(
    node: str, routes: Iterable[RenderedPath], meter: int | None, addresses: Addresses, lacks: Lacks
) -> list[Rule]:
    """Return the rules that copy to each of a node's routes what names no receiver.

    That is an announcement, discovery of or for a link-local address, and whatever the switch
    lacks the means to sort.
    """
    paths = list(routes)[:MAX_COPIES]
    if not paths:
        return []
    actions: list[Action] = []
    for first in (path.segments[0] for path in paths if path.segments):
        actions += action("vlan_vid", VLAN_PRESENT | first.label), action("output", first.out_port)
    copies = (PUSH, *actions, POP) if actions else ()
    goto = None if all(path.segments for path in paths) else DELIVER
    prefixes, missing = addresses.at(node), {feature.field for feature in lacks}
    matches = [(SPREAD_ANNOUNCEMENTS, match) for match in gratuitous_arp(prefixes)]
    if any(prefix.version == 6 for prefix in prefixes):
        matches += [(SPREAD_LINK_LOCAL, match) for match in link_local_discovery()]
    if "ipv6_nd_target" in missing:
        matches.append((SPREAD_THE_REST, solicitation()))
    if missing & {"arp_spa", "arp_tpa"}:
        matches.append((SPREAD_THE_REST, arp()))
    return [
        Rule(CLASSIFY, priority, fields(**match), copies, goto, meter, SHARED)
        for priority, match in matches
    ]
