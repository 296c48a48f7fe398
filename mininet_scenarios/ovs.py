"""The lab's own Open vSwitch. It shares nothing with one that the machine may run."""

from pathlib import Path

from mininet_scenarios import system
from mininet_scenarios.folder import Folder
from orchestrator.model.errors import FailedError

_QUIET = "-vsyslog:off", "--pidfile"


def variables(folder: Folder) -> dict[str, str]:
    """Return the environment that points Open vSwitch's tools at this lab."""
    home = str(folder.run / "ovs")
    return dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"), home)


def vsctl(folder: Folder, *arguments: str) -> str:
    return _tool(folder, "ovs-vsctl", "--timeout=60", *arguments)


def ofctl(folder: Folder, verb: str, node: str, *arguments: str) -> str:
    bridge = folder.switch(node)["bridge"]
    return _tool(folder, "ovs-ofctl", "-O", "OpenFlow13", verb, bridge, *arguments)


def start(folder: Folder) -> None:
    """Start the database and the switch daemon in the namespace of the switches."""
    home = folder.run / "ovs"
    home.mkdir()
    _tool(folder, "ovsdb-tool", "create", home / "conf.db")
    _start(folder, "ovsdb-server", str(home / "conf.db"), "--remote=punix:db.sock")
    # One thread of each kind is plenty, where the default is several for each core.
    threads = [f"other_config:n-{kind}-threads=1" for kind in ("handler", "revalidator")]
    vsctl(folder, "--retry", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", *threads)
    _start(folder, "ovs-vswitchd")


def has_kernel_datapath(folder: Folder) -> bool:
    try:
        for verb in "add-dp", "del-dp":
            system.run(*system.inside(folder.fabric), "ovs-dpctl", verb, "system@trial")
    except FailedError:
        return False
    return True


def datapaths(folder: Folder) -> list[str]:
    """Return the datapaths that the bridges run on. The kernel's begin with `system@`."""
    return _tool(folder, "ovs-appctl", "--timeout=60", "dpctl/dump-dps").split()


def _start(folder: Folder, program: str, *arguments: str) -> None:
    daemon = folder.daemon(program)
    command = ["ip", "netns", "exec", folder.fabric, program, *_QUIET, *arguments]
    daemon.start(command, system.environment(**variables(folder)))
    control = folder.run / "ovs" / f"{program}.{daemon.pid}.ctl"
    system.wait_until(lambda: control.exists() or not daemon.is_alive(), 60, what=program)
    if not (control.exists() and daemon.is_alive()):
        raise daemon.failure("did not start")


def _tool(folder: Folder, *command: str | Path) -> str:
    return system.run(*command, variables=variables(folder), what="Open vSwitch")
