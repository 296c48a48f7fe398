"""Signals as bytes on a socket, which a real thread and a green one can both wait for.

A handler itself may run inside eventlet's hub, where nothing may block.
"""

import os
import signal
import socket

STOP_SECONDS = 15

_WATCHED = signal.SIGTERM, signal.SIGINT, signal.SIGHUP


class Signals:
    """Takes over SIGTERM, SIGINT and SIGHUP. Make it in the main thread."""

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        signal.set_wakeup_fd(self._writer.fileno())
        for number in _WATCHED:
            signal.signal(number, lambda *_: None)
        signal.signal(signal.SIGALRM, _give_up)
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


def _give_up(*_: object) -> None:
    os.write(2, f"sfc: still not stopped after {STOP_SECONDS} s; exiting\n".encode())
    os._exit(1)


def _restore() -> None:
    """A signal to a forked worker must end the worker, and not reach the controller."""
    signal.set_wakeup_fd(-1)
    for number in _WATCHED:
        signal.signal(number, signal.SIG_DFL)
