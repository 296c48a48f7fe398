"""What the controller asks of the world, apart from switches, and how the world replies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from orchestrator.control.messages.commands import Answer, Command
from orchestrator.control.messages.openflow import SwitchEvent, SwitchOrder
from orchestrator.control.messages.records import Record, RecordKey
from orchestrator.control.messages.views import Event
from orchestrator.model.network import PortName
from orchestrator.model.plan import Instance
from orchestrator.placement.budget import Budget


@dataclass(frozen=True)
class Save:
    """Write records durably, in order. None deletes."""

    records: Mapping[RecordKey, Record | None]


@dataclass(frozen=True)
class Start:
    """Start an instance, and return its `Attachment`."""

    instance: Instance


class Attachment(NamedTuple):
    """How a driver has plugged an instance in."""

    ports: tuple[PortName, PortName]
    """The same one twice, if it has only one."""
    macs: tuple[int, int] | None = None
    """The instance's own MAC address behind each, if the driver knows them."""


@dataclass(frozen=True)
class ReadLog:
    """Return the last line that an instance's program wrote, or "" if its driver has none."""

    instance: Instance


@dataclass(frozen=True)
class Check:
    """Return whether an instance still runs."""

    instance: Instance
    ports: tuple[PortName, PortName]


@dataclass(frozen=True)
class Stop:
    instance: Instance


@dataclass(frozen=True)
class StopOrphan:
    """Stop an instance whose function or node is gone from the scenario, and tell if that worked.

    It has no driver any more, so only a kind of instance that needs no options can be stopped.
    """

    instance: Instance


@dataclass(frozen=True)
class Solve:
    """Call `work` in another process, with a budget of so many seconds, and return its result."""

    work: Callable[[Budget], Any]
    seconds: float


@dataclass(frozen=True)
class Search:
    """Call `work` on another thread, and return its result. It shares nothing that changes."""

    work: Callable[[], Any]
    is_urgent: bool = True
    """A user or a repair waits for it, so it must not queue behind retries."""


Effect = Save | Start | ReadLog | Check | Stop | StopOrphan | Solve | Search


@dataclass(frozen=True, slots=True)
class Call:
    """Carry out an effect, and reply with `Returned`, whether it works or not."""

    message_id: int
    effect: Effect


@dataclass(frozen=True, slots=True)
class Returned:
    message_id: int
    value: Any = None
    error: str | None = None


@dataclass(frozen=True, slots=True)
class Request:
    message_id: int
    command: Command


@dataclass(frozen=True, slots=True)
class Overdue:
    """A request's client can wait no longer. If its chain is stored, reply `Deferred` now."""

    message_id: int


@dataclass(frozen=True, slots=True)
class Reply:
    """The one reply to a request. None: it is stored, but a switch has yet to confirm it."""

    message_id: int
    answer: Answer | None


Input = SwitchEvent | Request | Overdue | Returned
Output = SwitchOrder | Call | Reply | Event
