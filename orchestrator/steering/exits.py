"""Classifying packets again as they come out of a routed instance, which keeps no label.

RFC 7665 calls this an SFC proxy. `model.sharing` sees to it that the chains on one instance can be
told apart by their matches. Fragments cannot, so by `shared_exits` one goes on along a path that
has all the functions still due to any chain that may have brought it.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.model.match import Prefix
from orchestrator.model.plan import Placement
from orchestrator.steering import frames
from orchestrator.steering.addresses import Addresses, shared, within
from orchestrator.steering.flow_specs import FlowSpec, entries, flow_specs, ingress, own_level
from orchestrator.steering.paths import Onward, RenderedPath, onward
from orchestrator.steering.pipeline import (
    CHAINS,
    EXITS,
    PORTS,
    UNTAGGED,
)
from orchestrator.steering.rules import Fields, Rule, fields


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
        yield from (
            exit_rule(exit, EXITS, fields(eth_type=ip)) for ip in (frames.IPV4, frames.IPV6)
        )
        return
    for spec in exit.specs:
        for entry in entries(spec, exit.chain.priority, own_level(spec, exit.rank)):
            yield exit_rule(exit, entry.priority - CHAINS + EXITS, entry.match)


def poses_as(exit: Exit, other: Exit) -> Prefix | None:
    """Return one chain's NAT address, if it is also an address of another chain's hosts."""
    outside, chain = exit.chain.translated_source, other.chain
    if outside is None or outside == chain.translated_source:
        return None
    near = (spec.destination if spec.reply else spec.source for spec in other.specs)
    meets = any(prefix.version == outside.version and shared(prefix, outside) for prefix in near)
    return outside if meets and exit.chain.destination == chain.destination else None


def exit_rule(exit: Exit, priority: int, match: Fields) -> Rule:
    whole = tuple(sorted((*match, ("in_port", exit.port), ("vlan_vid", UNTAGGED))))
    return Rule(PORTS, priority, whole, *(exit.onward or ((), None)), cookie=exit.cookie)
