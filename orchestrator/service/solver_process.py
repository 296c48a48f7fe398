"""Solving in a process of its own, where it can stall no switch and crash nothing else.

The process reads a pickled task. It writes a line whenever it needs a new deadline, which holds
the seconds from then, and at last an empty line and the pickled outcome.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from orchestrator.control.chains.solver_jobs import COMPILING, SOLVING
from orchestrator.control.messages.effects import Solve
from orchestrator.drivers.scratch import scratch_file
from orchestrator.model.errors import FailedError
from orchestrator.placement.budget import Budget, Progress

GRACE_SECONDS = 60.0
"""How long the process may take to start, and by how much it may pass its time limit."""
COMPILE_SECONDS = 900.0
"""Compiling at low priority on a busy machine takes many times as long as on an idle one."""

Process = subprocess.Popen[bytes]


class SolverProcesses:
    def __init__(self) -> None:
        self._running: set[Process] = set()

    def solve(self, task: Solve) -> Any:
        root = Path(__file__).parents[2]
        paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(root)]))
        # A file, since under eventlet a write to the pipe of a dead process never returns.
        with scratch_file() as request:
            pickle.dump(task, request)
            request.seek(0)
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=request,
                stdout=subprocess.PIPE,
                env={**os.environ, "PYTHONPATH": paths},
                # Out of reach of Ctrl-C. In a session of its own, Linux might ignore its niceness.
                process_group=0,
            )
        with process:
            self._running.add(process)
            try:
                output = _listen(process)
            finally:
                self._running.discard(process)
        if process.returncode or not output:
            raise FailedError(f"the solver's process died with status {process.returncode}")
        result, error = pickle.loads(output)
        if error:
            raise FailedError(error)
        return result

    def kill(self) -> None:
        for process in list(self._running):
            process.kill()


def _listen(process: Process) -> bytes:
    assert process.stdout
    line = b"%f" % GRACE_SECONDS
    while line.strip():
        with _deadline(process, float(line)):
            line = process.stdout.readline()
    with _deadline(process, GRACE_SECONDS):
        output = process.stdout.read()
        process.wait()
    return output


@contextlib.contextmanager
def _deadline(process: Process, seconds: float) -> Iterator[None]:
    """Kill the process and raise FailedError if the block takes longer."""
    late = threading.Event()

    def expire() -> None:
        late.set()
        process.kill()

    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), expire)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
    if late.is_set():
        raise FailedError(f"the solver gave no answer for {seconds:g} s, and was stopped")


def _main() -> None:
    os.nice(10)  # Arrivals come first.
    results, parent = os.fdopen(os.dup(1), "wb"), os.getppid()
    os.dup2(2, 1)  # Whatever a solver prints is a log line.
    task: Solve = pickle.load(sys.stdin.buffer)
    deadlines = {COMPILING: COMPILE_SECONDS, SOLVING: task.seconds + GRACE_SECONDS}

    def report(progress: Progress) -> None:
        if progress in deadlines:
            results.write(b"%f\n" % deadlines[progress])
            results.flush()

    outcome: tuple[Any, str | None]
    with contextlib.suppress(BrokenPipeError), results:
        report(SOLVING)
        try:
            budget = Budget(time.monotonic, task.seconds, lambda: os.getppid() != parent, report)
            outcome = task.work(budget), None
        except FailedError as error:
            outcome = None, str(error)
        results.write(b"\n")
        pickle.dump(outcome, results)


if __name__ == "__main__":
    _main()
