"""The lab's daemons. Each is on record before it runs, so none can be lost in a crash."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from mininet_scenarios import supervisor
from orchestrator.drivers.namespace import linux
from orchestrator.model.errors import FailedError

_MARK = "SFCLAB_DAEMON"
_LOG_LINES = 12
_OUTCOME_SECONDS = 5.0


class Daemon:
    """A named process that outlives the command that starts it."""

    def __init__(self, record: Path, log: Path) -> None:
        self.name = record.name
        self._record = record
        self._log = log
        self._exit = log.with_suffix(".exit")

    def start(
        self,
        command: Sequence[str | Path],
        environment: Mapping[str, str],
        directory: Path = Path("/"),
    ) -> None:
        words = json.dumps([str(word) for word in command])
        self._exit.unlink(missing_ok=True)
        with (
            self._log.open("ab") as log,
            subprocess.Popen(
                [sys.executable, "-IS", supervisor.__file__, self._exit],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env={**environment, _MARK: str(self._record), supervisor.COMMAND_VARIABLE: words},
                cwd=directory,
                start_new_session=True,
            ) as process,
        ):
            assert process.stdin and process.stdout
            if not (line := process.stdout.readline()):
                raise FailedError(f"cannot start {self.name}:\n{self.last_words()}")
            self._record.write_text(f"{int(line)} {_birth(int(line))}")
            process.stdin.write(b"\n")  # Only now does the command run.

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
        summary = f"{self.name} {what} ({self.outcome()})"
        words = self.last_words()
        return FailedError(f"{summary}:\n{words}" if words else f"{summary}, and logged nothing")

    def last_words(self) -> str:
        lines = self._log.read_text(errors="replace").splitlines() if self._log.exists() else []
        return "\n".join(lines[-_LOG_LINES:])

    def outcome(self) -> str:
        """Say how it ended."""
        if self.is_alive():
            return "still running"
        if not self._exit.exists():
            return "exit status unknown"
        linux.wait_until(self._exit.read_text, _OUTCOME_SECONDS)
        return self._exit.read_text().strip() or "exit status unknown"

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
