"""The `namespace` driver, and the `lab` driver, which is the same with a default for `kind`."""

import contextlib
import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from orchestrator.drivers import templates
from orchestrator.drivers.interface import DriverError, Ports
from orchestrator.drivers.namespace import linux
from orchestrator.drivers.namespace.options import NamespaceOptions, recipe
from orchestrator.drivers.namespace.sandbox import Home, Sandbox
from orchestrator.drivers.options import bad_option, read_options
from orchestrator.model.errors import FailedError
from orchestrator.model.network import Function, Network
from orchestrator.model.plan import Instance

LAB_VARIABLE = "SFC_LAB_DIR"
LAB_SETUP = Path("lab.d/setup.json")
"""The file in a lab's directory that has its `id`, and says whether to `shape` it."""
PACKAGES = {
    "ovs-vsctl": "openvswitch-switch",
    "nft": "nftables",
    "ethtool": "ethtool",
    "ip": "iproute2",
    "sysctl": "procps",
    "nsenter": "util-linux",
}
"""The Debian package of each tool that the driver needs."""


class NamespaceDriver:
    """Supplies one function's instances, each in a network namespace beside a local bridge."""

    def __init__(self, function: Function, network: Network) -> None:
        self._network = network
        self._delay = function.delay
        self._options = self._read_options(function)
        self._recipe = recipe(function, self._options)
        self._lab = os.environ.get(LAB_VARIABLE)

    def supply(self) -> None:
        return None

    def start(self, instance: Instance) -> Ports:
        self._require()
        digest = hashlib.sha256(repr((self._recipe, self._options)).encode()).hexdigest()
        with _as_driver_error():
            sandbox = self._sandbox(instance)
            values = templates.values_of(instance, self._network)
            values["directory"] = str(sandbox.scratch)
            given = self._options.environment
            # An instance of a lost store may have the same id, and another recipe.
            if not (sandbox.runs(instance) and sandbox.note("recipe") == digest):
                sandbox.start(
                    instance,
                    replace(self._recipe, run=tuple(templates.fill(self._recipe.run, values))),
                    _home(self._lab).bridge(values["datapath_id"]),
                    environment=templates.environment(linux.environment(), given, values),
                    notes={
                        "recipe": digest,
                        "owner": _owner(instance),
                        "state_dir": os.environ.get("SFC_STATE_DIR", ""),
                    },
                )
            if self._lab and self._delay and _lab_setup(self._lab).get("shape"):
                sandbox.delay(self._delay)
        return sandbox.devices[0], sandbox.devices[len(self._recipe.sides) - 1]

    def macs(self, instance: Instance) -> tuple[str, ...] | None:
        return self._recipe.macs or None

    def last_words(self, instance: Instance) -> str:
        return self._sandbox(instance).program.last_words()

    def check(self, instance: Instance, ports: Ports) -> bool:
        return self._sandbox(instance).runs(instance)

    def stop(self, instance: Instance) -> None:
        with _as_driver_error():
            self._sandbox(instance).stop()
            if not self._lab:
                stop_orphan(instance)  # A reload may have changed its node's datapath id.

    def _read_options(self, function: Function) -> NamespaceOptions:
        options = read_options(function, NamespaceOptions)
        if not (options.run or options.kind):
            message = "give the command to `run` in the namespace, or a `kind` of lab function"
            raise bad_option(function, message, "run")
        return options

    def _require(self) -> None:
        if sys.platform != "linux" or os.geteuid() != 0:
            raise DriverError("the namespace driver needs a controller that runs as root, on Linux")
        path = linux.environment()["PATH"]
        if lack := [name for tool, name in PACKAGES.items() if not shutil.which(tool, path=path)]:
            raise DriverError(f"the namespace driver needs: apt-get install {' '.join(lack)}")

    def _sandbox(self, instance: Instance) -> Sandbox:
        datapath_id = templates.values_of(instance, self._network)["datapath_id"]
        return _home(self._lab).sandbox(instance.id, datapath_id)


class LabDriver(NamespaceDriver):
    """A lab's default. It gives every function a stand-in, so it refuses to work elsewhere."""

    def _read_options(self, function: Function) -> NamespaceOptions:
        return read_options(function, NamespaceOptions)

    def _require(self) -> None:
        if not self._lab:
            raise DriverError("the lab driver works only in a controller of `sfc lab up`")


def stop_orphan(instance: Instance) -> bool:
    """Stop an instance without knowing its function or its switch, and tell whether it was here."""
    lab, owner = os.environ.get(LAB_VARIABLE), _owner(instance)
    with _as_driver_error():
        found = [
            sandbox
            for sandbox in _home(lab).sandboxes()
            if owner and sandbox.note("owner") == owner
        ]
        for sandbox in found:
            sandbox.stop()
    return bool(found)


def stop_all(state_dir: Path) -> None:
    """Stop the instances, whole or half made, of a dead controller with this `SFC_STATE_DIR`."""
    for sandbox in Home().sandboxes():
        if sandbox.note("state_dir") == str(state_dir):
            with contextlib.suppress(FailedError):  # Only its ports stay, on a switch that is gone.
                sandbox.stop()


def _lab_setup(lab: str) -> dict[str, Any]:
    return json.loads((lab / LAB_SETUP).read_bytes())


def _home(lab: str | None) -> Home:
    return Home.of_lab(_lab_setup(lab)["id"]) if lab else Home()


def _owner(instance: Instance) -> str:
    """Tell an instance from its namesakes under other controllers, by the store that holds it."""
    store = os.environ.get("SFC_STORE") or os.environ.get("SFC_STATE_DIR")
    if not store:
        return ""
    return hashlib.sha256(json.dumps([os.getcwd(), store, *instance[:3]]).encode()).hexdigest()


@contextlib.contextmanager
def _as_driver_error() -> Iterator[None]:
    try:
        yield
    except (FailedError, OSError) as error:
        raise DriverError(str(error)) from None
