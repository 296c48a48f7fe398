"""The one place where users' files become text, however they were saved."""

import codecs
import logging
import re
import sys
import unicodedata
from contextlib import nullcontext
from os import PathLike, fspath

from orchestrator.model.errors import BadInputError

MAX_BYTES = 64 * 2**20
FilePath = str | PathLike[str]
"""A file's path, or `-` for standard input."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_ARCHIVES = {b"\x1f\x8b": "gzip", b"PK\x03\x04": "zip", b"BZh9": "bzip2", b"\xfd7zXZ": "xz"}
_WORKBOOK = re.compile(
    rb"\xd0\xcf\x11\xe0|PK\x03\x04.*?(?:xl/workbook|xl/worksheets|opendocument\.spreadsheet|\.iwa)",
    re.DOTALL,
)
"""Excel's old format, or an archive with the parts of Excel's, OpenDocument's or Numbers'."""
WORKBOOK = "unknown format: a spreadsheet's workbook; save the sheet as CSV"
_DECLARATION = re.compile(rb"^\s*(?:<\?xml|#)[^\n]*?coding ?[:=] ?[\"']?([-\w]+)", re.MULTILINE)
_COMMENT = re.compile(r"(?:^|(?<=\s))#.*", re.MULTILINE)
_NOT_WESTERN = re.compile(r"[\x80-\xff]{4}|\b[À-ÿ]{2,}\b|[£¥³¹¼¾¯¿Ÿ][a-zß-ÿ]|[a-zß-ÿ][³¹¿Ÿ]|\ufffd")
"""What other code pages look like when they are read as Windows-1252."""
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0e-\x1f]")
_ADVICE = "save the file as UTF-8, or name its code page in a first line like `# coding: cp1251`"

log = logging.getLogger(__name__)


class LineError(BadInputError):
    """A fault at a known line, in a file whose name the caller adds."""

    def __init__(self, message: str, line: int | None) -> None:
        super().__init__(message)
        self.line = line


def file_name(path: FilePath) -> str:
    return "standard input" if fspath(path) == "-" else fspath(path)


def in_file(path: FilePath, error: BadInputError, line: int | None = None) -> BadInputError:
    """Return the error with the file and line before its message."""
    line = error.line if isinstance(error, LineError) else line
    place = file_name(path) if line is None else f"{file_name(path)}, line {line}"
    return BadInputError(f"{place}: {error}", error.field)


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """Return a file's text, with composed accents and `\\n` at the end of each line."""
    try:
        text = _decode(_read_bytes(path), encoding, file_name(path))
        text = text.lstrip("\ufeff").rstrip("\x1a")
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if control := _CONTROL.search(text):
            message = f"not a text file: it holds the control character {control[0]!r}"
            raise LineError(message, line_at(text, control.start()))
    except BadInputError as error:
        raise in_file(path, error) from None
    # Text pasted from a web page has no-break spaces where its author typed spaces.
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))


def _read_bytes(path: FilePath) -> bytes:
    try:
        with nullcontext(sys.stdin.buffer) if fspath(path) == "-" else open(path, "rb") as file:
            chunks: list[bytes] = []
            while len(chunks) <= MAX_BYTES >> 20 and (chunk := file.read(2**20)):
                chunks.append(chunk)
    except OSError as error:
        raise BadInputError(f"cannot be read: {error.strerror or error}") from None
    data = b"".join(chunks)
    if len(data) > MAX_BYTES:
        raise BadInputError(f"larger than the limit of {MAX_BYTES >> 20} MiB")
    if _WORKBOOK.match(data):
        raise BadInputError(WORKBOOK)
    for magic, kind in _ARCHIVES.items():
        if data.startswith(magic):
            raise BadInputError(f"a {kind} archive; unpack it first")
    return data


def _decode(data: bytes, encoding: str | None, name: str) -> str:
    if certain := _marked_encoding(data) or encoding:
        return _decode_as(data, certain)
    # Editors that convert a file to UTF-8 leave its declaration as it was, so UTF-8 goes first.
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    declared = _DECLARATION.search(data[:200])
    if declared and not declared[1].lower().startswith(b"utf"):
        return _decode_as(data, declared[1].decode())
    _refuse_damaged_utf8(data)
    return _decode_western(data, name)


def _refuse_damaged_utf8(data: bytes) -> None:
    text = data.decode("utf-8", "replace")
    damaged, beyond_ascii = text.count("\ufffd"), len(text) - len(text.encode("ascii", "ignore"))
    if 2 * damaged <= beyond_ascii:
        message = "the encoding seems to be UTF-8, but a character on this line is not"
        raise LineError(f"{message}; {_ADVICE}", line_at(text, text.index("\ufffd")))


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Every format starts with an ASCII character, which UTF-16 and UTF-32 pad with zeros.
    zeros = tuple(byte == 0 for byte in data[:4])
    if zeros in ((False, True, True, True), (True, True, True, False)):
        return "utf-32-be" if zeros[0] else "utf-32-le"
    if zeros[:2] in ((False, True), (True, False)):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return None


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise LineError(f"not valid {encoding}: {error.reason}", line) from None
    except (LookupError, ValueError):
        raise BadInputError(f"unknown encoding {encoding!r}") from None


def _decode_western(data: bytes, name: str) -> str:
    """Read an unmarked code page as Windows-1252, unless the result is plainly garbled."""
    text = data.decode("cp1252", "replace")
    if "\x00" in text:
        raise BadInputError("not a text file")
    content = _COMMENT.sub("", text)
    if garbled := _NOT_WESTERN.search(content):
        message = f"the encoding is neither UTF-8 nor Windows-1252; {_ADVICE}"
        raise LineError(message, line_at(content, garbled.start()))
    if accent := re.search(r"[^\x00-\x7f]", content):
        around = content[max(0, accent.start() - 20) : accent.end() + 20]
        word = next((word for word in around.split() if accent[0] in word), accent[0])
        log.warning(
            "%s, line %d: not UTF-8, so read as Windows-1252. If %r is wrong, %s.",
            *(name, line_at(content, accent.start()), word.strip(":,[]{}\"'"), _ADVICE),
        )
    return text
