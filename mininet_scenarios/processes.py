"""The lab's daemons. Each is on record before it runs, so none can be lost in a crash."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from orchestrator.drivers.namespace import linux
from orchestrator.model.errors import FailedError

_GATE = 'read -r _ && exec "$@" </dev/null'
_MARK = "SFCLAB_DAEMON"
_LOG_LINES = 12


class Daemon:
    """A named process that outlives the command that starts it."""

    def __init__(self, record: Path, log: Path) -> None:
        self.name = record.name
        self._record = record
        self._log = log
        self._child: subprocess.Popen[bytes] | None = None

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
                env={**environment, _MARK: str(self._record)},
                cwd=directory,
                start_new_session=True,
            )
        self._child = process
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

    def family(self) -> set[int]:
        """Return the daemon, if it lives, and the children in its session, which can outlive it.

        A dead daemon's id may be another's by now, so a child must also bear the daemon's mark.
        """
        leader, mark = self.pid, os.fsencode(f"{_MARK}={self._record}")
        found = {leader} if leader and self.is_alive() else set()
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with contextlib.suppress(OSError):
                if os.getsid(pid) == leader and mark in _variables(pid):
                    found.add(pid)
        return found

    def failure(self, what: str) -> FailedError:
        """Return an error that says what went wrong, how the process ended and what it logged."""
        summary = f"{self.name} {what} ({self._outcome()})"
        words = self.last_words()
        return FailedError(f"{summary}:\n{words}" if words else f"{summary}, and logged nothing")

    def last_words(self) -> str:
        lines = self._log.read_text(errors="replace").splitlines() if self._log.exists() else []
        return "\n".join(lines[-_LOG_LINES:])

    def _outcome(self) -> str:
        if self.is_alive():
            return "still running"
        if self._child is None:
            return "exit status unknown, since another command started it"
        status = self._child.wait()
        if status < 0:
            return f"killed by signal {-status}, {signal.strsignal(-status)}"
        return f"exit status {status}"

    def _recorded(self) -> tuple[int | None, str]:
        try:
            pid, birth = self._record.read_text().split()
        except (FileNotFoundError, ValueError):
            return None, ""
        return int(pid), birth


def stop(daemons: Collection[Daemon]) -> None:
    """Kill daemons and their children. They have nothing to save, since their files go too."""
    linux.kill_all(lambda: {pid for daemon in daemons for pid in daemon.family()})


def _variables(pid: int) -> list[bytes]:
    return Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")


def _birth(pid: int) -> str | None:
    """Return when a live process began, which tells it from a later one with the same id."""
    found = linux.process(pid)
    return found.birth if found else None
