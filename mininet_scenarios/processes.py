"""The lab's daemons. Each is on record before it runs, so none can be lost in a crash."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from mininet_scenarios import system

_GATE = 'read -r _ && exec "$@" </dev/null'
_GRACE = 3.0
_LOG_LINES = 12


class Daemon:
    """A named process that outlives the command that starts it."""

    def __init__(self, record: Path, log: Path) -> None:
        self.name = record.name
        self._record = record
        self._log = log

    def start(
        self,
        command: Sequence[str | Path],
        environment: Mapping[str, str],
        directory: Path = Path("/"),
    ) -> None:
        with self._log.open("ab") as log:
            # The shell waits for a line. If we die before the record is written, it just ends.
            process = subprocess.Popen(
                ["/bin/sh", "-c", _GATE, "sh", *command],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=environment,
                cwd=directory,
                start_new_session=True,
            )
        assert process.stdin is not None
        with process.stdin as gate:
            self._record.write_text(f"{process.pid} {_birth(process.pid)}")
            gate.write(b"\n")

    @property
    def pid(self) -> int | None:
        """The id that it last ran under."""
        return self._recorded()[0]

    def is_alive(self) -> bool:
        pid, birth = self._recorded()
        return pid is not None and _birth(pid) == birth

    def last_words(self) -> str:
        lines = self._log.read_text(errors="replace").splitlines() if self._log.exists() else []
        return "\n".join(lines[-_LOG_LINES:])

    def _recorded(self) -> tuple[int | None, str]:
        try:
            pid, birth = self._record.read_text().split()
        except (FileNotFoundError, ValueError):
            return None, ""
        return int(pid), birth


def stop(daemons: Collection[Daemon]) -> None:
    """End daemons with their children: politely, then by force."""
    groups = [daemon.pid for daemon in daemons if daemon.is_alive() and daemon.pid]
    for signals in (signal.SIGTERM, signal.SIGCONT), (signal.SIGKILL,):
        for group in groups:
            for number in signals:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(group, number)
        system.wait_until(lambda: not any(daemon.is_alive() for daemon in daemons), _GRACE)


def remove_namespaces(names: Collection[str]) -> None:
    """Delete network namespaces, and end what runs in them, which would keep them alive."""
    present = [name for name in names if (system.NAMESPACES / name).exists()]
    if not present:
        return

    def emptied() -> bool:
        listed = system.run("ip", "-batch", "-", input=_each("netns pids", present))
        tenants = {int(pid) for pid in listed.split()} - {os.getpid()}
        for pid in tenants:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        return not tenants

    system.wait_until(emptied, _GRACE)
    system.run("ip", "-force", "-batch", "-", input=_each("netns delete", present))


def _each(command: str, names: Collection[str]) -> str:
    return "".join(f"{command} {name}\n" for name in names)


def _birth(pid: int) -> str | None:
    """Return when a live process began, which tells it from a later one with the same id."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return None
    state, threads, began = fields[0], fields[17], fields[19]
    # A zombie's other threads may still hold its sockets and locks for a moment.
    return None if state in "ZX" and int(threads) <= 1 else began
