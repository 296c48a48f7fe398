"""`sfc demo`: the main job on GÉANT in Mininet, start to finish."""

import contextlib
import json
import signal
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from mininet_scenarios import system
from orchestrator.cli.common import err, new_app, out
from orchestrator.cli.lab import Runtime, RuntimeFlag, unwind_on_signals

app = new_app()


@app.command()
def demo(
    runtime: RuntimeFlag = Runtime.OS_KEN,
    stay: Annotated[
        bool,
        typer.Option("--stay", help="Print the page's address, and run until Ctrl-C."),
    ] = False,
) -> None:
    """Place chains on GÉANT in Mininet, send traffic through them, break a link, and clean up."""
    system.require({**system.PACKAGES, "iptables": "iptables"})
    from mininet_scenarios import demo as story
    from mininet_scenarios import lab
    from mininet_scenarios.removal import remove

    unwind_on_signals()
    with tempfile.TemporaryDirectory(prefix="sfc-demo-") as directory:
        scenario = Path(directory, "geant.json")
        scenario.write_text(json.dumps(story.scenario(), indent=2))
        folder = lab.up(scenario, Path(directory), lab.Choices(runtime.value), err.print)
        try:
            show = story.Demo(folder, out)
            show.run()
            if stay:
                _stay(show.page, directory)
        finally:
            remove(folder)
    out.print("\nThe lab is removed. `sfc lab up SCENARIO --dir DIR` starts one of your own.")


def _stay(page: str, directory: str) -> None:
    with contextlib.suppress(KeyboardInterrupt):
        out.print(f"\nThe live map is at {page}")
        out.print(f"Try `sfc lab link --dir {directory} de gr down`, as root. Ctrl-C ends the lab.")
        signal.pause()
