"""Reading the end of what a program wrote to a file."""

import os
import re
from typing import IO

_TAIL_BYTES = 4096
_TRY_HELP = re.compile(r"Try .*\bhelp\b")


def last_lines(output: IO[bytes]) -> list[str]:
    """Return the last lines with text, and leave the offset alone: a daemon may share it."""
    start = max(0, os.fstat(output.fileno()).st_size - _TAIL_BYTES)
    tail = os.pread(output.fileno(), _TAIL_BYTES, start).decode(errors="replace")
    return [text for line in tail.split("\n") if (text := line.strip())]


def last_line(output: IO[bytes]) -> str:
    """Return the last line, but for a pointer to the program's help that follows its error."""
    lines = last_lines(output)
    return "".join([line for line in lines if not _TRY_HELP.match(line)][-1:] or lines[-1:])
