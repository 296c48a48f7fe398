"""Whose each address is. Where prefixes nest, the longest wins."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

from orchestrator.model.network import Network, PortName
from orchestrator.watchdog.diagrams import Headers, intersection, merge, partition, restrict, union
from orchestrator.watchdog.headers import DESTINATION, NEW_DESTINATION, SOURCE, in_prefix


class _Route(NamedTuple):
    length: int
    is_link_local: bool
    ports: frozenset[tuple[str, PortName]]
    """Only a link-local prefix can be behind several."""


class Addresses:
    """The addresses of each host port and node, as sets of headers by any field of address."""

    def __init__(self, network: Network) -> None:
        listed = [
            (prefix, frozenset([(node, host.port)]))
            for node in network.nodes
            for host in network.hosts(node)
            for prefix in host.addresses
        ]
        by_port, by_node = defaultdict(list), defaultdict(list)
        for field in SOURCE, DESTINATION, NEW_DESTINATION:
            routes = (
                restrict(
                    _Route(prefix.prefixlen, prefix.version == 6 and prefix.is_link_local, ports),
                    in_prefix(field, prefix),
                )
                for prefix, ports in listed
            )
            for route, headers in partition(True, merge(_longest, routes)).items():
                for node, port in route.ports if route else ():
                    by_port[field, node, port].append(headers)
                    if not route.is_link_local:
                        by_node[field, node].append(headers)
        self._by_port = {key: union(sets) for key, sets in by_port.items()}
        self._by_node = {key: union(sets) for key, sets in by_node.items()}
        self._ports = {(n, h.name): h.port for n in network.nodes for h in network.hosts(n)}

    def behind(self, field: int, node: str, port: PortName) -> Headers:
        return self._by_port.get((field, node, port))

    def routable(self, field: int, node: str, host: str | None = None) -> Headers:
        """Return a node's or its host's addresses that chains carry: all but IPv6 link-local."""
        whole, port = self._by_node.get((field, node)), self._ports.get((node, host))
        if host is None:
            return whole
        return None if port is None else intersection(whole, self.behind(field, node, port))


@lru_cache(4)
def addresses_of(network: Network) -> Addresses:
    return Addresses(network)


def _longest(one: _Route, other: _Route) -> _Route:
    if one.length == other.length:
        return one._replace(ports=one.ports | other.ports)
    return one if one.length > other.length else other
