"""This machine's tools, processes and network namespaces."""

import contextlib
import os
import shlex
import signal
import subprocess
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from orchestrator.drivers.scratch import scratch_file
from orchestrator.model.errors import FailedError

NAMESPACES = Path("/run/netns")
GRACE_SECONDS = 3.0
"""How long a namespace's processes get between SIGTERM and SIGKILL."""

_KILL_LIMIT = 30.0


class Process(NamedTuple):
    parent: int
    is_busy: bool
    """It runs, or waits for a processor or a disk."""
    ticks: int
    """The processor time that it and its ended children have used."""
    birth: str
    """When it began, which tells it from a later one with the same id."""


def environment(**added: str) -> dict[str, str]:
    """Return our environment, with the administrator's tools on the path."""
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    return {**os.environ, "PATH": path, **added}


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
        with scratch_file() as given:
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


def wait_until(condition: Callable[[], object], timeout: float, every: float = 0.02) -> bool:
    """Tell whether the condition came true in time."""
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(every)
    return True


def inside(namespace: str | None) -> tuple[str, ...]:
    """Return the words that run a command in a network namespace. None is our own."""
    return ("nsenter", f"--net={NAMESPACES / namespace}") if namespace else ()


def ip(namespace: str | None, commands: Iterable[str], *flags: str) -> None:
    run(*inside(namespace), "ip", *flags, "-batch", "-", input="\n".join(commands) + "\n")


def nft(namespace: str, script: str) -> None:
    run(*inside(namespace), "nft", "--file", "-", input=script)


def process(pid: int) -> Process | None:
    """Return what the kernel tells of a process, if it lives."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except (FileNotFoundError, ProcessLookupError):
        return None
    state, threads = fields[0], int(fields[17])
    # A zombie's other threads may still hold its sockets and locks for a moment.
    if state in "ZX" and threads <= 1:
        return None
    return Process(int(fields[1]), state in "RD", sum(map(int, fields[11:15])), fields[19])


def tenants(namespaces: Collection[str]) -> dict[int, Process]:
    """Return the processes in some network namespaces, and their descendants anywhere."""
    wanted = {_identity(NAMESPACES / name) for name in namespaces} - {None}
    pids = {int(name) for name in os.listdir("/proc") if name.isdigit()} - {os.getpid()}
    newest = {pid for pid in pids if _identity(f"/proc/{pid}/ns/net") in wanted}
    living = {pid: found for pid in pids if (found := process(pid))} if newest else {}
    family: dict[int, Process] = {}
    while newest:
        family |= {pid: living.pop(pid) for pid in newest if pid in living}
        newest = {pid for pid, each in living.items() if each.parent in family}
    return family


def remove_namespaces(names: Collection[str]) -> None:
    """Delete network namespaces, and end what runs in them, which would keep them alive."""
    present = _existing(names)
    if not present:
        return
    if _signal(tenants(present), signal.SIGTERM):
        wait_until(lambda: not tenants(present), GRACE_SECONDS, every=0.05)
        kill_all(lambda: tenants(present))
    try:
        ip(None, [f"netns delete {name}" for name in present], "-force")
    except FailedError:
        if _existing(present):  # Otherwise another process has deleted them meanwhile.
            raise


def kill_all(find: Callable[[], Collection[int]]) -> None:
    wait_until(lambda: not _signal(find(), signal.SIGKILL), _KILL_LIMIT)


def _existing(namespaces: Iterable[str]) -> list[str]:
    return [name for name in namespaces if (NAMESPACES / name).exists()]


def _signal(pids: Collection[int], number: int) -> bool:
    """Send a signal to processes, and tell whether there were any."""
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)
    return bool(pids)


def _identity(namespace: str | Path) -> tuple[int, int] | None:
    try:
        status = os.stat(namespace)
    except OSError:
        return None
    return status.st_dev, status.st_ino
