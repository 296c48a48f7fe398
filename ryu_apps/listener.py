"""Accepts switches' connections, in place of the runtime's `OpenFlowController`."""

import contextlib
import errno
import ipaddress
import logging
import resource
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from typing import Any

from orchestrator.model.errors import BadInputError, FailedError
from ryu_apps.connection import Connection
from ryu_apps.sessions import Sessions

MAX_CHANNELS = 4096

log = logging.getLogger(__name__)


class Listener:
    """Owns the OpenFlow port, and each `Connection` until it closes."""

    def __init__(
        self, host: str, port: int, tls: ssl.SSLContext | None, sessions: Sessions
    ) -> None:
        self._socket = _bind(host, port)
        self._tls = tls
        self._sessions = sessions
        self._channels: set[Connection] = set()
        self._closed, self._listening = False, threading.Event()
        _allow_files(2 * MAX_CHANNELS)

    def listen(self) -> None:
        """Let switches connect. Any sooner, their echoes would time out during a long start."""
        (address, port), tls = self._socket.getsockname()[:2], self._tls
        with _explained(self._socket, address, port):
            self._socket.listen(MAX_CHANNELS)
        self._listening.set()
        log.info("OpenFlow listens on %s port %d%s", address, port, " (TLS)" if tls else "")
        if not tls and not ipaddress.ip_address(address).is_loopback:
            log.warning("OpenFlow has no TLS: whoever reaches this port can pose as a switch")

    def __call__(self) -> None:
        """Accept connections until `close`."""
        with self._socket:
            while not self._closed:
                try:
                    if self._listening.wait(1):
                        self._admit(*self._socket.accept())
                except TimeoutError:
                    pass
                except (OSError, RuntimeError) as error:  # Out of files or of threads.
                    if not self._closed:
                        log.warning("cannot accept a switch: %s", error)
                        time.sleep(1)

    def close(self) -> None:
        self._closed = True
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        for channel in list(self._channels):
            channel.abort("the controller is stopping")

    def _admit(self, connection: socket.socket, address: tuple[Any, ...]) -> None:
        if len(self._channels) >= MAX_CHANNELS:
            connection.close()
            raise OSError(f"{MAX_CHANNELS} are connected, which is the limit")
        channel = Connection(connection, address, self._tls, self._sessions)
        threading.Thread(
            target=self._serve, args=(channel,), name="openflow-reader", daemon=True
        ).start()

    def _serve(self, channel: Connection) -> None:
        self._channels.add(channel)
        try:
            channel.serve()
        finally:
            self._channels.discard(channel)
        if not self._closed:
            log.warning("%s disconnected: %s", channel, channel.closed_because)


def _bind(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listening = socket.socket(family)
    listening.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listening.settimeout(1)  # Not every system lets `shutdown` interrupt `accept`.
    with _explained(listening, host, port):
        listening.bind((host, port))
    return listening


@contextlib.contextmanager
def _explained(listening: socket.socket, host: str, port: int) -> Iterator[None]:
    try:
        yield
    except (OSError, TypeError) as error:
        listening.close()
        busy = getattr(error, "errno", None) in (errno.EADDRINUSE, errno.EACCES)
        cause = getattr(error, "strerror", error)
        raise (FailedError if busy else BadInputError)(
            f"cannot listen for OpenFlow on {host} port {port}: {cause}"
        ) from None


def _allow_files(count: int) -> None:
    """The usual soft limit of 1,024 open files is too few for a large network."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard)
            )
