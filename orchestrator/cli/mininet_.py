"""`sfc mininet`: run a user's own Mininet script, such that it can import our module for it."""

import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument

from mininet_scenarios import launcher, system
from mininet_scenarios.importing import require_mininet
from orchestrator.cli.common import new_app
from orchestrator.model.errors import BadInputError

app = new_app()


@app.command(context_settings={"allow_interspersed_args": False})
def mininet(
    script: Annotated[Path, Argument(help="A Python program that builds a Mininet network.")],
    arguments: Annotated[list[str] | None, Argument(help="For the script.")] = None,
) -> None:
    """Run a script under the Python that has Mininet, where it can import mininet_scenarios.script.

    The exit status is the script's.
    """
    if not script.is_file():
        raise BadInputError(f"{script}: no such file")
    require_mininet()
    command = launcher.command(script, *arguments or ())
    os.execve(command[0], command, system.environment(**{launcher.PYTHON_VARIABLE: sys.executable}))
