"""A user's allocator in a process of its own, which can hang or crash without the controller.

The two ends exchange pickles, each after its length. The process first says whether the import
worked. Then it answers each chain, which comes with the ledger or with a patch to the last one.
"""

import contextlib
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from types import FrameType
from typing import Any

from orchestrator.allocators.checking import CheckedAllocator
from orchestrator.allocators.loading import describe
from orchestrator.allocators.replica import Patch, apply_patch, patch_between
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement, Rejection
from orchestrator.placement.online import AllocatorError
from orchestrator.placement.online.greedy import warm_up

IMPORT_SECONDS = 300.0
"""How long the first start may take. On a first run that includes compiling the search."""
RESTART_SECONDS = 10.0
"""For so long after a crash, a chain waits for the new process. Later ones fail until it is up."""
GRACE_SECONDS = 2.0
"""Past its time limit the allocator gets an exception. So much later, its process is killed."""
MAX_STALLS, REST_SECONDS = 3, 30.0
"""After so many timeouts or crashes in a row, the allocator is not asked for so long."""
_LENGTH = struct.Struct("!Q")


class AllocatorProcess:
    """An allocator that is right, or else raises AllocatorError in a bounded time.

    One thread uses it at a time.
    """

    def __init__(self, name: str, timeout: float) -> None:
        """Start the process and wait for its import, or raise BadInputError."""
        self._name, self._timeout = name, timeout
        self._stalls, self._rests_until = 0, 0.0
        self._sent: Ledger | None = None
        """A copy of the ledger as the process has it."""
        self._start()
        try:
            problem = _receive(self._socket, time.monotonic() + IMPORT_SECONDS)
        except (OSError, EOFError) as error:
            problem = f"cannot load the allocator {name}: it {self._loss(error, IMPORT_SECONDS)}"
        if problem:
            self.close()
            raise BadInputError(problem, ("method",))
        self._is_ready = True

    def __call__(self, chain: Chain, ledger: Ledger) -> Placement | Rejection:
        if time.monotonic() < self._rests_until:
            raise self._error(
                f"is left alone for {REST_SECONDS:g} s, as its last {MAX_STALLS} calls "
                "timed out or crashed"
            )
        began = time.monotonic()
        try:
            self._await_start()
            began = time.monotonic()
            outcome = self._ask(chain, ledger)
        except (OSError, EOFError) as error:
            cause = self._loss(error, self._timeout)
            self._note_stall()
            self._restart()
            raise self._error(cause) from None
        if time.monotonic() - began < self._timeout:
            self._stalls = 0
        elif isinstance(outcome, str):
            self._note_stall()
        if isinstance(outcome, str):
            raise self._error(outcome)
        return replace(outcome, chain=chain)

    def close(self) -> None:
        """Let the process end by itself, so that its files are flushed, or else kill it."""
        self._socket.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(GRACE_SECONDS)
        self._kill()

    def _ask(self, chain: Chain, ledger: Ledger) -> Placement | Rejection | str:
        sent, self._sent = self._sent, ledger.copy()
        is_known = sent is not None and sent.network is ledger.network
        news = patch_between(sent, ledger) if sent and is_known else ledger
        self._socket.settimeout(RESTART_SECONDS)
        _send(self._socket, (chain, news))
        # A whole ledger takes a while to read, which is not the allocator's time.
        grace = GRACE_SECONDS if is_known else RESTART_SECONDS
        outcome: Placement | Rejection | str = _receive(
            self._socket, time.monotonic() + self._timeout + grace
        )
        return outcome

    def _start(self) -> None:
        root = Path(__file__).parents[2]
        paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(root)]))
        # A socket, since under eventlet a write to the pipe of a dead process never returns.
        self._socket, theirs = socket.socketpair()
        with contextlib.closing(theirs):
            arguments = [self._name, str(self._timeout), str(theirs.fileno())]
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", __name__, *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={**os.environ, "PYTHONPATH": paths},
                process_group=0,  # Out of reach of Ctrl-C.
            )
        self._started, self._is_ready = time.monotonic(), False
        self._sent = None

    def _await_start(self) -> None:
        if self._is_ready and self._process.poll() is not None:  # Killed between two chains.
            self._restart()
        if self._is_ready:
            return
        try:
            problem = _receive(self._socket, self._started + RESTART_SECONDS)
        except TimeoutError:
            if time.monotonic() > self._started + IMPORT_SECONDS:
                raise
            raise self._error("is still starting again, after a crash") from None
        if problem:
            self._note_stall()
            self._restart()
            raise self._error(f"did not start again: {problem}")
        self._is_ready = True

    def _restart(self) -> None:
        self._socket.close()
        self._kill()
        self._start()

    def _kill(self) -> None:
        if self._process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)  # With any solver that it waits for.
            self._process.wait()

    def _loss(self, error: Exception, seconds: float) -> str:
        """Say why no answer came."""
        if isinstance(error, TimeoutError):
            return f"gave no answer in {seconds:g} s, and its process was killed"
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(GRACE_SECONDS)
        status = self._process.returncode
        if status is None:
            return "closed its connection to the controller"
        if status < 0:
            return f"crashed with signal {-status} ({signal.strsignal(-status)})"
        return f"ended its process with status {status}"

    def _note_stall(self) -> None:
        self._stalls += 1
        if self._stalls >= MAX_STALLS:
            self._rests_until = time.monotonic() + REST_SECONDS

    def _error(self, cause: str) -> AllocatorError:
        return AllocatorError(self._name, cause)


def _send(connection: socket.socket, message: object) -> None:
    data = pickle.dumps(message)
    connection.sendall(_LENGTH.pack(len(data)) + data)


def _receive(connection: socket.socket, deadline: float | None = None) -> Any:
    """Raise TimeoutError at the deadline, or EOFError if the other end has gone."""

    def read(size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            if deadline is not None:
                connection.settimeout(max(deadline - time.monotonic(), 0.01))
            if not (more := connection.recv(size - len(data))):
                raise EOFError
            data += more
        return data

    return pickle.loads(read(*_LENGTH.unpack(read(_LENGTH.size))))


# The process itself


class Timeout(BaseException):
    """Raised inside an allocator that is out of time. `except Exception` lets it pass."""


def _answer_chains(connection: socket.socket, allocator: CheckedAllocator, timeout: float) -> None:
    controller, ledger = os.getppid(), Ledger.__new__(Ledger)

    def expire(number: int, frame: FrameType | None) -> None:
        if os.getppid() != controller:  # Nobody is left to kill a loop that catches everything.
            os._exit(1)
        raise Timeout(f"no answer in {timeout:g} s")

    signal.signal(signal.SIGALRM, expire)
    while True:
        chain, news = _receive(connection)
        if isinstance(news, Patch):
            apply_patch(news, ledger)
        else:
            ledger = news
        outcome: Placement | Rejection | str
        try:
            try:
                signal.setitimer(signal.ITIMER_REAL, timeout, GRACE_SECONDS / 2)
                outcome = allocator(chain, ledger)
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
        except AllocatorError as error:
            outcome = error.cause
        except (Timeout, KeyboardInterrupt) as error:
            outcome = f"raised {describe(error)}"
        _send(connection, outcome)


def _main(name: str, timeout: str, descriptor: str) -> None:
    os.dup2(2, 1)  # Whatever the allocator prints is a log line.
    del sys.argv[1:]
    connection = socket.socket(fileno=int(descriptor))
    connection.setblocking(True)
    connection.set_inheritable(False)
    with connection, contextlib.suppress(EOFError, ConnectionError):
        try:
            allocator = CheckedAllocator(name)
        except BadInputError as error:
            _send(connection, str(error))
            return
        warm_up()
        _send(connection, None)
        _answer_chains(connection, allocator, float(timeout))


if __name__ == "__main__":
    _main(*sys.argv[1:])
