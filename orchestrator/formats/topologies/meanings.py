"""The usual names of a node's cores and of a link's bandwidth, latency, length and cost."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from orchestrator.formats.tables.headings import Heading, to_heading

Owner = Literal["node", "link"]
MAPPED_KEYS = ("cores", "bandwidth", "latency", "cost", "source", "target")
KILOMETRES = {"km": 1.0, "m": 0.001, "mi": 1.609344, "miles": 1.609344}

_NAMES = {
    "cores": "cores cpu cpus cpucores numcores ncores corecount vcpu vcpus numcpus nodecap "
    "nodecapacity cpucap cpucapacity capacitycpu nodecpu maxcpu cpumax totalcpu compute "
    "computecapacity processingcapacity core capacity cap",
    # The Zoo derives its speeds from labels, so a value that was added to its files goes first.
    "bandwidth": "bandwidth capacity bw linkfwdcap fwdcap linkcap linkcapacity linkbandwidth "
    "linkbw cap maxbw bwmax maxbandwidth maxcapacity totalbandwidth bwcapacity bandwidthcapacity "
    "preinstalledcapacity installedcapacity preinstalledmodulecapacity datarate bitrate linkrate "
    "rate dr throughput kbps mbps gbps kbits mbits gbits linkspeedraw speed linkspeed",
    "reverse bandwidth": "linkbkwdcap linkbkwcap linkbwdcap bkwcap bwdcap",
    "latency": "latency delay linkdelay linklatency propagationdelay propdelay onewaydelay "
    "onewaylatency ltc lat ms",
    "length": "dist distance km length linklength fibrelength fiberlength",
    "cost": "cost linkcost routingcost unitcost price",
}
"""For each key, in order of precedence."""
_RANKS = {
    ("node" if key == "cores" else "link", name): (key, rank)
    for key, names in _NAMES.items()
    for rank, name in enumerate(names.split())
}
_SURE = {
    *("cores", "bandwidth", "capacity", "bw", "linkspeedraw", "speed", "linkspeed"),
    *("latency", "delay", "dist", "distance", "cost"),
}
_AMOUNTS = ("value", "capacity", "total", "max", "amount", "count")
_NOT_CAPACITIES = (
    *("graphics", "used", "usage", "load", "utilization", "utilisation", "demand", "modules"),
    *("mem", "memory", "ram", "gpu", "disk", "storage", "queue", "buffer"),
)
_NESTED = 100
"""Added to the rank of an attribute inside another."""


class Meaning(NamedTuple):
    rank: int
    """Of the attributes that give one key, that of the lowest rank is read."""
    key: str
    sure: bool
    """The name can mean nothing else, so a value that cannot be read is a fault."""
    asked: str = ""
    """The key under which `--map` named the attribute."""
    unit: str = ""


def meanings(owner: Owner, attribute: str, mapping: Mapping[str, str]) -> list[Meaning]:
    """Return what an attribute gives. A key that `mapping` has comes from nowhere else.

    >>> [(meaning.key, meaning.unit) for meaning in meanings("link", "res.delay_us", {})]
    [('latency', 'us')]
    """
    found = list(_asked(owner, attribute, mapping))
    usual = _usual(owner, attribute)
    return [*found, usual] if usual and usual.key.split()[-1] not in mapping else found


def names_of(heading: Heading) -> set[str]:
    return {heading.whole, heading.name}


def _asked(owner: Owner, attribute: str, mapping: Mapping[str, str]) -> Iterator[Meaning]:
    heading, last = to_heading(attribute), to_heading(attribute.rpartition(".")[2])
    for key, wanted in mapping.items():
        name = to_heading(wanted).whole
        closeness = [wanted == attribute, name in names_of(heading), name in names_of(last)]
        if (key == "cores") == (owner == "node") and any(closeness):
            unit = _unit(heading)
            read_as = "length" if key == "latency" and unit.lower() in KILOMETRES else key
            yield Meaning(closeness.index(True) - len(closeness), read_as, True, key, unit)


def _usual(owner: Owner, attribute: str) -> Meaning | None:
    heading, nested = to_heading(attribute), 0
    if (owner, heading.name) not in _RANKS and "." in attribute:
        *parents, heading = map(to_heading, attribute.split("."))
        if heading.name in _AMOUNTS and (owner, parents[-1].name) in _RANKS:
            heading = parents.pop()
        # `capacity.cpu` gives cores, but `cost.cpu` and `used.cpu` do not.
        if any(p.name in (*_NOT_CAPACITIES, "cost", "price") for p in parents):
            return None
        nested = _NESTED
    key, rank = _RANKS.get((owner, heading.name), ("", 0))
    # A bare `length` may be in any unit, and a node's `capacity (Gbit/s)` is not its cores.
    if not key or (heading.name == "length" and not heading.unit):
        return None
    if key == "cores" and heading.unit and heading.unit.lower() not in ("cores", "cpus", "vcpus"):
        return None
    return Meaning(rank + nested, key, attribute.lower() in _SURE, "", _unit(heading))


def _unit(heading: Heading) -> str:
    return "bit/s" if heading.name == "linkspeedraw" else heading.unit or ""
