"""The `sfc` command. A subcommand's module is imported only when that subcommand runs."""

import importlib
import io
import sys
from importlib import metadata

import typer

from orchestrator.model.errors import BadInputError, FailedError

COMMANDS = {
    "demo": ("demo", "Run the main job on GÉANT in Mininet, start to finish."),
    "serve": ("serve", "Run the controller."),
    "chain": ("chain", "Add, list, show, update, trace and remove live chains."),
    "status": ("status", "Show the controller, its switches and its load."),
    "reoptimize": ("reoptimize", "Lower the cost of the live chains."),
    "events": ("events", "Show what happened, and why."),
    "drain": ("drain", "Move chains off a node or link, or undo that."),
    "compute": ("compute", "Report a node's servers as down or up."),
    "reload": ("reload", "Apply the changes in the controller's scenario file."),
    "doctor": ("doctor", "Compare the scenario with the connected network."),
    "plan": ("plan", "Place a scenario's chains offline."),
    "check": ("check", "Validate a scenario, or a plan against it."),
    "schema": ("schema", "Print the scenario file's JSON Schema."),
    "generate": ("generate", "Draw a workload as in section 7.1 of the paper."),
    "import": ("import_", "Print a topology file, tables or a Mininet topology as a scenario."),
    "discover": ("discover", "Print the connected switches, links and hosts as a scenario."),
    "figures": ("figures", "Reproduce Figures 5, 6 and 7 of the paper."),
    "simulate": ("simulate", "Compare online policies under timed arrivals and departures."),
    "lab": ("lab", "Run a scenario in Mininet."),
    "mininet": ("mininet_", "Run a Mininet script of your own that uses the controller."),
    "store": ("store", "Back up, restore and move the controller's state."),
}
"""Each name's module in this package, which has a Typer `app`, and its line of help."""


def main() -> None:
    _escape_what_the_terminal_lacks()
    name, *arguments = sys.argv[1:] or ["--help"]
    if name in ("--help", "-h"):
        print(_usage())
    elif name == "--version":
        print(metadata.version("sfc-orchestrator"))
    elif name in COMMANDS:
        sys.exit(_run(name, arguments))
    else:
        print(f"sfc: no such command: {name!r}\n\n{_usage()}", file=sys.stderr)
        sys.exit(2)


def _escape_what_the_terminal_lacks() -> None:
    """Print Ł as \\u0141 where the encoding, such as that of a Windows console, has no Ł."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _run(name: str, arguments: list[str]) -> int:
    app: typer.Typer = importlib.import_module(f"orchestrator.cli.{COMMANDS[name][0]}").app
    try:
        typer.main.get_command(app).main(arguments, prog_name=f"sfc {name}")
    except (BadInputError, FailedError) as error:
        print(f"sfc {name}: {error}", file=sys.stderr)
        return 2 if isinstance(error, BadInputError) else 1
    return 0


def _usage() -> str:
    lines = "\n".join(f"  {name:12}{summary}" for name, (_, summary) in COMMANDS.items())
    return f"Usage: sfc COMMAND [ARGUMENTS]\n\n{lines}\n\n`sfc COMMAND --help` tells more."
