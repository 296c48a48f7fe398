"""How a request reaches the controller that leads, and how its refusals become exceptions."""

import functools
import http.client
import json
import os
import ssl
import time
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple
from urllib.parse import SplitResult, urlencode, urlsplit

from orchestrator.api.escaping import printable
from orchestrator.api.limits import CONFIRM_SECONDS, MOVE_SECONDS
from orchestrator.api.tokens import checked_token
from orchestrator.model.errors import BadInputError, FailedError

DEFAULT_API = "http://127.0.0.1:8470"
_CONNECT_SECONDS = 3.0
_PROBE_SECONDS = 2.0
_MAX_REDIRECTS = 3
TAKEOVER_SECONDS = 10.0
"""How long to go on asking after a standby has named a leader that does not lead."""
_RETRY_SECONDS = 0.25
_ADVICE = {
    92: "issue the authority's certificate again with keyUsage, as docs/guides/security.md shows"
}
"""By OpenSSL's verification error."""


class Answer(NamedTuple):
    status: int
    body: Any


class _Rank(IntEnum):
    READY = 0
    ALIVE = 1
    UNKNOWN = 2
    SILENT = 3


class RefusedError(FailedError):
    """The controller understood the request, and did not carry it out.

    `status` is the HTTP status. With 409, `constraint` names what binds, such as `bandwidth`.
    """

    def __init__(self, message: str, status: int = 409, constraint: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.constraint = constraint


class UnavailableError(FailedError):
    """No controller took the request, so it is safe to send again."""


class _LeaderGoneError(UnavailableError):
    """A standby has yet to notice that its leader is gone, and will soon take over."""


class Transport:
    """Takes a request to the controller that leads, past dead ones and through redirects."""

    def __init__(
        self, addresses: Sequence[str], token: str, ca: str | os.PathLike[str] | None
    ) -> None:
        if not addresses:
            raise BadInputError(f"give the address of a controller, such as {DEFAULT_API}")
        self._addresses = [_parse_address(address) for address in addresses]
        self._token = checked_token(token, "`token`")
        self._ca = ca

    def request(
        self, method: str, path: str, body: Any, query: Mapping[str, Any], extra_time: float
    ) -> Answer:
        """Return a successful answer."""
        target, data = _target(path, query), _encode(body)
        timeout = 2 * CONFIRM_SECONDS + MOVE_SECONDS + extra_time
        deadline, taking_over = time.monotonic() + TAKEOVER_SECONDS, False
        while True:
            causes = []
            for address, is_silent in self._ranked():
                try:
                    if is_silent:
                        self._probe(address, "/healthz")
                    return self._follow(address, method, target, data, timeout)
                except UnavailableError as error:
                    causes.append(str(error))
                    taking_over |= isinstance(error, _LeaderGoneError)
            if not taking_over or time.monotonic() > deadline:
                raise UnavailableError("; ".join(dict.fromkeys(causes)))
            time.sleep(_RETRY_SECONDS)

    def _ranked(self) -> list[tuple[SplitResult, bool]]:
        """Put first a controller that is in charge, and last those that are dead or frozen.

        This is asked for each request, since a former leader would answer reads as a standby.
        """
        addresses = self._addresses
        ranks = dict.fromkeys(addresses, _Rank.UNKNOWN)
        for address in addresses if len(addresses) > 1 else ():
            try:
                ranks[address] = _Rank.READY if self._probe(address, "/readyz") else _Rank.ALIVE
            except FailedError:
                ranks[address] = _Rank.SILENT
            if ranks[address] is _Rank.READY:
                break
        self._addresses = addresses = sorted(addresses, key=ranks.__getitem__)
        return [(address, ranks[address] is _Rank.SILENT) for address in addresses]

    def _probe(self, address: SplitResult, path: str) -> bool:
        """Tell whether a route answers 200. This finds out a frozen controller before a write."""
        response, _ = self._send(address, "GET", path, None, _PROBE_SECONDS)
        return response.status == 200

    def _follow(
        self, address: SplitResult, method: str, target: str, data: bytes | None, timeout: float
    ) -> Answer:
        for _ in range(_MAX_REDIRECTS):
            response, content = self._send(address, method, target, data, timeout)
            if (target, response.status) == ("/metrics", 200):
                return Answer(response.status, content.decode(errors="replace"))
            body = _decode(address, response, content)
            if response.status != 307:
                return _answer(address, response, body)
            leader = _parse_address(str(body.get("leader")))
            if address.scheme == "https" and leader.scheme != "https":
                raise FailedError(f"the leader, {leader.geturl()}, would get the token without TLS")
            try:
                self._probe(leader, "/healthz")
            except UnavailableError as error:
                raise _LeaderGoneError(str(error)) from None
            address = leader
        raise _LeaderGoneError("the controllers do not yet agree on who leads")

    def _send(
        self, address: SplitResult, method: str, target: str, data: bytes | None, timeout: float
    ) -> tuple[http.client.HTTPResponse, bytes]:
        connection = self._connection(address, min(timeout, _CONNECT_SECONDS))
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        try:
            connection.sock.settimeout(timeout)
            connection.request(method, address.path + target, data, headers)
            response = connection.getresponse()
            return response, response.read()
        except (OSError, http.client.HTTPException) as error:
            cause = f"no answer from {address.geturl()}: {_cause(error)}"
            if method == "GET":
                raise UnavailableError(cause) from None
            raise FailedError(f"{cause}; the change may or may not have been made") from None
        finally:
            connection.close()

    def _connection(self, address: SplitResult, timeout: float) -> http.client.HTTPConnection:
        if address.scheme == "http":
            connection = http.client.HTTPConnection(address.netloc, timeout=timeout)
        else:
            connection = http.client.HTTPSConnection(
                address.netloc, timeout=timeout, context=self._tls
            )
        try:
            connection.connect()
        except ssl.SSLCertVerificationError as error:
            advice = _ADVICE.get(error.verify_code, "--ca names the certificate to trust")
            raise UnavailableError(
                f"cannot trust {address.geturl()}: {error.verify_message}; {advice}"
            ) from None
        except (OSError, UnicodeError) as error:
            raise UnavailableError(
                f"no controller at {address.geturl()}: {_cause(error)}"
            ) from None
        return connection

    @functools.cached_property
    def _tls(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self._ca)
        except OSError as error:
            raise BadInputError(f"--ca {self._ca}: {_cause(error)}") from None


def _parse_address(text: str) -> SplitResult:
    text = text.strip().rstrip("/")
    try:
        address = urlsplit(text if "://" in text else f"http://{text}")
        plain = text.isascii() and text.isprintable() and not set(text) & set(" @?#")
        if plain and address.scheme in ("http", "https") and address.hostname and address.port != 0:
            return address
    except ValueError:
        pass
    raise BadInputError(f"{text!r} is not an address such as {DEFAULT_API}")


def _target(path: str, query: Mapping[str, Any]) -> str:
    if not (path.startswith("/") and path.isascii() and path.isprintable()) or " " in path:
        raise BadInputError(f"{path!r} is not a percent-encoded path such as /v1/status")
    given = {
        key: json.dumps(value) if isinstance(value, bool) else value
        for key, value in query.items()
        if value is not None
    }
    return f"{path}?{urlencode(given, errors='replace')}" if given else path


def _encode(body: Any) -> bytes | None:
    def as_dict(value: object) -> dict[Any, Any]:
        if not isinstance(value, Mapping):
            raise TypeError(f"it holds a {type(value).__name__}")
        return dict(value)

    try:
        return None if body is None else json.dumps(body, default=as_dict).encode()
    except (TypeError, ValueError) as error:
        raise BadInputError(f"the request cannot be sent as JSON: {error}") from None


def _decode(address: SplitResult, response: http.client.HTTPResponse, content: bytes) -> Any:
    if response.status == 204:
        return None
    try:
        body = json.loads(content)
        if response.status < 300 or (isinstance(body, dict) and "detail" in body):
            return body
    except ValueError:
        pass
    raise UnavailableError(
        f"{address.geturl()} does not answer like a controller: HTTP {response.status}"
    )


def _answer(address: SplitResult, response: http.client.HTTPResponse, body: Any) -> Answer:
    if response.status < 300:
        return Answer(response.status, body)
    detail = printable(str(body["detail"]))
    if response.status in (413, 422) or (response.status == 404 and "field" in body):
        raise BadInputError(detail)
    if response.status == 503:
        raise UnavailableError(f"{address.geturl()}: {detail}")
    raise RefusedError(detail, response.status, body.get("constraint"))


def _cause(error: Exception) -> str:
    return printable(getattr(error, "strerror", None) or str(error) or type(error).__name__)
