"""What discovery has found, as a scenario and as notes on what that assumes or leaves out."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from ipaddress import IPv4Address
from typing import Any, NamedTuple

import networkx

from orchestrator.discovery.explorer import End, Explorer
from orchestrator.discovery.sweep import MAX_HOSTS, MININET, is_usable
from orchestrator.steering.addresses import Address

_LISTED = 8
"""The most names that one note spells out."""
_LOCALLY_ADMINISTERED = 2 << 40


class Description(NamedTuple):
    """What a switch says of itself."""

    name: str | None
    """That of its local port, which Open vSwitch names after the bridge."""
    speeds: Mapping[int, float]
    """In Mbit/s, for each port that states one."""


class Assumed(NamedTuple):
    """The values that no switch tells."""

    cores: int
    bandwidth: float
    latency: float
    cost: float


class Draft:
    """A scenario's `document`, and the `notes` that go with it."""

    def __init__(
        self, explorer: Explorer, descriptions: Mapping[int, Description], assumed: Assumed
    ) -> None:
        self.notes: list[str] = []
        self._explorer, self._descriptions, self._assumed = explorer, descriptions, assumed
        self._switches = dict(sorted(explorer.switches.items()))
        self._names = self._name_nodes()
        self._taken = set(self._names.values())
        self._up = [
            (id, number)
            for id, switch in self._switches.items()
            for number, port in sorted(switch.ports.items())
            if port.up
        ]
        self._hearing = networkx.DiGraph()
        up = set(self._up)
        self._hearing.add_edges_from(pair for pair in explorer.heard if up.issuperset(pair))
        self.notes += troubles(explorer)
        self._note_switches()
        links, hosts = self._links(), self._hosts()
        nodes = {
            name: {"cores": assumed.cores, "datapath_id": id, "hosts": hosts[id]}
            for id, name in self._names.items()
        }
        self.document: dict[str, Any] = {"nodes": nodes, "links": links}
        self._note_assumptions(links)

    def _port(self, end: End) -> str:
        return f"{self._names[end[0]]}:{end[1]}"

    def _note(self, names: Iterable[str], message: str) -> None:
        if names := list(names):
            more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
            self.notes.append(f"{', '.join(names[:_LISTED])}{more}: {message}")

    # Switches

    def _name_nodes(self) -> dict[int, str]:
        """Bridges on different machines may share a name, and those gain their datapath id."""
        stems = {}
        for id in self._switches:
            name = self._descriptions[id].name or ""
            is_usable_name = re.fullmatch(r"\w[\w.-]*", name) and name.lower() != "local"
            stems[id] = name if is_usable_name else f"s{id}" if id < 1 << 16 else f"s{id:x}"
        counts = Counter(stems.values())
        return {id: stem if counts[stem] == 1 else f"{stem}@{id:x}" for id, stem in stems.items()}

    def _note_switches(self) -> None:
        for id, switch in self._switches.items():
            if switch.refusal:
                message = f"it refused a rule ({switch.refusal}), so links and hosts may be missing"
                self._note([self._names[id]], message)
        self._note(
            (self._names[id] for id, switch in self._switches.items() if switch.rules is None),
            "it did not list its rules, so it was not probed",
        )
        self._note(
            (self._names[id] for id, switch in self._switches.items() if switch.may_hide_probes),
            "a rule of priority 65535 may have taken the probes, so links and hosts may be wrong",
        )
        self._note(
            (
                self._port((id, number))
                for id, switch in self._switches.items()
                for number, port in sorted(switch.ports.items())
                if not port.up
            ),
            "down, so left out",
        )

    # Links

    def _links(self) -> list[dict[str, Any]]:
        links = []
        for ends in sorted(map(sorted, networkx.weakly_connected_components(self._hearing))):
            ports = [self._port(end) for end in ends]
            if len({id for id, _ in ends}) == 1:
                self._note(ports, self._appliance(ends))
            elif len(ends) > 2:
                self._note(ports, "they share a hub or a bridge, which is no link, so left out")
            elif not all(self._hearing.has_edge(*pair) for pair in (ends, ends[::-1])):
                sender, receiver = ports if self._hearing.has_edge(*ends) else ports[::-1]
                self._note(ports, f"frames pass only from {sender} to {receiver}, so left out")
            else:
                links.append(self._link(*ends))
        return links

    def _appliance(self, ends: Sequence[End]) -> str:
        if len(ends) > 2:
            return "they hear each other, as through a hub, so left out"
        what = "they hear each other" if len(ends) == 2 else "it hears itself"
        entry = f"{{node: {self._names[ends[0][0]]}, ports: {[port for _, port in ends]}}}"
        return f"{what}, so an appliance and no link. A `pool` driver takes it as {entry}"

    def _link(self, one: End, other: End) -> dict[str, Any]:
        label = [f"{self._port(one)}--{self._port(other)}"]
        heard = self._explorer.heard
        if not (heard[one, other].is_direct and heard[other, one].is_direct):
            self._note(label, "something on it drops LLDP, so the controller may not use this link")
        return {
            "ends": [self._names[one[0]], self._names[other[0]]],
            "ports": [one[1], other[1]],
            "bandwidth": min(self._speeds(one, other), default=self._assumed.bandwidth),
            "latency": self._assumed.latency,
            "cost": self._assumed.cost,
        }

    def _speeds(self, *ends: End) -> list[float]:
        return [speed for id, port in ends if (speed := self._descriptions[id].speeds.get(port))]

    def _note_assumptions(self, links: Sequence[Mapping[str, Any]]) -> None:
        cores, bandwidth, latency, cost = self._assumed
        self.notes.append(f"every node: assumed {cores} cores (--cores)")
        graph = networkx.Graph(tuple(link["ends"]) for link in links)
        graph.add_nodes_from(self._names.values())
        if (parts := networkx.number_connected_components(graph)) > 1:
            self.notes.append(f"the network is in {parts} parts, which no link joins")
        if not links:
            return
        self.notes.append(f"every link: assumed a latency of {latency:g} ms (--latency)")
        self.notes.append(f"every link: assumed a cost of {cost:g} (--cost)")
        ids = {name: id for id, name in self._names.items()}
        ends = [[*zip(map(ids.__getitem__, k["ends"]), k["ports"], strict=True)] for k in links]
        unknown = ["--".join(map(self._port, pair)) for pair in ends if not self._speeds(*pair)]
        self._note(unknown, f"no port speed, so assumed {bandwidth:g} Mbit/s (--bandwidth)")
        if len(unknown) < len(links):
            self.notes.append("bandwidths are the ports' speeds, which do not show any shaping")

    # Hosts

    def _hosts(self) -> dict[int, list[dict[str, Any]]]:
        sweeps = self._explorer.sweeps
        edges = [end for end in self._up if end not in self._hearing]
        seen = {end: sweeps[end].hosts if end in sweeps else {} for end in edges}
        owned = self._share_out(seen)
        numbers = _mininet_numbers(address for each in owned.values() for address in each)
        hosts: dict[int, list[dict[str, Any]]] = defaultdict(list)
        for end in filter(owned.__getitem__, edges):
            addresses, macs = owned[end], set(seen[end].values())
            first, mac = addresses[0], min(macs)
            if len(macs) > 1:
                name = f"lan-{self._names[end[0]]}-{end[1]}"
            else:
                name = f"h{numbers[first]}" if first in numbers else f"host-{first}"
            host = {"name": self._new(name), "port": end[1], "addresses": [*map(str, addresses)]}
            # An emulator or a hypervisor may draw another of those at each start.
            if len(macs) == 1 and not mac & _LOCALLY_ADMINISTERED:
                host["mac"] = mac.to_bytes(6).hex(":")
            hosts[end[0]].append(host)
        self._note(
            (self._port(end) for end in edges if not seen[end]),
            "nothing answered, so left out. --subnet says where to look for hosts",
        )
        self._note(
            (self._port(end) for end in edges if seen[end] and not owned[end]),
            "a host told no address of its own, so left out. --subnet says where to look",
        )
        self._note(
            (self._port(end) for end in edges if len(seen[end]) >= MAX_HOSTS),
            f"only {MAX_HOSTS} addresses were kept. Write the port's subnets in their place",
        )
        if hosts:
            self.notes.append("only addresses that answered are listed: add subnets behind routers")
        return hosts

    def _share_out(self, seen: Mapping[End, Mapping[Address, int]]) -> dict[End, list[Address]]:
        """Give each address to one port. A Linux host answers for all its addresses on each."""
        claimants: dict[Address, list[End]] = defaultdict(list)
        for end, addresses in seen.items():
            for address in filter(is_usable, addresses):
                claimants[address].append(end)
        owned: dict[End, list[Address]] = {end: [] for end in seen}
        for address in sorted(claimants, key=lambda each: (each.version, each)):
            ends = claimants[address]
            owner = min(ends, key=lambda end: len(owned[end]))
            owned[owner].append(address)
            if len(ends) > 1:
                message = f"each answers for {address}, which was given to {self._port(owner)}"
                self._note(map(self._port, ends), message)
        return owned

    def _new(self, name: str) -> str:
        while name in self._taken:
            name += "-host"
        self._taken.add(name)
        return name


def troubles(explorer: Explorer) -> Iterator[str]:
    """Yield what kept switches out of the scenario."""
    for address, reason in explorer.refused:
        yield f"a switch at {address} was refused: {reason}"
    for id in sorted(explorer.departed):
        yield f"switch {id:#018x} disconnected, so left out"
    for id, address in explorer.duplicated.items():
        yield f"a second switch, at {address}, has the datapath id {id:#018x}, so left out"


def _mininet_numbers(addresses: Iterable[Address]) -> dict[Address, int]:
    """Number the addresses as Mininet numbers its hosts: from 10.0.0.1, and on past 10.0.0.255."""
    numbers: dict[Address, int] = {}
    for address in sorted(each for each in addresses if isinstance(each, IPv4Address)):
        number = int(address) - int(MININET.network_address)
        if address in MININET or (number > 0 and address - 1 in numbers):
            numbers[address] = number
    return numbers
