"""A chain's `match`, in our words or in those of networking-sfc's flow classifier."""

import re
from typing import Annotated, Any

from pydantic import WithJsonSchema

from orchestrator.formats.validation import Document, present
from orchestrator.formats.values import Subnet, read_by, show, to_whole
from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Match, PortRange, Prefix

_PROTOCOLS = {
    "icmp": 1, "igmp": 2, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51,
    "icmpv6": 58, "ipv6-icmp": 58, "icmp6": 58, "ospf": 89, "vrrp": 112, "sctp": 132,
}  # fmt: skip
_WITH_PORTS = {6: "tcp", 17: "udp", 132: "sctp"}
_VERSIONS = {"4": 4, "ipv4": 4, "0x0800": 4, "6": 6, "ipv6": 6, "0x86dd": 6}
_LAST_PORT = 65535


def _to_version(value: Any) -> int:
    word = str(value).lower() if isinstance(value, str) or value in (4, 6) else ""
    if word not in _VERSIONS:
        raise BadInputError(f"expected 4, 6, IPv4 or IPv6, not {show(value)}")
    return _VERSIONS[word]


def _to_protocol(value: Any) -> int | str:
    if not isinstance(value, str) or value.isdigit():
        return to_whole(value, 0, 255)
    if value.lower() not in (*_PROTOCOLS, "any"):
        names = ", ".join(_PROTOCOLS)
        raise BadInputError(f"unknown protocol {show(value)}; use a number, or one of {names}")
    return value.lower()


def _to_port(value: Any) -> int:
    return to_whole(value, 1, _LAST_PORT)


def _to_ports(value: Any) -> PortRange:
    if isinstance(value, list | tuple) or (isinstance(value, str) and "," in value):
        raise BadInputError(
            "a list of ports is ambiguous: write one port, or a range such as 8000-8080"
        )
    if isinstance(value, str) and (ends := re.fullmatch(r"(\d+) ?(?:[-–:]|\.\.) ?(\d+)", value)):
        return _range(_to_port(ends[1]), _to_port(ends[2]))
    return _to_port(value), _to_port(value)


def _range(first: int, last: int, *field: str) -> PortRange:
    if first > last:
        raise BadInputError(f"the range starts at {first}, after its end at {last}", field)
    return first, last


def _number_or_text(least: int, most: int, *examples: str) -> WithJsonSchema:
    number = {"type": "integer", "minimum": least, "maximum": most}
    return WithJsonSchema({"anyOf": [number, {"type": "string", "examples": list(examples)}]})


_Version = Annotated[int, read_by(_to_version), WithJsonSchema({"enum": [4, 6, "IPv4", "IPv6"]})]
_Protocol = Annotated[int | str, read_by(_to_protocol), _number_or_text(0, 255, *_PROTOCOLS)]
_Port = Annotated[int, read_by(_to_port), _number_or_text(1, _LAST_PORT, "443")]
_Ports = Annotated[PortRange, read_by(_to_ports), _number_or_text(1, _LAST_PORT, "8000-8080")]


class MatchDocument(Document):
    """Narrows the traffic that a chain takes. A key that is absent matches anything."""

    ip_version: _Version | None = None
    protocol: _Protocol | None = None
    """A name such as tcp, or an IP protocol number."""
    source_prefix: Subnet | None = None
    destination_prefix: Subnet | None = None
    source_port: _Ports | None = None
    """A port or a range such as 8000-8080. Needs the protocol tcp, udp or sctp."""
    destination_port: _Ports | None = None
    """A port or a range such as 8000-8080. Needs the protocol tcp, udp or sctp."""

    ethertype: _Version | None = None
    """networking-sfc's name for ip_version."""
    source_ip_prefix: Subnet | None = None
    """networking-sfc's name for source_prefix."""
    destination_ip_prefix: Subnet | None = None
    """networking-sfc's name for destination_prefix."""
    source_port_range_min: _Port | None = None
    source_port_range_max: _Port | None = None
    destination_port_range_min: _Port | None = None
    destination_port_range_max: _Port | None = None

    def to_match(self) -> Match:
        version = self._either("ip_version", "ethertype")
        source = self._either("source_prefix", "source_ip_prefix")
        destination = self._either("destination_prefix", "destination_ip_prefix")
        protocol = self._protocol(self._implied_version(version))
        ports = self._ports("source", protocol), self._ports("destination", protocol)
        return Match(version, protocol, source, destination, *ports)

    def _either(self, key: str, synonym: str) -> Any:
        one, other = getattr(self, key), getattr(self, synonym)
        if one is not None and other is not None:
            raise BadInputError(f"means the same as {key}; give one of them", (synonym,))
        return other if one is None else one

    def _implied_version(self, version: int | None) -> int | None:
        for key in type(self).model_fields:
            if isinstance(prefix := getattr(self, key), Prefix):
                if version not in (None, prefix.version):
                    message = f"{prefix} is IPv{prefix.version}, but the match is for IPv{version}"
                    raise BadInputError(message, (key,))
                version = prefix.version
        return version

    def _protocol(self, version: int | None) -> int | None:
        if not isinstance(self.protocol, str):
            return self.protocol
        number = _PROTOCOLS.get(self.protocol)
        if number == _PROTOCOLS["icmpv6"] and version == 4:
            raise BadInputError(f"{self.protocol} does not run over IPv4", ("protocol",))
        return number

    def _ports(self, side: str, protocol: int | None) -> PortRange | None:
        keys = f"{side}_port", f"{side}_port_range_min", f"{side}_port_range_max"
        ports, first, last = (getattr(self, key) for key in keys)
        given = [key for key in keys if getattr(self, key) is not None]
        if not given:
            return None
        if protocol not in _WITH_PORTS:
            raise BadInputError("ports need the protocol tcp, udp or sctp", (given[0],))
        if given == [keys[0]]:
            return ports
        if given != list(keys[1:]):
            raise BadInputError(f"give {keys[0]}, or both {keys[1]} and {keys[2]}", (given[-1],))
        return _range(first, last, keys[1])


def match_to_document(match: Match) -> dict[str, Any]:
    names: dict[Any, str] = {**_WITH_PORTS, _PROTOCOLS["icmp"]: "icmp"}
    if match.version != 4:
        names[_PROTOCOLS["icmpv6"]] = "icmpv6"
    return present(
        ip_version=match.ip_version,
        protocol=names.get(match.protocol, match.protocol),
        source_prefix=match.source_prefix and str(match.source_prefix),
        destination_prefix=match.destination_prefix and str(match.destination_prefix),
        source_port=_ports_to_document(match.source_port),
        destination_port=_ports_to_document(match.destination_port),
    )


def _ports_to_document(ports: PortRange | None) -> int | str | None:
    if ports is None:
        return None
    return ports[0] if ports[0] == ports[1] else f"{ports[0]}-{ports[1]}"
