"""Which steps may share an instance: those whose packets can be told apart as they come out.

A tagged function keeps the label, and a bridge keeps the source MAC address that stands for it. A
router keeps neither, so the switch has to go by the IP headers again.
"""

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match, Prefix, ports_meet
from orchestrator.model.network import Function

_ICMP, _ICMPV6 = 1, 58


def shares_freely(function: Function) -> bool:
    """Tell whether `can_share` holds for any two steps through a function."""
    return function.mode not in ("bridge", "routed")


def can_share(function: Function, one: Chain, other: Chain) -> bool:
    """Tell whether a step of each chain may use one instance. Equal ids are two steps of one chain.

    Only chains with the same destination can fail this, or, at a router with one port, a chain
    and a symmetric one from its destination.
    """
    if shares_freely(function):
        return True
    if one.id == other.id:
        return False  # With no tag to go by, the function would take one pass for the other.
    if function.mode == "bridge":
        return one.priority != other.priority or not _overlap(one, other) or _apart(one, other)
    if function.ports == 1 and (_meets_replies(one, other) or _meets_replies(other, one)):
        return False
    if not _overlap(one, other) and not _overlap_once_translated(one, other):
        return True
    if _apart(one, other) and not _overlap_once_translated(one, other):
        # A new scenario can give one chain's host the other's addresses.
        return _differ_on_one_side(function.name, one, other)
    return (
        one.priority != other.priority
        and (one.source, one.translated_source) == (other.source, other.translated_source)
        and _differ_on_one_side(function.name, one, other)
    )


def meets_own_replies(chain: Chain) -> bool:
    """Tell whether a reply that the chain's NAT has turned back could pass for a request."""
    two_hosts = len({chain.source_host, chain.destination_host} - {None}) == 2
    return chain.translated_source is not None and not two_hosts and _meets_replies(chain, chain)


def _differ_on_one_side(name: str, one: Chain, other: Chain) -> bool:
    """While one chain takes over another's packets, some come in as one and go on as the other.

    That skips no function if both have the same ones before this, or the same ones after.
    """
    sides = []
    for chain in one, other:
        names = chain.functions
        if names.count(name) != 1 or (chain.order is not None and len(names) > 1):
            return False
        at = names.index(name)
        sides.append((names[:at], names[at + 1 :]))
    return sides[0][0] == sides[1][0] or sides[0][1] == sides[1][1]


def _overlap(one: Chain, other: Chain) -> bool:
    same_ends = (one.source, one.destination) == (other.source, other.destination)
    return same_ends and _matches_meet(one.match, other.match)


def _apart(one: Chain, other: Chain) -> bool:
    """Tell whether the chains name different hosts at one end."""
    ends = {one.source_host, other.source_host}, {one.destination_host, other.destination_host}
    return any(len(hosts - {None}) == 2 for hosts in ends)


def _overlap_once_translated(one: Chain, other: Chain) -> bool:
    """A NAT leaves nothing of the source to go by."""
    return (
        one.destination == other.destination
        and (one.translated_source is not None and other.translated_source is not None)
        and _prefixes_meet(one.translated_source, other.translated_source)
        and _matches_meet(_far_side(one.match), _far_side(other.match))
    )


def _meets_replies(one: Chain, other: Chain) -> bool:
    if not other.symmetric or (one.source, one.destination) != (other.destination, other.source):
        return False
    m = other.match
    swapped = m.destination_prefix, m.source_prefix, m.destination_port, m.source_port
    return _matches_meet(one.match, Match(m.ip_version, m.protocol, *swapped))


def _far_side(match: Match) -> Match:
    prefix, ports = match.destination_prefix, match.destination_port
    return Match(_version(match), match.protocol, None, prefix, None, ports)


def _matches_meet(one: Match, other: Match) -> bool:
    versions, protocols = {_version(one), _version(other)}, {_protocol(one), _protocol(other)}
    return (
        len(versions - {None}) < 2
        and len(protocols - {None}) < 2
        and ports_meet(one.destination_port, other.destination_port)
        and ports_meet(one.source_port, other.source_port)
        and _prefixes_meet(one.source_prefix, other.source_prefix)
        and _prefixes_meet(one.destination_prefix, other.destination_prefix)
    )


def _version(match: Match) -> int | None:
    return match.version or {_ICMP: 4, _ICMPV6: 6}.get(match.protocol or 0)


def _protocol(match: Match) -> int | None:
    """`icmp` means the one of the match's IP version."""
    return _ICMP if match.protocol == _ICMPV6 else match.protocol


def _prefixes_meet(one: Prefix | None, other: Prefix | None) -> bool:
    return (
        one is None or other is None or one.network_address in other or other.network_address in one
    )
