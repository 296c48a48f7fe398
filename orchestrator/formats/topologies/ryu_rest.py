"""What Ryu's `rest_topology` app answers at /v1.0/topology/links, /switches and /hosts."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from orchestrator.formats.documents import Plain, entry_line
from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.attributes import AttributeReader
from orchestrator.formats.topologies.graph import Graph, Vertex, read_value
from orchestrator.formats.values import show, to_mac, to_prefix, to_switch_port
from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Prefix
from orchestrator.model.network import HostPort

_SECTIONS = ("switches", "links", "hosts")


def is_ryu_topology(document: Any) -> bool:
    """Tell whether this is one of the answers, a list of them, or a mapping of them by name."""
    first = next((entry for entry, _ in _entries(document)), None)
    if not isinstance(first, Mapping) or (isinstance(document, Mapping) and "nodes" in document):
        return False
    parts = first, first.get("src"), first.get("port")
    return any(isinstance(part, Mapping) and "dpid" in part for part in parts)


def read_ryu_topology(document: Any, reader: AttributeReader) -> Graph:
    switches, graph = _Switches(), reader.graph
    if isinstance(document, Mapping):
        for name in document.keys() - _SECTIONS:
            reader.about(name, document[name])
    for entry, line in _entries(document):
        if not isinstance(entry, Mapping):
            raise LineError(f"expected a switch, a link or a host, not {show(entry)}", line)
        if "src" in entry or "dst" in entry:
            (one, out), (other, into) = (switches.port(entry, end, line) for end in ("src", "dst"))
            rest = {key: value for key, value in entry.items() if key not in ("src", "dst")}
            edge = reader.link(rest | {"source": str(one), "target": str(other)}, line, True)
            graph.edges.append(edge._replace(ports=(out, into)))
        elif "port" in entry:
            switches.add_host(entry, line)
        else:
            switches.add(entry, line)
    graph.vertices = list(switches.vertices())
    if bare := sum(vertex.hosts is None for vertex in graph.vertices):
        graph.notes.append(f"{bare} of the switches: no hosts are listed; add them as `hosts`")
    return reader.finish()


def _entries(document: Any) -> Iterator[tuple[Any, int | None]]:
    parts = [document]
    if isinstance(document, Mapping):
        parts = [document.get(name) for name in _SECTIONS]
    elif isinstance(document, list) and all(isinstance(part, list) for part in document):
        parts = document
    for part in parts:
        if isinstance(part, list):
            yield from ((entry, entry_line(part, i)) for i, entry in enumerate(part))


def _to_number(value: Any) -> int:
    """Ryu writes ids and ports as hexadecimal text. A JSON number is decimal."""
    if type(value) is Plain and re.fullmatch("[0-9]{1,19}", value):
        return int(value)
    if not isinstance(value, str) or not re.fullmatch("(0x)?[0-9a-fA-F]{1,16}", value):
        raise BadInputError(f"expected hexadecimal digits, not {show(value)}")
    return int(value, 16)


class _Switches:
    def __init__(self) -> None:
        self._lines: dict[int, int | None] = {}
        self._names: dict[int, str] = {}
        self._hosts: dict[int, dict[int, list[tuple[str, list[Prefix]]]]] = {}

    def add(self, entry: Mapping[str, Any], line: int | None) -> int:
        """Note the switch that an entry is, or whose port it is. Return its datapath id."""
        dpid = read_value(_to_number, entry.get("dpid"), "dpid", line)
        self._lines.setdefault(dpid, line)
        listed = entry.get("ports")
        for port in listed if isinstance(listed, list) else [entry]:
            name = port.get("name") if isinstance(port, Mapping) else None
            # Mininet names a port after its switch.
            if isinstance(name, str) and (found := re.fullmatch(r"(.+)-eth[0-9]+", name)):
                self._names.setdefault(dpid, found[1])
        return dpid

    def port(self, entry: Mapping[str, Any], key: str, line: int | None) -> tuple[int, int]:
        if not isinstance(port := entry.get(key), Mapping):
            raise LineError(f"{key}: expected a switch port, not {show(port)}", line)
        number = read_value(_to_number, port.get("port_no"), "port_no", line)
        read_value(to_switch_port, number, "port_no", line)
        return self.add(port, line), number

    def add_host(self, entry: Mapping[str, Any], line: int | None) -> None:
        dpid, port = self.port(entry, "port", line)
        addresses = [
            read_value(to_prefix, address, key, line)
            for key in ("ipv4", "ipv6")
            if isinstance(entry.get(key), list)
            for address in entry[key]
        ]
        usable = [a for a in addresses if not a.is_link_local and int(a.network_address)]
        if usable:
            mac = read_value(to_mac, entry.get("mac"), "mac", line)
            self._hosts.setdefault(dpid, {}).setdefault(port, []).append((mac, usable))

    def vertices(self) -> Iterator[Vertex]:
        for dpid, line in sorted(self._lines.items(), key=lambda item: item[0]):
            hosts = tuple(
                HostPort(
                    port,
                    tuple(dict.fromkeys(a for _, addresses in behind for a in addresses)),
                    behind[0][0] if len(behind) == 1 else None,
                )
                for port, behind in sorted(self._hosts.get(dpid, {}).items())
            )
            name = self._names.get(dpid, f"s{dpid}")
            yield Vertex(
                str(dpid), line, name, datapath_id=dpid, hosts=hosts if self._hosts else None
            )
