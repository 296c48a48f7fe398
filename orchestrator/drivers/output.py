"""Reading the end of what a program wrote to a file."""

import os
from typing import IO

_TAIL_BYTES = 4096


def last_lines(output: IO[bytes]) -> list[str]:
    """Return the last lines with text, and leave the offset alone: a daemon may share it."""
    start = max(0, os.fstat(output.fileno()).st_size - _TAIL_BYTES)
    tail = os.pread(output.fileno(), _TAIL_BYTES, start).decode(errors="replace")
    return [text for line in tail.split("\n") if (text := line.strip())]


def last_line(output: IO[bytes]) -> str:
    return "".join(last_lines(output)[-1:])
