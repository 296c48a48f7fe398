"""The HTTP server, on which no slow client and no waiting request holds up another.

One event loop does all reading, writing and TLS, with Tornado's HTTP/1 connections. A request
becomes a task once it has arrived whole. Under eventlet the same code runs on a green thread.
"""

import asyncio
import contextlib
import logging
import re
import resource
import select
import selectors
import socket
import ssl
import string
import sys
import threading
from collections.abc import Awaitable, Coroutine
from concurrent.futures import Future
from http import HTTPStatus
from ipaddress import ip_address
from typing import Any
from urllib.parse import quote

from tornado.http1connection import HTTP1ServerConnection
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders, HTTPMessageDelegate, ResponseStartLine
from tornado.iostream import IOStream
from tornado.netutil import bind_sockets

from orchestrator.api import limits
from orchestrator.api.dispatch import Dispatcher
from orchestrator.api.http import HttpRequest, HttpResponse
from orchestrator.api.tokens import load_tokens
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.service.service import Service
from orchestrator.service.settings import Settings
from orchestrator.service.threads import is_green

_DISCARD_BYTES = 32 * 1024 * 1024
"""An oversized body is read to its end up to this size, since most clients send it all before
they look for an answer, and would otherwise see a reset instead of the 413."""
_COPIED_BYTES = 1 << 20
"""A body up to this size is joined to its headers, and so leaves in the same write."""
_GRACE_SECONDS = 1.0
_ORIGIN = re.compile(r"^https?://[^/]*")
"""A proxy may send it before the path."""

log = logging.getLogger("sfc.api")


def start_api(service: Service, settings: Settings) -> "ApiServer":
    """Listen, and answer in the background until `stop`. Raises BadInputError or FailedError."""
    tls = _tls_context(settings)
    dispatcher = Dispatcher(load_tokens(settings.state_dir))
    sockets = _listen(settings.api_host, settings.api_port)
    # Tornado quotes malformed headers at lower levels, and such a header may hold a token.
    logging.getLogger("tornado.general").setLevel(logging.ERROR)
    server = ApiServer(service, dispatcher, sockets, tls)
    listening = settings.model_copy(update={"api_port": server.port, "advertise": None})
    log.info("the API and the web page are at %s", listening.api_address)
    if tls is None and not all(ip_address(s.getsockname()[0]).is_loopback for s in sockets):
        log.warning("the API listens beyond loopback without TLS, so tokens travel in clear text")
    return server


def _listen(host: str, port: int) -> list[socket.socket]:
    try:
        return bind_sockets(port, host, backlog=limits.MAX_CONNECTIONS)
    except (socket.gaierror, UnicodeError) as error:
        raise BadInputError(f"api_host: cannot resolve {host!r}: {error}") from None
    except OSError as error:
        raise FailedError(
            f"the API cannot listen on {host} port {port}: {error.strerror}"
        ) from None


def _tls_context(settings: Settings) -> ssl.SSLContext | None:
    certificate, key = settings.api_cert, settings.api_key
    if certificate is None:
        if key is not None:
            raise BadInputError("api_key is set, but api_cert is not")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        # With no password given, OpenSSL would prompt on the terminal for an encrypted key.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise BadInputError(
            f"api_cert {certificate} and api_key {key or certificate} must be a PEM certificate "
            f"and its unencrypted key: {error.strerror}"
        ) from None
    return context


class ApiServer(HTTPServer):
    """Owns the event loop with its thread, the connections, and the tasks that answer them.

    When it is full, it drops the connection that has waited longest for its client.
    """

    def initialize(  # type: ignore[override]  # Tornado's stand-in for __init__
        self,
        service: Service,
        dispatcher: Dispatcher,
        sockets: list[socket.socket],
        tls: ssl.SSLContext | None,
    ) -> None:
        super().initialize(
            self,
            ssl_options=tls,
            idle_connection_timeout=limits.SILENCE_SECONDS,
            body_timeout=limits.SILENCE_SECONDS,
            max_body_size=_DISCARD_BYTES,
            max_buffer_size=limits.MAX_BODY_BYTES,
        )
        self.service, self.dispatcher = service, dispatcher
        self.port: int = sockets[0].getsockname()[1]
        self.waiting: dict[IOStream, None] = {}
        """The connections whose client has the next move, the longest wait first."""
        self._tasks: set[asyncio.Task[None]] = set()
        # The switches and the store need file descriptors too.
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        half = descriptors // 2 if descriptors > 0 else limits.MAX_CONNECTIONS
        self._room = min(limits.MAX_CONNECTIONS, half)
        self._loop, self._closing = asyncio.SelectorEventLoop(_new_selector()), asyncio.Event()
        self._thread = threading.Thread(target=self._run, args=[sockets], name="api", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Free the port, give the answers under way a moment, and close every connection."""
        with contextlib.suppress(RuntimeError):  # already closed
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Start a task from another thread."""
        self._loop.call_soon_threadsafe(self.start_task, work)

    def ask(self, client: str, method: str, path: str, body: bytes = b"") -> HttpResponse:
        """Answer a request from another thread of this process, which needs no token."""
        request = HttpRequest(self.service, client, method, path, {}, body, len(body), "admin")
        response = Future[HttpResponse]()

        async def answer() -> None:
            response.set_result(await self.dispatcher.respond(request, needs_token=False))

        with contextlib.suppress(RuntimeError):  # already closed
            self._loop.call_soon_threadsafe(lambda: self.start_task(answer()))
        while self._thread.is_alive() or response.done():
            with contextlib.suppress(TimeoutError):
                return response.result(_GRACE_SECONDS)
        raise FailedError("the controller has stopped")

    def start_task(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _run(self, sockets: list[socket.socket]) -> None:
        with contextlib.closing(self._loop):
            self._loop.run_until_complete(self._serve(sockets))

    async def _serve(self, sockets: list[socket.socket]) -> None:
        self.add_sockets(sockets)
        await self._closing.wait()
        self.stop()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_GRACE_SECONDS)
        for task in list(self._tasks):
            task.cancel()
        await self.close_all_connections()

    # Called by Tornado

    def handle_stream(self, stream: IOStream, address: tuple) -> None:
        self.waiting[stream] = None
        super().handle_stream(stream, address)
        if len(self.waiting) + len(self._tasks) > self._room:
            oldest = next(iter(self.waiting))
            del self.waiting[oldest]
            oldest.close()

    def start_request(self, server_conn: object, request_conn: Any) -> HTTPMessageDelegate:
        return _Exchange(self, request_conn)

    def on_close(self, server_conn: object) -> None:
        assert isinstance(server_conn, HTTP1ServerConnection)
        self.waiting.pop(server_conn.stream, None)
        super().on_close(server_conn)


class _Exchange(HTTPMessageDelegate):
    """Reads one request from a connection, and writes its response."""

    def __init__(self, server: ApiServer, connection: Any) -> None:
        self._server, self._connection = server, connection
        self._body, self._length = bytearray(), 0

    def headers_received(self, start_line: Any, headers: HTTPHeaders) -> Awaitable[None] | None:
        self._request = HttpRequest(
            service=self._server.service,
            client=self._connection.context.remote_ip,
            method=start_line.method.upper(),
            target=quote(_ORIGIN.sub("", start_line.path), string.punctuation, "latin-1"),
            headers=headers,
            body=b"",
            length=0,
        )
        self._wants_body = start_line.method != "HEAD"
        self._limit = self._server.dispatcher.body_limit(self._request)
        declared = headers.get("Content-Length", "")
        length = int(declared[:20]) if declared.isdecimal() else 0
        if length > (self._limit if "Expect" in headers else _DISCARD_BYTES):
            self._length = length
            del headers["Content-Length"]
            return self._start_answer()
        return None

    def data_received(self, chunk: bytes) -> None:
        self._length += len(chunk)
        if self._length <= self._limit:
            self._body += chunk

    def finish(self) -> None:
        self._start_answer()

    def _start_answer(self) -> Awaitable[None]:
        self._server.waiting.pop(self._connection.stream, None)
        return self._server.start_task(self._answer())

    async def _answer(self) -> None:
        request = self._request
        request.body, request.length = bytes(self._body), self._length
        status, fields, body = await self._server.dispatcher.respond(request)
        if self._connection.stream.closed():
            return
        self._server.waiting[self._connection.stream] = None
        headers = HTTPHeaders(fields)
        if status not in (204, 304):
            headers["Content-Length"] = str(len(body))
        start_line = ResponseStartLine("HTTP/1.1", status, HTTPStatus(status).phrase)
        body = body if self._wants_body else b""
        if len(body) > _COPIED_BYTES:
            self._connection.write_headers(start_line, headers)
            self._connection.write(body)
        else:
            self._connection.write_headers(start_line, headers, body)
        self._connection.finish()


def _new_selector() -> selectors.BaseSelector:
    """Return one whose cost does not grow with the number of idle connections, also under Ryu."""
    if is_green() and sys.platform == "linux":
        return _GreenEpollSelector(sys.modules["eventlet.patcher"].original("select"))
    return selectors.DefaultSelector()


class _GreenEpollSelector(selectors.SelectSelector):
    """Waits, in eventlet's way, on one epoll object that watches all the sockets.

    Eventlet hides epoll, and its own `select` registers every socket with its hub on every call.
    """

    def __init__(self, unpatched_select: Any) -> None:
        super().__init__()
        self._epoll = unpatched_select.epoll()
        self._masks = {
            selectors.EVENT_READ: unpatched_select.EPOLLIN,
            selectors.EVENT_WRITE: unpatched_select.EPOLLOUT,
        }
        self._trouble = unpatched_select.EPOLLERR | unpatched_select.EPOLLHUP

    def register(self, fileobj: Any, events: int, data: Any = None) -> selectors.SelectorKey:
        key = super().register(fileobj, events, data)
        self._epoll.register(key.fd, sum(m for event, m in self._masks.items() if events & event))
        return key

    def unregister(self, fileobj: Any) -> selectors.SelectorKey:
        key = super().unregister(fileobj)
        self._epoll.unregister(key.fd)
        return key

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        # Even with a timeout of 0, this lets the other green threads run.
        select.select([self._epoll], [], [], timeout)
        ready = []
        for descriptor, seen in self._epoll.poll(0):
            key = self.get_key(descriptor)
            events = sum(e for e, mask in self._masks.items() if seen & (mask | self._trouble))
            ready.append((key, events & key.events))
        return ready

    def close(self) -> None:
        self._epoll.close()
        super().close()
