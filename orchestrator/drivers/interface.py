"""What a driver does: it supplies the instances of one function."""

from collections.abc import Mapping
from typing import Protocol

from orchestrator.model.errors import FailedError
from orchestrator.model.network import PortName
from orchestrator.model.plan import Instance

Ports = tuple[PortName, PortName] | tuple[PortName]
"""Two ports of the node's switch: packets go in by the first and come back by the second.

Replies of a symmetric chain go the other way. An instance with one port gives it once or twice.
"""


class DriverError(FailedError):
    """The message says why an instance could not be started or stopped."""


class Driver(Protocol):
    """Made by calling its entry point with the `Function` and the `Network`.

    Calls for different instances come from several threads at once. Each must end by itself,
    and `start` and `stop` must be safe to repeat, since a controller can die at any moment.

    A driver may also have these two methods:

    - `macs(instance)` returns a started instance's MAC address behind each port, as text, or None.
    - `last_words(instance)` returns the last line that the instance's program wrote.
    """

    def supply(self) -> Mapping[str, int | None] | None:
        """Return where instances can run and how many, as `Function.nodes` does."""

    def start(self, instance: Instance) -> Ports:
        """Start an instance and attach it to its node's switch."""

    def check(self, instance: Instance, ports: Ports) -> bool:
        """Tell whether the instance still runs.

        A controller that takes over calls this for every stored instance before it starts any,
        which is how a driver learns what is in use.
        """

    def stop(self, instance: Instance) -> None:
        """Stop an instance and detach it, or do nothing if it is not there."""
