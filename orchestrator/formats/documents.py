"""YAML and JSON, read into dicts and lists that remember their lines.

YAML guesses the type of an unquoted word, and so turns Norway's `NO` into false and the node
`1.10` into 1.1. Here such a word stays text, as `Plain`, and the field that takes it decides.
"""

import gc
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import yaml

from orchestrator.formats.text import FilePath, LineError, in_file, line_at, read_text
from orchestrator.model.errors import BadInputError

MAX_DEPTH = 32
TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep"
_FREE_ALIASED = 100_000
_ALIASED_PER_WRITTEN = 100
"""Aliases may stand for `_FREE_ALIASED` values, and this many more for each one written out."""
_CHARACTERS_PER_VALUE = 256
"""A long text counts as several values, since each use of it may be a copy."""

_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TAGS = {
    f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "null", "map", "seq")
}
_SURROGATES = re.compile(r"\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w")


class Plain(str):
    """An unquoted scalar, as it was typed."""

    __slots__ = ()


class _Mapping(dict[str, Any]):
    __slots__ = ("anchoring", "lines")
    lines: dict[str, int]
    anchoring: tuple[str, ...]


class _Sequence(list[Any]):
    __slots__ = ("lines",)
    lines: list[int]


def is_null(value: Any) -> bool:
    return value is None or (type(value) is Plain and value in ("null", "Null", "NULL", "~"))


def entry_line(container: Any, key: str | int) -> int | None:
    """Return the line of an entry of a list or a mapping, if that was parsed with lines."""
    return container.lines[key] if hasattr(container, "lines") else None


def anchoring_keys(document: Any) -> tuple[str, ...]:
    """Return the top-level keys under which YAML anchors are defined."""
    return document.anchoring if isinstance(document, _Mapping) else ()


@contextmanager
def reading(path: FilePath, text: str | None = None) -> Iterator[Any]:
    """Give a file's document. A BadInputError from the block gains the file and the line.

    `text` is the file's content if that has been read already: a pipe cannot be read twice.
    """
    text = read_text(path) if text is None else text
    try:
        with collector_paused():
            if (document := parse(text)) is None:
                raise BadInputError("the file is empty")
            yield document
    except BadInputError as error:
        raise in_file(path, error, line_of(text, error.field) if error.field else None) from None


def parse(text: str) -> Any:
    """Return the document in YAML or JSON text."""
    try:
        return json.loads(
            text,
            object_pairs_hook=_without_duplicates,
            parse_int=Plain,
            parse_float=Plain,
            parse_constant=Plain,
        )
    except (ValueError, RecursionError):
        # JSON is YAML too, so the slower reader finds the same fault, and knows its line.
        return parse_with_lines(text)


def line_of(text: str, field: Sequence[str | int]) -> int | None:
    """Return the line of a field, or of the nearest thing around it that the text has."""
    try:
        value, line = parse_with_lines(text), 1
    except BadInputError:
        return None
    for key in field:
        try:
            line, value = value.lines[key], value[key]
        except (AttributeError, LookupError, TypeError):
            break
    return line


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise ValueError("duplicate key")
    return mapping


def parse_with_lines(text: str) -> Any:
    """Return the document. Each dict and list in it has `lines`, indexed as it is."""
    if text.lstrip().startswith(("{", "[")):
        # JSON escapes an emoji as two halves, which YAML refuses.
        text = _SURROGATES.sub(_join_surrogates, text)
    try:
        return _Builder(text).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text) from None
    except yaml.reader.ReaderError as error:
        character = chr(error.character) if isinstance(error.character, int) else error.character
        line = line_at(text, max(0, text.find(character)))
        raise LineError(f"the character {character!r} is not allowed", line) from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise BadInputError(f"not valid YAML or JSON: {error}") from None


def _join_surrogates(escapes: re.Match[str]) -> str:
    try:
        return str(json.loads(f'"{escapes[0]}"'))
    except ValueError:
        return escapes[0]


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> LineError:
    lines = text.rstrip().split("\n")
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    if "nesting depth" in (error.problem or ""):
        # libyaml reads ahead, so its own limit can strike before ours.
        return LineError(TOO_DEEP, line)
    # The parser can take these for the start of a long word, and stumble only lines later.
    for number in 1, line - 2, line - 1, line:
        row = lines[number - 1].lstrip() if 0 < number <= len(lines) else ""
        if row.startswith("```"):
            return LineError("a Markdown code fence; remove it, and its partner", number)
        if row.startswith(("//", "/*")):
            return LineError("not valid YAML or JSON: only # starts a comment", number)
    message = f"not valid YAML or JSON: {error.problem}"
    if error.context and error.context_mark and error.context_mark.line + 1 != line:
        message += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    if error.problem_mark and error.problem_mark.index >= len(text.rstrip()):
        message += "; the file ends too early"
    elif line <= len(lines) and re.match(r" *\t", lines[line - 1]):
        message += "; indent with spaces, not tabs"
    return LineError(message, min(line, len(lines)))


class _Builder:
    """Builds values from the parser's events, and stops at the first sign of a bomb."""

    def __init__(self, text: str) -> None:
        self._next = _Parser(text).get_event
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._written = 0
        self._aliased = 0

    def document(self) -> Any:
        document = None
        while not isinstance(event := self._next(), yaml.StreamEndEvent):
            if not isinstance(event, yaml.NodeEvent):
                continue
            value = self._value(event, 0)
            if value is not None and document is not None:
                raise _at(event, "a second YAML document; a file holds one")
            document = document if value is None else value
        return document

    def _value(self, event: Any, depth: int) -> Any:
        kind = type(event)
        if kind is yaml.AliasEvent:
            return self._alias(event)
        if event.tag is not None and event.tag not in _TAGS:
            raise _at(event, f"the tag {event.tag!r} is not supported")
        before = self._written + self._aliased
        self._written += 1
        value: Any
        if kind is yaml.ScalarEvent:
            self._written += len(event.value) // _CHARACTERS_PER_VALUE
            quoted = event.style or (event.tag or "").endswith(":str")
            value = event.value if quoted else Plain(event.value) or None
        elif depth >= MAX_DEPTH:
            raise _at(event, TOO_DEEP)
        elif kind is yaml.SequenceStartEvent:
            value = self._sequence(depth + 1)
        else:
            value = self._mapping(depth + 1)
        if event.anchor is not None:
            self._anchors[event.anchor] = value, self._written + self._aliased - before
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise _at(event, f"the alias *{event.anchor} has no complete anchor before it")
        value, size = self._anchors[event.anchor]
        self._aliased += size
        if self._aliased > _FREE_ALIASED + _ALIASED_PER_WRITTEN * self._written:
            raise _at(event, f"aliases expand to {self._aliased} values, too many for this file")
        return value

    def _sequence(self, depth: int) -> _Sequence:
        sequence = _Sequence()
        sequence.lines = []
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            sequence.lines.append(event.start_mark.line + 1)
            sequence.append(self._value(event, depth))
        return sequence

    def _mapping(self, depth: int) -> _Mapping:
        mapping, merged = _Mapping(), []
        mapping.lines, mapping.anchoring = {}, ()
        previous_key, previous_end = "", -2
        while type(event := self._next()) is not yaml.MappingEndEvent:
            key, value_event = self._value(event, depth), self._next()
            if not isinstance(key, str):
                raise _at(event, "a key must be a word or a number")
            anchors = len(self._anchors)
            value = self._value(value_event, depth)
            if depth == 1 and len(self._anchors) > anchors and len(mapping) < 100:
                mapping.anchoring += (str(key),)
            if key == "<<" and type(key) is Plain:
                merged += [
                    (event, each) for each in (value if type(value) is _Sequence else [value])
                ]
                continue
            if value is None and event.start_mark.index == previous_end + 1 and key[:1].isdigit():
                # Inside braces, YAML reads `bandwidth: 1,500` as the value 1 and a key 500.
                mapping[previous_key] = Plain(f"{mapping[previous_key]},{key}")
                previous_end = event.end_mark.index
                continue
            if key in mapping:
                raise _at(event, f"duplicate key {key!r}, first on line {mapping.lines[key]}")
            previous_key = str(key)
            is_number = type(value) is Plain and value[-1].isdigit()
            previous_end = value_event.end_mark.index if is_number else -2
            mapping[previous_key], mapping.lines[previous_key] = value, event.start_mark.line + 1
        for event, other in merged:
            _merge(mapping, other, event)
        return mapping


def _merge(mapping: _Mapping, other: Any, event: Any) -> None:
    if not isinstance(other, _Mapping):
        raise _at(event, "`<<` merges a mapping, or a list of mappings")
    for key, value in other.items():
        if key not in mapping:
            mapping[key], mapping.lines[key] = value, other.lines[key]


def _at(event: Any, message: str) -> LineError:
    return LineError(message, event.start_mark.line + 1)


def to_yaml(document: dict[str, Any]) -> str:
    """Return YAML with each entry of each section on a line of its own."""
    sections = [f"{name}:{_section(entries)}" for name, entries in document.items()]
    return "\n".join(sections) + "\n"


def _section(entries: Any) -> str:
    if entries and isinstance(entries, dict):
        return "".join(f"\n  {_flow(key)}: {_flow(value)}" for key, value in entries.items())
    if entries and isinstance(entries, list):
        return "".join(f"\n  - {_flow(entry)}" for entry in entries)
    return f" {_flow(entries)}"


def _flow(value: Any) -> str:
    """Write a value so that readers of YAML 1.1 and of YAML 1.2 agree on it."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(k)}: {_flow(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if isinstance(value, str) and _BARE_WORD.fullmatch(value):
        return value
    written = json.dumps(value, ensure_ascii=False, allow_nan=False)
    # YAML 1.1 takes 1e-05 for a word: a float needs its point.
    return re.sub(r"^(-?\d+)e", r"\1.0e", written)


_BARE_WORD = re.compile(
    r"(?!(?:y|n|yes|no|on|off|true|false|null)\Z)[^\W\d_](?:[\w./ -]*\w)?", re.IGNORECASE
)


@contextmanager
def collector_paused() -> Iterator[None]:
    """A large file makes many objects and no cycles, so each search for one only costs time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
