"""Serves a WSGI app so that no slow client holds up another.

Tornado's event loop does all reading, writing and TLS. A request gets a thread only once it has
arrived whole, and gives it back before its answer is sent. Under eventlet the same code runs on
green threads.
"""

import asyncio
import contextlib
import resource
import socket
import ssl
import sys
import threading
from collections.abc import Awaitable
from io import BytesIO
from typing import Any
from urllib.parse import unquote
from wsgiref.types import WSGIApplication, WSGIEnvironment

from tornado import httputil
from tornado.http1connection import HTTP1Connection, HTTP1ServerConnection
from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream
from werkzeug.test import run_wsgi_app

from orchestrator.api import limits
from orchestrator.api.selector import new_selector

_DISCARD_BYTES = 32 * 1024 * 1024
"""An oversized body is read to its end up to this size, since most clients send it all before
they look for an answer, and would otherwise see a reset instead of the 413."""
_GRACE_SECONDS = 1.0

_Reply = tuple[httputil.ResponseStartLine, httputil.HTTPHeaders, bytes]


class WsgiServer:
    """Answers on the listening sockets, in the background, until `stop`."""

    def __init__(
        self, app: WSGIApplication, sockets: list[socket.socket], tls: ssl.SSLContext | None
    ) -> None:
        self.port: int = sockets[0].getsockname()[1]
        self._loop = asyncio.SelectorEventLoop(new_selector())
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(
            target=self._run, args=(app, sockets, tls), name="api", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        """Free the port, give the answers under way a moment, and close every connection."""
        with contextlib.suppress(RuntimeError):  # already stopped
            self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    def _run(self, *arguments: Any) -> None:
        with contextlib.closing(self._loop):
            self._loop.run_until_complete(self._serve(*arguments))

    async def _serve(
        self, app: WSGIApplication, sockets: list[socket.socket], tls: ssl.SSLContext | None
    ) -> None:
        server = _Server(app, tls)
        server.add_sockets(sockets)
        await self._stopping.wait()
        server.stop()
        if server.answering:
            await asyncio.wait(server.answering, timeout=_GRACE_SECONDS)
        for task in list(server.answering):
            task.cancel()
        await server.close_all_connections()


class _Server(HTTPServer):
    """When it is full, drops the connection that has waited longest for its client."""

    def initialize(self, app: WSGIApplication, tls: ssl.SSLContext | None) -> None:  # type: ignore[override]
        super().initialize(
            self,
            ssl_options=tls,
            idle_connection_timeout=limits.SILENCE_SECONDS,
            body_timeout=limits.SILENCE_SECONDS,
            max_body_size=_DISCARD_BYTES,
            max_buffer_size=limits.MAX_BODY_BYTES,
        )
        self.app = app
        self.protocol = "https" if tls else "http"
        self.answering: set[asyncio.Task[None]] = set()
        self.waiting: dict[IOStream, None] = {}
        """The connections whose client has the next move, the longest wait first."""
        # The switches and the store need file descriptors too.
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        half = descriptors // 2 if descriptors > 0 else limits.MAX_CONNECTIONS
        self._room = min(limits.MAX_CONNECTIONS, half)

    def handle_stream(self, stream: IOStream, address: tuple) -> None:
        self.waiting[stream] = None
        super().handle_stream(stream, address)
        if len(self.waiting) + len(self.answering) > self._room:
            oldest = next(iter(self.waiting))
            del self.waiting[oldest]
            oldest.close()

    def start_request(self, server_conn: object, request_conn: Any) -> httputil.HTTPMessageDelegate:
        return _Exchange(self, request_conn)

    def on_close(self, server_conn: object) -> None:
        assert isinstance(server_conn, HTTP1ServerConnection)
        self.waiting.pop(server_conn.stream, None)
        super().on_close(server_conn)


class _Exchange(httputil.HTTPMessageDelegate):
    """One request and its answer. The app sees an oversized body's length, but not its bytes."""

    def __init__(self, server: _Server, connection: HTTP1Connection) -> None:
        self._server = server
        self._connection = connection
        self._body = BytesIO()
        self._length = 0

    def headers_received(
        self, start_line: Any, headers: httputil.HTTPHeaders
    ) -> Awaitable[None] | None:
        self._request, self._headers = start_line, headers
        declared = headers.get("Content-Length", "")
        length = int(declared[:20]) if declared.isdecimal() else 0
        if length > (limits.MAX_BODY_BYTES if "Expect" in headers else _DISCARD_BYTES):
            self._length = length
            del headers["Content-Length"]
            return self._start_answer()
        return None

    def data_received(self, chunk: bytes) -> None:
        self._length += len(chunk)
        if self._length <= limits.MAX_BODY_BYTES:
            self._body.write(chunk)

    def finish(self) -> None:
        self._start_answer()

    def _start_answer(self) -> Awaitable[None]:
        self._server.waiting.pop(self._connection.stream, None)
        task = asyncio.create_task(self._answer())
        self._server.answering.add(task)
        task.add_done_callback(self._server.answering.discard)
        return task

    async def _answer(self) -> None:
        # A thread of its own, so that writes which wait for a switch never starve a read.
        reply: asyncio.Future[_Reply] = asyncio.get_running_loop().create_future()
        arguments = self._server.app, self._environ(), reply
        threading.Thread(target=_call, args=arguments, name="api-request", daemon=True).start()
        start_line, headers, body = await reply
        if not self._connection.stream.closed():
            self._server.waiting[self._connection.stream] = None
            self._connection.write_headers(start_line, headers, body)
            self._connection.finish()

    def _environ(self) -> WSGIEnvironment:
        path, _, query = self._request.path.partition("?")
        context: Any = self._connection.context
        self._body.seek(0)
        headers = {
            "HTTP_" + name.upper().replace("-", "_"): value
            for name, value in self._headers.items()
            if name not in ("Content-Length", "Content-Type", "Transfer-Encoding")
        }
        return headers | {
            "REQUEST_METHOD": self._request.method,
            "RAW_URI": self._request.path,
            "SCRIPT_NAME": "",
            "PATH_INFO": unquote(path, "latin-1"),
            "QUERY_STRING": query,
            "CONTENT_TYPE": self._headers.get("Content-Type", ""),
            "CONTENT_LENGTH": str(self._length),
            "REMOTE_ADDR": context.remote_ip,
            "SERVER_NAME": "localhost",
            "SERVER_PORT": "80",
            "SERVER_PROTOCOL": self._request.version,
            "wsgi.version": (1, 0),
            "wsgi.url_scheme": context.protocol,
            "wsgi.input": self._body,
            "wsgi.errors": sys.stderr,
            "wsgi.multithread": True,
            "wsgi.multiprocess": False,
            "wsgi.run_once": False,
        }


def _call(app: WSGIApplication, environ: WSGIEnvironment, reply: asyncio.Future[_Reply]) -> None:
    chunks, status, fields = run_wsgi_app(app, environ, buffered=True)
    code, _, reason = status.partition(" ")
    headers = httputil.HTTPHeaders()
    for name, value in fields:
        headers.add(name, value)
    result = httputil.ResponseStartLine("HTTP/1.1", int(code), reason), headers, b"".join(chunks)

    def deliver() -> None:
        if not reply.cancelled():
            reply.set_result(result)

    with contextlib.suppress(RuntimeError):  # the server has stopped
        reply.get_loop().call_soon_threadsafe(deliver)
