"""What a column or an attribute is called, however that is spelt, and the unit that it states."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

_LONGEST = 200
RATE_UNITS = r"[kmgt]?(?:bits?|bytes?|b)(?:ps|[/_ ]s|/sec)|[kmgt](?:bits?|b)"
_TIME_UNITS = r"[mμµun]?s(?:ecs?)?|(?:milli|micro|nano)?seconds|minutes|hours|days"
UNITS = rf"{RATE_UNITS}|{_TIME_UNITS}|km|miles"
_UNIT = re.compile(UNITS, re.IGNORECASE)
_DIMENSIONS = {
    "rate": re.compile(rf"(?i:{RATE_UNITS})|[kKMGT]"),
    "time": re.compile(rf"(?i:{_TIME_UNITS}|mins?|h|d)"),
    "length": re.compile("(?i:km|miles|mi)|m"),
}
"""With the short forms, which are units only where nothing else can stand."""
_BRACKETED = re.compile(r"(.*?)[(\[] *(?:in )?([^()\[\]]*)[)\]]", re.IGNORECASE)
_SUFFIXED = re.compile(
    rf"(.+?)(?:[ _/,-]+(?i:in[ _])?|(?<=[a-z])(?=[A-Z][a-z]))((?i:{UNITS})|(?<=[ _])[mh])"
)
_SPELT_OUT = {
    "seconds": "s", "secs": "s", "milliseconds": "ms", "msecs": "ms", "microseconds": "us",
    "usec": "us", "usecs": "us", "nanoseconds": "ns", "nsec": "ns", "mins": "min",
}  # fmt: skip

_END_KINDS = ("", "node", "id", "name", "nodeid", "switch", "host", "site", "city", "router")
_FROM = ("source", "src", "from", "origin", "ingress")
_TO = ("target", "destination", "dst", "dest", "to", "sink", "egress")
SOURCE_NAMES = (*(word + kind for kind in _END_KINDS for word in _FROM), "nodefrom", "startnode")
TARGET_NAMES = (*(word + kind for kind in _END_KINDS for word in _TO), "nodeto", "endnode")
DEMAND_NAMES = (
    "bandwidth", "demandvalue", "demand", "bw", "rate", "datarate", "bitrate", "traffic",
    "throughput", "volume", "load", "trafficrate", "flowrate", "bandwidthdemand", "bwdemand",
    "requiredbandwidth", "requestedbandwidth", "capacity", "kbps", "mbps", "gbps", "mbits",
    "kbits", "gbits",
)  # fmt: skip


class Heading(NamedTuple):
    name: str
    """In lower case, with only its letters and digits, and without the unit."""
    unit: str | None
    whole: str
    """As `name`, but with the unit."""


@lru_cache(maxsize=4096)
def to_heading(text: str) -> Heading:
    """Split a heading into its name and its unit.

    >>> to_heading("Link Speed (Gbit/s)")[:2], to_heading("DELAY_US")[:2], to_heading("bw")[:2]
    (('linkspeed', 'Gbit/s'), ('delay', 'US'), ('bw', None))
    """
    text = " ".join(unicodedata.normalize("NFKC", text[:_LONGEST]).split())
    found = _BRACKETED.fullmatch(text) or _SUFFIXED.fullmatch(text)
    if found and not is_unit(text) and (name := _letters(found[1])):
        return Heading(name, to_unit(found[2]), _letters(text))
    return Heading(_letters(text), to_unit(text) if is_unit(text) else None, _letters(text))


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text.strip("()[] ")))


def dimension_of(unit: str) -> str | None:
    """Return `rate`, `time` or `length`, or None if the text is no unit."""
    text = unit.strip("()[] ")
    return next((name for name, units in _DIMENSIONS.items() if units.fullmatch(text)), None)


def to_unit(text: str) -> str | None:
    """Return a unit as the readers of values spell it."""
    unit = re.sub("[_ ](?=[sS]$)", "/", text.strip("()[] "))
    # In a heading that is all capitals, the B of MBPS does not mean bytes.
    return _SPELT_OUT.get(unit.lower(), unit.replace("BPS", "bps")) or None


def by_folded_name(names: Collection[str]) -> dict[str, str]:
    """Return each name under its lower case, unless another shares that."""
    counts = Counter(name.casefold() for name in names)
    return {name.casefold(): name for name in names if counts[name.casefold()] == 1}


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, text.casefold()))
