"""Running a script under Mininet's Python, such that it can import this package.

Debian's Mininet belongs to the system's Python, which cannot see our virtual environment. That
Python runs this file, which lends it this one package: the rest of the environment would hide the
system's own libraries, and may be built for another version. It may be as old as 3.8.
"""

from __future__ import annotations

import runpy
import sys
from importlib import util
from pathlib import Path

PYTHON_VARIABLE = "SFCLAB_PYTHON"
"""Names the Python that has our dependencies, for a script that runs under another."""

_SYSTEM_PYTHON = "/usr/bin/python3"


def mininet_python() -> str:
    """Return the Python that has Mininet: this one if it does, or else the system's."""
    found = util.find_spec("mininet")
    # A folder of that name, such as a checkout of Mininet, has no origin.
    return sys.executable if found and found.origin else _SYSTEM_PYTHON


def command(script: str | Path, *arguments: str) -> list[str]:
    """Return the words that run a script under Mininet's Python."""
    return [mininet_python(), __file__, str(script), *arguments]


def _main() -> None:
    package = Path(__file__).resolve().parent
    del sys.argv[0]
    others = [entry for entry in sys.path if Path(entry) != package]
    folder = Path(sys.argv[0]).resolve().parent
    sys.path[:] = others if folder == package else [str(folder), *others]
    spec = util.spec_from_file_location(package.name, package / "__init__.py")
    assert spec and spec.loader
    module = sys.modules[package.name] = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    _main()
