"""What `plan` and `simulate` share about allocators. A user's own runs in their process."""

import atexit
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Annotated

from typer import Option

from orchestrator.api.escaping import printable
from orchestrator.cli.printing import counted
from orchestrator.model.errors import FailedError
from orchestrator.placement.online import is_custom

_STDOUT, _STDERR = 1, 2
MovesPerArrival = Annotated[
    float,
    Option(
        metavar="R",
        help="Let an online method move running chains, at most R times for each arrival so far.",
    ),
]


@contextmanager
def diverting_prints(methods: Iterable[str]) -> Iterator[None]:
    """Send what an allocator or its solvers print to standard error, away from the result."""
    if not any(map(is_custom, methods)):
        yield
        return
    sys.stdout.flush()
    saved = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, _STDOUT)
        os.close(saved)
        atexit.register(_divert_for_good)  # It runs before the allocator's own exit handlers.


def _divert_for_good() -> None:
    """C libraries flush what they have printed only now."""
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        os.dup2(_STDERR, _STDOUT)


def failed_for(count: int, chain: str, reason: str) -> FailedError:
    """Return the error that ends a command whose allocator failed, after its result is out."""
    cause = reason.removeprefix("allocator: ")
    return FailedError(
        printable(f"the allocator failed for {counted(count, 'chain')}, first for {chain}: {cause}")
    )
