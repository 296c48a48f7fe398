"""The controller's log, on standard error: one record to a line, as text or as JSON."""

import json
import logging
import textwrap
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, Literal

from orchestrator.api.escaping import printable

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
"""The HTTP request that this task or thread is answering."""

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def configure_logging(format: Literal["text", "json"]) -> None:
    """Replace the root logger's handlers. What a call passes as `extra` becomes JSON fields."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter() if format == "json" else _TextFormatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)


class _TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        request = f" [{id}]" if (id := request_id.get()) else ""
        message = printable(record.getMessage())
        line = f"{_time(record)} {record.levelname} {record.name}{request}: {message}"
        if not record.exc_info:
            return line
        # Indented, so that no line of an exception's message can pass for a record.
        lines = map(printable, self.formatException(record.exc_info).split("\n"))
        return line + "\n" + textwrap.indent("\n".join(lines), "    ")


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
