"""Starting a lab, and starting its controllers again."""

import contextlib
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

from mininet_scenarios import fabric, services, system
from mininet_scenarios.folder import ControllerPorts, Folder, Setup, write_json
from mininet_scenarios.removal import remove
from mininet_scenarios.wiring import Wiring, wire
from orchestrator.drivers.namespace.driver import LabDriver
from orchestrator.formats.scenario import read_scenario
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.network import Function, Network
from orchestrator.service.settings import Settings

READY_LIMIT = 900.0
_COMPILING = " (after an install, it first compiles its search)"
_OWN_SETTINGS = "scenario", "state_dir", "advertise", "api_", "openflow_"


@dataclass(frozen=True)
class Choices:
    runtime: str = "os-ken"
    controllers: int = 1
    prometheus: bool = False
    settings: Mapping[str, str] = field(default_factory=dict)
    timeout: float = READY_LIMIT


def up(scenario: Path, directory: Path, choices: Choices, report: Callable[[str], None]) -> Folder:
    """Start a lab, and return once its chains are active or down. A failure leaves nothing."""
    if scenario.is_fifo():
        raise BadInputError(f"{scenario} is a pipe; the controller needs a file to read again")
    network = read_scenario(scenario).network
    wiring = wire(network)
    for function in network.functions.values():
        _check_driver(function, network)
    _check_settings(scenario, choices.settings)
    _require(choices)
    made_directory = _make(directory)
    with Folder(directory).locked():
        _clear(Folder(directory))
        folder = Folder(directory)
        with _removed_on_failure(folder):
            folder.logs.mkdir(parents=True)
            setup = _setup(folder, made_directory, scenario, wiring, choices)
            write_json(folder.setup_file, setup)
            shutil.copy(scenario, folder.scenario_copy)
            report(f"Starting {_size(network)} in Mininet")
            fabric.build(folder, network)
            report("Starting the controller" + "s" * (choices.controllers > 1) + _COMPILING)
            services.start(folder, choices.timeout, report)
    return folder


def start_controllers(folder: Folder, timeout: float, report: Callable[[str], None]) -> int:
    """Start the controllers that are dead, wait until the lab is ready, and count them."""
    with folder.locked():
        if not folder.daemon("ovs-vswitchd").is_alive():
            raise FailedError(f"the switches of {folder.directory} are gone; use `sfc lab up`")
        return services.start(folder, timeout, report)


def _check_driver(function: Function, network: Network) -> None:
    try:
        if "name" not in function.driver:  # Reading the scenario has checked the others.
            LabDriver(function, network)
    except BadInputError as error:
        raise BadInputError(f"{'.'.join(map(str, error.field))}: {error}") from None


def _check_settings(scenario: Path, settings: Mapping[str, str]) -> None:
    for name in settings:
        if name.startswith(_OWN_SETTINGS):
            raise BadInputError(f"--set {name}: the lab chooses this setting itself")
        if name not in Settings.model_fields:
            raise BadInputError(f"--set {name}: no such setting; `sfc serve --help` lists them")
    given = {f"SFC_{name.upper()}": value for name, value in settings.items()}
    Settings.from_environment({"SFC_SCENARIO": str(scenario), **given})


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
            raise FailedError(f"this lab needs the `{extra}` extra; docs/start/install.md says how")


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
    folder: Folder, made_directory: bool, scenario: Path, wiring: Wiring, choices: Choices
) -> Setup:
    ports = services.free_ports()
    return Setup(
        id=folder.id,
        made_directory=made_directory,
        scenario=str(scenario.resolve()),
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
