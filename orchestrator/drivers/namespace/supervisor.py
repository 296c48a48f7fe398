"""Runs an instance's program, keeps the end of its output, and records how it ended.

It is a script that outlives the controller, so it imports nothing of ours. Standard input has its
order as JSON. It returns at once, and goes on in the background until the program and every daemon
that the program left have ended. Its files are in the order's `directory`:

- `lock` is locked for as long as it runs,
- `log` has the output,
- `outcome` appears when the program ends. It is empty after status 0, and otherwise says why.
"""

import contextlib
import ctypes
import fcntl
import json
import os
import signal
import subprocess
import sys
import threading

LOG_BYTES = 256 * 1024
"""A log that would grow beyond this loses its older half."""

_PR_SET_CHILD_SUBREAPER = 36


def main() -> None:
    order = json.load(sys.stdin)
    lock = os.open(f"{order['directory']}/lock", os.O_CREAT | os.O_WRONLY, 0o600)
    fcntl.flock(lock, fcntl.LOCK_EX)
    if os.fork():
        return
    os.setsid()
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in range(3):
        os.dup2(nowhere, descriptor)
    # Daemons that fork away become our children, so they can be found wherever they go.
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signal.signal(signal.SIGTERM, lambda *_: None)  # We end last. SIG_IGN would be inherited.
    _supervise(order["directory"], order["command"], order["environment"], order["devices"])


def _supervise(
    directory: str, command: list[str], environment: dict[str, str], devices: list[str]
) -> None:
    source, sink = os.pipe()
    copying = threading.Thread(target=_copy, args=(source, f"{directory}/log"), daemon=True)
    copying.start()
    try:
        program = subprocess.Popen(
            command, env=environment, stdout=sink, stderr=sink, start_new_session=True
        )
    except (OSError, ValueError) as error:
        _record(directory, f"cannot be run: {error}")
        return
    os.close(sink)
    while (ended := os.wait())[0] != program.pid:
        pass
    failure = _failure(os.waitstatus_to_exitcode(ended[1]))
    if failure:
        copying.join(0.1)  # For its last words. A daemon may keep the pipe open.
    _record(directory, failure)
    # What it had set up may pass packets that it was yet to filter.
    for device in devices if failure else ():
        subprocess.run(["ip", "link", "set", device, "down"])
    with contextlib.suppress(ChildProcessError):
        while True:
            os.wait()
    copying.join(1)


def _failure(status: int) -> str:
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with status {status}" if status else ""


def _record(directory: str, outcome: str) -> None:
    with open(f"{directory}/outcome.draft", "w", errors="replace") as draft:
        draft.write(outcome)
    os.replace(draft.name, f"{directory}/outcome")


def _copy(source: int, path: str) -> None:
    log = os.open(path, os.O_CREAT | os.O_RDWR | os.O_APPEND, 0o600)
    while data := os.read(source, LOG_BYTES // 4):
        with contextlib.suppress(OSError):  # A full disk must not block the program.
            size, half = os.fstat(log).st_size, LOG_BYTES // 2
            if size + len(data) > LOG_BYTES:
                data = os.pread(log, half, size - half) + data
                os.ftruncate(log, 0)
            os.write(log, data)


if __name__ == "__main__":
    main()
