"""Sending traffic from a lab's hosts."""

import contextlib
import socket
from collections.abc import Iterator

from mininet_scenarios import system
from mininet_scenarios.folder import Folder
from orchestrator.model.errors import FailedError


def address(folder: Folder, node: str, version: int = 4) -> str:
    return next(a for a in folder.host(node)["addresses"] if (":" in a) == (version == 6))


def open_socket(folder: Folder, node: str, *kind: int) -> socket.socket:
    """Return a socket that belongs to a node's host. `kind` is as for `socket.socket`."""
    with system.entered(folder.namespace(folder.host(node)["name"])):
        return socket.socket(*kind)


def ping(folder: Folder, source: str, destination: str, *, version: int = 4, wait: int = 5) -> bool:
    """Tell whether a full-size, unfragmented ping is answered within `wait` seconds."""
    size = 1472 if version == 4 else 1452
    flags = f"-n -c 1 -i 0.2 -w {wait} -M do -s {size}".split()
    home = system.inside(folder.namespace(folder.host(source)["name"]))
    try:
        system.run(*home, "ping", *flags, address(folder, destination, version))
    except FailedError:
        return False
    return True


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
    folder: Folder,
    source: str,
    destination: str,
    port: int,
    *,
    version: int = 4,
    timeout: float = 10,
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
