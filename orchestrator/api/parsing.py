"""Reads a request's JSON body and its query, strictly: nothing is guessed and nothing ignored."""

import json
import re
from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from orchestrator.api.limits import MAX_NESTING
from orchestrator.model.errors import BadInputError

_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)


class Options(BaseModel):
    """The base of queries and of small bodies."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


Model = TypeVar("Model", bound=Options)


def parse_object(body: bytes) -> dict[str, Any]:
    """Return the JSON object in a body. An empty body is an empty object."""
    try:
        text = body.decode(json.detect_encoding(body))
        _check_nesting(text)
        document = _built(json.loads(text if text.strip() else "{}", object_pairs_hook=tuple))
    except BadInputError:
        raise
    except ValueError as error:
        raise BadInputError(f"the body is not JSON: {error}") from None
    if not isinstance(document, dict):
        raise BadInputError("the body must be a JSON object")
    return document


def unique_keys(
    pairs: Iterable[tuple[str, Any]], field: tuple[str | int, ...] = ()
) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise BadInputError("appears twice", (*field, key))
        document[key] = value
    return document


def validate(model: type[Model], document: dict[str, Any], *, strict: bool) -> Model:
    for key in document.keys() - model.model_fields.keys():
        known = ", ".join(model.model_fields) or "none"
        raise BadInputError(f"unknown key; this request takes: {known}", (key,))
    try:
        return model.model_validate(document, strict=strict)
    except ValidationError as error:
        first = error.errors()[0]
        raise BadInputError(first["msg"], first["loc"]) from None


def _built(value: Any, field: tuple[str | int, ...] = ()) -> Any:
    """Turn objects, which were read as tuples of pairs, into dicts."""
    if isinstance(value, tuple):
        return unique_keys(((key, _built(item, (*field, key))) for key, item in value), field)
    if isinstance(value, list):
        return [_built(item, (*field, i)) for i, item in enumerate(value)]
    return value


def _check_nesting(text: str) -> None:
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth > MAX_NESTING:
            raise BadInputError(f"the body nests deeper than {MAX_NESTING} levels")
