"""`sfc compute`: report a node's servers as down or up."""

from enum import StrEnum
from typing import Annotated

import typer

from orchestrator.cli.common import JsonFlag, new_app, print_json
from orchestrator.cli.connecting import with_client
from orchestrator.cli.printing import RUNNING, UNDER_WAY, say
from orchestrator.client import Client

app = new_app()


class State(StrEnum):
    down = "down"
    up = "up"


@app.command()
@with_client
def compute(
    client: Client,
    node: str,
    state: Annotated[State, typer.Argument(metavar="down|up")],
    json: JsonFlag = False,
) -> None:
    """Report that a node's servers have failed, or are back. Its switch is not affected."""
    up = state == State.up
    is_done = client.set_compute(node, up=up)
    if json:
        print_json({"node": node, "up": up} if is_done else RUNNING)
    else:
        say(f"The compute at {node} is {state}." if is_done else UNDER_WAY)
