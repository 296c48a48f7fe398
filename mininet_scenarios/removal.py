"""Removing a lab: all that it made, and nothing else.

Usage: python -m mininet_scenarios.removal DIRECTORY
"""

import contextlib
import shutil
import sys
from pathlib import Path

from mininet_scenarios import processes, system
from mininet_scenarios.folder import Folder
from orchestrator.drivers.namespace import linux
from orchestrator.model.errors import BadInputError


def remove(folder: Folder, *, keep_directory: bool = False) -> bool:
    """Remove what is left of a lab, in whatever state, and tell whether there was anything."""
    try:
        made_directory, has_files = folder.setup["made_directory"], True
    except BadInputError:
        made_directory = has_files = False
    if not (has_files or folder.run.exists()):
        return False
    system.require({"ip": "iproute2"})
    daemons = folder.daemons()
    # Controllers go first, or they would start instances to mend what we remove.
    processes.stop([daemon for daemon in daemons if daemon.name.startswith("controller")])
    processes.stop(daemons)
    linux.remove_namespaces(folder.namespaces())
    shutil.rmtree(folder.run, ignore_errors=True)
    if has_files:
        folder.summary.unlink(missing_ok=True)
        shutil.rmtree(folder.files)
    if made_directory and not keep_directory:
        with contextlib.suppress(OSError):  # The user may have put files there since.
            folder.directory.rmdir()
    return True


def remove_locked(folder: Folder) -> bool:
    """The same, once no other command is changing the lab."""
    with folder.locked():
        return remove(folder)


if __name__ == "__main__":
    remove_locked(Folder(Path(sys.argv[1])))
