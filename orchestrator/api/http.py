"""What handlers are written with: routes, requests, responses, problems and strict parsing."""

import io
import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from http import HTTPStatus
from itertools import accumulate, islice
from types import GenericAlias
from typing import TYPE_CHECKING, Any, NamedTuple, NotRequired, TypeVar, get_type_hints
from urllib.parse import parse_qsl, quote, urlencode

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model
from typing_extensions import TypedDict

from orchestrator.api.limits import MAX_NESTING
from orchestrator.control.messages.commands import Answer, Command, Refusal
from orchestrator.formats.validation import field_name
from orchestrator.model.errors import BadInputError
from orchestrator.service.threads import SHORT_JOBS

if TYPE_CHECKING:  # The commands read the routes' types, and must not load the solvers.
    from orchestrator.service.service import Service

PROBLEM_TYPE = "application/problem+json"

_ENCODE = json.JSONEncoder(allow_nan=False).encode
_ITEMS_AT_ONCE = 100
_MAX_DETAIL = 2000
_SMALL_BODY_BYTES = 2048
"""Parsing one takes less than handing it to a thread would."""
_STATUS_OF_REFUSAL = {
    "not_found": 404,
    "invalid": 422,
    "conflict": 409,
    "failed": 502,
    "unavailable": 503,
    "standby": 503,
    "overloaded": 429,
}
_URL_PUNCTUATION = "%!$&'()*+,/:;=?@[]"
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NO_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
"""Each bracket's change of depth, as a signed byte."""


class Parameters(BaseModel):
    """The base of queries and of small bodies. Nothing in them is guessed, and nothing ignored."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class Paged(Parameters):
    limit: int | None = Field(None, ge=1)
    """The most entries to answer with. Without it, all of them."""


Model = TypeVar("Model", bound=Parameters)
Handler = TypeVar("Handler", bound=Callable[..., Any])
Item = TypeVar("Item")


# Routes


class HttpRoute(NamedTuple):
    """A method and a path with their handler, whose docstring goes into the OpenAPI document.

    The handler takes an `HttpRequest`, the path's parameters, and `query` if the route has one.
    It is a coroutine on the event loop, and leaves what could block that to `RENDERING`.
    """

    method: str
    path: str
    handler: Callable[..., Any]
    answers: Mapping[int, Any]
    """The type of the body for each status other than the errors that all its kind share."""
    query: type[Parameters] | None = None
    body: Any = None

    @property
    def is_public(self) -> bool:
        return not self.path.startswith("/v1/")


class HttpRoutes(list[HttpRoute]):
    """A module's routes. Use an instance as a decorator."""

    def __call__(
        self, method: str, path: str, answers: Mapping[int, Any], **takes: Any
    ) -> Callable[[Handler], Handler]:
        def declare(handler: Handler) -> Handler:
            self.append(HttpRoute(method, path, handler, answers, **takes))
            return handler

        return declare


def list_of(record: type) -> Any:
    """Return the type of a list of named tuples that are sent as objects."""
    fields: dict[str, Any] = {name: (kind, ...) for name, kind in get_type_hints(record).items()}
    return GenericAlias(list, create_model(record.__name__, __doc__=record.__doc__, **fields))


# Requests and responses


@dataclass
class HttpRequest:
    """A request that has arrived whole, and the service that it is for."""

    service: "Service"
    client: str
    method: str
    target: str
    """The path and the query, still escaped: in a name, %2F is not a separator."""
    headers: Mapping[str, str]
    body: bytes
    length: int
    """The body's. Of one that is over the limit, the bytes are not all kept."""
    access: str | None = None

    @cached_property
    def path(self) -> str:
        return "/" + self.target.partition("?")[0].lstrip("/")

    async def parameters(self, model: type[Model]) -> Model:
        return await self.parsed(lambda document: validate(model, document, strict=True))

    async def parsed(self, read: Callable[[dict[str, Any]], Item]) -> Item:
        """Return what a function makes of the JSON object in the body."""
        if len(self.body) <= _SMALL_BODY_BYTES:
            return read(parse_object(self.body))
        return await SHORT_JOBS.run(lambda: read(parse_object(self.body)))

    async def ask(self, command: Command, wait: float) -> Answer | None:
        """Return the command's answer, or None if it is still under way. A refusal is raised."""
        return self.unless_refused(await self.service.request(command, wait))

    def unless_refused(self, answer: Answer | None) -> Answer | None:
        if not isinstance(answer, Refusal):
            return answer
        if answer.kind == "standby" and (leader := self.service.leader()):
            detail = f"this controller is a standby; the leader is {leader}"
            location = quote(leader.rstrip("/") + self.target, _URL_PUNCTUATION)
            raise ProblemError(307, detail, {"Location": location}, leader=leader)
        raise problem_of(answer)

    async def require_leader(self) -> None:
        """Send the client on, if this is a standby: only the leader knows the switches."""
        if not await self.service.leads():
            reason = await self.service.not_ready() or "nobody leads"
            self.unless_refused(Refusal("standby", reason))


class HttpResponse(NamedTuple):
    status: int
    headers: Mapping[str, str] = {}
    body: bytes = b""


def json_response(body: Any, status: int = 200, headers: Mapping[str, str] = {}) -> HttpResponse:
    text = _to_json(body) + "\n"
    return HttpResponse(status, {"Content-Type": "application/json", **headers}, text.encode())


def listing_response(key: str, entries: Iterable[Any], status: int) -> HttpResponse:
    """Answer with an object that holds one list, whose entries need never all exist at once."""
    body, rest, comma = io.BytesIO(), iter(entries), ""
    body.write(f"{{{_ENCODE(key)}: [".encode())
    while some := list(islice(rest, _ITEMS_AT_ONCE)):
        body.write(f"{comma}{_ENCODE(some)[1:-1]}".encode())
        comma = ", "
    body.write(b"]}\n")
    return HttpResponse(status, {"Content-Type": "application/json"}, body.getvalue())


def _to_json(value: Any) -> str:
    """Encode long lists in parts. No other thread runs during one call of the encoder."""
    if _is_long(value):
        starts = range(0, len(value), _ITEMS_AT_ONCE)
        return f"[{', '.join(_ENCODE(value[i : i + _ITEMS_AT_ONCE])[1:-1] for i in starts)}]"
    if isinstance(value, dict) and any(map(_is_long, value.values())):
        return f"{{{', '.join(f'{_ENCODE(k)}: {_to_json(v)}' for k, v in value.items())}}}"
    return _ENCODE(value)


def _is_long(value: object) -> bool:
    return isinstance(value, (list, tuple)) and len(value) > _ITEMS_AT_ONCE


def paged_response(
    request: HttpRequest, entries: list[Any], total: int, after: object | None
) -> HttpResponse:
    """Answer with some of `total` entries. If there is a next page, it begins `after` a cursor."""
    headers = {"X-Total-Count": str(total)}
    if after is not None:
        path, _, query = request.target.partition("?")
        parameters = dict(parse_qsl(query)) | {"after": str(after)}
        parameters.pop("last", None)
        headers["Link"] = f'<{path}?{urlencode(parameters)}>; rel="next"'
    return json_response(entries, headers=headers)


# Errors


class Problem(TypedDict):
    """An error, as in RFC 9457.

    `field` is the culprit in a malformed request, `constraint` what binds in a conflict, and
    `leader` the controller to ask instead.
    """

    type: str
    title: str
    status: int
    detail: str
    request_id: NotRequired[str]
    field: NotRequired[str]
    constraint: NotRequired[str]
    leader: NotRequired[str]


class ProblemError(Exception):
    """Ends a request with a `Problem`. `members` are its optional keys."""

    def __init__(
        self, status: int, detail: str, headers: Mapping[str, str] = {}, **members: str | None
    ) -> None:
        if len(detail) > _MAX_DETAIL:
            detail = f"{detail[: _MAX_DETAIL // 2]}…{detail[-_MAX_DETAIL // 2 :]}"
        super().__init__(detail)
        self.status, self._headers = status, {"Content-Type": PROBLEM_TYPE, **headers}
        self._members = {key: value for key, value in members.items() if value}
        if status in (429, 503):
            self._headers["Retry-After"] = "1"

    def document(self) -> dict[str, Any]:
        title = HTTPStatus(self.status).phrase
        problem = Problem(type="about:blank", title=title, status=self.status, detail=str(self))
        return {**problem, **self._members}

    def response(self, request_id: str) -> HttpResponse:
        body = self.document() | {"request_id": request_id}
        return json_response(body, self.status, self._headers)


def problem_of(refusal: Refusal) -> ProblemError:
    status = _STATUS_OF_REFUSAL[refusal.kind]
    return ProblemError(status, refusal.reason, field=refusal.field, constraint=refusal.constraint)


def bad_field(field: tuple[str | int, ...], message: str) -> BadInputError:
    """Return an error whose message starts with its field, as those of the file readers do."""
    return BadInputError(f"{field_name(field)}: {message}", field)


# Parsing


def parse_object(body: bytes) -> dict[str, Any]:
    """Return the JSON object in a body. An empty body is an empty object."""
    try:
        text = body.decode(json.detect_encoding(body))
        _check_nesting(text)
        document = _loaded(text if text.strip() else "{}")
    except BadInputError:
        raise
    except ValueError as error:
        raise BadInputError(f"the body is not JSON: {error}") from None
    if not isinstance(document, dict):
        raise BadInputError("the body must be a JSON object")
    return document


def composed(name: str) -> str:
    """Spell accents as the readers do, so that a name is found however it was typed."""
    return unicodedata.normalize("NFC", name)


def unique_keys(
    pairs: Iterable[tuple[str, Any]], field: tuple[str | int, ...] = ()
) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise bad_field((*field, key), "appears twice")
        document[key] = value
    return document


def validate(model: type[Model], document: dict[str, Any], *, strict: bool) -> Model:
    for key in document.keys() - model.model_fields.keys():
        known = ", ".join(model.model_fields) or "none"
        raise bad_field((key,), f"unknown key; this request takes: {known}")
    try:
        return model.model_validate(document, strict=strict)
    except ValidationError as error:
        first = error.errors()[0]
        raise bad_field(first["loc"], first["msg"]) from None


def _loaded(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_object)
    except BadInputError:  # Only the slow way knows the place of a key that appears twice.
        return _built(json.loads(text, object_pairs_hook=tuple))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return document if len(document := dict(pairs)) == len(pairs) else unique_keys(pairs)


def _built(value: Any, field: tuple[str | int, ...] = ()) -> Any:
    """Turn objects, which were read as tuples of pairs, into dicts."""
    if isinstance(value, tuple):
        return unique_keys(((key, _built(item, (*field, key))) for key, item in value), field)
    if isinstance(value, list):
        return [_built(item, (*field, i)) for i, item in enumerate(value)]
    return value


def _check_nesting(text: str) -> None:
    if text.count("[") + text.count("{") <= MAX_NESTING:
        return
    marks = _STRING.sub("", text).encode(errors="replace").translate(_STEPS, _NO_BRACKETS)
    if any(map(MAX_NESTING.__lt__, accumulate(memoryview(marks).cast("b")))):
        raise BadInputError(f"the body nests deeper than {MAX_NESTING} levels")
