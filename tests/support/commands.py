"""`sfc` as a process of its own, for what involves signals, workers or both output streams."""

import shlex
import signal
import subprocess
import sys

SFC = sys.executable, "-m", "orchestrator"


def sfc(*arguments):
    return subprocess.run([*SFC, *map(str, arguments)], capture_output=True, text=True)


def sfc_interrupted(progress, *arguments):
    """Run a command, and press Ctrl-C once it has written `progress` to standard error."""
    with subprocess.Popen(
        [*SFC, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any(progress in line for line in process.stderr), f"never said {progress!r}"
            process.send_signal(signal.SIGINT)
            out, err = process.communicate()
        finally:
            process.kill()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def as_printed(commands):
    """Run a shell block of the docs in the working directory, and return its standard output."""
    script = f'sfc() {{ {shlex.join(SFC)} "$@"; }}\n{commands}'
    run = subprocess.run(["sh", "-ec", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout
