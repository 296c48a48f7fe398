"""What the controller stores: enough to tell, after a restart, what every switch should hold."""

import json
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple, TypeVar

from orchestrator.control.messages.views import Event
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Resource
from orchestrator.model.network import PortName
from orchestrator.model.plan import Instance, Placement
from orchestrator.steering.paths import RenderedPath


class VersionRecord(NamedTuple):
    """`placement.chain` is `chain`, less the functions that it bypasses."""

    chain: Chain
    placement: Placement
    paths: tuple[RenderedPath, ...]
    rank: int


class PathRecord(NamedTuple):
    """A chain as last asked for, and the versions that switches may be sending packets along."""

    chain: Chain
    number: int
    serving: VersionRecord | None
    previous: tuple[VersionRecord, ...]
    reason: str | None
    unconfirmed: bool = False
    """An ingress may not know yet which packets the chain takes, and send them along another."""


class InstanceRecord(NamedTuple):
    """Stored before the instance starts, so that a crash cannot orphan it."""

    instance: Instance
    ports: tuple[PortName, PortName] | None
    """As the driver gave them. None while it starts or stops."""
    numbers: tuple[int, int] | None
    probed: bool


class LinkRecord(NamedTuple):
    """The port at each node that a link was found on."""

    ports: dict[str, int]


Record = PathRecord | InstanceRecord | LinkRecord | Resource | Chain | Event
Kind = Literal["link", "instance", "closed", "chain", "neighbours", "declared", "event"]
"""In the order of writing, so that no record is stored before one that it relies on.

`closed` is a Resource that the operator drained or reported down, and `declared` a Chain as the
scenario file last had it.
"""
RecordKey = tuple[Kind, str]
Records = Mapping[RecordKey, Record]
R = TypeVar("R")


def neighbour_route(one: str, other: str) -> Chain:
    """Return the neighbour route between two nodes, as a chain of no functions."""
    ends = sorted((one, other))
    return Chain(json.dumps(ends, ensure_ascii=False), ends[0], ends[1], 0, symmetric=one != other)


def records_of(records: Records, kind: Kind, record_type: type[R]) -> Iterator[tuple[str, R]]:
    for (each, name), record in records.items():
        if each == kind and isinstance(record, record_type):
            yield name, record
