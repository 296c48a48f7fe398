"""The controller and ready-made functions, for a Mininet script of your own.

A script runs under Mininet's Python, which may be as old as 3.8 and lack our dependencies. So this
module uses only the standard library, and leaves the work to a process under our own Python.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mininet_scenarios.launcher import PYTHON_VARIABLE
from mininet_scenarios.outline import Outline, outline

__all__ = ["Orchestrator"]

_ROOT = Path(__file__).resolve().parents[1]
ERRORS = AttributeError, RuntimeError, TypeError, ValueError
"""The kinds of error that pass from that process to the script."""


class Orchestrator:
    """Runs `sfc serve` on the switches of a started `Mininet`, for the length of a `with` block.

    Entering describes the network as a scenario, takes the switches from their controller, empties
    their tables, and waits up to `timeout` seconds until ours is ready. Leaving removes the rules,
    the instances and the files, and gives the switches back. That also happens if the script dies.

    `functions` are entries of a scenario's `functions`, besides the ready-made ones. Each node has
    `cores` cores. `options` are further arguments for `sfc serve`.

    Inside the block it has the methods of `orchestrator.Client`. They raise ValueError for bad
    input, and RuntimeError for any other failure.
    """

    api: str
    """The address of the HTTP API and the web page. Also in `SFC_API`, for `sfc` commands."""
    token: str
    """The API's admin token. Also in `SFC_TOKEN`."""
    scenario: Path
    """The scenario file that the controller reads."""
    log: Path
    """The controller's log."""
    notes: list[str]
    """What the scenario leaves out, and what had to be changed."""

    def __init__(
        self,
        net: Any,
        functions: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        cores: int = 20,
        options: Sequence[str] = (),
        timeout: float = 300,
    ) -> None:
        self._net = net
        self._settings = {
            "functions": dict(functions or {}),
            "cores": cores,
            "options": options,
            "timeout": timeout,
        }
        self._service: subprocess.Popen[str] | None = None
        self._requests = 0
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Orchestrator:
        if self._service:
            raise RuntimeError("this Orchestrator is already running")
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._stop)
            described = _with_real_addresses(self._net)
            self._service = _start_service()
            started = self._request("start", described, **self._settings)
            self.api, self.token, self.notes = started["api"], started["token"], started["notes"]
            self.scenario, self.log = Path(started["scenario"]), Path(started["log"])
            _adapt_interfaces(self._net, started["userspace"], started["rebuilt"])
            for name, value in ("SFC_API", self.api), ("SFC_TOKEN", self.token):
                cleanup.callback(_set_variable, name, os.environ.get(name))
                _set_variable(name, value)
            for note in self.notes:
                print(f"*** sfc: {note}", file=sys.stderr)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def add_chain(self, chain: Mapping[str, Any], *, dry_run: bool = False) -> dict[str, Any]:
        """Add a chain, and return it once it is active. Its ends may be hosts, or their names."""
        added = self._request("add_chain", dict(chain), dry_run=dry_run)
        if dry_run:
            return added
        return self._request("wait_for_chain", added["id"], timeout=self._settings["timeout"])

    def __getattr__(self, method: str) -> Any:
        if method.startswith("_") or method in Orchestrator.__annotations__:
            raise AttributeError(method)
        return functools.partial(self._request, method)

    def _request(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        service = self._service
        if not (service and service.stdin and service.stdout):
            raise RuntimeError("use the Orchestrator inside its `with` block")
        self._requests += 1
        request = [self._requests, method, arguments, keywords]
        with contextlib.suppress(BrokenPipeError):
            # A Mininet node stands for its name, and a path for its text.
            print(json.dumps(request, default=str), file=service.stdin, flush=True)
        for line in iter(service.stdout.readline, ""):
            number, error, value = json.loads(line)
            if number != self._requests:
                continue  # Ctrl-C cut that request short.
            if error:
                raise next(each for each in ERRORS if each.__name__ == error)(value)
            return value
        raise RuntimeError(
            f"sfc-orchestrator ended with status {service.wait()} under {_our_python()}; "
            f"if it is installed for another Python, name that in {PYTHON_VARIABLE}"
        )

    def _stop(self) -> None:
        service, self._service = self._service, None
        if service:
            service.terminate()
            with contextlib.suppress(BrokenPipeError):
                service.communicate()


def _our_python() -> str:
    """Return the Python of the environment that this package is installed in."""
    homes = [each for each in (*_ROOT.parents, _ROOT / ".venv") if (each / "pyvenv.cfg").exists()]
    found = str(homes[0] / "bin/python") if homes else sys.executable
    return os.environ.get(PYTHON_VARIABLE) or found


def _start_service() -> subprocess.Popen[str]:
    return subprocess.Popen(
        [_our_python(), "-P", "-m", "mininet_scenarios.script_service"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,  # Ctrl-C at Mininet's prompt must not end the controller.
    )


def _with_real_addresses(net: Any) -> Outline:
    """Ask the hosts themselves, since scripts often set addresses with `host.cmd`."""
    described, devices = outline(net), {}
    for host in net.hosts:
        printed, _, status = host.pexec(["ip", "-json", "address", "show"])
        if status == 0:
            devices.update({(host.name, each.get("ifname")): each for each in json.loads(printed)})
    for end in (end for ends in described["links"] for end in ends):
        if device := devices.get((end["node"], end["device"])):
            addresses = device.get("addr_info", [])
            end["addresses"] = [each["local"] for each in addresses if each["scope"] == "global"]
            end["mac"] = device.get("address")
    return described


def _adapt_interfaces(net: Any, userspace: Sequence[str], rebuilt: Sequence[str]) -> None:
    for switch in map(net.get, rebuilt):
        for interface in switch.intfList():
            switch.TCReapply(interface)  # Open vSwitch clears the shaping of a port that it takes.
    # The userspace datapath does not finish offloaded checksums, and TCP would hang.
    for host in net.hosts if userspace else ():
        for device in host.intfNames():
            host.pexec(["ethtool", "--offload", device, "tx", "off"])


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value
