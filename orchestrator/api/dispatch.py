"""From a request to its response: the token, the limits, the route, errors and the log."""

import logging
import random
import re
import time
from functools import cache, partial
from urllib.parse import parse_qsl, unquote

from orchestrator.api import limits
from orchestrator.api.http import (
    HttpRequest,
    HttpResponse,
    HttpRoute,
    Parameters,
    ProblemError,
    composed,
    unique_keys,
    validate,
)
from orchestrator.api.logs import request_id
from orchestrator.api.openapi import openapi_route
from orchestrator.api.routes import batch, chains, health, operations, page, state
from orchestrator.api.tokens import Tokens
from orchestrator.formats.validation import field_name
from orchestrator.model.errors import BadInputError, FailedError

log = logging.getLogger("sfc.api")

ROUTES = [*chains.route, *batch.route, *state.route, *operations.route, *health.route]
"""Those that the OpenAPI document describes."""
ROUTES.append(openapi_route(ROUTES))

_PATTERNS = [
    (re.compile(re.sub(r"{\w+}", "([^/]+)", route.path.replace(".", r"\."))), route)
    for route in (*ROUTES, *page.route)
]
_READS = ("GET", "HEAD")
_REQUEST_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")
_IDS = random.Random()
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Dispatcher:
    """Owns the tokens, and the count of the changes that wait. It runs on the event loop."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens, self._waiting_writes = tokens, 0

    async def respond(self, request: HttpRequest, needs_token: bool = True) -> HttpResponse:
        started, offered = time.monotonic(), request.headers.get("X-Request-Id", "")
        id = offered if _REQUEST_ID.fullmatch(offered) else f"{_IDS.getrandbits(48):012x}"
        request_id.set(id)
        try:
            if needs_token:
                self._authorize(request)
            if request.length > (limit := _body_limit(request)):
                raise ProblemError(413, f"the body is over the limit of {limit} bytes")
            response, detail = await self._handle(request, *_find_route(request)), ""
        except Exception as error:
            problem = _as_problem(error)
            response, detail = problem.response(id), f": {problem}"
        _log(request, response.status, time.monotonic() - started, detail)
        return response._replace(headers={**response.headers, **_HEADERS, "X-Request-Id": id})

    def body_limit(self, head: HttpRequest) -> int:
        """Return how much of a request's body to keep. Without the token, no body is large."""
        try:
            if head.path == limits.BATCH_PATH:
                self._authorize(head)
        except ProblemError:
            return limits.MAX_BODY_BYTES
        return _body_limit(head)

    def _authorize(self, request: HttpRequest) -> None:
        if request.path.startswith("/v1/") or request.path == "/v1":
            scheme, _, token = request.headers.get("Authorization", "").partition(" ")
            if scheme.lower() == "bearer":
                request.access = self._tokens.access(token.strip())
            if request.access is None:
                detail = "the token is wrong" if token else "send `Authorization: Bearer TOKEN`"
                raise ProblemError(401, detail, {"WWW-Authenticate": 'Bearer realm="sfc"'})
            if request.access != "admin" and request.method not in _READS:
                raise ProblemError(403, "this token may only read; use the admin token")

    async def _handle(
        self, request: HttpRequest, route: HttpRoute, names: list[str]
    ) -> HttpResponse:
        handle = partial(route.handler, request, *names)
        if not route.is_public:
            # Also where none is taken, here and for the body: an ignored `dry_run` would do harm.
            model, text = route.query or Parameters, request.target.partition("?")[2]
            query = _read_query(model, text) if text else _empty_query(model)
            handle = partial(handle, query=query) if route.query else handle
        if route.is_public or request.method in _READS:
            return await handle()
        if route.body is None and request.body:
            await request.parameters(Parameters)
        if self._waiting_writes >= limits.MAX_WAITING_WRITES:
            raise ProblemError(429, f"{limits.MAX_WAITING_WRITES} changes are already waiting")
        self._waiting_writes += 1
        try:
            return await handle()
        finally:
            self._waiting_writes -= 1


def _read_query(model: type[Parameters], text: str) -> Parameters:
    pairs = parse_qsl(text, keep_blank_values=True)
    given = unique_keys((key, composed(value)) for key, value in pairs)
    return validate(model, given, strict=False)


_empty_query = cache(partial(_read_query, text=""))


def _body_limit(request: HttpRequest) -> int:
    is_batch = (request.method, request.path) == ("POST", limits.BATCH_PATH)
    return limits.MAX_BATCH_BYTES if is_batch else limits.MAX_BODY_BYTES


def _find_route(request: HttpRequest) -> tuple[HttpRoute, list[str]]:
    """Return the route, and the names in the request's path."""
    path, methods = request.path, list[str]()
    for pattern, route in _PATTERNS:
        if match := pattern.fullmatch(path):
            methods += _READS if route.method == "GET" else [route.method]
            if request.method in methods:
                return route, [composed(unquote(name)) for name in match.groups()]
    if not methods:
        raise ProblemError(404, page.NO_SUCH_ROUTE)
    allowed = ", ".join(sorted(methods))
    raise ProblemError(405, f"this route takes {allowed}", {"Allow": allowed})


def _as_problem(error: Exception) -> ProblemError:
    match error:
        case ProblemError():
            return error
        case BadInputError():
            return ProblemError(422, str(error), field=field_name(error.field))
        case FailedError():
            return ProblemError(503, str(error))
    log.error("the request failed", exc_info=error)
    return ProblemError(500, "an internal error; the controller's log has it under the request id")


def _log(request: HttpRequest, status: int, seconds: float, detail: str) -> None:
    # Pages, probes and scrapers ask every few seconds, and would drown the rest.
    routine = request.method in _READS and (status < 400 or request.path == "/readyz")
    fields = {
        "method": request.method,
        "path": request.path[:300],
        "status": status,
        "seconds": round(seconds, 4),
        "client": request.client,
        "access": request.access,
    }
    line = "{method} {path} {status} in {seconds:.3f} s from {client}".format_map(fields)
    log.log(logging.DEBUG if routine else logging.INFO, "%s%s", line, detail, extra=fields)
