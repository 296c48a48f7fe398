"""An instance's `run` command, as any controller sees it through its supervisor's files."""

import json
import sys
import time
from collections.abc import Mapping
from pathlib import Path

from orchestrator.drivers.namespace import linux
from orchestrator.drivers.namespace.recipe import Recipe
from orchestrator.drivers.output import last_line
from orchestrator.model.errors import FailedError

QUIET_SECONDS = 0.5
"""A program that does nothing for this long has probably set itself up."""
SETTLE_LIMIT = 5.0
"""Seconds after which a program that is still busy is left to the probes."""

_SUPERVISOR = Path(__file__).with_name("supervisor.py")


class Program:
    def __init__(self, namespace: str, directory: Path) -> None:
        self._namespace, self._directory = namespace, directory

    def start(self, recipe: Recipe, environment: Mapping[str, str]) -> None:
        """Start it, and wait until it has ended or gone quiet. Raise FailedError if it fails."""
        order = {
            "directory": str(self._directory),
            "command": recipe.run,
            "environment": environment,
            "devices": recipe.sides,
        }
        supervisor = sys.executable, "-I", "-S", _SUPERVISOR
        linux.run("ip", "netns", "exec", self._namespace, *supervisor, input=json.dumps(order))
        name, limit = f"the run command {recipe.run[0]!r}", recipe.ends_within
        if limit is None:
            self._settle()
        else:
            linux.wait_until(lambda: self._outcome() is not None, limit, every=0.05)
        if self.failure():
            raise FailedError(self.last_words(name))
        if limit is not None and self._outcome() is None:
            late = f"{name} has not ended within {limit:g} s"
            raise FailedError(": ".join(filter(None, [late, self.last_words()])))

    def failure(self) -> str:
        """Return how it failed, or "" if it runs, ended with status 0, or does not exist."""
        # In this order, since the supervisor writes the outcome before it ends.
        is_lost, outcome = self._has_lost_supervisor(), self._outcome()
        return "lost its supervisor" if is_lost and outcome is None else outcome or ""

    def last_words(self, name: str = "the run command") -> str:
        """Return the last line of its output, after how it failed if it did."""
        failure = self.failure()
        try:
            with (self._directory / "log").open("rb") as log:
                line = last_line(log)
        except FileNotFoundError:
            line = ""
        return ": ".join(filter(None, [failure and f"{name} {failure}", line]))

    def _settle(self) -> None:
        seen: dict[int, linux.Process] = {}
        since = time.monotonic()

        def has_settled() -> bool:
            nonlocal seen, since
            if self._outcome() is not None:
                return True
            family = linux.tenants([self._namespace])
            if family != seen or any(process.is_busy for process in family.values()):
                seen, since = family, time.monotonic()
            return time.monotonic() - since >= QUIET_SECONDS

        linux.wait_until(has_settled, SETTLE_LIMIT, every=0.05)

    def _outcome(self) -> str | None:
        try:
            return (self._directory / "outcome").read_text(errors="replace")
        except FileNotFoundError:
            return None

    def _has_lost_supervisor(self) -> bool:
        import fcntl  # Not on Windows, where scenarios that name this driver are still planned.

        try:
            with (self._directory / "lock").open("rb") as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except (FileNotFoundError, BlockingIOError):
            return False
        return True
