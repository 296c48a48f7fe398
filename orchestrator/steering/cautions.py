"""What a chain's match will do that its author may not expect."""

from collections.abc import Iterator, Sequence

from orchestrator.model.chain import Chain
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.clashes import MatchIndex, flaw
from orchestrator.steering.fields import EXTENSION_HEADERS, FRAGMENT, TRANSPORTS
from orchestrator.steering.flow_specs import flow_specs
from orchestrator.steering.interests import Holder
from orchestrator.steering.paths import RenderedPath
from orchestrator.steering.shared import SharedEntries

MAX_NAMED = 4


def chain_cautions(holder: Holder, shared: SharedEntries) -> Iterator[str]:
    """Yield the warnings for one of the holders in `shared`."""
    chain = holder.chain
    over_ipv6 = any(spec.source.version == 6 for spec in holder.specs)
    if over_ipv6 and chain.match.protocol in EXTENSION_HEADERS:
        yield (
            f"a switch cannot match protocol {chain.match.protocol} over IPv6, where it is an "
            "extension header. Such packets take the chain of the protocol that follows it; "
            "add `ip_version: 4`, or match that protocol"
        )
    yield from _fragments(holder, shared)
    if others := shared.sharing_an_address(holder):
        yield (
            f"it shares the address {chain.translated_source} with {_named(others)}. Only one NAT "
            "answers for it and gets its ICMP errors, so all must accept the same MAC address"
        )


def scenario_cautions(chains: Sequence[Chain], addresses: Addresses) -> Iterator[tuple[Chain, str]]:
    """Yield the warnings for chains that are all to run on a live network."""
    index, shared, holders = MatchIndex[int](), SharedEntries(addresses), []
    for i, chain in enumerate(chains):
        specs = flow_specs(chain, addresses)
        if problem := flaw(chain, specs):
            yield chain, f"on a live network it will be down: {problem}"
        elif clash := next(index.clashes(chain, specs), None):
            yield chain, f"on a live network it will clash, and be down: {clash[1].explain()}"
        else:
            index.add(i, chain, specs)
            holders.append(Holder(i, chain, specs, (RenderedPath(chain.source, ()),) * 2))
            shared.add(holders[-1])
    for holder in holders:
        yield from ((holder.chain, caution) for caution in chain_cautions(holder, shared))


def _fragments(holder: Holder, shared: SharedEntries) -> Iterator[str]:
    kinds: dict[str, None] = {}
    nodes: dict[str, None] = {}
    others: dict[str, None] = {}
    for region, protocol, owners in shared.lost_fragments(holder):
        kinds["IPv6" if protocol == FRAGMENT else TRANSPORTS[protocol].upper()] = None
        nodes[region.node] = None
        others |= dict.fromkeys(owner.id for owner in owners if owner.id != holder.chain.id)
    if not kinds:
        return
    dropped = f"{' and '.join(kinds)} fragments that enter at {' or '.join(nodes)} are dropped"
    if others:
        yield (
            f"{dropped}: a switch cannot tell this chain's from those of {_named(list(others))}, "
            "and no one of these has all the functions of the rest, in the same direction. "
            "Give one of them all those functions to carry the fragments"
        )
    else:
        yield (
            f"{dropped}: a switch sees no port in them, so carrying them would open other ports. "
            "A chain for the whole protocol would carry them"
        )


def _named(ids: list[str]) -> str:
    more = " and others" if len(ids) > MAX_NAMED else ""
    return f"chain{'s' * (len(ids) > 1)} {', '.join(ids[:MAX_NAMED])}{more}"
