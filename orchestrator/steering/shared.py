"""The classifier entries that follow from all of a node's chains together.

They are for packets whose chain a switch cannot see: fragments, ICMP errors, and questions for an
address that several NATs share. Each is worked out afresh when a chain near it changes.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Literal, NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.model.match import Prefix
from orchestrator.steering import fragments
from orchestrator.steering.addresses import Addresses, within
from orchestrator.steering.clashes import region_of
from orchestrator.steering.fields import ICMP, ICMPV6, TCP, MatchFields, question
from orchestrator.steering.flow_specs import ClassifierEntry, FlowSpec
from orchestrator.steering.fragments import Candidate, Interest
from orchestrator.steering.interests import Holder, Interests, stands_for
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


class OneWay(NamedTuple):
    """The interest of a one-way chain in the ICMP errors that go back to its source."""

    source: str


class SharedEntries:
    """Owns the holders by region, and knows which slots' rules must be worked out again."""

    def __init__(self, addresses: Addresses) -> None:
        self._addresses = addresses
        self._indexes: dict[Purpose, RegionIndex[Interests]] = {
            purpose: RegionIndex() for purpose in ("fragments", "errors", "translated")
        }
        self._routes: dict[tuple[str, str], RenderedPath] = {}
        self._stale: dict[Slot, None] = {}
        self._is_all_stale = True
        """No rules have been taken yet, so no change need look for the slots that it bears on."""
        self._losses: dict[Region, list[tuple[int, list[Candidate]]]] = {}
        """Remembered until the next change, since a file may have thousands to warn of."""

    def add(self, holder: Holder) -> None:
        for slot, interest in self._interests(holder):
            interests = self._indexes[slot[0]].ensure(slot[1], Interests)
            if isinstance(interest, OneWay):
                interests.one_way += 1
                interests.one_way_source, is_news = interest.source, interests.one_way == 1
            else:
                is_news = interests.add(interest, holder)
            if is_news:
                self._touch(slot)

    def remove(self, holder: Holder) -> None:
        for slot, interest in self._interests(holder):
            interests = self._indexes[slot[0]][slot[1]]
            if isinstance(interest, OneWay):
                interests.one_way -= 1
                is_news = not interests.one_way
            else:
                is_news = interests.remove(interest, holder)
            if is_news:
                self._touch(slot)
            if not interests:
                self._indexes[slot[0]].remove(slot[1])

    @contextmanager
    def supposing(self, holder: Holder) -> Iterator[None]:
        """Count a holder in for the time of a question."""
        stale, self._stale = self._stale, {}
        self.add(holder)
        try:
            yield
        finally:
            self.remove(holder)
            self._stale = stale

    def rules_without(self, holders: list[Holder], node: str) -> list[Rule]:
        """Return a node's rules for fragments and errors as they would be without some holders."""
        stale, self._stale = self._stale, {}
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
        index = self._indexes["errors"]
        for prefix in () if self._is_all_stale else self._addresses.at(far):
            for region, interests in index.overlapping(Region.of(node, None, prefix)):
                if interests.one_way and interests.one_way_source == far:
                    self._touch(("errors", region))

    def take_changes(self) -> Iterator[tuple[Slot, list[Rule]]]:
        """Yield the rules of each slot that may have changed since the last call."""
        stale, self._stale, self._is_all_stale = self._stale, {}, False
        return ((slot, list(self._rules(*slot))) for slot in stale)

    def lost_fragments(self, holder: Holder) -> Iterator[tuple[Region, int, list[Chain]]]:
        """Yield the fragments that a holder shares in, and that are dropped even if all works.

        With each region come the protocol that they show, and a few chains that might own them.
        """
        index = self._indexes["fragments"]
        mine: dict[Region, list[Interest]] = {}
        for spec in holder.specs:
            mine.setdefault(region_of(holder.chain, spec), []).append(_interest(holder, spec))
        near = ((own, r) for own in mine for r, _ in index.overlapping(own))
        for region in dict.fromkeys(r for own, r in near if r == own or not own.is_within(r)):
            if region not in self._losses:
                self._losses[region] = fragments.losses(
                    region, self._candidates("fragments", region)
                )
            judged = chains = None
            for protocol, owners in self._losses[region]:
                if owners is not judged:
                    judged, chains = owners, self._few_if_among(owners, mine)
                if chains is not None:
                    yield region, protocol, chains

    def _few_if_among(
        self, owners: list[Candidate], mine: dict[Region, list[Interest]]
    ) -> list[Chain] | None:
        index = self._indexes["fragments"]
        for region, counted in owners:
            for own in mine.get(region, ()):
                if stands_for(counted, own):
                    few = [index[each].holder(interest) for each, interest in owners[:FEW]]
                    return [owner.chain for owner in few if owner]
        return None

    def sharing_an_address(self, holder: Holder) -> list[str]:
        """Return a few of the other chains whose NAT has the same address at the same node."""
        if holder.chain.translated_source is None:
            return []
        regions = (slot[1] for slot, _ in self._interests(holder) if slot[0] == "translated")
        sharers = (c for region in regions for c in self._candidates("translated", region, True))
        found = (self._indexes["translated"][c.region].holder(c.interest) for c in sharers)
        return sorted({each.chain.id for each in found if each} - {holder.chain.id})

    def _interests(self, holder: Holder) -> dict[tuple[Slot, Interest | OneWay], None]:
        chain, works = holder.chain, bool(holder.paths)
        found: list[tuple[Slot, Interest | OneWay]] = []
        for spec in holder.specs:
            region, interest = region_of(chain, spec), _interest(holder, spec)
            found.append((("fragments", region), interest))
            if chain.symmetric:
                # An error may come from any router on the way, whatever the match says.
                receivers = Region.of(region.node, None, spec.destination)
                if not self._takes_errors(chain, spec):
                    errors = Interest(None, False, 0, interest.treatment, works)
                    found.append((("errors", receivers), errors))
                if spec.translated and works:
                    found.append((("translated", receivers), interest))
        if works and not chain.symmetric:
            for sender in self._senders(holder):
                slot: Slot = "errors", Region.of(chain.destination, None, sender)
                found.append((slot, OneWay(chain.source)))
        return dict.fromkeys(found)

    def _takes_errors(self, chain: Chain, spec: FlowSpec) -> bool:
        """Tell whether the chain's own entries match the ICMP from all of a node's addresses."""
        limit = chain.match.destination_prefix if spec.reply else chain.match.source_prefix
        host = chain.destination_host if spec.reply else chain.source_host
        return limit is None and host is None and spec.protocol in (None, ICMP, ICMPV6)

    def _senders(self, holder: Holder) -> Iterator[Prefix]:
        chain = holder.chain
        own = self._addresses.at(chain.source, chain.source_host)
        for version in dict.fromkeys(spec.source.version for spec in holder.specs):
            yield from within(own, chain.match.source_prefix, version)

    def _touch(self, slot: Slot) -> None:
        purpose, region = slot
        self._losses.clear()
        if self._is_all_stale:
            self._stale[slot] = None
            return
        for other, _ in self._indexes[purpose].overlapping(region):
            if other == region or not region.is_within(other):
                self._stale[purpose, other] = None

    def _candidates(self, purpose: Purpose, region: Region, inner: bool = False) -> list[Candidate]:
        """A region within this one has entries of its own, and so does not count."""
        return [
            Candidate(other, interest)
            for other, interests in self._indexes[purpose].overlapping(region, inner)
            for interest in interests
        ]

    def _holder(self, purpose: Purpose, candidate: Candidate) -> Holder:
        holder = self._indexes[purpose][candidate.region].holder(candidate.interest)
        assert holder is not None
        return holder

    # The rules

    def _rules(self, purpose: Purpose, region: Region) -> Iterator[Rule]:
        if self._indexes[purpose].get(region) is None:
            return
        if purpose == "fragments" and self._has_only_tcp_ports(region):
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
            own = [c for c in candidates if c.region == region and c.interest.works]
            prefix = self._holder(purpose, own[0]).chain.translated_source
            assert prefix is not None
            entry = ClassifierEntry(FIND_TRANSLATED + prefix.prefixlen, fields(**question(prefix)))
            yield from self._carry(purpose, own, [entry])

    def _has_only_tcp_ports(self, region: Region) -> bool:
        """No entry then matches a fragment, and none is to. This is the usual case, made quick."""
        near = self._indexes["fragments"].overlapping(region, inner=False)
        return len(near) == 1 and near[0][1].kinds() == [(TCP, True)]

    def _error_rules(self, region: Region, owners: list[Candidate]) -> Iterable[Rule]:
        """Carry the errors that no chain's match takes, under the same rule as fragments.

        Where no chain has all the functions, "too big" still takes the one that has the most,
        since without it connections hang.
        """

        anywhere = region[1:]
        working = [owner for owner in owners if owner.interest.works]
        if carriers := [c for c in fragments.covering(owners) if c.interest.works]:
            return self._carry("errors", carriers, _error_entries(anywhere, True))
        if working:
            return self._carry("errors", working, _error_entries(anywhere, False))
        own = self._indexes["errors"][region]
        if own.one_way and (path := self._routes.get((region.node, own.one_way_source))):
            return entry_rules(path, _error_entries(anywhere, False), SHARED)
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


def _interest(holder: Holder, spec: FlowSpec) -> Interest:
    treatment = Treatment.of(holder.chain, spec.reply, spec.translated)
    works = bool(holder.paths)
    return Interest(spec.protocol, spec.has_ports, holder.chain.priority, treatment, works)


@lru_cache(1 << 12)
def _error_entries(addresses: tuple[int, ...], of_all_kinds: bool) -> list[ClassifierEntry]:
    """Return the entries for the errors to a region, given without its node. Nodes share them."""
    region = Region("", *addresses)
    priority, match = ICMP_ERRORS + region.destination_length, region.match()
    kinds = (_ERRORS if of_all_kinds else _TOO_BIG)[region.version]
    return [ClassifierEntry(priority, fields(**match, **kind)) for kind in kinds]
