"""Carries OpenFlow from the switches' namespace to the controllers on the machine's loopback.

A cable between the two namespaces would need an address on the machine, and a controller that
listens beyond loopback. Usage: python -m mininet_scenarios.relay NAMESPACE PORT...
"""

import asyncio
import contextlib
import resource
import socket
import sys
from functools import partial

from mininet_scenarios import system


async def _copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError), contextlib.closing(sink):
        while data := await source.read(65536):
            sink.write(data)
            await sink.drain()


async def _connect(port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError), contextlib.closing(writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(_copy(reader, far_writer), _copy(far_reader, writer))


async def _serve(listeners: dict[int, socket.socket]) -> None:
    servers = [
        await asyncio.start_server(partial(_connect, port), sock=listener, backlog=1024)
        for port, listener in listeners.items()
    ]
    await asyncio.gather(*(server.serve_forever() for server in servers))


def _listen(port: int) -> socket.socket:
    listener = socket.create_server(("127.0.0.1", port))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def main(namespace: str, *ports: str) -> None:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with system.entered(namespace):
        listeners = {port: _listen(port) for port in map(int, ports)}
    asyncio.run(_serve(listeners))


if __name__ == "__main__":
    main(*sys.argv[1:])
