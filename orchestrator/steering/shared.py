"""The classifier entries that follow from all of a node's chains together.

They are for packets whose chain a switch cannot see: fragments, ICMP errors, and questions for an
address that several NATs share. Each is worked out afresh when a chain near it changes.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.model.match import Prefix
from orchestrator.steering import fragments
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.clashes import region_of
from orchestrator.steering.fields import ICMP, ICMPV6, MatchFields, question
from orchestrator.steering.flow_specs import ClassifierEntry, FlowSpec, flow_specs
from orchestrator.steering.fragments import Candidate, Interest, Verdict
from orchestrator.steering.paths import RenderedPath, drop_rule, entry_rules
from orchestrator.steering.pipeline import FIND_TRANSLATED, ICMP_ERRORS
from orchestrator.steering.regions import Region, RegionIndex
from orchestrator.steering.rules import SHARED, Rule, fields
from orchestrator.steering.treatment import Treatment

_TOO_BIG: dict[int, list[MatchFields]] = {
    4: [{"ip_proto": ICMP, "icmpv4_type": 3, "icmpv4_code": 4}],
    6: [{"ip_proto": ICMPV6, "icmpv6_type": 2}],
}
_ERRORS: dict[int, list[MatchFields]] = {
    4: [{"ip_proto": ICMP, "icmpv4_type": kind} for kind in (3, 11, 12)],
    6: [{"ip_proto": ICMPV6, "icmpv6_type": kind} for kind in (1, 2, 3, 4)],
}

FEW = 8

Purpose = Literal["fragments", "errors", "translated"]
Slot = tuple[Purpose, Region]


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


class OneWay(NamedTuple):
    """The interest of a one-way chain in the ICMP errors that go back to its source."""

    source: str


Interests = dict[Interest | OneWay, dict[int, Holder]]


class SharedEntries:
    """Owns the holders by region, and knows which slots' rules must be worked out again."""

    def __init__(self, addresses: Addresses) -> None:
        self._addresses = addresses
        self._indexes: dict[Purpose, RegionIndex[Interests]] = {
            purpose: RegionIndex() for purpose in ("fragments", "errors", "translated")
        }
        self._routes: dict[tuple[str, str], RenderedPath] = {}
        self._stale: dict[Slot, None] = {}
        self._losses: dict[Region, list[tuple[Verdict, set[Candidate]]]] = {}
        """Remembered until the next change, since a file may have thousands to warn of."""

    def add(self, holder: Holder) -> None:
        for slot, interest in self._interests(holder):
            interests = self._indexes[slot[0]].setdefault(slot[1], {})
            holders = interests.setdefault(interest, {})
            holders[holder.key] = holder
            if holder.key == min(holders):
                self._touch(slot)

    def remove(self, holder: Holder) -> None:
        for slot, interest in self._interests(holder):
            index = self._indexes[slot[0]]
            interests = index[slot[1]]
            if holder.key == min(interests[interest]):
                self._touch(slot)
            del interests[interest][holder.key]
            if not interests[interest]:
                del interests[interest]
            if not interests:
                index.remove(slot[1])

    @contextmanager
    def supposing(self, holder: Holder) -> Iterator[None]:
        """Count a holder in for the time of a question."""
        stale = self._stale.copy()
        self.add(holder)
        try:
            yield
        finally:
            self.remove(holder)
            self._stale = stale

    def rules_without(self, holders: list[Holder], node: str) -> list[Rule]:
        """Return a node's rules for fragments and errors as they would be without some holders."""
        stale = self._stale.copy()
        for holder in holders:
            self.remove(holder)
        purposes: list[Purpose] = ["fragments", "errors"]
        slots = [(each, region) for each in purposes for region, _ in self._indexes[each].at(node)]
        rules = [rule for slot in slots for rule in self._rules(*slot)]
        for holder in holders:
            self.add(holder)
        self._stale = stale
        return rules

    def set_route(self, node: str, far: str, path: RenderedPath | None) -> None:
        """Take note of the neighbour route from one node to another."""
        self._routes.pop((node, far), None)
        if path:
            self._routes[node, far] = path
        for region, interests in self._indexes["errors"].at(node):
            if OneWay(far) in interests:
                self._touch(("errors", region))

    def take_changes(self) -> dict[Slot, list[Rule]]:
        """Return the rules of each slot that may have changed since the last call."""
        stale, self._stale = self._stale, {}
        return {slot: list(self._rules(*slot)) for slot in stale}

    def lost_fragments(self, holder: Holder) -> Iterator[tuple[Region, Verdict, list[Chain]]]:
        """Yield the fragments that a holder shares in, and that are dropped even if all works.

        With each come a few of the chains that might own them.
        """
        index, interests = self._indexes["fragments"], self._interests(holder)
        mine = {(slot[1], interest): None for slot, interest in interests if slot[0] == "fragments"}
        for region in dict.fromkeys(r for own, _ in mine for r, _ in index.overlapping(own)):
            if region not in self._losses:
                found = fragments.verdicts(region, self._candidates("fragments", region))
                self._losses[region] = [(v, set(v.owners)) for v in found if v.is_loss]
            for verdict, owners in self._losses[region]:
                if not owners.isdisjoint(mine):
                    few = (self._holder("fragments", each) for each in verdict.owners[:FEW])
                    yield region, verdict, [owner.chain for owner in few]

    def sharing_an_address(self, holder: Holder) -> list[str]:
        """Return a few of the other chains whose NAT has the same address at the same node."""
        regions = (slot[1] for slot, _ in self._interests(holder) if slot[0] == "translated")
        sharers = (c for region in regions for c in self._candidates("translated", region))
        ids = (self._holder("translated", sharer).chain.id for sharer in sharers)
        return sorted({*ids} - {holder.chain.id})

    def _interests(self, holder: Holder) -> dict[tuple[Slot, Interest | OneWay], None]:
        chain, works = holder.chain, bool(holder.paths)
        found: list[tuple[Slot, Interest | OneWay]] = []
        for spec in holder.specs:
            region = region_of(chain, spec)
            treatment = Treatment.of(chain, spec.reply, spec.translated)
            interest = Interest(spec.protocol, spec.has_ports, chain.priority, treatment, works)
            found.append((("fragments", region), interest))
            # An error may come from any router on the way, whatever the match says.
            receivers = Region.of(region.node, None, spec.destination)
            if chain.symmetric and not self._takes_errors(chain, spec):
                found.append((("errors", receivers), Interest(None, False, 0, treatment, works)))
            if spec.translated and works:
                found.append((("translated", receivers), interest))
        if works and not chain.symmetric:
            for sender in self._senders(chain):
                slot: Slot = "errors", Region.of(chain.destination, None, sender)
                found.append((slot, OneWay(chain.source)))
        return dict.fromkeys(found)

    def _takes_errors(self, chain: Chain, spec: FlowSpec) -> bool:
        """Tell whether the chain's own entries match the ICMP from all of a node's addresses."""
        limit = chain.match.destination_prefix if spec.reply else chain.match.source_prefix
        host = chain.destination_host if spec.reply else chain.source_host
        return limit is None and host is None and spec.protocol in (None, ICMP, ICMPV6)

    def _senders(self, chain: Chain) -> Iterator[Prefix]:
        both_ways = replace(chain, symmetric=True, translated_source=None)
        return (spec.destination for spec in flow_specs(both_ways, self._addresses) if spec.reply)

    def _touch(self, slot: Slot) -> None:
        purpose, region = slot
        self._losses.clear()
        for other, _ in self._indexes[purpose].overlapping(region):
            if other == region or not region.is_within(other):
                self._stale[purpose, other] = None

    def _candidates(self, purpose: Purpose, region: Region) -> list[Candidate]:
        return [
            Candidate(other, interest)
            for other, interests in self._indexes[purpose].overlapping(region)
            for interest in interests
            if isinstance(interest, Interest)
        ]

    def _holder(self, purpose: Purpose, candidate: Candidate) -> Holder:
        holders = self._indexes[purpose][candidate.region][candidate.interest]
        return holders[min(holders)]

    # The rules

    def _rules(self, purpose: Purpose, region: Region) -> Iterator[Rule]:
        if self._indexes[purpose].get(region) is None:
            return
        candidates = self._candidates(purpose, region)
        if purpose == "fragments":
            for verdict in fragments.verdicts(region, candidates):
                if carriers := [c for c in verdict.carriers if c.interest.works]:
                    yield from self._carry(purpose, carriers, [verdict.entry])
                elif verdict.needs_drop_rule:
                    yield drop_rule(verdict.entry, SHARED)
        elif purpose == "errors":
            yield from self._error_rules(
                region, [c for c in candidates if region.is_within(c.region)]
            )
        else:  # Only a NAT can answer for its own address.
            own = [candidate for candidate in candidates if candidate.region == region]
            prefix = self._holder(purpose, own[0]).chain.translated_source
            assert prefix is not None
            entry = ClassifierEntry(FIND_TRANSLATED + prefix.prefixlen, fields(**question(prefix)))
            yield from self._carry(purpose, own, [entry])

    def _error_rules(self, region: Region, owners: list[Candidate]) -> Iterable[Rule]:
        """Carry the errors that no chain's match takes, under the same rule as fragments.

        Where no chain has all the functions, "too big" still takes the one that has the most,
        since without it connections hang.
        """

        def entries(kinds: dict[int, list[MatchFields]]) -> list[ClassifierEntry]:
            priority, addresses = ICMP_ERRORS + region.destination_length, region.match()
            return [
                ClassifierEntry(priority, fields(**addresses, **kind))
                for kind in kinds[region.version]
            ]

        working = [owner for owner in owners if owner.interest.works]
        if carriers := [c for c in fragments.covering(owners) if c.interest.works]:
            return self._carry("errors", carriers, entries(_ERRORS))
        if working:
            return self._carry("errors", working, entries(_TOO_BIG))
        for interest in self._indexes["errors"].get(region) or ():
            if isinstance(interest, OneWay) and (
                path := self._routes.get((region.node, interest.source))
            ):
                return entry_rules(path, entries(_TOO_BIG), SHARED)
        return ()

    def _carry(
        self, purpose: Purpose, carriers: list[Candidate], entries: list[ClassifierEntry]
    ) -> Iterator[Rule]:
        """Prefer the most functions, then the broadest chain, which likely has the most room."""

        def merit(candidate: Candidate) -> tuple[object, ...]:
            interest, key = candidate.interest, self._holder(purpose, candidate).key
            breadth = interest.has_ports, interest.priority
            return -len(interest.treatment.functions), *breadth, key, interest.treatment.reply

        best = min(carriers, key=merit)
        holder = self._holder(purpose, best)
        return entry_rules(holder.paths[best.interest.treatment.reply], entries, holder.cookie)
