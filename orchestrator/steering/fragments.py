"""Which chain takes a fragment, in which a switch cannot see whose it is.

A switch sees port 0 in every fragment, and protocol 44 in all but the first of an IPv6 datagram.
So a fragment may only take a chain that has the functions of every chain that might own it.
"""

from collections.abc import Iterator
from typing import NamedTuple

from orchestrator.steering.fields import FRAGMENT, TCP, TRANSPORTS
from orchestrator.steering.flow_specs import ClassifierEntry
from orchestrator.steering.pipeline import FRAGMENTS
from orchestrator.steering.regions import Region
from orchestrator.steering.rules import fields
from orchestrator.steering.treatment import Treatment


class Interest(NamedTuple):
    """What a flow spec asks for within its region. Thousands of chains may ask for the same."""

    protocol: int | None
    has_ports: bool
    priority: int
    treatment: Treatment
    works: bool


class Candidate(NamedTuple):
    region: Region
    interest: Interest


class Verdict(NamedTuple):
    """The fate of a region's fragments that show one protocol."""

    entry: ClassifierEntry
    protocol: int
    owners: list[Candidate]
    """Those whose fragments they might be."""
    carriers: list[Candidate]
    """Those that could take them all, if they work."""
    needs_drop_rule: bool
    """Whether any other entry would match them."""

    @property
    def is_loss(self) -> bool:
        """Tell whether a user would miss the fragments. TCP avoids fragmentation by itself."""
        return not self.carriers and not (_only_tcp_ports(self.owners) and covering(self.owners))


def verdicts(region: Region, overlapping: list[Candidate]) -> Iterator[Verdict]:
    """Judge the fragments of a region that holds interests, where ordinary entries would be wrong.

    A region within this one gets a verdict and a higher entry of its own, so it does not count.
    """
    around = [c for c in overlapping if c.region == region or not c.region.is_within(region)]
    own = {c.interest.protocol for c in around if c.region == region}
    shown = {c.interest.protocol for c in around if c.interest.has_ports}
    if None not in own:
        shown &= own
    if region.version == 6 and any(c.interest.protocol is not None for c in around):
        shown.add(FRAGMENT)
    for protocol in sorted(filter(None, shown)):
        fitting = [
            c for c in around if protocol == FRAGMENT or c.interest.protocol in (None, protocol)
        ]
        whole = [
            c.interest for c in fitting if region.is_within(c.region) and not c.interest.has_ports
        ]
        owners = [c for c in fitting if not any(_shadows(w, c.interest, protocol) for w in whole)]
        carriers = [c for c in covering(owners) if region.is_within(c.region)]
        if not whole:
            carriers = _fit_for_strays(carriers, owners, protocol)
        exposed = any(
            c.region != region or _matches_fragments(c.interest, protocol) for c in fitting
        )
        yield Verdict(fragment_entry(region, protocol), protocol, owners, carriers, exposed)


def losses(region: Region, overlapping: list[Candidate]) -> list[tuple[int, list[Candidate]]]:
    """Return the protocol and the owners of the fragments that a user would miss."""
    if all(c.region == region for c in overlapping) and _only_tcp_ports(overlapping):
        protocols = [TCP] if region.version == 4 else [TCP, FRAGMENT]
        return [] if covering(overlapping) else [(each, overlapping) for each in protocols]
    return [(v.protocol, v.owners) for v in verdicts(region, overlapping) if v.is_loss]


def _shadows(high: Interest, low: Interest, shown: int) -> bool:
    """Tell whether an interest without ports leaves another none of a region's fragments."""
    same = shown != FRAGMENT or high.protocol in (None, low.protocol)
    return same and high.priority > low.priority


def covering(owners: list[Candidate]) -> list[Candidate]:
    """Return those whose treatment will do for all."""
    if len(owners) < 2:
        return owners
    due = {candidate.interest.treatment for candidate in owners}
    most = max([len(treatment.functions) for treatment in due])
    needed = len({name for treatment in due for name in treatment.functions})
    if most < needed:
        return []
    able = {t for t in due if len(t.functions) == most and all(map(t.can_take, due))}
    return [candidate for candidate in owners if candidate.interest.treatment in able]


def _fit_for_strays(
    carriers: list[Candidate], owners: list[Candidate], shown: int
) -> list[Candidate]:
    """Some of the fragments may be for ports that no chain takes, and would get through.

    That is only worth it for a protocol that needs fragments, and only safe where a function sees
    them. Later IPv6 fragments alone are harmless, since they cannot be reassembled.
    """
    if _only_tcp_ports(owners):
        return []
    return [c for c in carriers if c.interest.treatment.functions or shown == FRAGMENT]


def _only_tcp_ports(owners: list[Candidate]) -> bool:
    return all(c.interest.protocol == TCP and c.interest.has_ports for c in owners)


def _matches_fragments(interest: Interest, shown: int) -> bool:
    return not interest.has_ports and interest.protocol in (None, shown)


def fragment_entry(region: Region, protocol: int) -> ClassifierEntry:
    match = region.match() | {"ip_proto": protocol}
    if name := TRANSPORTS.get(protocol):
        match |= {f"{name}_src": 0, f"{name}_dst": 0}
    return ClassifierEntry(FRAGMENTS + region.depth, fields(**match))
