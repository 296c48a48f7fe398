"""The lab's driver runs its tools inside the controller, so on Ryu under eventlet too."""

import subprocess
import sys

import pytest

_RUN = """
import sys
from mininet_scenarios import system
from orchestrator import FailedError
try:
    system.run(*sys.argv[2:], input="x" * 1_000_000, timeout=float(sys.argv[1]))
except FailedError as error:
    print(error)
"""


@pytest.mark.parametrize("prelude", ["", "import eventlet; eventlet.monkey_patch()"])
@pytest.mark.parametrize(
    ("timeout", "script", "complaint"),
    [(0.2, "exec sleep 20", "timed out"), (20, "echo unread >&2; exit 1", "failed: unread")],
)
def test_a_tool_that_hangs_or_reads_no_input_is_a_failure(prelude, timeout, script, complaint):
    command = sys.executable, "-c", prelude + _RUN, str(timeout), "sh", "-c", script
    done = subprocess.run(command, capture_output=True, text=True, timeout=15)
    assert complaint in done.stdout, done.stderr
