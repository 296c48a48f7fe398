"""The machine under the lab: its tools and its network namespaces."""

import contextlib
import ctypes
import math
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

from orchestrator.drivers.namespace import linux
from orchestrator.drivers.namespace.linux import NAMESPACES, environment, inside, ip
from orchestrator.model.errors import FailedError

__all__ = ["NAMESPACES", "environment", "inside", "ip"]  # Passed on from the driver.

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
_deadline = ContextVar("deadline", default=math.inf)


class MissingError(FailedError):
    """This machine lacks something that the lab needs."""


class TimeLimitError(FailedError):
    """The time of `time_limit` is up. The message is what was being waited for."""


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Make `run` and `wait_until` raise TimeLimitError once so much time has passed in all."""
    token = _deadline.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def time_left(waiting_for: str) -> float:
    """Return the seconds that remain of the time limit, if any do."""
    left = _deadline.get() - time.monotonic()
    if left <= 0:
        raise TimeLimitError(waiting_for)
    return left


def run(
    *command: str | Path,
    input: str = "",
    timeout: float = 120,
    variables: Mapping[str, str] | None = None,
    what: str = "the network",
) -> str:
    """Return what a command prints, or raise FailedError with its complaint."""
    timeout = min(timeout, time_left(what))
    try:
        return linux.run(*command, input=input, timeout=timeout, variables=variables)
    except FailedError:
        time_left(what)
        raise


def wait_until(
    condition: Callable[[], object], timeout: float, every: float = 0.02, what: str = "the network"
) -> bool:
    """Tell whether the condition came true in time."""
    return linux.wait_until(lambda: condition() or not time_left(what), timeout, every)


def command_in(namespace: str, command: Iterable[str]) -> list[str]:
    """Return the words that run a user's command in a namespace, which also gets its own /sys."""
    # `env` gives a missing command the shell's exit status, 127.
    return ["ip", "netns", "exec", namespace, "env", *command]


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
        raise MissingError(f"{lack}. `sfc plan SCENARIO` places chains without a lab.")


def require_namespaces() -> None:
    """Being root is not enough in most containers."""
    try:
        linux.run("unshare", "--net", "true")
    except FailedError as error:
        raise MissingError(
            f"the lab needs to make network namespaces, as a privileged container may: {error}"
        ) from None


def give_to_user(path: Path) -> None:
    """Under sudo, let the user's own shell read a file that holds a secret."""
    user, group = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    if user.isdigit() and group.isdigit():
        os.chown(path, int(user), int(group), follow_symlinks=False)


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
