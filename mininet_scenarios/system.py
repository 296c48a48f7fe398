"""The machine under the lab: its tools and its network namespaces."""

import contextlib
import ctypes
import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from orchestrator.drivers.namespace.linux import (
    NAMESPACES,
    environment,
    inside,
    ip,
    run,
    wait_until,
)
from orchestrator.model.errors import FailedError

__all__ = [
    "NAMESPACES", "PACKAGES", "entered", "environment", "give_to_user", "inside", "ip", "missing",
    "require", "run", "wait_until",
]  # fmt: skip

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
