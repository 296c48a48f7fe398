"""The controller's log, on standard error: one record to a line, as text or as JSON."""

import json
import logging
import sys
import textwrap
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, Literal

from orchestrator.api.escaping import printable
from orchestrator.api.log_spool import PAUSE_SECONDS, Spool
from orchestrator.store.threads import real_threading

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
"""The HTTP request that this task or thread is answering."""

_STANDARD_ERROR = 2
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def configure_logging(format: Literal["text", "json"]) -> None:
    """Replace the root logger's handlers. What a call passes as `extra` becomes JSON fields."""
    formatter = _JsonFormatter() if format == "json" else _TextFormatter()
    spool = Spool(formatter.format, _write_lines)
    logging.basicConfig(level=logging.INFO, handlers=[spool], force=True)
    logging.captureWarnings(True)


def log_also_to(handler: logging.Handler) -> None:
    """Give a handler the root logger's records, on a thread of its own."""

    def write(records: list[logging.LogRecord]) -> None:
        for record in records:
            handler.handle(record)
        handler.flush()

    # An exit would flush it once more, and so wait without limit for a write that is stuck.
    flushed_at_exit = vars(logging)["_handlerList"]
    flushed_at_exit[:] = [each for each in flushed_at_exit if each() is not handler]
    spool = Spool(_settled, write)
    spool.setLevel(handler.level)
    logging.root.addHandler(spool)


def finish_logging() -> None:
    """Call it before a last message on standard error. A normal exit does the same by itself."""
    for handler in logging.root.handlers:
        if isinstance(handler, Spool):
            handler.finish()


def _write_lines(lines: list[str]) -> None:
    text = "".join(f"{line}\n" for line in lines)
    rest = memoryview(text.encode(getattr(sys.stderr, "encoding", "utf-8"), "backslashreplace"))
    # Python aborts at exit if a thread is stuck in `sys.stderr`, and `os.write` may be green.
    with open(_STANDARD_ERROR, "wb", buffering=0, closefd=False) as stream:
        while rest:
            if (count := stream.write(rest)) is None:  # Another program has made it non-blocking.
                real_threading().Event().wait(PAUSE_SECONDS)
            rest = rest[count:]


def _settled(record: logging.LogRecord) -> logging.LogRecord:
    """Return a copy that stays the same if its arguments change, and that can forge no line."""
    text = {"msg": printable(record.getMessage()), "args": None, "exc_text": _traceback(record)}
    return logging.makeLogRecord(vars(record) | text)


def _traceback(record: logging.LogRecord) -> str:
    """It is indented, so that no line of an exception's message can pass for a record."""
    if not record.exc_info:
        return ""
    lines = logging.Formatter().formatException(record.exc_info).split("\n")
    return textwrap.indent("\n".join(map(printable, lines)), "    ")


class _TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        request = f" [{id}]" if (id := request_id.get()) else ""
        message = printable(record.getMessage())
        line = f"{_time(record)} {record.levelname} {record.name}{request}: {message}"
        return f"{line}\n{_traceback(record)}" if record.exc_info else line


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields: dict[str, Any] = {
            "time": _time(record),
            "level": record.levelname,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if id := request_id.get():
            fields["request_id"] = id
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        extra = {k: v for k, v in vars(record).items() if k not in _STANDARD and k not in fields}
        return json.dumps(fields | extra, default=str)


def _time(record: logging.LogRecord) -> str:
    second, rest = divmod(record.created, 1)
    return f"{_second(second)}.{int(rest * 1000):03}Z"


@lru_cache(1)
def _second(second: float) -> str:
    return f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%S}"
