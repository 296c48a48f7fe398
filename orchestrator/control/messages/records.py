"""What the controller stores: enough to tell, after a restart, what every switch should hold."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple, TypeVar

from orchestrator.control.messages.views import Event
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Resource
from orchestrator.model.network import Mode, PortName
from orchestrator.model.plan import Instance, Placement
from orchestrator.steering.addresses import Address
from orchestrator.steering.packets import Claim
from orchestrator.steering.paths import RenderedPath


class VersionRecord(NamedTuple):
    """`placement.chain` is `chain`, less the functions that it bypasses."""

    chain: Chain
    placement: Placement
    paths: tuple[RenderedPath, ...]
    rank: int


class KeptStep(NamedTuple):
    """A step's instances, which its chain keeps through every move."""

    function: str
    copy: int
    """Which of the chain's steps through that function it is, from 0."""
    members: tuple[str | None, ...]
    """None is one that has failed."""
    labels: tuple[tuple[int, ...], ...]
    """Each member's label for each direction. It goes on seeing the same."""


class PathRecord(NamedTuple):
    """A chain as last asked for, and the versions that switches may be sending packets along."""

    chain: Chain
    number: int
    serving: VersionRecord | None
    previous: tuple[VersionRecord, ...]
    reason: str | None
    unconfirmed: bool = False
    """An ingress may not know yet which packets the chain takes, and send them along another."""
    kept: tuple[KeptStep, ...] = ()


class InstanceRecord(NamedTuple):
    """Stored before the instance starts, so that a crash cannot orphan it."""

    instance: Instance
    ports: tuple[PortName, PortName] | None
    """As the driver gave them. None while it starts or stops."""
    numbers: tuple[int, int] | None
    probed: bool
    mode: Mode | None = None
    """That of its function when it started, unless that was `tagged`."""
    passes_packets: bool = False
    macs: tuple[int, int] | None = None
    questions: tuple[tuple[int, Claim], ...] = ()
    """What a routed instance has asked by each port, so that rules answer it from then on."""
    options: str | None = None
    """A digest of the driver's options when it started. None: not known."""


class HostsRecord(NamedTuple):
    """The port, the IP address and the MAC address of the hosts that a node has heard of."""

    hosts: tuple[tuple[int, Address, int], ...]


class LinkRecord(NamedTuple):
    """The port at each node that a link was found on."""

    ports: dict[str, int]


class Pending(NamedTuple):
    """What an atomic batch makes of a chain's record. None removes it."""

    record: PathRecord | None


@dataclass(frozen=True)
class Committed:
    """All of a batch's `Pending` records are stored, and count."""


Record = (
    PathRecord
    | InstanceRecord
    | HostsRecord
    | LinkRecord
    | Resource
    | Chain
    | Event
    | Pending
    | Committed
)
Kind = Literal[
    "link",
    "hosts",
    "instance",
    "closed",
    "chain",
    "neighbours",
    "declared",
    "pending",
    "batch",
    "event",
]
"""In the order of writing, so that no record is stored before one that it relies on.

`closed` is a Resource that the operator drained or reported down, and `declared` a Chain as the
scenario file last had it.
"""
RecordKey = tuple[Kind, str]
Records = Mapping[RecordKey, Record]
R = TypeVar("R")
_TO_JSON = json.JSONEncoder(ensure_ascii=False).encode


@lru_cache(1 << 10)
def neighbour_route(one: str, other: str) -> Chain:
    """Return the neighbour route between two nodes, as a chain of no functions."""
    ends = sorted((one, other))
    return Chain(_TO_JSON(ends), ends[0], ends[1], 0, symmetric=one != other)


def records_of(records: Records, kind: Kind, record_type: type[R]) -> Iterator[tuple[str, R]]:
    for (each, name), record in records.items():
        if each == kind and isinstance(record, record_type):
            yield name, record
