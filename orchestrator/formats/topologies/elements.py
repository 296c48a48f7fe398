"""XML as a small tree that keeps each element's line and drops its namespace."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from orchestrator.formats.documents import MAX_DEPTH, TOO_DEEP
from orchestrator.formats.text import LineError
from orchestrator.model.errors import BadInputError

_TRUNCATED = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    def all(self, tag: str, *below: str) -> Iterator["Element"]:
        """Yield the elements at a path of tags under this one."""
        for child in self.children:
            if child.tag == tag:
                yield from child.all(*below) if below else (child,)

    def text_at(self, *path: str) -> str | None:
        return next((element.text for element in self.all(*path)), None)

    def descendants(self) -> Iterator["Element"]:
        for child in self.children:
            yield child
            yield from child.descendants()


def parse_xml(text: str) -> Element:
    """Return the root. A file that declares entities is refused, and nothing outside it is read."""
    return _Builder().parse(text)


class _Builder:
    def __init__(self) -> None:
        self._parser = parser = expat.ParserCreate()
        self._open: list[tuple[Element, list[str]]] = [(Element("", {}, 1), [])]
        self._skipped = 0
        parser.buffer_text = parser.specified_attributes = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = lambda text: self._open[-1][1].append(text)
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._refuse_entity

    def parse(self, text: str) -> Element:
        # An XML declaration must come first, so blank lines before it are skipped, and counted.
        body = text.lstrip()
        self._skipped = text.count("\n", 0, len(text) - len(body))
        try:
            self._parser.Parse(body, True)
        except expat.ExpatError as error:
            cause = f"not valid XML: {expat.ErrorString(error.code)}"
            if error.code in _TRUNCATED:
                cause = "the file is truncated: its XML ends too early"
            raise LineError(cause, error.lineno + self._skipped) from None
        except UnicodeError:
            raise BadInputError("not valid XML: it holds half of a character") from None
        return self._open[0][0].children[0]

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self._open) > MAX_DEPTH:
            raise LineError(TOO_DEEP, self._line)
        element = Element(tag.rpartition(":")[2], attributes, self._line)
        self._open[-1][0].children.append(element)
        self._open.append((element, []))

    def _end(self, tag: str) -> None:
        element, pieces = self._open.pop()
        element.text = "".join(pieces).strip()

    def _refuse_entity(self, name: str, *details: object) -> None:
        message = f"the XML entity {name!r} is refused: entities can be bombs, or read other files"
        raise LineError(message, self._line)
