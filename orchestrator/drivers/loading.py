"""Finding each function's driver by its name."""

import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata

from orchestrator.drivers.interface import Driver, DriverError, Ports
from orchestrator.drivers.options import bad_option
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function, Network
from orchestrator.model.plan import Instance

ENTRY_POINTS = "sfc_orchestrator.drivers"
BUILT_IN = {
    "pool": "orchestrator.drivers.pool:PoolDriver",
    "command": "orchestrator.drivers.command:CommandDriver",
    "namespace": "orchestrator.drivers.namespace.driver:NamespaceDriver",
    "lab": "orchestrator.drivers.namespace.driver:LabDriver",
}


def load_drivers(network: Network, default: str | None) -> tuple[Network, Mapping[str, Driver]]:
    """Return a driver for each function, and the network limited to what they can supply."""
    drivers = {
        function.name: _make(function.driver.get("name", default), function, network)
        for function in network.functions.values()
    }
    return _limited(network, drivers), drivers


def with_supply(network: Network) -> Network:
    """Return the network limited to what the drivers that it names can supply.

    Drivers named as `module:factory` are left out, so that merely reading a scenario never
    imports code of the file's choosing.
    """
    drivers = {
        function.name: _make(name, function, network)
        for function in network.functions.values()
        if (name := function.driver.get("name")) is not None and ":" not in str(name)
    }
    return _limited(network, drivers)


def _make(name: object, function: Function, network: Network) -> Driver:
    if name is None:
        return _NoDriver()
    target = _target(str(name), function)
    try:
        return pkgutil.resolve_name(target)(function, network)
    except BadInputError:
        raise
    except Exception as error:  # Other people's code can fail in any way.
        cause = f"{type(error).__name__}: {error}"
        raise bad_option(function, f"cannot load the driver {name!r}: {cause}", "name") from error


def _target(name: str, function: Function) -> str:
    if ":" in name:
        return name
    if name in BUILT_IN:
        return BUILT_IN[name]
    installed = {
        point.name: f"{point.module}:{point.attr}"
        for point in metadata.entry_points(group=ENTRY_POINTS)
    }
    if name not in installed:
        known = ", ".join(sorted({*BUILT_IN, *installed}))
        raise bad_option(function, f"unknown driver {name!r}; there are {known}", "name")
    return installed[name]


def _limited(network: Network, drivers: Mapping[str, Driver]) -> Network:
    functions = [
        _within(function, drivers[name].supply()) if name in drivers else function
        for name, function in network.functions.items()
    ]
    if functions == list(network.functions.values()):
        return network
    return Network(network.nodes.values(), network.links.values(), functions, network.anti_affinity)


def _within(function: Function, supply: Mapping[str, int | None] | None) -> Function:
    """Keep, on each node, the lower of the scenario's limit and the driver's."""
    if supply is None:
        return function
    nodes = {
        node: min((n for n in (count, function.limit(node)) if n is not None), default=None)
        for node, count in supply.items()
    }
    return replace(function, nodes={node: count for node, count in nodes.items() if count != 0})


class _NoDriver:
    """Lets a controller run, and carry other chains, although a function has no driver."""

    def supply(self) -> None:
        return None

    def start(self, instance: Instance) -> Ports:
        raise DriverError(
            f"the function {instance.function!r} has no driver: give it a `driver` in the "
            "scenario, or start the controller with --default-driver"
        )

    def check(self, instance: Instance, ports: Ports) -> bool:
        return False

    def stop(self, instance: Instance) -> None:
        return None
