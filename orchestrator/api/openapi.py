"""The OpenAPI document, made from the routes' declarations and the models that read requests."""

import inspect
import re
from collections.abc import Sequence
from functools import cache, partial
from http import HTTPStatus
from importlib import metadata
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from orchestrator.api.http import (
    PROBLEM_TYPE,
    HttpRequest,
    HttpResponse,
    HttpRoute,
    Problem,
    json_response,
)
from orchestrator.service.threads import RENDERING

Json = dict[str, Any]

_ERRORS = {
    307: "Another controller leads. `Location` is the same request's address there.",
    401: "The token is missing or wrong.",
    403: "The token may only read.",
    404: "There is nothing of that name.",
    409: "There is no room, or the request clashes with another. `constraint` names what binds.",
    413: "The body is too large.",
    422: "The request is malformed. `field` names the culprit.",
    429: "Too many changes are waiting.",
    502: "A switch, a driver or the solver failed, and nothing was changed.",
    503: "The controller cannot serve this now. `detail` says why.",
}
_OF_READS = (401, 422, 503)
_OF_WRITES = (*_OF_READS, 307, 403, 413, 429, 502)


def openapi_route(routes: Sequence[HttpRoute]) -> HttpRoute:
    """Return the route that describes the others, and itself."""

    async def describe_api(request: HttpRequest) -> HttpResponse:
        """Give this document."""
        return await RENDERING.run(lambda: json_response(document()))

    own = HttpRoute("GET", "/openapi.json", describe_api, {200: dict})
    document = cache(partial(_document, (*routes, own)))
    return own


class _Schemas(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def tuple_schema(self, schema: Any) -> Json:
        """Write a pair of one type with `items`, since many tools misread `prefixItems`."""
        written = super().tuple_schema(schema)
        items = written.get("prefixItems")
        if items and items == items[:1] * len(items) and "items" not in written:
            written["items"] = written.pop("prefixItems")[0]
        return written


def _document(routes: Sequence[HttpRoute]) -> Json:
    kinds = {Problem} | {kind for r in routes for kind in (r.body, *r.answers.values())}
    ordered = sorted(kinds - {None, bytes}, key=str)
    found, shared = TypeAdapter.json_schemas(
        [(kind, "validation", TypeAdapter(kind)) for kind in ordered],
        ref_template="#/components/schemas/{model}",
        schema_generator=_Schemas,
    )
    schemas = {kind: schema for (kind, _), schema in found.items()}
    paths: Json = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "sfc-orchestrator", "version": metadata.version("sfc-orchestrator")},
        "paths": paths,
        "components": {
            "schemas": shared["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: HttpRoute, schemas: dict[Any, Json]) -> Json:
    summary, _, description = (inspect.getdoc(route.handler) or "").partition("\n\n")
    parameters = _parameters(route)
    errors = () if route.is_public else _OF_READS if route.method == "GET" else _OF_WRITES
    answers = dict.fromkeys((*errors, 404) if "{" in route.path else errors, Problem)
    operation: Json = {
        "operationId": route.handler.__name__,
        "summary": summary,
        "description": description,
        "security": [] if route.is_public else [{"token": []}],
        "parameters": parameters,
        "responses": {
            str(status): _response(status, kind, schemas)
            for status, kind in sorted({**answers, **route.answers}.items())
        },
    }
    if any(parameter["name"] == "limit" for parameter in parameters):
        operation["responses"]["200"]["headers"] = {
            "X-Total-Count": _described("The entries on all pages.", "integer"),
            "Link": _described('The next page, as `rel="next"`, if there is one.', "string"),
        }
    if route.body:
        operation["requestBody"] = {
            "required": any(field.is_required() for field in route.body.model_fields.values()),
            "content": {"application/json": {"schema": schemas[route.body]}},
        }
    return operation


def _parameters(route: HttpRoute) -> list[Json]:
    name = {"type": "string", "minLength": 1}
    parameters: list[Json] = [
        {"name": key, "in": "path", "required": True, "schema": name}
        for key in re.findall(r"{(\w+)}", route.path)
    ]
    if route.query:
        for key, schema in route.query.model_json_schema()["properties"].items():
            # A query has no null: an optional parameter is left out.
            value = schema.get("anyOf", [schema])[0]
            description = schema.get("description", "")
            parameters.append(
                {"name": key, "in": "query", "description": description, "schema": value}
            )
    return parameters


def _response(status: int, kind: Any, schemas: dict[Any, Json]) -> Json:
    response: Json = {"description": _ERRORS.get(status, HTTPStatus(status).phrase)}
    if kind is bytes:
        response["content"] = {"text/plain": {"schema": {"type": "string"}}}
    elif kind is not None:
        media_type = PROBLEM_TYPE if kind is Problem else "application/json"
        response["content"] = {media_type: {"schema": schemas[kind]}}
    return response


def _described(description: str, kind: str) -> Json:
    return {"description": description, "schema": {"type": kind}}
