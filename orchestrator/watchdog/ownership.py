"""Which chains lay claim to each packet that enters at a node."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import lru_cache
from operator import or_
from typing import Literal

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match, PortRange, Prefix
from orchestrator.watchdog.addresses import Addresses
from orchestrator.watchdog.diagrams import (
    Diagram,
    Headers,
    box,
    difference,
    intersection,
    merge,
    partition,
    project,
    relabel,
    restrict,
    union,
)
from orchestrator.watchdog.headers import (
    DATAGRAMS,
    DESTINATION,
    DESTINATION_PORT,
    ETH_TYPE,
    ETH_TYPES,
    ICMP,
    ICMP_ERRORS,
    ICMPV6,
    LATER_IPV6_FRAGMENTS,
    NEW_DESTINATION,
    NEW_DESTINATION_PORT,
    NEW_SOURCE,
    NEW_SOURCE_PORT,
    PORTLESS_FRAGMENTS,
    PROTOCOL,
    SOURCE,
    SOURCE_PORT,
    in_prefix,
    one_of,
)

Policy = Mapping[str, Sequence[Chain | None]]
"""The forms that each chain may have at this moment, by its id. None is "does not exist"."""

_WHOLE = difference(True, union([PORTLESS_FRAGMENTS, LATER_IPV6_FRAGMENTS]))


@dataclass(frozen=True, eq=False)
class Claim:
    """Packets that enter at one node, and that one form of a chain would own or let through."""

    chain: Chain
    kind: Literal["forward", "reply", "error"]
    """An `error` is an ICMP error about the chain's packets. The chain does not own it."""
    node: str
    headers: Headers
    new_destinations: Headers = None
    """For packets to the chain's translated address: what its NAT may turn that back into."""
    new_sources: Headers = None
    """For forward packets of a chain with a NAT: what that may turn their source into."""

    @property
    def rank(self) -> int:
        """The highest owns the packet: by priority, and then forward before reply."""
        return -1 if self.kind == "error" else 2 * self.chain.priority + (self.kind == "forward")

    @property
    def is_translated(self) -> bool:
        return self.new_destinations is not None


Rivals = frozenset[Claim]
"""All the claims to one datagram."""
Candidates = frozenset[Rivals]
"""The rivals for each datagram that a packet may be a part of. Only a fragment has several."""


class Ownership:
    """The claims of every form of every chain, in any of the policies."""

    def __init__(self, addresses: Addresses, policies: Sequence[Policy]) -> None:
        known: dict[Chain | None, tuple[Claim, ...]] = {None: ()}
        self.policies: list[dict[str, list[tuple[Claim, ...]]]] = []
        """For each policy and chain id, the claims of each form."""
        for policy in policies:
            self.policies.append({id: [] for id in policy})
            for id, forms in policy.items():
                for form in dict.fromkeys(forms):
                    if (claims := known.get(form)) is None:
                        claims = known[form] = _claims(addresses, form)
                    self.policies[-1][id].append(claims)
        by_node = defaultdict(list)
        for claims in known.values():
            for claim in claims:
                by_node[claim.node].append(claim)
        self._by_node = {node: _candidates(tuple(claims)) for node, claims in by_node.items()}
        self._restoring = {n for n in by_node if any(c.is_translated for c in by_node[n])}
        self._translating = {n for n in by_node if any(c.new_sources for c in by_node[n])}

    def split(self, node: str, headers: Headers) -> Iterator[tuple[Candidates, Headers]]:
        """Split packets that enter at a node by who claims them. Plain cases come first."""
        parts = partition(headers, self._by_node.get(node))
        for candidates in sorted(parts, key=lambda each: len(each or ())):
            yield candidates or frozenset(), parts[candidates]

    def translated(self, node: str, headers: Headers, functions: Set[str]) -> Iterator[Headers]:
        """Yield the packets whose source these functions may change, with what it may become."""
        if node not in self._translating:
            return
        for candidates, part in self.split(node, headers):
            sources = {
                claim.new_sources
                for rivals in candidates
                for claim in highest(rivals)
                if not functions.isdisjoint(claim.chain.functions)
            }
            if translated := intersection(part, union(sources)):
                yield translated

    def restored(self, node: str, headers: Headers, function: str) -> Iterator[Headers]:
        """Yield the packets whose destination a function may turn back, with what it may become."""
        if node not in self._restoring:
            return
        for candidates, part in self.split(node, headers):
            destinations = {
                claim.new_destinations
                for rivals in candidates
                if any(claim.is_translated for claim in highest(rivals))
                for claim in rivals
                if claim.is_translated and function in claim.chain.functions
            }
            if restored := intersection(part, union(destinations)):
                yield restored


def highest(claims: Rivals) -> list[Claim]:
    top = max((claim.rank for claim in claims), default=0)
    return [claim for claim in claims if claim.rank == top]


@lru_cache(256)
def _candidates(claims: tuple[Claim, ...]) -> Diagram:
    """Return the map from headers to their Candidates."""
    rivals = merge(or_, [restrict(_alone(claim), claim.headers) for claim in claims])
    whole = relabel(rivals, _alone)
    real = restrict(relabel(relabel(rivals, _owners), _alone), DATAGRAMS)
    parts = [
        restrict(whole, _WHOLE),
        restrict(project(or_, real, SOURCE_PORT), PORTLESS_FRAGMENTS),
        restrict(project(or_, real, PROTOCOL), LATER_IPV6_FRAGMENTS),
    ]
    return merge(or_, parts)


def _alone(item: object) -> frozenset[object]:
    return frozenset([item])


def _owners(rivals: Rivals) -> Rivals | None:
    """Leave out the claims to ICMP errors, since a fragment cannot be told to be one."""
    return frozenset(claim for claim in rivals if claim.kind != "error") or None


@lru_cache(1 << 10)
def _claims(addresses: Addresses, chain: Chain) -> tuple[Claim, ...]:
    match, source, destination = chain.match, chain.source, chain.destination
    protocol, versions = _protocol_and_versions(match)
    family = box({ETH_TYPE: one_of(*(ETH_TYPES[version] for version in versions))})

    def end(field: int, node: str, host: str | None, prefix: Prefix | None) -> Headers:
        limit = in_prefix(field, prefix) if prefix else True
        return intersection(addresses.routable(field, node, host), family, limit)

    def service(*ports: tuple[int, int] | None) -> Headers:
        fields = zip((SOURCE_PORT, DESTINATION_PORT), ports, strict=False)
        narrowed = {field: [span] for field, span in fields if span}
        return box(narrowed if protocol is None else {PROTOCOL: one_of(protocol), **narrowed})

    near = source, chain.source_host, match.source_prefix
    far = destination, chain.destination_host, match.destination_prefix
    outward = intersection(end(SOURCE, *near), end(DESTINATION, *far))
    family = project(or_, outward, SOURCE)  # Only the IP versions that both ends have.
    forward = intersection(outward, service(match.source_port, match.destination_port))
    to_near, from_far = end(DESTINATION, *near), end(SOURCE, *far)
    outside = None
    if chain.translated_source:
        outside = in_prefix(NEW_SOURCE, chain.translated_source)
        outside = intersection(outside, _new_ports(NEW_SOURCE_PORT, None))
    claims = [
        Claim(chain, "forward", source, forward, new_sources=outside),
        Claim(chain, "error", destination, intersection(to_near, ICMP_ERRORS)),
    ]
    if chain.symmetric:
        reply = intersection(from_far, to_near, service(match.destination_port, match.source_port))
        claims += [
            Claim(chain, "reply", destination, reply),
            Claim(chain, "error", source, intersection(end(DESTINATION, *far), ICMP_ERRORS)),
        ]
    if chain.translated_source:
        to_nat = intersection(in_prefix(DESTINATION, chain.translated_source), family)
        inside = end(NEW_DESTINATION, *near)
        claims.append(Claim(chain, "error", destination, intersection(to_nat, ICMP_ERRORS), inside))
        if chain.symmetric:  # A NAT may change the source port too.
            reply = intersection(from_far, to_nat, service(match.destination_port))
            inside = intersection(inside, _new_ports(NEW_DESTINATION_PORT, match.source_port))
            claims.append(Claim(chain, "reply", destination, reply, inside))
    return tuple(claim for claim in claims if claim.headers)


def _new_ports(field: int, span: PortRange | None) -> Headers:
    """Return the ports that a NAT may put in a field. A fragment goes on showing 0."""
    first, last = span or (1, 0xFFFF)
    whole = difference(box({field: [(max(first, 1), max(last, 1))]}), PORTLESS_FRAGMENTS)
    return union([whole, intersection(box({field: one_of(0)}), PORTLESS_FRAGMENTS)])


def _protocol_and_versions(match: Match) -> tuple[int | None, list[int]]:
    prefix = match.source_prefix or match.destination_prefix
    version = match.ip_version or (prefix.version if prefix else None)
    if match.protocol == ICMP:
        return (ICMPV6, [6]) if version == 6 else (ICMP, [4])
    if match.protocol == ICMPV6:
        return ICMPV6, [] if version == 4 else [6]
    return match.protocol, [version] if version else [4, 6]
