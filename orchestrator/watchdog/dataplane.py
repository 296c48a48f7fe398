"""What the watchdog is told of the switches, and of what is plugged into them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from orchestrator.model.network import HostPort
from orchestrator.model.plan import Instance
from orchestrator.steering.rules import Group, Rule

Port = tuple[str, int]
"""A node, and a port number of its switch."""


class Dataplane(NamedTuple):
    """The tables and the wiring at one moment. A port that is not listed leads nowhere."""

    tables: Mapping[str, Sequence[Rule]]
    """Every app's rules, by node. A packet that reaches an absent node is not judged."""
    hosts: Mapping[Port, HostPort]
    cables: Mapping[Port, Port]
    """Both directions are listed."""
    instances: Sequence[tuple[Instance, tuple[int, int]]]
    """Forward packets enter by the first port and come out of the second, which may be the same.

    A tap listens on the first. One that is left out sees nothing, so what goes on has skipped it.
    """
    groups: Mapping[str, Sequence[Group]] = {}
    """Every app's groups, by node."""
