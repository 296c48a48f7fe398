"""An instance, and how it is doing."""

import json
import zlib
from dataclasses import dataclass, field
from typing import Literal

from orchestrator.control.kernel.scheduler import Future
from orchestrator.control.messages.records import InstanceRecord
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Resource
from orchestrator.model.network import Function, Mode, PortName
from orchestrator.model.plan import Instance
from orchestrator.steering.addresses import Address
from orchestrator.steering.packets import Claim


class StartError(FailedError):
    def __init__(self, message: str, function: str) -> None:
        super().__init__(message)
        self.function = function


class UnwantedError(FailedError):
    """An instance lost its last user while it started. That says nothing of its function."""


@dataclass(eq=False)
class InstanceState:
    """`Instances` owns it. `Health` writes what probes show, and `Routers` the last two fields."""

    instance: Instance
    function: Function
    status: Literal["starting", "running", "failed", "stopping"] = "starting"
    ports: tuple[PortName, PortName] | None = None
    numbers: tuple[int, int] | None = None
    """The same one twice, if it has one port."""
    users: int = 0
    error: FailedError | None = None
    started: Future[None] = field(default_factory=Future)
    """Done when the start has ended, well or badly."""
    stopped: Future[None] = field(default_factory=Future)
    """Done when the first attempt to stop it has ended."""
    is_doubted: bool = False
    """It has yet to run, and the one of its function before it failed to start."""
    probed: bool = False
    """The probes that are sent while it runs come through it."""
    passes_packets: bool = False
    """When it started, it passed a packet like its chain's."""
    options: str | None = None
    """A digest of the driver's options when it started."""
    misses: int = 0
    macs: dict[int, int] = field(default_factory=dict)
    """A routed instance's own MAC addresses, by port."""
    questions: dict[tuple[int, Address | None], Claim] = field(default_factory=dict)
    """Its requests for MAC addresses, by port and by the address asked for."""

    @property
    def site(self) -> Resource:
        return Resource("site", self.instance.node, self.instance.function)

    @property
    def mac_pair(self) -> tuple[int, int] | None:
        known = [self.macs[port] for port in self.numbers or () if port in self.macs]
        return (known[0], known[1]) if len(known) == 2 else None

    @property
    def is_outdated(self) -> bool:
        return self.options not in (None, digest_of_options(self.function))

    def record(self) -> InstanceRecord:
        if self.status != "running":
            return InstanceRecord(self.instance, None, None, self.probed)
        return InstanceRecord(
            *(self.instance, self.ports, self.numbers, self.probed),
            mode=stored_mode(self.function),
            passes_packets=self.passes_packets,
            macs=self.mac_pair,
            questions=tuple((port, claim) for (port, _), claim in self.questions.items()),
            options=self.options,
        )


def stored_mode(function: Function) -> Mode | None:
    return None if function.mode == "tagged" else function.mode


def digest_of_options(function: Function) -> str | None:
    """Return what tells whether new instances would be set up otherwise. A pool sets up none."""
    if function.driver.get("name") == "pool":
        return None
    text = json.dumps(dict(function.driver), sort_keys=True, default=str)
    return f"{zlib.crc32(text.encode()):08x}"
