"""A lab that lasts as long as a `with` block."""

import contextlib
import os
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mininet_scenarios import startup, system
from mininet_scenarios.folder import Folder
from mininet_scenarios.lab import Lab
from mininet_scenarios.removal import remove_locked


@contextlib.contextmanager
def running_lab(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    directory: str | os.PathLike[str] | None = None,
    *,
    runtime: str = "os-ken",
    controllers: int = 1,
    prometheus: bool = False,
    shape: bool = False,
    settings: Mapping[str, object] | None = None,
    timeout: float = startup.READY_LIMIT,
    report: Callable[[str], None] = lambda _: None,
) -> Iterator[Lab]:
    """Start a lab, and remove it when the block ends, or this process does.

    The scenario is a file, or what a file would hold. The directory is a temporary one unless it
    is given. The keywords are the flags of `sfc lab up`, and `report` hears of the progress.
    """
    given = {name: str(value) for name, value in (settings or {}).items() if value is not None}
    choices = startup.Choices(runtime, controllers, prometheus, shape, given, timeout)
    lab = Lab(directory or Path(tempfile.gettempdir(), f"sfc-lab-{secrets.token_hex(8)}"))
    with contextlib.ExitStack() as stack:
        startup.up(
            scenario if isinstance(scenario, Mapping) else Path(scenario),
            lab.directory,
            choices,
            report,
            on_begin=lambda: stack.enter_context(_removed_afterwards(lab.directory)),
        )
        yield lab


@contextlib.contextmanager
def _removed_afterwards(directory: Path) -> Iterator[None]:
    """A shell waits for word that the lab is gone, and removes it if we end without that word."""
    removal = sys.executable, "-P", "-m", "mininet_scenarios.removal", directory
    with subprocess.Popen(
        ["/bin/sh", "-c", 'read -r _ || exec "$@"', "sh", *removal],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=system.environment(),
        start_new_session=True,
    ) as deputy:
        try:
            yield
        finally:
            remove_locked(Folder(directory))
            deputy.communicate(b"\n")
