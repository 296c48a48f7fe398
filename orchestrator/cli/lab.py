"""`sfc lab`: run a scenario in Mininet, use its hosts, and break it on purpose."""

import contextlib
import json
import os
import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mininet_scenarios import faults, instances, system
from mininet_scenarios.folder import Folder
from mininet_scenarios.lab import Lab
from mininet_scenarios.removal import remove_locked
from orchestrator.api.escaping import printable
from orchestrator.cli.common import JsonFlag, err, new_app, out, print_json
from orchestrator.model.errors import BadInputError, FailedError

app = new_app("Run a scenario in Mininet.")

MAX_NAMED = 5


class Runtime(StrEnum):
    OS_KEN = "os-ken"
    RYU = "ryu"


class LinkCondition(StrEnum):
    DOWN = "down"
    UP = "up"


class SwitchCondition(StrEnum):
    DOWN = "down"
    DISCONNECTED = "disconnected"
    UP = "up"


class InstanceFault(StrEnum):
    SILENCE = "silence"
    RESTORE = "restore"
    KILL = "kill"


Directory = Annotated[Path, typer.Option("--dir", metavar="DIR", help="The lab's directory.")]
RuntimeFlag = Annotated[Runtime, typer.Option(help="What the controller runs on.")]
Timeout = Annotated[float, typer.Option(min=0, help="Seconds in all until the lab must be ready.")]


@app.command()
def up(
    scenario: Path,
    directory: Directory,
    runtime: RuntimeFlag = Runtime.OS_KEN,
    controllers: Annotated[int, typer.Option(help="Up to 9. More than one also starts etcd.")] = 1,
    prometheus: Annotated[
        bool, typer.Option("--prometheus", help="Also start Prometheus, on loopback.")
    ] = False,
    shape: Annotated[
        bool,
        typer.Option(
            "--shape",
            help="Give links the scenario's latency and bandwidth, and functions their delay. "
            "Needs a kernel with netem.",
        ),
    ] = False,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A setting of `sfc serve`. May repeat."),
    ] = None,
    timeout: Timeout = 900,
    as_json: JsonFlag = False,
) -> None:
    """Start the network and the controller, and wait until each chain is active or rejected."""
    from mininet_scenarios import startup

    unwind_on_signals()
    given = dict(map(_setting, settings or ()))
    choices = startup.Choices(runtime.value, controllers, prometheus, shape, given, timeout)
    _show(startup.up(scenario, directory, choices, err.print), as_json)
    _name_rejected(directory)


@app.command("exec", context_settings={"ignore_unknown_options": True})
def exec_(
    directory: Directory,
    node: Annotated[str, typer.Argument(metavar="HOST|NODE")],
    command: list[str],
    host: Annotated[int, typer.Option(help="Which of the node's hosts, if it has several.")] = 1,
    instance: Annotated[
        bool, typer.Option("--instance", help="NODE is an instance's id: run there instead.")
    ] = False,
) -> None:
    """Run a command, given after --, on a named host or a node's."""
    folder = _running(directory)
    namespace = instances.namespace(folder, node) if instance else folder.host_namespace(node, host)
    # Python ignores SIGPIPE, and the command would inherit that.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.execvpe("ip", system.command_in(namespace, command), system.environment())


@app.command()
def link(
    directory: Directory,
    a: str,
    b: str,
    state: LinkCondition,
    id: Annotated[str | None, typer.Option(help="Which of several parallel links.")] = None,
) -> None:
    """Cut or restore a link. Of parallel links, `down` cuts one and `up` restores all."""
    change = Lab.restore_link if state is LinkCondition.UP else Lab.cut_link
    change(_lab(directory), a, b, id, wait=False)
    folder = Folder(directory)
    if len(joining := faults.links_between(folder, a, b)) > 1:
        cut = faults.cut_links(folder)
        for name in joining:
            out.print(f"{name!r} is {'down' if name in cut else 'up'}")


@app.command()
def switch(directory: Directory, node: str, state: SwitchCondition) -> None:
    """Fail a node's switch, cut only its control channel, or restore it."""
    _lab(directory).set_switch(node, state.value)


@app.command()
def instance(directory: Directory, id: str, fault: InstanceFault) -> None:
    """Make an instance drop everything while it seems to run, undo that, or kill it."""
    actions = {
        InstanceFault.SILENCE: Lab.silence_instance,
        InstanceFault.RESTORE: Lab.restore_instance,
        InstanceFault.KILL: Lab.kill_instance,
    }
    actions[fault](_lab(directory), id)


@app.command()
def counters(directory: Directory, as_json: JsonFlag = False) -> None:
    """Show the packets that entered each instance, each way, and those that it dropped."""
    from mininet_scenarios.tables import counters_table

    counted = instances.counters(_running(directory))
    if as_json:
        print_json(
            {
                i.id: {"node": i.node, "function": i.function, **counts._asdict()}
                for i, counts in counted.items()
            }
        )
    else:
        out.print(counters_table(counted))


@app.command()
def flows(directory: Directory, node: str) -> None:
    """Show the rules on a node's switch, as Open vSwitch reports them."""
    sys.stdout.write(_lab(directory).flows(node))


@app.command("start-controller")
def start_controller(
    directory: Directory, timeout: Timeout = 900, as_json: JsonFlag = False
) -> None:
    """Start dead controllers again on their stored state, and wait until the lab is ready."""
    from mininet_scenarios import startup

    folder = _running(directory)
    if not startup.start_controllers(folder, timeout, err.print):
        err.print("No controller was dead.")
    _show(folder, as_json)


@app.command()
def down(directory: Directory) -> None:
    """Remove all that this lab made, and nothing else."""
    system.require({})
    for death in Folder(directory).deaths():
        err.print(f"Before this, {death}.")
    if not remove_locked(Folder(directory)):
        err.print(f"There is no lab in {directory}.")


def unwind_on_signals() -> None:
    """Treat `kill` and a closed terminal like Ctrl-C, so that a half-made lab is removed."""
    for name in "SIGTERM", "SIGHUP":
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))


def _running(directory: Path) -> Folder:
    system.require()
    return Folder.running(directory)


def _lab(directory: Path) -> Lab:
    return Lab(_running(directory).directory)


def _setting(assignment: str) -> tuple[str, str]:
    name, equals, value = assignment.partition("=")
    if not equals:
        raise BadInputError(f"--set takes NAME=VALUE, not {assignment!r}")
    return name, value


def _name_rejected(directory: Path) -> None:
    with contextlib.suppress(FailedError):  # The lab is up all the same.
        rejected = Lab(directory).client.plan()["rejected"]
        for each in rejected[:MAX_NAMED]:
            err.print(printable(f"Chain {each['chain']} is down: {each['reason']}"))
        if rejected[MAX_NAMED:]:
            err.print(f"{len(rejected)} chains are down in all; `sfc chain list` shows them.")


def _show(folder: Folder, as_json: bool) -> None:
    summary = json.loads(folder.summary.read_bytes())
    if as_json:
        print_json({key: value for key, value in summary.items() if key != "token"})
        return
    out.print(f"The lab is up. {folder.summary} has its token and its hosts' addresses.")
    for controller in summary["controllers"]:
        out.print(f"API and web page: {controller['api']}")
    if summary["prometheus"]:
        out.print(f"Prometheus: {summary['prometheus']}")
