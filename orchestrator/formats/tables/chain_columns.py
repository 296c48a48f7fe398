"""Which key of a chain each column of a table holds."""

import re
from collections.abc import Collection
from difflib import get_close_matches

from orchestrator.formats.chains import ChainDocument
from orchestrator.formats.matches import MatchDocument
from orchestrator.formats.tables.headings import (
    DEMAND_NAMES,
    SOURCE_NAMES,
    TARGET_NAMES,
    Heading,
    dimension_of,
    to_heading,
)
from orchestrator.formats.tables.table import Table
from orchestrator.formats.tables.units import Units

MATCH_KEYS = tuple(MatchDocument.model_fields)
TIME_KEYS = ("arrival", "duration", "departure")

_SYNONYMS = {
    "id": "chainid sfcid requestid reqid flowid demandid name chainname sfcname request flow label",
    "source": " ".join(SOURCE_NAMES),
    "destination": " ".join(TARGET_NAMES),
    "bandwidth": " ".join(DEMAND_NAMES),
    "functions": "function vnfs vnf nfs nf sfs vnflist vnfchain vnfsequence vnftypes functionlist "
    "functionchain networkfunctions servicefunctions servicechain services middleboxes via through",
    "max_latency": "latency delay maxdelay maximumlatency maximumdelay latencylimit delaylimit "
    "latencybound delaybound latencybudget delaybudget latencymax delaymax e2edelay e2elatency "
    "latencyrequirement delayrequirement maxresponselatency dmax",
    "symmetric": "symmetrical bidirectional",
    "priority": "prio",
    "protocol": "proto ipproto ipprotocol nwproto",
    "source_prefix": "srcprefix sourceip srcip ipsrc nwsrc ipv4src ipv6src sourceaddress srcaddr "
    "sourcesubnet srcsubnet",
    "destination_prefix": "dstprefix destprefix destinationip dstip destip ipdst nwdst ipv4dst "
    "ipv6dst destinationaddress dstaddr destinationsubnet dstsubnet",
    "source_port": "srcport sport sourceports srcports tpsrc",
    "destination_port": "dstport destport dport destinationports dstports targetport tpdst",
    "arrival": "arrivaltime arrivesat arrive arrives start starttime time timestamp",
    "duration": "lifetime holdingtime holding holdtime servicetime lifespan ttl",
    "departure": "departuretime end endtime",
}
_KEYS = {
    **{name: key for key, names in _SYNONYMS.items() for name in names.split()},
    **{
        to_heading(key).whole: key for key in (*ChainDocument.model_fields, *MATCH_KEYS, *TIME_KEYS)
    },
}
_KEYS |= {f"match{name}": key for name, key in _KEYS.items() if key in MATCH_KEYS}
_LIMITS = ("sla", "qos", "e2e", "tolerance", "deadline", "budget", "lmax")
"""These are a limit on latency if they have a unit of time."""
_ID_OR_FUNCTIONS = ("chain", "sfc")
_STEP = re.compile(r"(?:function|vnf|nf|sf|step)([0-9]{1,2})")
_REMARK = re.compile(r"remark|comment|note|descr|^(?:num|n(?=vnf|func))|(?:count|length|cpus?)$")
_BINDING = re.compile(
    r"(?<!re|ex|im)(?<!sup)port|proto|prefix|subnet|cidr|addr|match|filter|classif|vlan|dscp|tcp"
    r"|udp|icmp|^(?:ip|mac|tos|eth|src|dst|dest|source)|(?:mac|ip)$|func|vnf|firewall|order|affin"
    r"|laten|delay|deadline|jitter|symm|direction|dedic|exclu|isolat|bypass|avoid|prior|enabled"
    r"|disabled|action|^(?:sla|qos|e2e|lmax)$"
)
"""Words of a heading that may narrow a chain's traffic, or demand something of its placement."""


def key_of(heading: Heading) -> str | None:
    if _STEP.fullmatch(heading.name):
        return "functions"
    if heading.name in _LIMITS and dimension_of(heading.unit or "") == "time":
        return "max_latency"
    return _KEYS.get(heading.whole) or _KEYS.get(heading.name)


def is_chain_heading(heading: Heading) -> bool:
    return key_of(heading) is not None or heading.name in _ID_OR_FUNCTIONS


class ChainColumns:
    """The column of each key. A column that could bind a chain is never passed over."""

    def __init__(self, table: Table, timed: bool) -> None:
        self._table = table
        self.of: dict[str, int] = {}
        self.steps: list[int] = []
        """The columns of `functions`, in order: one, or `vnf1`, `vnf2` and so on."""
        self.unread: list[int] = []
        self.units = Units(table, {c: key_of(table.heading(c)) for c in table.titles})
        steps: dict[int, int] = {}
        # A key's own name goes before its synonyms, and `chain` takes what is left.
        for column in sorted(sorted(table.titles.keys() - self.units.columns), key=self._rank):
            heading = table.heading(column)
            key = key_of(heading)
            if heading.name in _ID_OR_FUNCTIONS:
                key = "id" if "functions" in self.of else "functions"
            if table.titles[column].lower().startswith("x-") or table.is_row_numbers(column):
                continue
            if (step := _STEP.fullmatch(heading.name)) and int(step[1]) not in steps:
                if "functions" in self.of and not steps:
                    raise self._twice(column, "functions")
                steps[int(step[1])] = column
                self.of.setdefault("functions", column)
            elif heading.name.startswith("interarrival"):
                if timed and "arrival" not in self.of:
                    cause = "these are gaps between arrivals; give their running sum as `arrival`"
                    raise table.fault(table.line, column, cause)
                self.unread.append(column)
            elif key is None:
                self._pass_over(column)
            elif (key in TIME_KEYS and not timed) or (key == "id" and key in self.of):
                self.unread.append(column)
            elif self.of.setdefault(key, column) != column:
                raise self._twice(column, key)
        self.steps = [steps[number] for number in sorted(steps)]
        if not steps and "functions" in self.of:
            self.steps = [self.of["functions"]]

    def require(self, keys: Collection[str]) -> None:
        for key in keys:
            if key not in self.of:
                raise self._table.missing(key)

    def _rank(self, column: int) -> int:
        heading = self._table.heading(column)
        own = to_heading(key_of(heading) or "").whole == heading.name
        return 0 if own else 1 if key_of(heading) else 2

    def _twice(self, column: int, key: str) -> Exception:
        cause = f"{self._table.place(self.of[key])} gives `{key}` already; remove one of the two"
        return self._table.fault(self._table.line, column, cause)

    def _pass_over(self, column: int) -> None:
        table, name = self._table, self._table.heading(column).whole
        first = next((row for row in table.rows if row.cell(column)), None)
        if first is None:
            return
        if not table.titles[column]:
            raise table.fault(first.line, column, "a value in a column without a heading")
        close = get_close_matches(name, _KEYS, n=1, cutoff=0.8)
        if not _REMARK.search(name) and (close or _BINDING.search(name)):
            advice = f"Did you mean {_KEYS[close[0]]!r}? " if close else ""
            cause = (
                "unknown column, and chains that ignore it may take other traffic or promise less "
                f"than you meant. {advice}To have it ignored, start its heading with x-"
            )
            raise table.fault(table.line, column, cause)
        self.unread.append(column)
