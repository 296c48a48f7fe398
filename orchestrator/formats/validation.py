"""What all documents share: strict keys, and errors that name the field in the user's terms."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails

from orchestrator.formats.documents import is_null
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError, suggest

T = TypeVar("T")
D = TypeVar("D", bound="Document")


def _two(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        raise BadInputError(f"expected a list of two, as in [a, b], not {show(value)}")
    if len(value) != 2:
        raise BadInputError(f"expected a list of two, not of {len(value)}")
    return value


Many = Annotated[tuple[T, ...], Field(fail_fast=True)]
Pair = Annotated[tuple[T, T], BeforeValidator(_two)]


class Document(BaseModel):
    """A mapping in a file or a request. An optional key that is left empty counts as absent."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            raise BadInputError(f"expected a mapping of keys to values, not {show(given)}")
        fields, kept = cls.model_fields, {}
        for key, value in given.items():
            if key in fields:
                if not is_null(value) or fields[key].is_required():
                    kept[key] = value
            elif not cls.ignores(str(key)):
                raise BadInputError(_unknown_key(str(key), fields), (str(key),))
        return kept

    @classmethod
    def ignores(cls, key: str) -> bool:
        """Tell whether a key that is no field may be there all the same."""
        return False


def _unknown_key(key: str, known: Collection[str]) -> str:
    if key.partition(":")[0] in known:
        return "unknown key; put a space after the colon"
    return "unknown key" + (suggest(key, known) or f"; the keys are {', '.join(known)}")


def validate(model: type[D], document: Any) -> D:
    """Return the document as a model, or raise BadInputError for its first fault."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        raise _translate(error.errors(include_url=False)[0]) from None


def _translate(error: ErrorDetails) -> BadInputError:
    field = tuple(key for key in error["loc"] if key != "[key]")
    context = error.get("ctx", {})
    if isinstance(cause := context.get("error"), BadInputError):
        return BadInputError(str(cause), (*field, *cause.field))
    given = show(error["input"])
    messages = {
        "missing": "this key is required",
        "tuple_type": f"expected a list, as in [a, b], not {given}",
        "dict_type": f"expected a mapping of names to values, not {given}",
        "too_long": f"too many entries; the limit is {context.get('max_length')}",
        "literal_error": f"expected {context.get('expected')}, not {given}",
    }
    return BadInputError(messages.get(error["type"], error["msg"]), field)


@contextmanager
def inside(*field: str | int) -> Iterator[None]:
    """Put `field` before that of a BadInputError from the block."""
    try:
        yield
    except BadInputError as error:
        raise BadInputError(str(error), (*field, *error.field)) from None


@contextmanager
def naming_fields() -> Iterator[None]:
    """Start the message of a BadInputError from the block with its field."""
    try:
        yield
    except BadInputError as error:
        if not error.field:
            raise
        raise BadInputError(f"{field_name(error.field)}: {error}", error.field) from None


def field_name(field: Sequence[str | int]) -> str:
    """Return a field as users see it.

    >>> field_name(("chains", 3, "match", "protocol"))
    'chains[3].match.protocol'
    """
    parts = (
        f".{key}"
        if isinstance(key, str) and re.fullmatch(r"[\w-]{1,60}", key)
        else f"[{show(key)}]"
        for key in field
    )
    return "".join(parts).removeprefix(".")


def present(**values: Any) -> dict[str, Any]:
    """Return the keyword arguments that are not None."""
    return {key: value for key, value in values.items() if value is not None}
