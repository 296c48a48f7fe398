"""Signals as bytes on a socket, which a real thread and a green one can both wait for.

A handler itself may run inside eventlet's hub, where nothing may block.
"""

import atexit
import os
import signal
import socket

from orchestrator.api.logs import finish_logging

STOP_SECONDS = 15
OTHER_APPS_SECONDS = 5
"""How long the process waits for other apps, once the controller has stopped."""
LAST_WORDS_SECONDS = 5
"""How long it then waits for standard error to take the reason."""

_WATCHED = signal.SIGTERM, signal.SIGINT, signal.SIGHUP


class Signals:
    """Takes over SIGTERM, SIGINT and SIGHUP. Make it in the main thread."""

    awaited_app: str | None = None
    """The app whose `start` or `stop` the manager is in."""

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        signal.set_wakeup_fd(self._writer.fileno())
        for number in _WATCHED:
            signal.signal(number, lambda *_: None)
        self._has_stopped = False
        signal.signal(signal.SIGALRM, self._give_up)
        os.register_at_fork(after_in_child=_restore)

    def next(self) -> int:
        """Wait for a signal. After one that means stop, the process has a deadline to exit by."""
        while (number := self._reader.recv(1)[0]) not in _WATCHED:
            pass
        if number != signal.SIGHUP:
            signal.alarm(STOP_SECONDS)
        return number

    def interrupt(self) -> None:
        """Make `next` return as if SIGTERM had come."""
        self._writer.send(bytes([signal.SIGTERM]))

    def leave_other_apps(self) -> None:
        """The controller has stopped, so the process ends well even if another app does not."""
        self._has_stopped = True
        signal.alarm(OTHER_APPS_SECONDS)
        # While Python cleans up, no handler runs, and the alarm itself would end the process.
        atexit.register(signal.alarm, STOP_SECONDS)

    def _give_up(self, *_: object) -> None:
        app = f"the app {self.awaited_app}" if self.awaited_app else "a thread of another app"
        who = f"{app} has" if self._has_stopped else "still"
        seconds = OTHER_APPS_SECONDS if self._has_stopped else STOP_SECONDS
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(LAST_WORDS_SECONDS)
        finish_logging()
        os.write(2, f"sfc: {who} not stopped after {seconds} s; exiting\n".encode())
        os._exit(0 if self._has_stopped else 1)


def _restore() -> None:
    """A signal to a forked worker must end the worker, and not reach the controller."""
    signal.set_wakeup_fd(-1)
    for number in _WATCHED:
        signal.signal(number, signal.SIG_DFL)
