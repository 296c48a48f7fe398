"""Runs one daemon, and notes how it ends, which only a process's parent can learn.

A script that imports nothing of ours. It prints the daemon's id, and writes the outcome to the
file that its argument names. The command comes in a variable, so that a search of the process
list finds only the daemon.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys

COMMAND_VARIABLE = "SFCLAB_COMMAND"

# The shell waits for a line. If the lab dies before it has noted the id, the shell just ends.
_GATE = 'read -r _ && exec "$@" </dev/null'


def outcome(status: int) -> str:
    if status >= 0:
        return f"exit status {status}"
    names = {each.value: f"{each.name}: " for each in signal.Signals}
    return f"killed by signal {-status}, {names.get(-status, '')}{signal.strsignal(-status)}"


def main(path: str) -> None:
    command = json.loads(os.environ.pop(COMMAND_VARIABLE))
    # Opened now, or it could appear in a folder that is being removed.
    with open(path, "w") as file:
        if os.fork():
            return  # Whoever started the lab is left with no child to collect.
        daemon = subprocess.Popen(
            ["/bin/sh", "-c", _GATE, "sh", *command], stdout=sys.stderr, start_new_session=True
        )
        os.chdir("/")
        with contextlib.suppress(BrokenPipeError):
            os.write(sys.stdout.fileno(), b"%d\n" % daemon.pid)
        print(outcome(daemon.wait()), file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])
