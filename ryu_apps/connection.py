"""One switch's control channel.

It is the runtime's `Datapath`, so the stock handshake and other apps work as usual, with its
input and output replaced: the stock one blocks senders when a switch stalls, and can be hung by
one malformed message.
"""

import logging
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable
from typing import Any

from orchestrator.control.messages.openflow import Port
from ryu_apps import messages, safe_parser
from ryu_apps.messages import HEADER
from ryu_apps.relay import is_for_apps, is_probe
from ryu_apps.rule_codec import MalformedError
from ryu_apps.runtime import Datapath, handler, ofp, ofp_event
from ryu_apps.session import OUR_XIDS, Session
from ryu_apps.sessions import Sessions
from ryu_apps.transport import Stream, TlsStream

ECHO_SECONDS = 5.0
"""A switch that has been silent this long is asked for an echo."""
PATIENCE_SECONDS = 30.0
"""How long a switch may stay silent, or take over its handshake."""
MAX_QUEUED_BYTES = 64 << 20

_REPLIES = {
    ofp.OFPT_ERROR,
    ofp.OFPT_BARRIER_REPLY,
    ofp.OFPT_MULTIPART_REPLY,
    ofp.OFPT_ROLE_REPLY,
    ofp.OFPT_ECHO_REPLY,
}
_ALWAYS_PARSED = {ofp.OFPT_ECHO_REQUEST, ofp.OFPT_PORT_STATUS}
_HUNG_UP = "it closed the connection"

log = logging.getLogger(__name__)


class Connection(Datapath):
    """Owns a switch's socket, its queue of messages to send, and the echoes that watch it."""

    def __init__(
        self,
        connection: socket.socket,
        address: tuple[Any, ...],
        tls: ssl.SSLContext | None,
        sessions: Sessions,
    ) -> None:
        self._stream = TlsStream(connection, tls) if tls else Stream(connection)
        self._sessions = sessions
        self._session: Session | None = None
        self._tables = 0
        self._queue = bytearray()
        self._queued = threading.Condition(threading.Lock())
        self._writer: threading.Thread | None = None
        """Started once something cannot be written at once."""
        self._is_writing = False
        self._closed_because: str | None = None
        self._deadline = time.monotonic() + PATIENCE_SECONDS
        super().__init__(connection, address)
        connection.settimeout(ECHO_SECONDS)

    def __str__(self) -> str:
        return f"{self._session or 'a peer'} at {self.address[0]} port {self.address[1]}"

    # What apps call, from any thread

    def set_xid(self, msg: Any) -> int:
        self.xid: int = (self.xid + 1) % OUR_XIDS
        msg.set_xid(self.xid)
        return self.xid

    def send_msg(self, msg: Any, close_socket: bool = False) -> bool:
        # A link probe that an app passed on would multiply, and tell of a cable that is not there.
        frame = msg.data if isinstance(msg, self.ofproto_parser.OFPPacketOut) else None
        if isinstance(frame, bytes | bytearray | memoryview) and is_probe(bytes(frame)):
            return False
        return bool(super().send_msg(msg, close_socket))

    def send(self, buf: bytes, close_socket: bool = False) -> bool:
        with self._queued:
            if self._closed_because:
                return False
            if not (self._queue or self._is_writing or close_socket):
                buf = buf[self._stream.write_now(bytes(buf)) :]
                if not buf:
                    return True
            self._queue += buf
            if close_socket:
                self._closed_because = "it does not speak OpenFlow 1.3"
            overflowed = len(self._queue) > MAX_QUEUED_BYTES
            if self._writer is None:
                self._start_writer()
            self._queued.notify()
        if overflowed:
            self.abort("it does not read what it is sent")
        return not overflowed

    def abort(self, reason: str) -> None:
        with self._queued:
            self._closed_because = self._closed_because or reason
            self._queue.clear()
            self._queued.notify()
        self._stream.shut()

    def close(self) -> None:
        self.abort("an app closed it")

    def _start_writer(self) -> None:
        writer = threading.Thread(target=self._write, name="openflow-writer", daemon=True)
        try:
            writer.start()
            self._writer = writer
        except RuntimeError as error:
            self._closed_because = str(error)
            self._stream.shut()

    # The channel's own threads

    def serve(self) -> None:
        """Read the channel until it closes."""
        try:
            while not self._patiently(self._stream.shake_hands):
                pass
            self.send(messages.message(ofp.OFPT_HELLO, 0))
            self._read()
        except (EOFError, OSError, MalformedError, struct.error) as error:
            self.abort(_cause(error))
        except Exception:
            log.exception("%s: a handler failed", self)
        finally:
            self.abort("a handler failed")
            if self._session:
                self._sessions.detach(self._session, "it closed")
            elif self._closed_because not in (None, _HUNG_UP):
                self._sessions.refuse(self.address[0], str(self._closed_because))
            if self._writer:
                self._writer.join()
            self.socket.close()
            self.is_active = False
            self.set_state(handler.DEAD_DISPATCHER)

    @property
    def closed_because(self) -> str | None:
        return self._closed_because

    def _write(self) -> None:
        while True:
            with self._queued:
                self._is_writing = False
                while not (self._queue or self._closed_because):
                    self._queued.wait()
                data, self._is_writing = bytes(self._queue), True
                self._queue.clear()
            if not data:
                return self._stream.shut()
            try:
                self._stream.write(data)
            except OSError as error:
                return self.abort(_cause(error))

    def _read(self) -> None:
        data = b""
        while not self._closed_because:
            data += self._patiently(self._stream.read)
            at = 0
            while len(data) - at >= HEADER.size:
                version, kind, length, xid = HEADER.unpack_from(data, at)
                self._check_header(version, kind, length)
                if at + length > len(data):
                    break
                self._receive(kind, xid, data[at : at + length])
                at += length
            data = data[at:]
            if at > 4096:
                time.sleep(0)  # A green thread that always finds data would never give way.
        while True:  # The writer has last words to send, and then shuts the stream.
            self._patiently(self._stream.read)

    def _patiently(self, read: Callable[[], Any]) -> Any:
        # Silence is counted in timeouts and not by the clock, so a controller that was frozen
        # does not blame its switches.
        for _ in range(round(PATIENCE_SECONDS / ECHO_SECONDS)):
            if not (self._session and self._session.ready) and time.monotonic() > self._deadline:
                raise TimeoutError("it did not finish the handshake")
            try:
                return read()
            except TimeoutError:
                if self._session:
                    self.send(messages.message(ofp.OFPT_ECHO_REQUEST, OUR_XIDS))
        raise TimeoutError("it does not answer echo requests")

    def _check_header(self, version: int, kind: int, length: int) -> None:
        if length < HEADER.size:
            raise MalformedError(f"a message claims a length of {length}")
        if self.state == handler.HANDSHAKE_DISPATCHER:
            if kind != ofp.OFPT_HELLO:
                raise MalformedError("the first message is no Hello (is only one side on TLS?)")
        elif version != ofp.OFP_VERSION:
            raise MalformedError(f"a message has version {version}, and 1.3 is version 4")

    def _receive(self, kind: int, xid: int, message: bytes) -> None:
        session, observed = self._session, self.ofp_brick.observers
        if session is None:
            self._shake_hands(kind, message)
        elif kind == ofp.OFPT_PACKET_IN:
            session.on_packet_in(message[HEADER.size :])
            if ofp_event.EventOFPPacketIn in observed and is_for_apps(message[HEADER.size :]):
                self._publish(message)
        elif kind == ofp.OFPT_FLOW_REMOVED:
            session.on_flow_removed(message[HEADER.size :])
            if ofp_event.EventOFPFlowRemoved in observed:
                self._publish(message)
        elif kind in _REPLIES and xid & OUR_XIDS:
            session.on_reply(kind, xid, message[HEADER.size :])
        elif kind in _ALWAYS_PARSED or (observed and kind <= ofp.OFPT_METER_MOD):
            parsed = self._publish(message)
            if kind == ofp.OFPT_PORT_STATUS:
                session.on_port(_port(parsed.desc), parsed.reason == ofp.OFPPR_DELETE)

    def _shake_hands(self, kind: int, message: bytes) -> None:
        if kind == ofp.OFPT_ERROR:
            raise ConnectionError(f"it answered {messages.decode_error(message[HEADER.size :])}")
        if kind == ofp.OFPT_MULTIPART_REPLY and self.id is None:
            raise MalformedError("a reply came before its request")
        parsed = self._publish(message)
        if kind == ofp.OFPT_FEATURES_REPLY:
            if parsed.auxiliary_id:
                raise ConnectionError("auxiliary connections are not used")
            self._tables = parsed.n_tables
        if self.state == handler.MAIN_DISPATCHER:
            ports = map(_port, self.ports.values())
            address = f"{self.address[0]} port {self.address[1]}"
            self._session = self._sessions.attach(self, address, self.id, self._tables, ports)
            log.info("%s connected", self)

    def _publish(self, message: bytes) -> Any:
        """Hand a message to the stock handshake and to other apps, as `Datapath` would."""
        parsed = safe_parser.parse(self, message)
        event = ofp_event.ofp_msg_to_ev(parsed)
        state = self.state
        self.ofp_brick.send_event_to_observers(event, state)
        try:
            for handle in self.ofp_brick.get_handlers(event, state):
                handle(event)
        except (ValueError, TypeError, AttributeError, LookupError) as error:
            raise MalformedError(f"{type(parsed).__name__} makes no sense: {error}") from None
        return parsed


def _port(description: Any) -> Port:
    down = description.config & ofp.OFPPC_PORT_DOWN or description.state & ofp.OFPPS_LINK_DOWN
    return Port(description.port_no, port_name(description), not down)


def port_name(description: Any) -> str:
    name: bytes = description.name
    return name.partition(b"\0")[0].decode(errors="replace")


def _cause(error: Exception) -> str:
    if isinstance(error, MalformedError | struct.error):
        return f"malformed OpenFlow: {error}"
    if isinstance(error, ssl.SSLError):
        return f"TLS: {getattr(error, 'verify_message', None) or error.reason}"
    return str(error) or _HUNG_UP
