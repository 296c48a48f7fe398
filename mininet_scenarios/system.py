"""The machine under the lab: its tools and its network namespaces."""

import contextlib
import ctypes
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from orchestrator.model.errors import FailedError

NAMESPACES = Path("/run/netns")
PACKAGES = {
    "mnexec": "mininet",
    "ovs-vswitchd": "openvswitch-switch",
    "nft": "nftables",
    "ethtool": "ethtool",
    "ip": "iproute2",
    "ping": "iputils-ping",
    "sysctl": "procps",
    "nsenter": "util-linux",
}
"""The Debian package of each tool that every lab needs."""

_CLONE_NEWNET = 0x40000000


def environment(**added: str) -> dict[str, str]:
    """Return our environment, with the administrator's tools on the path."""
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    return {**os.environ, "PATH": path, **added}


def missing(tools: Mapping[str, str] = PACKAGES) -> str | None:
    """Say what this machine lacks for a lab, or return None."""
    if sys.platform != "linux":
        return "the lab needs Linux"
    path = environment()["PATH"]
    packages = [package for tool, package in tools.items() if not shutil.which(tool, path=path)]
    needs = ["root (use sudo)"] if os.geteuid() != 0 else []
    if packages:
        needs.append(f"more packages (apt-get install {' '.join(packages)})")
    return f"the lab needs {' and '.join(needs)}" if needs else None


def require(tools: Mapping[str, str] = PACKAGES) -> None:
    if lack := missing(tools):
        raise FailedError(f"{lack}. `sfc plan SCENARIO` places chains without a lab.")


def run(
    *command: str | Path,
    input: str = "",
    timeout: float = 120,
    variables: Mapping[str, str] | None = None,
) -> str:
    """Return what a command prints, or raise FailedError with its complaint."""
    arguments = [str(word) for word in command]
    try:
        # A file, since under eventlet a write to the pipe of a dead process never returns.
        with tempfile.TemporaryFile() as given:
            given.write(input.encode())
            given.seek(0)
            done = subprocess.run(
                arguments,
                stdin=given,
                capture_output=True,
                timeout=timeout,
                env=environment(**variables or {}),
            )
    except Exception as error:  # Eventlet raises a copy of TimeoutExpired that has no public name.
        raise FailedError(f"cannot run {arguments[0]}: {error}") from None
    if done.returncode != 0:
        complaint = (done.stderr or done.stdout).decode(errors="replace").strip()
        raise FailedError(f"`{shlex.join(arguments)}` failed: {complaint}")
    return done.stdout.decode(errors="replace")


def give_to_user(path: Path) -> None:
    """Under sudo, let the user's own shell read a file that holds a secret."""
    user, group = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    if user.isdigit() and group.isdigit():
        os.chown(path, int(user), int(group), follow_symlinks=False)


def wait_until(condition: Callable[[], object], timeout: float, every: float = 0.02) -> bool:
    """Tell whether the condition came true in time."""
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(every)
    return True


def inside(namespace: str) -> tuple[str, ...]:
    """Return the words that run a command in a network namespace."""
    return "nsenter", f"--net={NAMESPACES / namespace}"


def ip(namespace: str, commands: Iterable[str]) -> None:
    run(*inside(namespace), "ip", "-batch", "-", input="\n".join(commands) + "\n")


@contextlib.contextmanager
def entered(namespace: str) -> Iterator[None]:
    """Move this thread into a namespace for a while. Sockets made there stay there."""
    with open("/proc/thread-self/ns/net") as home, open(NAMESPACES / namespace) as away:
        _set_namespace(away.fileno())
        try:
            yield
        finally:
            _set_namespace(home.fileno())


def _set_namespace(descriptor: int) -> None:
    # os.setns needs Python 3.12.
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
