"""A running lab from Python. The `sfc lab` commands, the demo and the pytest fixture all use it."""

import contextlib
import os
import signal
import socket
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from mininet_scenarios import faults, hosts, instances, ovs, system
from mininet_scenarios.client import LabClient
from mininet_scenarios.folder import Folder
from orchestrator.client import Client, Json, State, UnavailableError
from orchestrator.model.errors import BadInputError, FailedError

_Socket = socket.socket


class Lab:
    """The lab that runs in a directory, whoever started it.

    A host is given by its `name`, or by its node, which stands for the node's first host. Methods
    that wait for the controller raise FailedError after `timeout` seconds.
    """

    def __init__(self, directory: str | os.PathLike[str], timeout: float = 60) -> None:
        self.directory = Path(directory).resolve()
        self.timeout = timeout

    @property
    def client(self) -> Client:
        """The HTTP API of the controller that leads."""
        return LabClient(self.directory)

    @property
    def scenario(self) -> Path:
        """The file that `client.reload()` reads again."""
        return Path(self._folder.setup["scenario"])

    # Chains

    def add_chain(self, chain: Mapping[str, Any]) -> Json:
        """Add a chain, and return it once it is active."""
        return self.wait_for_chain(self.client.add_chain(chain)["id"])

    def wait_for_chain(self, id: str, state: State = "active") -> Json:
        """Return a chain once it is in a state and not moving."""
        return self.client.wait_for_chain(id, state, timeout=self.timeout)

    # Traffic

    def address(self, host: str, version: int = 4) -> str:
        """Return a host's first address of an IP version."""
        return hosts.address(self._folder, host, version)

    def ping(self, source: str, destination: str, *, version: int = 4, wait: float = 5) -> bool:
        """Tell whether a full-size, unfragmented ping is answered within `wait` seconds."""
        return hosts.ping(self._folder, source, destination, version, wait)

    def round_trip(self, source: str, destination: str, *, version: int = 4) -> float:
        """Return the median time of five pings in ms, or raise FailedError."""
        return hosts.round_trip(self._folder, source, destination, version, self.timeout)

    def transfer(
        self, source: str, destination: str, port: int = 8080, *, version: int = 4, wait: float = 10
    ) -> str | None:
        """Send 30 kB over TCP, there and back.

        Return the address that the far end saw, or None if nothing moved for `wait` seconds.
        """
        return hosts.transfer(self._folder, source, destination, port, version, wait)

    def socket(
        self,
        host: str,
        family: int = socket.AF_INET,
        type: int = socket.SOCK_STREAM,
        proto: int = 0,
    ) -> _Socket:
        """Return a new socket that belongs to a host. The arguments are as for `socket.socket`."""
        return hosts.open_socket(self._folder, host, family, type, proto)

    def exec(self, host: str, *command: object, **options: Any) -> subprocess.CompletedProcess[str]:
        """Run a command on a host, and capture its output. Options are `subprocess.run`'s."""
        options.setdefault("capture_output", options.keys().isdisjoint({"stdout", "stderr"}))
        options = {"text": True, "timeout": self.timeout, "env": system.environment(), **options}
        return subprocess.run(self._on(host, command), **options)

    def popen(self, host: str, *command: object, **options: Any) -> subprocess.Popen[Any]:
        """Start a command on a host, until the lab ends. Options are `subprocess.Popen`'s."""
        options.setdefault("env", system.environment())
        return subprocess.Popen(self._on(host, command), **options)

    # Faults

    def cut_link(self, one: str, other: str, id: str | None = None, *, wait: bool = True) -> None:
        """Cut the link between two nodes, or one more of parallel links, or the one with `id`.

        With `wait`, return once the chains have moved or are down, if a controller runs.
        """
        self._set_link(one, other, id, False, wait)

    def restore_link(
        self, one: str, other: str, id: str | None = None, *, wait: bool = True
    ) -> None:
        """Restore the links between two nodes, or the one with `id`.

        With `wait`, return once chains may use them again, if a controller runs.
        """
        self._set_link(one, other, id, True, wait)

    def set_switch(self, node: str, state: Literal["down", "disconnected", "up"]) -> None:
        """Fail a node's switch, cut only its control channel, or restore it."""
        if state not in ("down", "disconnected", "up"):
            raise BadInputError(f"a switch is down, disconnected or up, not {state!r}")
        folder = self._folder
        with folder.locked():
            faults.set_switch(folder, node, state)

    def silence_instance(self, id: str) -> None:
        """Make an instance drop everything, probes too, while its ports stay up."""
        faults.silence_instance(self._folder, id)

    def restore_instance(self, id: str) -> None:
        """Undo `silence_instance`."""
        faults.restore_instance(self._folder, id)

    def kill_instance(self, id: str) -> None:
        """Remove an instance, as if its server had crashed."""
        faults.kill_instance(self._folder, id)

    def kill_controller(self, index: int = 0) -> None:
        """End a controller with SIGKILL. They are counted from 0, as in lab.json."""
        daemon = self._folder.controller(index)
        if not (daemon.is_alive() and daemon.pid):
            raise BadInputError(f"no controller {index} runs")
        os.kill(daemon.pid, signal.SIGKILL)
        self._wait_until(lambda: not daemon.is_alive(), "the controller to end")

    def start_controllers(self) -> None:
        """Start the dead controllers on their stored state, and wait until the lab is ready."""
        from mininet_scenarios import startup

        startup.start_controllers(self._folder, self.timeout, lambda _: None)

    # Looking inside

    def counters(self) -> dict[str, instances.Counters]:
        """Return each instance's packets, by its id: `forward`, `reverse` and `dropped`."""
        return {instance.id: each for instance, each in instances.counters(self._folder).items()}

    def flows(self, node: str) -> str:
        """Return the rules on a node's switch, as Open vSwitch prints them."""
        return ovs.ofctl(self._folder, "dump-flows", node)

    def log(self, name: str = "controller") -> str:
        """Return the logs whose names begin so, such as `controller-2` or `ovs-vswitchd`."""
        paths = sorted(Folder(self.directory).logs.glob("*.log"))
        return "".join(p.read_text(errors="replace") for p in paths if p.name.startswith(name))

    @property
    def _folder(self) -> Folder:
        return Folder.running(self.directory)

    def _on(self, host: str, command: tuple[object, ...]) -> list[str]:
        words = (w for c in command for w in (c if isinstance(c, list | tuple) else [c]))
        return system.command_in(self._folder.host_namespace(host), map(str, words))

    def _set_link(self, one: str, other: str, id: str | None, up: bool, wait: bool) -> None:
        folder = self._folder
        with folder.locked():
            joining = faults.links_between(folder, one, other)
            if id is not None and id not in joining:
                raise BadInputError(
                    f"the links between {one!r} and {other!r} are {joining}, not {id!r}"
                )
            chosen = joining if id is None else [id]
            if not up:
                chosen = sorted(chosen, key=faults.cut_links(folder).__contains__)[:1]
            faults.set_links(folder, chosen, up=up)
            working = sum(faults.link_works(folder, each) for each in joining)

        def has_settled() -> bool:
            # Only counts compare, since the controller may name parallel links the other way round.
            links = [k for k in client.topology()["links"] if set(k["ends"]) == {one, other}]
            if up:
                has_noticed = sum(k["up"] and not k["damped"] for k in links) >= working
            else:
                has_noticed = sum(k["up"] for k in links) <= working
            return has_noticed and not any(
                chain["state"] == "installing" or chain["moving"] for chain in client.chains()
            )

        if wait:
            client = self.client
            with contextlib.suppress(UnavailableError):
                self._wait_until(has_settled, f"the chains to follow the link {one}, {other}")

    def _wait_until(self, condition: Callable[[], bool], what: str) -> None:
        if not system.wait_until(condition, self.timeout, every=0.05):
            raise FailedError(f"still waiting for {what} after {self.timeout:g} s")
