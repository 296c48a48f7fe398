"""A switch's byte stream, plain or in TLS, which one thread reads while another writes."""

import contextlib
import ctypes
import socket
import ssl
import threading
from pathlib import Path

from orchestrator.model.errors import BadInputError

_CHUNK, _SMALL_CHUNK = 1 << 16, 1 << 11
"""A read holds its buffer while it waits, so a quiet switch gets a small one."""
_send = ctypes.PyDLL(None).send
"""Unlike a socket's own method it keeps the interpreter's lock. Getting that back from a busy
thread takes 5 ms, and one repair may write to hundreds of switches."""
_send.argtypes = ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t, ctypes.c_int
_send.restype = ctypes.c_ssize_t


class Stream:
    """A plain TCP stream."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._next_size = connection, _SMALL_CHUNK

    def shake_hands(self) -> bool:
        """Take one step toward carrying data, and tell whether that was the last."""
        return True

    def read(self) -> bytes:
        """Return what has come, or raise TimeoutError, EOFError or another OSError."""
        if data := self._socket.recv(self._next_size):
            self._next_size = _CHUNK if len(data) >= _SMALL_CHUNK else _SMALL_CHUNK
            return data
        raise EOFError

    def write_now(self, data: bytes) -> int:
        """Write what fits without a wait, and return its length. Errors are left to `write`."""
        return max(0, int(_send(self._socket.fileno(), data, len(data), int(socket.MSG_DONTWAIT))))

    def write(self, data: bytes) -> None:
        """Write it all. The reader gives up on a stalled peer, and `shut` then ends this too."""
        rest = memoryview(data)
        while rest:
            with contextlib.suppress(TimeoutError):
                rest = rest[self._socket.send(rest) :]

    def shut(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)


class TlsStream(Stream):
    """OpenSSL forbids two threads in one connection, so it works on memory here, under a lock."""

    def __init__(self, connection: socket.socket, context: ssl.SSLContext) -> None:
        super().__init__(connection)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._lock = threading.Lock()

    def shake_hands(self) -> bool:
        self._incoming.write(super().read())
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        finally:
            super().write(self._outgoing.read())  # On failure, the alert that tells the peer why.
        return True

    def read(self) -> bytes:
        while True:
            with self._lock, contextlib.suppress(ssl.SSLWantReadError):
                if data := self._tls.read(_CHUNK):
                    return data
                raise EOFError
            data = super().read()
            with self._lock:
                self._incoming.write(data)

    def write_now(self, data: bytes) -> int:
        return 0

    def write(self, data: bytes) -> None:
        with self._lock:
            self._tls.write(data)
            data = self._outgoing.read()
        super().write(data)


def tls_context(cert: Path | None, key: Path | None, ca: Path | None) -> ssl.SSLContext | None:
    """Return a context that demands a certificate signed by `ca`, or None if TLS is off."""
    files = {"--openflow-cert": cert, "--openflow-key": key, "--openflow-ca": ca}
    if not any(files.values()):
        return None
    if not (cert and key and ca):
        missing = " and ".join(flag for flag, path in files.items() if not path)
        raise BadInputError(f"OpenFlow over TLS also needs {missing}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)  # TLS 1.2 or later.
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_cert_chain(cert, key, password="")  # Never prompt on a terminal.
    except OSError as error:
        cause = "not a PEM certificate with its unencrypted key"
        raise BadInputError(f"OpenFlow TLS: {cert} and {key}: {_why(error, cause)}") from None
    try:
        context.load_verify_locations(ca)
    except OSError as error:
        raise BadInputError(f"OpenFlow TLS: {ca}: {_why(error, 'not a PEM certificate')}") from None
    return context


def _why(error: OSError, if_readable: str) -> str | None:
    return if_readable if isinstance(error, ssl.SSLError) else error.strerror
