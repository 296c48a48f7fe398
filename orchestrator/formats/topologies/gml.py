"""GML. NetworkX's reader refuses parallel links without a flag, and repeated labels."""

import html
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from orchestrator.formats.documents import MAX_DEPTH, TOO_DEEP
from orchestrator.formats.text import LineError
from orchestrator.formats.topologies.attributes import AttributeReader
from orchestrator.formats.topologies.graph import Graph
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError

_TOKEN = re.compile(r'\n|#.*|"[^"]*"?|[\[\]]|[^\s\[\]"#]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_SCALARS = ("id", "source", "target", "pos", "position")
_ENTITY = re.compile(r"&(?:#[0-9]{1,7}|#[xX][0-9a-fA-F]{1,6}|\w{1,32});")


class _Entry(NamedTuple):
    key: str
    value: "str | list[_Entry]"
    line: int


def read_gml(text: str, reader: AttributeReader) -> Graph:
    graphs = [e for e in _entries(_tokens(text), None, 0) if e.key == "graph"]
    if len(graphs) > 1:
        raise LineError("a second graph; a file holds one", graphs[1].line)
    if not graphs or not isinstance(graphs[0].value, list):
        raise BadInputError("no `graph [ … ]` in this GML file")
    entries = graphs[0].value
    directed = any(key == "directed" and value == "1" for key, value, _ in entries)
    for key, value, _ in entries:
        if key not in ("node", "edge", "directed", "multigraph"):
            reader.about(key, value)
    for entry in entries:
        if entry.key == "node":
            reader.add_node(_attributes(entry), entry.line)
        elif entry.key == "edge":
            reader.add_link(_attributes(entry), entry.line, directed)
    return reader.finish()


def _attributes(entry: _Entry) -> dict[str, Any]:
    if isinstance(entry.value, str):
        raise LineError(f"expected `[` after {entry.key}", entry.line)
    given: dict[str, Any] = {}
    for inner in entry.value:
        key, value, line = inner
        if not isinstance(value, str):
            if key not in _SCALARS:
                given.setdefault(key, _attributes(inner))
        elif key == "pos":  # NetworkX writes a list as a repeated key.
            given[key] = f"{given.get(key, '')} {value}"
        elif given.setdefault(key, value) != value and key in ("id", "source", "target"):
            raise LineError(f"this {entry.key} has a second {key}", line)
    return given


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for found in _TOKEN.finditer(text):
        token = found[0]
        if token[0] not in "\n#":
            yield token, line
        line += token.count("\n")


def _entries(tokens: Iterator[tuple[str, int]], opened: int | None, depth: int) -> list[_Entry]:
    """Read keys and values up to the bracket that closes the one on line `opened`."""
    if depth > MAX_DEPTH:
        raise LineError(TOO_DEEP, opened)
    entries: list[_Entry] = []
    for key, line in tokens:
        if key == "]" and opened is not None:
            return entries
        if not _KEY.fullmatch(key):
            raise LineError(f"not valid GML: expected a key, not {show(key)}", line)
        token, _ = next(tokens, ("", line))
        if token in ("", "]"):
            cause = "" if token else "; the file is truncated"
            raise LineError(f"{show(key)} has no value{cause}", line)
        value = _entries(tokens, line, depth + 1) if token == "[" else _scalar(token, line)
        entries.append(_Entry(key.lower(), value, line))
    if opened is not None:
        raise LineError("the file is truncated: this `[` is never closed", opened)
    return entries


def _scalar(token: str, line: int) -> str:
    if not token.startswith('"'):
        return token
    if len(token) < 2 or not token.endswith('"'):
        raise LineError("the file is truncated: this string is never closed", line)
    text = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token[1:-1])
    return unicodedata.normalize("NFC", text)
