"""Where one lab keeps what it knows, so that any later command can find all of it."""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from mininet_scenarios import system
from mininet_scenarios.processes import Daemon
from orchestrator.drivers.namespace.sandbox import LABS, Home
from orchestrator.model.errors import BadInputError, FailedError

if TYPE_CHECKING:
    from mininet_scenarios.wiring import Host, Switch, Wiring


class ControllerPorts(TypedDict):
    api: int
    openflow: int


class Setup(TypedDict):
    """What `up` decided. It never changes afterwards."""

    id: str
    made_directory: bool
    scenario: str
    runtime: str
    settings: dict[str, str]
    controllers: list[ControllerPorts]
    etcd: list[int] | None
    """Its client port and its peer port."""
    prometheus: int | None
    wiring: "Wiring"
    working_directory: NotRequired[str]
    """The controllers'. A lab that an earlier release started lacks the keys from here on."""
    started_in: NotRequired[str]
    """The user's working directory, where their own allocator may be."""
    shape: NotRequired[bool]
    probe_every: NotRequired[float]


class Folder:
    """A lab's files, daemons and namespaces.

    What lives only until a reboot is under /run, where paths are also short enough for sockets.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory.resolve()
        self.summary = self.directory / "lab.json"
        self.files = self.directory / "lab.d"
        self.setup_file = self.files / "setup.json"
        self.logs = self.files / "logs"
        self.state = self.files / "state"

    @classmethod
    def running(cls, directory: Path) -> "Folder":
        folder = cls(directory)
        if folder.setup and not (system.NAMESPACES / folder.fabric).exists():
            raise FailedError(
                f"the lab in {directory} no longer runs; `sfc lab up` starts it afresh"
            )
        return folder

    @cached_property
    def id(self) -> str:
        """Follows from the path at first, so `down` works even if the directory was deleted."""
        with contextlib.suppress(BadInputError):
            return self.setup["id"]
        return hashlib.sha256(os.fsencode(self.directory)).hexdigest()[:8]

    @cached_property
    def setup(self) -> Setup:
        try:
            return json.loads(self.setup_file.read_bytes())
        except (OSError, ValueError):
            raise BadInputError(
                f"there is no lab in {self.directory}; `sfc lab up` starts one"
            ) from None

    @property
    def scenario_copy(self) -> Path:
        """The scenario as it was at `up`, for when the user's file is gone."""
        return self.files / f"scenario{Path(self.setup['scenario']).suffix}"

    @property
    def run(self) -> Path:
        return LABS / self.id

    @property
    def home(self) -> Home:
        """Where its instances are."""
        return Home.of_lab(self.id)

    def namespace(self, name: str) -> str:
        return self.home.namespace_prefix + name

    def namespaces(self) -> list[str]:
        return [path.name for path in system.NAMESPACES.glob(self.namespace("*"))]

    @property
    def fabric(self) -> str:
        """The namespace of the switches and their links."""
        return self.namespace("switches")

    def daemon(self, name: str) -> Daemon:
        return Daemon(self.run / "daemons" / name, self.logs / f"{name}.log")

    def daemons(self) -> list[Daemon]:
        return [self.daemon(path.name) for path in self.run.glob("daemons/*")]

    def controller(self, index: int) -> Daemon:
        return self.daemon(f"controller-{index + 1}")

    def deaths(self) -> list[str]:
        """Say how each daemon ended that no longer runs."""
        try:
            dead = [each for each in self.daemons() if each.pid and not each.is_alive()]
            return sorted(f"{each.name} ended ({each.outcome()})" for each in dead)
        except OSError:  # Not root, or the lab is being removed.
            return []

    def switch(self, node: str) -> "Switch":
        switches = self.setup["wiring"]["switches"]
        if node not in switches:
            raise BadInputError(f"unknown node {node!r}")
        return switches[node]

    def host(self, name: str, number: int = 1) -> "Host":
        """Return the host of that name, or one of a node's hosts, counting from 1."""
        wiring = self.setup["wiring"]
        hosts = [each for each in wiring["hosts"] if name in (each["node"], each.get("given_name"))]
        if not hosts and name not in wiring["switches"]:
            has_names = any(each.get("given_name") for each in wiring["hosts"])
            raise BadInputError(f"unknown node{' or host' * has_names} {name!r}")
        if not 1 <= number <= len(hosts):
            raise BadInputError(f"{name!r} has no host {number}; it has {len(hosts)}")
        return hosts[number - 1]

    def host_namespace(self, name: str, number: int = 1) -> str:
        return self.namespace(self.host(name, number)["name"])

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other commands from changing this lab meanwhile."""
        import fcntl  # Not on Windows, where this module must still load to say so.

        if not self.directory.is_dir():
            yield
            return

        def is_ours() -> bool:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            return True

        descriptor = os.open(self.directory, os.O_RDONLY)
        try:
            system.wait_until(is_ours, math.inf, what=f"another command in {self.directory}")
            yield
        finally:
            os.close(descriptor)


def write_json(path: Path, document: Any) -> None:
    """Replace a file in one step, readable only by its owner."""
    draft = path.with_name(f".{path.name}.draft")
    with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        json.dump(document, file, indent=2)
    draft.replace(path)
