"""What the controller hears from switches and says to them, free of any OpenFlow library."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import starmap
from typing import NamedTuple

from orchestrator.steering.desired_table import Change, additions
from orchestrator.steering.label_rules import unpacked
from orchestrator.steering.rules import Group, Meter, Rule

BAD_MATCH = "OFPBMC_"
"""What the codes of the error type OFPET_BAD_MATCH begin with."""
PORT_NAME_BYTES = 15


class Port(NamedTuple):
    number: int
    name: str
    """Cut to PORT_NAME_BYTES by the switch."""
    up: bool


# From switches


@dataclass(frozen=True, slots=True)
class SwitchUp:
    """A switch is ready for orders. If it was already up, its earlier connection is gone."""

    datapath_id: int
    ports: tuple[Port, ...]
    max_meters: int = 0
    tables: int = 254
    max_groups: int = 0
    """How many select groups with weighted buckets it can hold."""


@dataclass(frozen=True, slots=True)
class SwitchDown:
    """The control channel closed. The switch may well be forwarding still."""

    datapath_id: int


@dataclass(frozen=True, slots=True)
class SwitchRefused:
    """A peer did not get through the handshake, so its datapath id is unknown."""

    address: str
    reason: str


@dataclass(frozen=True, slots=True)
class SwitchDuplicated:
    """A second switch has the datapath id of one that still answers, and waits for its place."""

    datapath_id: int
    address: str | None
    """None: no such switch waits any longer."""


@dataclass(frozen=True, slots=True)
class PortChanged:
    datapath_id: int
    port: Port
    deleted: bool = False


@dataclass(frozen=True, slots=True)
class FrameReceived:
    datapath_id: int
    port: int
    frame: bytes


@dataclass(frozen=True, slots=True)
class Programmed:
    """The barrier after a `Program` came back. `errors` has each refused change, and why.

    A reason holds the names that OpenFlow gives to the error's type and code.
    """

    datapath_id: int
    message_id: int
    errors: tuple[tuple[Change, str], ...] = ()


@dataclass(frozen=True, slots=True)
class TablesRead:
    """Our rules and all meters, as they stood after every earlier `Program`."""

    datapath_id: int
    message_id: int
    rules: tuple[Rule, ...]
    meters: tuple[Meter, ...]
    others: tuple[Rule, ...] = ()
    """Other apps' rules."""
    groups: tuple[Group, ...] = ()
    """Every app's."""
    labels: Mapping[int, int] = field(default_factory=dict)
    """More rules of ours, packed as in `label_rules`."""

    def our_rules(self) -> tuple[Rule, ...]:
        return self.rules + tuple(starmap(unpacked, self.labels.items()))


@dataclass(frozen=True, slots=True)
class CountersRead:
    """Bytes sent by port, and the packets and bytes of our rules in the tables asked for."""

    datapath_id: int
    sent_bytes: Mapping[int, int]
    rules: tuple[tuple[Rule, int, int], ...] = ()
    removed: bool = False
    """Nobody asked: these are the last counts of transit rules that delivered, and are gone."""


SwitchEvent = (
    SwitchUp
    | SwitchDown
    | SwitchRefused
    | SwitchDuplicated
    | PortChanged
    | FrameReceived
    | Programmed
    | TablesRead
    | CountersRead
)

# To switches, which carry them out in the order given


@dataclass(frozen=True, slots=True)
class Program:
    """Apply the changes in order, then a barrier. With no changes it asks for a sign of life."""

    datapath_id: int
    message_id: int
    changes: tuple[Change, ...]
    labels: tuple[tuple[int, int], ...] = ()
    """Label rules to add after those, packed as in `label_rules`."""

    def every_change(self) -> tuple[Change, ...]:
        return self.changes + additions(self.labels)


@dataclass(frozen=True, slots=True)
class ReadTables:
    datapath_id: int
    message_id: int


@dataclass(frozen=True, slots=True)
class ReadCounters:
    datapath_id: int
    tables: tuple[int, ...]
    """Read in this order, after the ports."""


@dataclass(frozen=True, slots=True)
class SendFrame:
    datapath_id: int
    port: int
    frame: bytes
    group: int | None = None
    """If given, the frame goes to this group, and `port` means nothing."""


@dataclass(frozen=True, slots=True)
class Disconnect:
    """Close the channel of a switch that has stalled, or is the wrong one."""

    datapath_id: int


SwitchOrder = Program | ReadTables | ReadCounters | SendFrame | Disconnect
