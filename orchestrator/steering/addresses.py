"""Which addresses belong to which host port. Where prefixes nest, the longest wins."""

from bisect import bisect_right
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, summarize_address_range
from typing import NamedTuple

from orchestrator.model.network import HostPort, Network, Prefix

Address = IPv4Address | IPv6Address


class Home(NamedTuple):
    node: str
    host: HostPort


class Addresses:
    """The network's host prefixes, cut so that no two overlap."""

    def __init__(self, network: Network) -> None:
        listed = [
            (prefix, Home(node, host))
            for node in network.nodes
            for host in network.hosts(node)
            for prefix in host.addresses
        ]
        listed.sort(key=lambda entry: _order(entry[0]))
        prefixes = [prefix for prefix, _ in listed]
        starts = [_order(prefix)[:2] for prefix in prefixes]
        self._parts: list[tuple[Prefix, Home]] = []
        self._by_home: dict[Home, list[Prefix]] = {}
        self._by_node: dict[str, list[Prefix]] = {node: [] for node in network.nodes}
        for i, (prefix, home) in enumerate(listed):
            end = bisect_right(starts, (prefix.version, int(prefix.broadcast_address)))
            for part in _without(prefix, prefixes[i + 1 : end]):
                self._parts.append((part, home))
                self._by_home.setdefault(home, []).append(part)
                self._by_node[home.node].append(part)
        self._parts.sort(key=lambda entry: _order(entry[0]))

    def behind(self, node: str, host: HostPort) -> list[Prefix]:
        return self._by_home.get(Home(node, host), [])

    def at(self, node: str) -> list[Prefix]:
        return self._by_node[node]

    def routable(self, node: str) -> list[Prefix]:
        """Return what chains carry. An IPv6 link-local address only takes part in discovery."""
        return [p for p in self._by_node[node] if p.version == 4 or not p.is_link_local]

    def home(self, address: Address) -> Home | None:
        key: tuple[int, int] = address.version, int(address)
        i = bisect_right(self._parts, key, key=lambda entry: _order(entry[0])[:2]) - 1
        return self._parts[i][1] if i >= 0 and address in self._parts[i][0] else None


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
