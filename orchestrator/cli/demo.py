"""`sfc demo`: the main job on GÉANT in Mininet, start to finish."""

import contextlib
import signal
import tempfile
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
    from mininet_scenarios import running_lab

    unwind_on_signals()
    with (
        tempfile.TemporaryDirectory(prefix="sfc-demo-") as directory,
        running_lab(story.scenario(), directory, runtime=runtime.value, report=err.print) as lab,
    ):
        show = story.Demo(lab, out)
        show.run()
        if stay:
            _stay(show.page, directory)
    out.print("\nThe lab is removed. `sfc lab up SCENARIO --dir DIR` starts one of your own.")


def _stay(page: str, directory: str) -> None:
    with contextlib.suppress(KeyboardInterrupt):
        out.print(f"\nThe live map is at {page}")
        out.print(f"Try `sfc lab link --dir {directory} de gr down`, as root. Ctrl-C ends the lab.")
        signal.pause()
