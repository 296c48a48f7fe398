"""The `pool` driver: appliances that already run, each wired to one port of a switch, or two."""

import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import AfterValidator, Field, PlainValidator

from orchestrator.drivers.interface import DriverError, Ports
from orchestrator.drivers.options import (
    ONE_OR_MANY,
    Macs,
    Options,
    bad_option,
    port_name,
    read_options,
)
from orchestrator.model.network import Function, Network, PortName
from orchestrator.model.plan import Instance

RELEASE_WAIT = 5.0
"""Seconds that a start waits for an appliance whose last instance is still being stopped."""

_Port = Annotated[PortName, PlainValidator(port_name)]
_DISTINCT = AfterValidator(lambda ports: tuple(dict.fromkeys(ports)))


class Appliance(Options):
    node: str
    ports: Annotated[tuple[_Port, ...], Field(min_length=1, max_length=2), ONE_OR_MANY, _DISTINCT]
    macs: Macs | None = None

    @property
    def pair(self) -> Ports:
        return self.ports[0], self.ports[-1]


class _PoolOptions(Options):
    appliances: tuple[Appliance, ...]


def appliances(function: Function) -> tuple[Appliance, ...]:
    """Return the appliances of a function that names this driver, and none for any other."""
    if function.driver.get("name") != "pool":
        return ()
    return read_options(function, _PoolOptions).appliances


class PoolDriver:
    """Lends each appliance to one instance at a time."""

    def __init__(self, function: Function, network: Network) -> None:
        pool = read_options(function, _PoolOptions).appliances
        _check_wiring(function, pool, network)
        # An appliance that is given back goes last, so one that failed is tried last.
        self._holders: dict[Appliance, str | None] = dict.fromkeys(pool)
        self._changed = threading.Condition()

    def supply(self) -> Mapping[str, int]:
        with self._changed:
            return dict(Counter(appliance.node for appliance in self._holders))

    def start(self, instance: Instance) -> Ports:
        with self._changed:
            appliance = self._held_by(instance.id, instance.node) or self._changed.wait_for(
                lambda: self._held_by(None, instance.node), RELEASE_WAIT
            )
            if appliance is None:
                raise DriverError(
                    f"no {instance.function!r} appliance on {instance.node!r} is free"
                )
            self._holders[appliance] = instance.id
            return appliance.pair

    def macs(self, instance: Instance) -> tuple[str, ...] | None:
        with self._changed:
            appliance = self._held_by(instance.id, instance.node)
            return appliance.macs if appliance else None

    def check(self, instance: Instance, ports: Ports) -> bool:
        with self._changed:
            for appliance, holder in self._holders.items():
                if (appliance.node, *appliance.pair) == (instance.node, ports[0], ports[-1]):
                    self._holders[appliance] = holder or instance.id
                    return self._holders[appliance] == instance.id
            return False

    def stop(self, instance: Instance) -> None:
        with self._changed:
            if appliance := self._held_by(instance.id, instance.node):
                del self._holders[appliance]
                self._holders[appliance] = None
                self._changed.notify_all()

    def _held_by(self, holder: str | None, node: str) -> Appliance | None:
        return next((a for a, h in self._holders.items() if h == holder and a.node == node), None)


def _check_wiring(function: Function, pool: tuple[Appliance, ...], network: Network) -> None:
    uses = dict(_other_uses(function, network))
    for i, appliance in enumerate(pool):
        if appliance.node not in network.nodes:
            raise bad_option(function, f"unknown node {appliance.node!r}", "appliances", i, "node")
        for port in appliance.ports:
            if use := uses.get((appliance.node, port)):
                message = f"port {port!r} of {appliance.node!r} is already {use}"
                raise bad_option(function, message, "appliances", i, "ports")
            uses[appliance.node, port] = "in this pool"


def _other_uses(function: Function, network: Network) -> Iterator[tuple[tuple[str, PortName], str]]:
    for node in network.nodes:
        for host in network.hosts(node):
            yield (node, host.port), "a host port"
    for link in network.links.values():
        for end in zip(link.ends, link.ports or (), strict=False):
            yield end, f"an end of the link {link.id!r}"
    for other in network.functions.values():
        for appliance in appliances(other) if other.name != function.name else ():
            for port in appliance.ports:
                yield (appliance.node, port), f"in the pool of {other.name!r}"
