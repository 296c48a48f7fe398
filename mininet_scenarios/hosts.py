"""Sending traffic from a lab's hosts."""

import contextlib
import math
import re
import socket
import statistics
from collections.abc import Iterator

from mininet_scenarios import system
from mininet_scenarios.folder import Folder
from orchestrator.model.errors import BadInputError, FailedError

_PINGS = 5


def address(folder: Folder, host: str, version: int = 4) -> str:
    for each in folder.host(host)["addresses"]:
        if version == (6 if ":" in each else 4):
            return each
    raise BadInputError(f"{host!r} has no IPv{version} address")


def open_socket(folder: Folder, host: str, *kind: int) -> socket.socket:
    """Return a socket that belongs to a host. `kind` is as for `socket.socket`."""
    with system.entered(folder.host_namespace(host)):
        return socket.socket(*kind)


def ping(folder: Folder, source: str, destination: str, version: int, wait: float) -> bool:
    """Tell whether a full-size, unfragmented ping is answered within `wait` seconds."""
    size, target = 1472 if version == 4 else 1452, address(folder, destination, version)
    return bool(_ping(folder, source, target, wait, "-c", "1", "-M", "do", "-s", str(size)))


def round_trip(folder: Folder, source: str, destination: str, version: int, wait: float) -> float:
    """Return the median time of some small pings, in ms."""
    target = address(folder, destination, version)
    # The first also waits for neighbour discovery, and for the switches' caches.
    is_answered = _ping(folder, source, target, wait, "-c", "1")
    if not (is_answered and (times := _ping(folder, source, target, wait, "-c", str(_PINGS)))):
        raise FailedError(f"{destination!r} does not answer the pings of {source!r}")
    return statistics.median(times)


def _ping(folder: Folder, source: str, target: str, wait: float, *flags: str) -> list[float]:
    """Return the times of the answers, or none if too few came."""
    seconds = max(1, math.ceil(wait))  # To ping, 0 is for ever.
    command = *system.inside(folder.host_namespace(source)), "ping", "-n", "-i", "0.2", *flags
    try:
        output = system.run(
            *command, "-w", str(seconds), target, timeout=seconds + 60, variables={"LC_ALL": "C"}
        )
    except FailedError:
        return []
    return [float(each) for each in re.findall(r"time=([\d.]+)", output)]


@contextlib.contextmanager
def connection(
    folder: Folder, source: str, destination: str, port: int, version: int, timeout: float
) -> Iterator[tuple[socket.socket, socket.socket]]:
    """Yield both ends of a TCP connection. Raises OSError if none comes about."""
    kind = socket.AF_INET if version == 4 else socket.AF_INET6, socket.SOCK_STREAM
    with (
        open_socket(folder, destination, *kind) as listener,
        open_socket(folder, source, *kind) as client,
    ):
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", port))
        listener.listen()
        listener.settimeout(timeout)
        client.settimeout(timeout)
        client.connect((address(folder, destination, version), port))
        with listener.accept()[0] as server:
            server.settimeout(timeout)
            yield client, server


def transfer(
    folder: Folder, source: str, destination: str, port: int, version: int, timeout: float
) -> str | None:
    """Send 30 kB over TCP, there and back.

    Return the address that the far end saw, or None if the data did not make it.
    """
    data = bytes(range(250)) * 120
    try:
        with connection(folder, source, destination, port, version, timeout) as (client, server):
            for sender, receiver in (client, server), (server, client):
                sender.sendall(data)
                with receiver.makefile("rb") as incoming:
                    if incoming.read(len(data)) != data:
                        return None
            return server.getpeername()[0]
    except OSError:
        return None
