"""Classifying packets again as they come out of a routed instance, which keeps no label.

RFC 7665 calls this an SFC proxy. `model.sharing` sees to it that the chains on one instance can be
told apart by their matches. Fragments cannot, so one goes on along a path that has all the
functions still due to any chain that may have brought it.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.model.match import Prefix
from orchestrator.model.plan import Placement
from orchestrator.steering import frames
from orchestrator.steering.addresses import Addresses, shared, within
from orchestrator.steering.fields import FRAGMENT, ICMP, ICMPV6, TCP, TRANSPORTS, ip
from orchestrator.steering.flow_specs import FlowSpec, entries, flow_specs, ingress, own_level
from orchestrator.steering.fragments import fragment_entry
from orchestrator.steering.paths import Onward, RenderedPath, onward
from orchestrator.steering.pipeline import (
    CHAINS,
    EXIT_ERRORS,
    EXIT_FRAGMENTS,
    EXITS,
    PORTS,
    UNTAGGED,
)
from orchestrator.steering.regions import Region, RegionIndex
from orchestrator.steering.rules import SHARED, Fields, Rule, fields


class Exit(NamedTuple):
    """One direction of a path version, at the port by which it leaves a routed instance."""

    node: str
    port: int
    chain: Chain
    reply: bool
    rank: int
    cookie: int
    specs: tuple[FlowSpec, ...]
    """The packets that may come out, each from the addresses of one node or of a NAT."""
    remaining: tuple[str, ...]
    """The functions that they have yet to cross."""
    routers: int
    """How many of those are routed."""
    onward: Onward | None
    """None: they are dropped."""
    one_port: bool
    takes_all: bool
    """The instance is dedicated, so whatever it makes of a packet is the chain's."""


def exits_of(
    placement: Placement,
    paths: Iterable[RenderedPath],
    rank: int,
    cookie: int,
    dedicated: Collection[str],
    addresses: Addresses,
) -> Iterator[Exit]:
    chain = placement.chain
    for reply, path in zip((False, True), paths, strict=False):
        names = [step.function for step in placement.steps][:: -1 if reply else 1]
        places = (i for i, segment in enumerate(path.segments) if segment.node == segment.to)
        for done, (name, i) in enumerate(zip(names, places, strict=True), 1):
            for part in path.segments[i].parts if path.segments[i].passage == "routed" else ():
                one_port = part.in_port == part.out_port
                yield Exit(
                    *(part.to, part.in_port, chain, reply, rank, cookie),
                    specs=tuple(dict.fromkeys(_specs(chain, reply, addresses))),
                    remaining=tuple(names[done:]),
                    routers=sum(each.passage == "routed" for each in path.segments[i + 1 :]),
                    onward=onward(part, path.segments[i + 1 :]),
                    one_port=one_port,
                    takes_all=name in dedicated and not one_port,
                )


def _specs(chain: Chain, reply: bool, addresses: Addresses) -> Iterator[FlowSpec]:
    """An ingress admits only its own addresses. Here a match must name them, to tell its node."""
    for spec in flow_specs(chain, addresses):
        if spec.reply == reply:
            version, outside = spec.source.version, chain.translated_source
            for source in within(addresses.at(ingress(chain, spec)), spec.source, version):
                yield spec._replace(source=source, region=None)
            if not reply and outside and outside.version == version:
                yield spec._replace(source=outside, source_port=None, region=None)


def own_rules(exit: Exit) -> Iterator[Rule]:
    """Yield the rules for a chain's own packets, in the order that they have at the ingress."""
    if exit.takes_all:
        yield from (_rule(exit, EXITS, fields(eth_type=ip)) for ip in (frames.IPV4, frames.IPV6))
        return
    for spec in exit.specs:
        for entry in entries(spec, exit.chain.priority, own_level(spec, exit.rank)):
            yield _rule(exit, entry.priority - CHAINS + EXITS, entry.match)


def shared_rules(exits: Sequence[Exit], addresses: Addresses) -> Iterator[Rule]:
    """Yield the rules for what fits no match, given the exits at one port from oldest to newest.

    Such a packet may change chains at each router. It never gains a router by that, so it cannot
    go round in a circle.
    """
    by_headers = [exit for exit in exits if not exit.takes_all]
    yield from _error_rules(by_headers, addresses)
    yield from _fragment_rules(by_headers)


def _error_rules(exits: Sequence[Exit], addresses: Addresses) -> Iterator[Rule]:
    """ICMP errors are due no function, and may come from the instance itself."""
    bound_for: dict[str | Prefix, list[tuple[Exit, Prefix]]] = {}
    for exit in reversed(exits):
        node = exit.chain.source if exit.reply else exit.chain.destination
        for spec in exit.specs if exit.chain.symmetric and exit.onward else ():
            end = spec.destination if spec.translated else node
            bound_for.setdefault(end, []).append((exit, spec.destination))
    for end, ways in bound_for.items():
        carrier = min((e for e, _ in ways), key=lambda e: (e.routers, -len(e.remaining), e.cookie))
        is_host = isinstance(end, str)
        # The same receiver may have another carrier for the errors from another far node.
        for far, receiver in dict.fromkeys((e.reply and e.chain.destination, r) for e, r in ways):
            protocol = ICMP if receiver.version == 4 else ICMPV6
            kinds = [(0, ip(dst=receiver))] if is_host else []
            for sender in within(addresses.at(far), None, receiver.version) if far else ():
                kinds.append(
                    (1 if is_host else 2 + receiver.prefixlen, ip(src=sender, dst=receiver))
                )
            for level, kind in kinds:
                yield _rule(carrier, EXIT_ERRORS + level, fields(**kind, ip_proto=protocol))


def _fragment_rules(exits: Sequence[Exit]) -> Iterator[Rule]:
    index = RegionIndex[list[tuple[int, FlowSpec]]]()
    for i, exit in enumerate(exits):
        for spec in exit.specs:
            index.ensure(Region.of("", spec.source, spec.destination), list).append((i, spec))
    for region, _ in index.at(""):
        near = [each for _, found in index.overlapping(region) for each in found]
        for shown in *TRANSPORTS, *([FRAGMENT] if region.version == 6 else []):
            fitting = [(i, s) for i, s in near if shown == FRAGMENT or s.protocol in (None, shown)]
            if not any(spec.has_ports or spec.protocol not in (None, shown) for _, spec in fitting):
                continue  # Each chain's own rules match its fragments.
            entry = fragment_entry(region, shown)
            carrier = _carrier([(exits[i], spec) for i, spec in sorted(fitting, key=_newest)])
            exit = carrier or exits[0]._replace(onward=None, cookie=SHARED)
            yield _rule(exit, EXIT_FRAGMENTS + region.depth, entry.match)


def _newest(bringer: tuple[int, FlowSpec]) -> int:
    return -bringer[0]


def _carrier(bringers: list[tuple[Exit, FlowSpec]]) -> Exit | None:
    """Choose as the ingress does, so that a datagram's fragments keep together."""

    def merit(bringer: tuple[Exit, FlowSpec]) -> tuple[object, ...]:
        exit, spec = bringer
        breadth = spec.has_ports, spec.protocol == TCP, exit.chain.priority
        return -len(exit.chain.functions), *breadth, exit.cookie

    if len({exit.routers for exit, _ in bringers}) > 1:
        return None
    duties = {(e.reply, e.remaining, e.chain.id if s.translated else None) for e, s in bringers}
    for exit, _ in sorted(bringers, key=merit):
        if exit.onward and all(
            reply == exit.reply and nat in (None, exit.chain.id) and _holds(exit.remaining, due)
            for reply, due, nat in duties
        ):
            return exit
    return None


def _holds(functions: tuple[str, ...], due: tuple[str, ...]) -> bool:
    rest = iter(functions)
    return all(name in rest for name in due)


def poses_as(exit: Exit, other: Exit) -> Prefix | None:
    """Return one chain's NAT address, if it is also an address of another chain's hosts."""
    outside, chain = exit.chain.translated_source, other.chain
    if outside is None or outside == chain.translated_source:
        return None
    near = (spec.destination if spec.reply else spec.source for spec in other.specs)
    meets = any(prefix.version == outside.version and shared(prefix, outside) for prefix in near)
    return outside if meets and exit.chain.destination == chain.destination else None


def _rule(exit: Exit, priority: int, match: Fields) -> Rule:
    whole = tuple(sorted((*match, ("in_port", exit.port), ("vlan_vid", UNTAGGED))))
    return Rule(PORTS, priority, whole, *(exit.onward or ((), None)), cookie=exit.cookie)
