"""Importing a user's allocator, and saying where in their code something went wrong."""

import importlib
import inspect
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any

from orchestrator.model.errors import BadInputError

MAX_CAUSE = 500
"""Characters. A cause goes into events, and so into the store."""
_OURS = str(Path(__file__).parents[1]) + os.sep
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def import_function(name: str) -> Callable[..., Any]:
    """Return the function that `MODULE:FUNCTION` names, or raise BadInputError."""
    module_name, _, attributes = name.partition(":")

    def refuse(cause: str) -> BadInputError:
        return BadInputError(f"cannot load the allocator {name}: {cause}", ("method",))

    if module_name.endswith(".py") or os.sep in module_name:
        stem = Path(module_name).stem
        raise refuse(f"name a module and not a file, as in {stem}:{attributes} from its folder")
    if not all(part.isidentifier() for part in attributes.split(".")) or not all(
        module_name.split(".")
    ):
        raise refuse("write it as MODULE:FUNCTION")
    try:
        with _working_directory_first():
            module = importlib.import_module(module_name)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Also SystemExit, as from a script that parses arguments.
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
            f"{error.name}."
        ):
            raise refuse(f"no module {error.name} in {Path.cwd()} or on Python's path") from None
        raise refuse(describe(error)) from error
    try:
        function: Any = reduce(getattr, attributes.split("."), module)
    except Exception:
        raise refuse(f"{_shown(_file_of(module) or module_name)} has no {attributes}") from None
    if not callable(function):
        raise refuse(f"{attributes} is of type {type(function).__name__}, and not a function")
    try:
        inspect.signature(function).bind("chain", "ledger")
    except TypeError as error:
        raise refuse(f"it must take (chain, ledger): {error}{place_of(function)}") from None
    except ValueError:  # Compiled code may have no signature.
        pass
    return function


@contextmanager
def _working_directory_first() -> Iterator[None]:
    """Afterwards it comes last, where its files hide no library that we have yet to import."""
    folder = os.getcwd()
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        if folder in sys.path:
            sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)


def describe(error: BaseException) -> str:
    """Return an exception's type and text, with the last line of the user's code that it passed."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{type(error).__name__}: {error.msg}{_place(error.filename, error.lineno)}"
    try:
        text = str(error)
    except Exception:
        text = ""
    return tidy(f"{type(error).__name__}: {text}" if text else type(error).__name__) + (
        place_of_error(error)
    )


def place_of_error(error: BaseException) -> str:
    """Prefer the user's own files to libraries, and those to ours."""
    lines = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__)]
    foreign = [each for each in lines if not each[0].startswith((_OURS, "<"))]
    own = [each for each in foreign if not each[0].startswith(_LIBRARIES)]
    return _place(*(own or foreign)[-1]) if foreign else ""


def place_of(function: Callable[..., Any]) -> str:
    """Return where a function is defined, if that is known."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return _place(code.co_filename, code.co_firstlineno) if code else ""


def tidy(text: str) -> str:
    """Return the text as one printable line of bounded length."""
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:MAX_CAUSE])
    return line + "…" * (len(text) > MAX_CAUSE)


def _place(file: str, line: int | None) -> str:
    return f" ({_shown(file)}, line {line})" if line else f" ({_shown(file)})"


def _file_of(module: object) -> str | None:
    return getattr(module, "__file__", None)


def _shown(file: str) -> str:
    return tidy(file.removeprefix(os.getcwd() + os.sep))
