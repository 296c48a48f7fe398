"""Solving in a process of its own, where it can stall no switch and crash nothing else."""

import contextlib
import importlib
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from orchestrator.control.effects import Solve
from orchestrator.model.errors import FailedError
from orchestrator.placement.budget import Budget

GRACE_SECONDS = 120.0
"""Beyond the time limit: for starting up, and for compiling on the very first run."""


class SolverProcesses:
    def __init__(self) -> None:
        self._running: set[subprocess.Popen[bytes]] = set()

    def solve(self, task: Solve) -> Any:
        root = Path(__file__).parents[2]
        paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(root)]))
        with subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": paths},
            start_new_session=True,
        ) as process:
            self._running.add(process)
            try:
                output, _ = process.communicate(pickle.dumps(task), task.seconds + GRACE_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                raise FailedError("the solver did not stop at its time limit") from None
            finally:
                self._running.discard(process)
        if process.returncode:
            raise FailedError(f"the solver's process died with status {process.returncode}")
        result, error = pickle.loads(output)
        if error:
            raise FailedError(error)
        return result

    def kill(self) -> None:
        for process in list(self._running):
            process.kill()


def _main() -> None:
    os.nice(10)  # Arrivals come first.
    results, parent = os.fdopen(os.dup(1), "wb"), os.getppid()
    os.dup2(2, 1)  # Whatever a solver prints is a log line.
    task: Solve = pickle.load(sys.stdin.buffer)
    importlib.import_module("orchestrator.placement.reoptimize")  # Outside the time limit.
    outcome: tuple[Any, str | None]
    try:
        budget = Budget(time.monotonic, task.seconds, lambda: os.getppid() != parent)
        outcome = task.work(budget), None
    except FailedError as error:
        outcome = None, str(error)
    with contextlib.suppress(BrokenPipeError), results:
        pickle.dump(outcome, results)


if __name__ == "__main__":
    _main()
