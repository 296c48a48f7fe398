"""Starting a lab, and starting its controllers again."""

import contextlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mininet_scenarios import fabric, services, shaping, system
from mininet_scenarios.folder import ControllerPorts, Folder, Setup, write_json
from mininet_scenarios.removal import remove
from mininet_scenarios.wiring import Wiring, wire
from orchestrator.drivers.namespace.driver import LabDriver
from orchestrator.formats.scenario import read_scenario, scenario_from_document
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.network import Function, Network
from orchestrator.service.settings import Settings

READY_LIMIT = 900.0
MAX_CONTROLLERS = 9
RUNTIMES = "os-ken", "ryu"
_COMPILING = " (after an install, it first compiles its search)"
_OWN_SETTINGS = "scenario", "state_dir", "advertise", "api_", "openflow_"


@dataclass
class Choices:
    """The flags of `sfc lab up`."""

    runtime: str = "os-ken"
    controllers: int = 1
    prometheus: bool = False
    shape: bool = False
    settings: Mapping[str, str] = field(default_factory=dict)
    timeout: float = READY_LIMIT

    def __post_init__(self) -> None:
        names = {name: name.replace("-", "_") for name in self.settings} | {"policy": "method"}
        self.settings = {names[name]: value for name, value in self.settings.items()}
        if self.runtime not in RUNTIMES:
            raise BadInputError(f"the runtime is {' or '.join(RUNTIMES)}, not {self.runtime!r}")
        if self.controllers not in range(1, MAX_CONTROLLERS + 1):
            raise BadInputError(
                f"a lab has 1 to {MAX_CONTROLLERS} controllers, not {self.controllers!r}"
            )


def up(
    scenario: Path | Mapping[str, Any],
    directory: Path,
    choices: Choices,
    report: Callable[[str], None],
    on_begin: Callable[[], object] = lambda: None,
) -> Folder:
    """Start a lab, and return once its chains are active or down. A failure leaves nothing.

    `on_begin` is called once the directory is this lab's, and before anything runs.
    """
    began = time.monotonic()
    with _within(choices.timeout, began):
        network, text = _read(scenario)
        wiring = wire(network)
        for function in network.functions.values():
            _check_driver(function, network)
        settings = _checked_settings(choices.settings)
        if choices.shape:
            shaping.check(network, settings.probe_every)
        _require(choices)
    made_directory = _make(directory)
    with contextlib.ExitStack() as stack:
        with _within(choices.timeout, began):
            stack.enter_context(Folder(directory).locked())
        _clear(Folder(directory))
        folder = Folder(directory)
        with _removed_on_failure(folder), _within(choices.timeout, began):
            on_begin()
            folder.logs.mkdir(parents=True)
            setup = _setup(folder, made_directory, scenario, wiring, choices)
            write_json(folder.setup_file, {**setup, "probe_every": settings.probe_every})
            folder.scenario_copy.write_bytes(text)
            report(f"Starting {_size(network)} in Mininet")
            fabric.build(folder, network)
            report("Starting the controller" + "s" * (choices.controllers > 1) + _COMPILING)
            services.start(folder, report)
    return folder


def start_controllers(folder: Folder, timeout: float, report: Callable[[str], None]) -> int:
    """Start the controllers that are dead, wait until the lab is ready, and count them."""
    with _within(timeout, time.monotonic()), folder.locked():
        if not (switches := folder.daemon("ovs-vswitchd")).is_alive():
            raise FailedError(
                f"the switches of {folder.directory} are gone ({switches.outcome()}); "
                "use `sfc lab up`"
            )
        return services.start(folder, report)


@contextlib.contextmanager
def _within(timeout: float, began: float) -> Iterator[None]:
    if not timeout >= 0:
        raise BadInputError(f"the timeout is a number of seconds, not {timeout!r}")
    try:
        with system.time_limit(began + timeout - time.monotonic()):
            yield
    except system.TimeLimitError as error:
        raise FailedError(
            f"the lab is not ready within its timeout of {timeout:g} s, and was waiting for {error}"
        ) from None


def _read(scenario: Path | Mapping[str, Any]) -> tuple[Network, bytes]:
    """Return a scenario's network, and a file's worth of it."""
    if isinstance(scenario, Mapping):
        try:
            text = json.dumps(scenario, indent=2, default=_plain)
        except (TypeError, ValueError) as error:
            raise BadInputError(f"the scenario cannot be written as JSON: {error}") from None
        return scenario_from_document(json.loads(text)).network, text.encode()
    if scenario.is_fifo():
        raise BadInputError(f"{scenario} is a pipe; the controller needs a file to read again")
    return read_scenario(scenario).network, scenario.read_bytes()


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def _check_driver(function: Function, network: Network) -> None:
    try:
        if "name" not in function.driver:  # Reading the scenario has checked the others.
            LabDriver(function, network)
    except BadInputError as error:
        raise BadInputError(f"{'.'.join(map(str, error.field))}: {error}") from None


def _checked_settings(settings: Mapping[str, str]) -> Settings:
    for name in settings:
        if name.startswith(_OWN_SETTINGS):
            raise BadInputError(f"--set {name}: the lab chooses this setting itself")
        if name not in Settings.model_fields:
            raise BadInputError(f"--set {name}: no such setting; `sfc serve --help` lists them")
    given = {f"SFC_{name.upper()}": value for name, value in settings.items()}
    return Settings.from_environment({"SFC_SCENARIO": "unread", **given})


def _require(choices: Choices) -> None:
    tools = dict(system.PACKAGES)
    extras = {"ryu": "ryu"} if choices.runtime == "ryu" else {}
    if choices.controllers > 1:
        tools["etcd"] = "etcd-server"
        extras["etcd3gw"] = "etcd"
    if choices.prometheus:
        tools["prometheus"] = "prometheus"
    system.require(tools)
    for module, extra in extras.items():
        if find_spec(module) is None:
            raise system.MissingError(
                f"this lab needs the `{extra}` extra; docs/start/install.md says how"
            )
    system.require_namespaces()
    if choices.shape:
        shaping.require()


def _make(directory: Path) -> bool:
    """Make the directory if it is missing, and tell whether it was."""
    if directory.is_dir():
        return False
    try:
        directory.mkdir(parents=True)
    except OSError as error:
        raise BadInputError(f"cannot use {directory} as a directory: {error.strerror}") from None
    return True


def _clear(old: Folder) -> None:
    """Make way for a new lab, if what is there is a dead one."""
    if any(daemon.is_alive() for daemon in old.daemons()):
        raise FailedError(f"a lab already runs in {old.directory}; `sfc lab down` removes it")
    if not old.setup_file.exists():
        for path in old.summary, old.files:
            if path.exists():
                raise BadInputError(f"{path} exists, and is not a lab's; choose another --dir")
    remove(old, keep_directory=True)


@contextlib.contextmanager
def _removed_on_failure(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remove(folder)
        raise FailedError(f"cannot start the lab: {error}") from None
    except BaseException:
        remove(folder)
        raise


def _setup(
    folder: Folder,
    made_directory: bool,
    scenario: Path | Mapping[str, Any],
    wiring: Wiring,
    choices: Choices,
) -> Setup:
    ports = services.free_ports()
    if isinstance(scenario, Mapping):
        path, working_directory = folder.files / "scenario.json", Path.cwd()
    else:
        path = scenario.resolve()
        working_directory = path.parent
    return Setup(
        id=folder.id,
        made_directory=made_directory,
        scenario=str(path),
        working_directory=str(working_directory),
        started_in=os.getcwd(),
        shape=choices.shape,
        runtime=choices.runtime,
        settings=dict(choices.settings),
        controllers=[
            ControllerPorts(api=next(ports), openflow=next(ports))
            for _ in range(choices.controllers)
        ],
        etcd=[next(ports), next(ports)] if choices.controllers > 1 else None,
        prometheus=next(ports) if choices.prometheus else None,
        wiring=wiring,
    )


def _size(network: Network) -> str:
    return f"{len(network.nodes)} switches and {len(network.links)} links"
