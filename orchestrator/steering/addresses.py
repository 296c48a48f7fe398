"""Which addresses belong to which host port. Where prefixes nest, the longest wins."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Address, IPv6Address, IPv6Network, summarize_address_range
from typing import NamedTuple

from orchestrator.model.match import Prefix
from orchestrator.model.network import HostPort, Network

Address = IPv4Address | IPv6Address
LINK_LOCAL = IPv6Network("fe80::/10")


class Home(NamedTuple):
    node: str
    host: HostPort


class Addresses:
    """The network's host prefixes, cut so that no two overlap.

    An IPv6 link-local address may be behind any port, so listing one has no effect.
    """

    def __init__(self, network: Network) -> None:
        listed = [
            (prefix, Home(node, host))
            for node in network.nodes
            for host in network.hosts(node)
            for prefix in host.addresses
            if prefix.version == 4 or not prefix.is_link_local
        ]
        listed.sort(key=lambda entry: _order(entry[0]))
        prefixes = [prefix for prefix, _ in listed]
        starts = [_order(prefix)[:2] for prefix in prefixes]
        self._parts: list[tuple[Prefix, Home]] = []
        self._by_home: dict[Home, list[Prefix]] = {}
        self._by_node: dict[str, list[Prefix]] = {node: [] for node in network.nodes}
        self._by_name: dict[tuple[str, str | None], list[Prefix]] = {}
        for i, (prefix, home) in enumerate(listed):
            end = bisect_right(starts, (prefix.version, int(prefix.broadcast_address)))
            for part in _without(prefix, prefixes[i + 1 : end]):
                self._parts.append((part, home))
                self._by_home.setdefault(home, []).append(part)
                self._by_node[home.node].append(part)
                self._by_name.setdefault((home.node, home.host.name), []).append(part)
        self._parts.sort(key=lambda entry: _order(entry[0]))

    def behind(self, node: str, host: HostPort) -> list[Prefix]:
        return self._by_home.get(Home(node, host), [])

    def at(self, node: str, host: str | None = None) -> list[Prefix]:
        """Return the addresses of a node, or of its host with that name."""
        return self._by_node[node] if host is None else self._by_name.get((node, host), [])

    def spanning(self, prefixes: list[Prefix], node: str, host: str | None) -> list[Prefix]:
        """Return few prefixes that hold some of a host's, and none of its node's other addresses.

        They may span gaps, since a switch admits no source address that is not behind it.
        """
        if host is None or len(prefixes) == 1:
            return [hull(prefixes)]
        others = {*self.at(node)} - {*self.at(node, host)}
        return list(_hulls(prefixes, within(others, None, prefixes[0].version)))

    def home(self, address: Address) -> Home | None:
        key: tuple[int, int] = address.version, int(address)
        i = bisect_right(self._parts, key, key=lambda entry: _order(entry[0])[:2]) - 1
        return self._parts[i][1] if i >= 0 and address in self._parts[i][0] else None


def shared(prefix: Prefix, limit: Prefix | None) -> Prefix | None:
    """Return what two prefixes have in common. A limit of None is every address."""
    if limit is None or limit is prefix:
        return prefix
    inner, outer = (prefix, limit) if prefix.prefixlen >= limit.prefixlen else (limit, prefix)
    return inner if inner.network_address in outer else None


def within(prefixes: Iterable[Prefix], limit: Prefix | None, version: int) -> list[Prefix]:
    """Return the parts of some prefixes that are of an IP version and inside a limit."""
    return [part for p in prefixes if p.version == version and (part := shared(p, limit))]


def hull(prefixes: Sequence[Prefix]) -> Prefix:
    """Return the longest prefix that holds some prefixes of one IP version."""
    if len(prefixes) == 1:
        return prefixes[0]
    low = min(int(prefix.network_address) for prefix in prefixes)
    free = (low ^ max(int(prefix.broadcast_address) for prefix in prefixes)).bit_length()
    return type(prefixes[0])((low >> free << free, prefixes[0].max_prefixlen - free))


def _hulls(prefixes: list[Prefix], others: list[Prefix]) -> Iterator[Prefix]:
    """Yield hulls that hold the prefixes and none of the others, halving where one would."""
    whole = hull(prefixes)
    if not (inside := within(others, whole, whole.version)):
        yield whole
        return
    for half in whole.subnets():
        yield from _hulls(within(prefixes, half, whole.version), inside)


def _order(prefix: Prefix) -> tuple[int, int, int]:
    return prefix.version, int(prefix.network_address), prefix.prefixlen


def _without(prefix: Prefix, inner: Iterable[Prefix]) -> list[Prefix]:
    """Return what is left of a prefix. The inner ones come in ascending order."""
    gaps, first = [], int(prefix.network_address)
    for hole in inner:
        gaps.append((first, int(hole.network_address) - 1))
        first = max(first, int(hole.broadcast_address) + 1)
    gaps.append((first, int(prefix.broadcast_address)))
    address = type(prefix.network_address)
    return [
        part
        for low, high in gaps
        if low <= high
        for part in summarize_address_range(address(low), address(high))
    ]
