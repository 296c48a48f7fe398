"""Nameless files for what goes to and from a child process, also while the disks are full."""

import contextlib
import os
import shutil
import tempfile
from typing import IO

MIN_FREE_BYTES = 1 << 20


def scratch_file(may_grow: bool = False) -> IO[bytes]:
    """Return a file in memory. One that may grow without end is on disk, if there is room."""
    if not hasattr(os, "memfd_create"):
        return tempfile.TemporaryFile()
    with contextlib.suppress(OSError):
        if may_grow and shutil.disk_usage(tempfile.gettempdir()).free >= MIN_FREE_BYTES:
            return tempfile.TemporaryFile()
    return open(os.memfd_create("sfc"), "w+b")
