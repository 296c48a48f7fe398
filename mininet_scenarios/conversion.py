"""From the outline of a Mininet network to a scenario, with notes on what was left out."""

import contextlib
import re
import socket
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from ipaddress import ip_address
from itertools import count
from typing import Any

import networkx as nx

from mininet_scenarios.outline import End, Outline
from orchestrator.formats.scenario import Scenario, scenario_from_document
from orchestrator.formats.topologies import Defaults
from orchestrator.formats.validation import present
from orchestrator.formats.values import tidy, to_bandwidth, to_duration, to_mac
from orchestrator.model.errors import BadInputError
from orchestrator.model.graph import components

_LONGEST_DEVICE_NAME = 15
_MOST_SHAPED = 1000  # Mbit/s. Mininet ignores a higher `bw`.
_NAMES_IN_A_NOTE = 5
_TC_TIME = re.compile(r"\s*([0-9.]+(?:e[-+]?[0-9]+)?)\s*(?:([mun]?s)(?:ecs?)?)?(?:\s+[0-9].*)?\s*")
"""A time as `tc` reads it. Jitter may follow."""


def to_scenario(outline: Outline, defaults: Defaults) -> tuple[Scenario, list[str]]:
    """Return a scenario of the network's switches, links and hosts, and notes on the rest."""
    return _Conversion(outline, defaults).run()


def assumptions(outline: Outline, defaults: Defaults) -> list[str]:
    """Return a note for each default that `to_scenario` uses, with the flag that sets it."""
    switches = {name for name, node in outline["nodes"].items() if node["role"] == "switch"}
    links = [ends for ends in outline["links"] if _joins_switches(ends, switches)]
    no_bw = sum(not _stated(ends, "bw") for ends in links)
    no_delay = sum(not _stated(ends, "delay") for ends in links)
    assumed = [
        (len(switches), "node", f"{defaults.cores} cores (--cores)"),
        (no_bw, "link", f"a bandwidth of {tidy(defaults.bandwidth)} Mbit/s (--bandwidth)"),
        (no_delay, "link", f"a latency of {tidy(defaults.latency)} ms (--latency)"),
        (len(links), "link", f"a cost of {tidy(defaults.cost)} per Mbit/s (--cost)"),
    ]
    return [f"{n} {noun}{'s' * (n != 1)}: assumed {what}" for n, noun, what in assumed if n]


class _Conversion:
    def __init__(self, outline: Outline, defaults: Defaults) -> None:
        self._outline = outline
        self._defaults = defaults
        self._roles = {name: node["role"] for name, node in outline["nodes"].items()}
        self._switches = {name for name, role in self._roles.items() if role == "switch"}
        self._notes: defaultdict[str, dict[str, None]] = defaultdict(dict)
        """Each remark, and what it applies to."""
        self._addresses: set[str] = set()
        self._names = set(self._switches)

    def run(self) -> tuple[Scenario, list[str]]:
        if not self._switches:
            bridges = ", only bridges that take no controller" * ("bridge" in self._roles.values())
            raise BadInputError(f"the network has no OpenFlow switches{bridges}")
        self._check_ports()
        nodes: dict[str, Any] = {
            name: {"cores": self._defaults.cores, "datapath_id": datapath_id, "hosts": []}
            for name, datapath_id in self._datapath_ids().items()
        }
        cables = [ends for ends in self._outline["links"] if self._is_plugged_in(ends)]
        for port, host in self._hosts(cables):
            nodes[port["node"]]["hosts"].append({"port": port["port"], **host})
        for name, node in nodes.items():
            node["hosts"].sort(key=lambda host: host["port"])
            if self._outline["nodes"][name]["standalone"]:
                self._note(name, "failMode is standalone, so it passes all without a controller")
            if "OpenFlow13" not in (self._outline["nodes"][name]["protocols"] or "OpenFlow13"):
                self._note(name, "cannot connect under `mn` until its protocols include OpenFlow13")
        links = [self._link(ends) for ends in cables if _joins_switches(ends, self._switches)]
        scenario = scenario_from_document({"nodes": nodes, "links": links})
        notes = [f"{_listed(list(names))}: {remark}" for remark, names in self._notes.items()]
        if (parts := len(components(scenario.network))) > 1:
            notes.append(f"the network is in {parts} parts that no link between switches joins")
        return scenario, [*notes, *self._outline["notes"]]

    def _note(self, subject: str, remark: str) -> None:
        self._notes[remark][subject] = None

    def _check_ports(self) -> None:
        used = set()
        for end in (end for ends in self._outline["links"] for end in ends):
            node, port = end["node"], end["port"]
            if (node, repr(port)) in used:
                raise BadInputError(f"two links use port {port} of {node}")
            used.add((node, repr(port)))
            if len(end["device"]) > _LONGEST_DEVICE_NAME:
                self._note(end["device"], "too long a name for Linux, so `mn` cannot build it")

    def _datapath_ids(self) -> dict[str, int]:
        owners: dict[int, str] = {}
        for name, node in self._outline["nodes"].items():
            number = node["datapath_id"]
            if number is not None and owners.setdefault(number, name) != name:
                raise BadInputError(
                    f"the switches {owners[number]} and {name} both have the datapath id {number}; "
                    "without a `dpid`, Mininet takes the first number in the name"
                )
        ids = {name: number for number, name in owners.items()}
        if name := owners.get(0, ""):
            ids[name] = next(number for number in count(1) if number not in owners)
            self._note(
                name,
                f"Open vSwitch replaces the datapath id 0 with a random one; took {ids[name]}, "
                f"so for `mn` give it dpid='{ids[name]:x}'",
            )
        return ids

    def _is_plugged_in(self, ends: Sequence[End]) -> bool:
        if ends[0]["node"] == ends[1]["node"]:
            self._note(_label(ends), "left out, since it joins a node to itself")
        elif any(e["node"] in self._switches and (e["addresses"] or not e["port"]) for e in ends):
            why = "Mininet adds no port to a switch that has the number 0 or an address"
            self._note(_label(ends), f"left out, since {why}")
        else:
            return True
        return False

    def _link(self, ends: Sequence[End]) -> dict[str, Any]:
        bandwidths = _read(ends, "bw", to_bandwidth)
        delays = _read(ends, "delay", self._milliseconds(ends))
        if len(set(bandwidths)) > 1 or len(set(delays)) > 1:
            self._note(_label(ends), "the directions differ; took the worse bw and delay")
        if max(bandwidths, default=0) > _MOST_SHAPED:
            self._note(_label(ends), f"Mininet does not enforce a bw above {_MOST_SHAPED}")
        return {
            "ends": [end["node"] for end in ends],
            "ports": [end["port"] for end in ends],
            "bandwidth": min(bandwidths, default=self._defaults.bandwidth),
            "latency": max(delays, default=self._defaults.latency),
            "cost": self._defaults.cost,
        }

    def _milliseconds(self, ends: Sequence[End]) -> Callable[[str], float]:
        def read(text: str) -> float:
            if not (time := _TC_TIME.fullmatch(text.lower())):
                raise BadInputError(f"expected a time such as '5ms', not {text!r}")
            milliseconds = to_duration(f"{time[1]} {time[2] or 'us'}")
            if milliseconds and not time[2]:
                self._note(_label(ends), "a delay without a unit is in microseconds, as for tc")
            return milliseconds

        return read

    def _hosts(self, cables: Sequence[Sequence[End]]) -> Iterator[tuple[End, dict[str, Any]]]:
        """Yield each switch port that leads to hosts, and its entry of `hosts`."""
        reached = set()
        for port, neighbour, interfaces in sorted(self._segments(cables), key=_first_port_first):
            addresses = [each for end in interfaces for each in self._new_addresses(end)]
            if not addresses:
                self._note(neighbour["device"], "left out, since it has no address of its own")
                reached.add(neighbour["node"])
                continue
            name = neighbour["node"]
            if name in self._names:
                name = neighbour["device"]
                if name in self._names or name in self._roles:
                    name = f"{neighbour['node']}:{neighbour['port']}"
                self._note(name, "a host's further interface is a host of its own")
            self._names.add(name)
            reached |= {neighbour["node"], *(end["node"] for end in interfaces)}
            if _stated([port, neighbour], "bw") or _stated([port, neighbour], "delay"):
                self._note(name, "a scenario has no place for the bw and delay of a host's link")
            if self._roles[neighbour["node"]] == "bridge":
                self._note(name, "takes no controller, so it stands for the hosts behind it")
            elif self._roles[neighbour["node"]] == "nat":
                self._note(name, "add 0.0.0.0/0 to its addresses for chains to reach beyond it")
            yield port, present(name=name, addresses=addresses, mac=_mac(neighbour))
        for name, role in self._roles.items():
            if role in ("host", "nat") and name not in reached:
                self._note(name, "left out, since it is on no OpenFlow switch")

    def _segments(self, cables: Sequence[Sequence[End]]) -> Iterator[tuple[End, End, list[End]]]:
        """Yield each switch port with hosts, the cable's far end, and the hosts' interfaces."""
        bridged = nx.Graph()
        bridged.add_nodes_from(name for name, role in self._roles.items() if role == "bridge")
        uplinks, members = defaultdict(list), defaultdict(list)
        for ends in cables:
            near, far = sorted(ends, key=lambda end: _RANKS[self._roles[end["node"]]])
            match self._roles[near["node"]], self._roles[far["node"]]:
                case "switch", "switch":
                    pass
                case "switch", "bridge":
                    uplinks[far["node"]].append((near, far))
                case "switch", _:
                    yield near, far, [far]
                case "bridge", "bridge":
                    bridged.add_edge(near["node"], far["node"])
                case "bridge", _:
                    members[near["node"]].append(far)
                case _:
                    self._note(_label(ends), "left out, since it joins two hosts")
        for bridges in map(sorted, nx.connected_components(bridged)):
            ways_in = [way for bridge in bridges for way in uplinks[bridge]]
            if len(ways_in) == 1:
                yield *ways_in[0], [end for bridge in bridges for end in members[bridge]]
                continue
            for bridge in bridges:
                self._note(
                    bridge, "left out, since it takes no controller and has no single uplink"
                )

    def _new_addresses(self, interface: End) -> Iterator[str]:
        for text in interface["addresses"]:
            address = _address(text)
            if address in self._addresses:
                self._note(interface["device"], f"another host already has {address}")
            elif address:
                self._addresses.add(address)
                yield address


_RANKS = {"switch": 0, "bridge": 1, "host": 2, "nat": 2}


def _first_port_first(segment: tuple[End, End, list[End]]) -> int:
    """A host's name goes to its default interface, which is the one with the lowest number."""
    port = segment[1]["port"]
    return port if isinstance(port, int) else 0


def _joins_switches(ends: Sequence[End], switches: set[str]) -> bool:
    one, other = (end["node"] for end in ends)
    return one != other and one in switches and other in switches


def _stated(ends: Sequence[Any], key: str) -> list[str]:
    """Return the ends' values of `bw` or `delay`. To Mininet, a `bw` of 0 is no limit."""
    nothing = (None, "", "0", "0.0") if key == "bw" else (None, "")
    return [end[key] for end in ends if end[key] not in nothing]


def _read(ends: Sequence[End], key: str, convert: Callable[[str], float]) -> list[float]:
    try:
        return [convert(text) for text in _stated(ends, key)]
    except BadInputError as error:
        raise BadInputError(f"the {key} of the link {_label(ends)}: {error}") from None


def _address(text: str) -> str | None:
    """Read an address as `ifconfig` does, to which 10.1 is 10.0.0.1 and 0.0.0.0 is none."""
    with contextlib.suppress(OSError, ValueError):
        address = ip_address(text if ":" in text else socket.inet_aton(text))
        if not address.is_unspecified:
            return str(address)
    return None


def _mac(interface: End) -> str | None:
    """Return a stated MAC address, unless Linux would refuse it and keep a random one."""
    with contextlib.suppress(BadInputError):
        if (mac := to_mac(interface["mac"])).strip("0:"):
            return mac
    return None


def _label(ends: Sequence[End]) -> str:
    return "--".join(end["node"] for end in ends)


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_IN_A_NOTE
    return ", ".join(names[:_NAMES_IN_A_NOTE]) + (f" and {more} more" if more > 0 else "")
