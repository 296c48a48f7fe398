"""`sfc drain`: move chains off a node or link for maintenance, or undo that."""

from collections.abc import Callable
from typing import Annotated

import typer

from orchestrator.cli.common import JsonFlag, new_app, print_json
from orchestrator.cli.connecting import with_client
from orchestrator.cli.printing import RUNNING, UNDER_WAY, Json, counted, say
from orchestrator.client import Client
from orchestrator.model.errors import BadInputError, FailedError

app = new_app("Move chains off a node or link, or undo that. Exits with 1 if any chain remains.")

Undo = Annotated[bool, typer.Option("--undo", help="Let it take chains again.")]
Force = Annotated[
    bool,
    typer.Option(
        "--force",
        help="Also move pinned chains, and those whose stateful instances are on the node. "
        "A chain that leaves a stateful instance loses its connections.",
    ),
]


@app.command()
@with_client
def node(
    client: Client, name: str, undo: Undo = False, json: JsonFlag = False, force: Force = False
) -> None:
    """Move chains off a node, without loss, and keep new ones away."""
    _drain(client.drain_node, name, undo, force, json)


@app.command()
@with_client
def link(
    client: Client,
    name: Annotated[str, typer.Argument(metavar="LINK|NODE", help="Its id, or one of its ends.")],
    other: Annotated[str | None, typer.Argument(metavar="[NODE]", help="Its other end.")] = None,
    undo: Undo = False,
    json: JsonFlag = False,
    force: Force = False,
) -> None:
    """Move chains off a link, without loss, and keep new ones away."""
    id = name if other is None else _between(client, name, other)
    _drain(client.drain_link, id, undo, force, json)


def _between(client: Client, one: str, other: str) -> str:
    links = client.topology()["links"]
    ids = [link["id"] for link in links if set(link["ends"]) == {one, other}]
    if not ids:
        raise BadInputError(f"no link joins {one!r} and {other!r}")
    if len(ids) > 1:
        raise BadInputError(f"several links join {one!r} and {other!r}; name one of {ids}")
    return str(ids[0])


def _drain(drain: Callable[..., Json], name: str, undo: bool, force: bool, json: bool) -> None:
    if undo and force:
        raise BadInputError("--force does not go with --undo, which moves no chain")
    answer = drain(name, force=force, undo=undo)
    if json:
        print_json(answer)
    if answer == RUNNING:
        raise FailedError(UNDER_WAY)
    moved, remaining = answer["moved"], [] if undo else answer["remaining"]
    if not json:
        outcome = f"is drained: {counted(len(moved), 'chain')} moved"
        say(f"{name} {'takes chains again' if undo else outcome}.")
        for chain in moved:
            say(f"  moved {chain}")
        for stayer in remaining:
            say(f"  still there: {stayer['chain']}: {stayer['reason']}")
    if remaining:
        raise FailedError(f"{name!r} still carries {counted(len(remaining), 'chain')}")
