"""Getting `best` ready to run. On a first run, two processes compile it side by side."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator

from orchestrator import machine
from orchestrator.placement.best import loading

_HELPER = f"from {loading.__name__} import warm_up_annealers as run; run(%r)"


def load_best(cores_matter: bool = True) -> None:
    with _annealers_compiled_beside(cores_matter) as wait:
        loading.warm_up(cores_matter, before_annealers=wait)


@contextlib.contextmanager
def _annealers_compiled_beside(cores_matter: bool) -> Iterator[Callable[[], object]]:
    """Yield what waits for the helper. Whatever that leaves undone, this process then compiles."""
    helper = None
    if machine.available_cores() > 1 and loading.lacks_annealer():
        variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        quiet = subprocess.DEVNULL
        with contextlib.suppress(OSError):
            command = sys.executable, "-P", "-c", _HELPER % cores_matter
            helper = subprocess.Popen(
                command, env=variables, stdin=quiet, stdout=quiet, stderr=quiet
            )
    try:
        yield helper.wait if helper else bool
    finally:
        if helper:
            helper.kill()
            helper.wait()
