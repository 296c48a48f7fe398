"""The speed that a link's label names, as on the maps of the Internet Topology Zoo."""

import re
from contextlib import suppress

from orchestrator.formats.values import to_bandwidth
from orchestrator.model.errors import BadInputError

_DECIMAL = r"\d{1,9}(?:\.\d{1,9}|,\d{1,2})?"
_RATE = re.compile(
    rf"(?<![\d.,])(?:(?P<count>\d{{1,3}}) ?[x×*] ?)?(?P<number>{_DECIMAL})(?: ?- ?{_DECIMAL})? ?"
    r"(?P<unit>[kmgt])(?:(?:bits?|b)(?:ps|/s(?:ec)?)?|b?e|ig(?:abit|e)?)?\b",
    re.IGNORECASE,
)
_SONET = re.compile(r"\b(OC|STM)[- ]?(\d{1,3})c?\b", re.IGNORECASE)
_SONET_RATES = {"OC": 51.84, "STM": 155.52}
_CIRCUITS = {
    r"T-?1|DS-?1": 1.544, r"E-?1": 2.048, r"E-?3": 34.368, r"T-?3|DS-?3": 44.736,
    r"FE|Fast Ethernet": 100.0, r"GE|GbE|GigE|Gigabit Ethernet": 1000.0,
}  # fmt: skip


def speed_in(label: str, key: str = "linklabel") -> float | None:
    """Return the Mbit/s that a link's label names, and for a range its lower end.

    >>> speed_in("45 Mbps DS-3"), speed_in("POS OC-48"), speed_in("2x10GE"), speed_in("Red")
    (45.0, 2488.32, 20000.0, None)
    """
    label = label[:200]
    if rate := _RATE.search(label):
        with suppress(BadInputError):
            speed = to_bandwidth(rate["number"].replace(",", ".") + rate["unit"])
            return speed * max(1, int(rate["count"] or 1))
    if sonet := _SONET.search(label):
        return round(_SONET_RATES[sonet[1].upper()] * int(sonet[2]), 2) or None
    # A plain label such as E1 is more likely the edge's name than a circuit.
    circuits = () if key == "label" else _CIRCUITS.items()
    return next((speed for name, speed in circuits if re.search(rf"\b(?:{name})\b", label)), None)
