"""Matches: sets of IP packets, by their headers."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network

Prefix = IPv4Network | IPv6Network
PortRange = tuple[int, int]
"""The first and the last port, both included."""


@dataclass(frozen=True)
class Match:
    """Narrows a chain's traffic, or says what a function blocks. None matches anything."""

    ip_version: int | None = None
    protocol: int | None = None
    source_prefix: Prefix | None = None
    destination_prefix: Prefix | None = None
    source_port: PortRange | None = None
    destination_port: PortRange | None = None

    @property
    def version(self) -> int | None:
        """The IP version that it is limited to, by name or by its prefixes."""
        prefix = self.source_prefix or self.destination_prefix
        return self.ip_version or (prefix.version if prefix else None)


def ports_meet(one: PortRange | None, other: PortRange | None) -> bool:
    return one is None or other is None or (one[0] <= other[1] and other[0] <= one[1])
