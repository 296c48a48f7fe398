"""Mininet's own topologies as scenarios, for `sfc import --mininet`."""

import json
import os
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from mininet_scenarios import launcher
from mininet_scenarios.conversion import assumptions, to_scenario
from mininet_scenarios.outline import Outline
from orchestrator.api.escaping import printable
from orchestrator.formats.scenario import MAX_LINKS, MAX_NODES, Scenario
from orchestrator.formats.topologies import Defaults
from orchestrator.model.errors import BadInputError, FailedError

MAX_HOSTS = 100_000
BUILD_SECONDS = 60
"""How long a topology and its `--custom` files may run."""

_STANDARD_ERROR = 2


def import_topo(topo: str, custom: Sequence[str], defaults: Defaults) -> tuple[Scenario, list[str]]:
    """Return the network that `mn --topo TOPO --custom …` builds, and notes on what was assumed.

    The `custom` files are Python, and are run. What they print goes to standard error.
    """
    files = [file for value in custom for file in _files(value)]
    outline = _dry_run(topo, files)
    try:
        scenario, notes = to_scenario(outline, defaults)
    except BadInputError as error:
        raise BadInputError(printable(": ".join([*files[-1:], topo, str(error)]))) from None
    return scenario, list(map(printable, [*assumptions(outline, defaults), *notes]))


def require_mininet() -> None:
    """Raise FailedError unless some Python here has Mininet."""
    python = launcher.mininet_python()
    trial = [python, "-c", "import mininet.topo"]
    if not os.path.exists(python) or subprocess.run(trial, capture_output=True, cwd="/").returncode:
        raise FailedError("this needs Mininet: apt-get install mininet, or pip install mininet")


def _files(value: str) -> list[str]:
    """As for `mn`, commas separate files unless they are part of a file's name."""
    files = [value] if os.path.isfile(value) else value.split(",")
    for file in files:
        if not os.path.isfile(file):
            cause = "not a file" if os.path.exists(file) else "no such file"
            raise BadInputError(f"--custom {printable(file)}: {cause}")
    return files


def _dry_run(topo: str, files: Sequence[str]) -> Outline:
    limits = {"switches": MAX_NODES, "hosts": MAX_HOSTS, "links": MAX_LINKS + MAX_HOSTS}
    order = {"topo": topo, "custom": files, "limits": limits, "seconds": BUILD_SECONDS}
    place = printable(",".join(files) or topo)
    script = Path(__file__).with_name("dry_run.py")
    require_mininet()
    with tempfile.NamedTemporaryFile() as file:
        try:
            status = subprocess.run(
                launcher.command(script, json.dumps(order), file.name),
                # A file may ask the user a question, but must not take another flag's input.
                stdin=None if os.isatty(0) else subprocess.DEVNULL,
                stdout=_STANDARD_ERROR,
                env={**os.environ, "PYTHONUNBUFFERED": "1"},
                timeout=BUILD_SECONDS + 10,
            ).returncode
        except subprocess.TimeoutExpired:
            raise BadInputError(f"{place}: still running after {BUILD_SECONDS} s") from None
        written = file.read()
    if not written:
        how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        kind = BadInputError if files else FailedError
        raise kind(f"{place}: Python ended before the topology was built ({how})")
    answer = json.loads(written)
    if "error" in answer:
        raise BadInputError(printable(answer["error"]))
    return answer["outline"]
