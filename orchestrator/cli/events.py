"""`sfc events`: what happened, and why."""

import contextlib
import time
from datetime import datetime
from json import dumps
from typing import Annotated

import typer

from orchestrator.api.escaping import printable
from orchestrator.cli.common import JsonFlag, err, new_app, print_json
from orchestrator.cli.connecting import with_client
from orchestrator.cli.printing import Json, say
from orchestrator.client import Client, RefusedError
from orchestrator.model.errors import FailedError

app = new_app()

_POLL_SECONDS = 0.5


@app.command()
@with_client
def events(
    client: Client,
    chain: Annotated[str | None, typer.Option(help="Only this chain's events.")] = None,
    kind: Annotated[str | None, typer.Option(help="Only events of this kind.")] = None,
    last: Annotated[int | None, typer.Option(min=1, help="Only so many of the newest.")] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Go on until Ctrl-C.")] = False,
    json: JsonFlag = False,
) -> None:
    """Show what happened and why, oldest first. With --follow, JSON comes one event to a line."""
    filters: Json = {"chain": chain, "kind": kind}
    found = client.events(last=last, **filters)
    if json and not follow:
        print_json(found)
        return
    for event in found:
        _say_event(event, json)
    if follow:
        with contextlib.suppress(KeyboardInterrupt):
            _follow(client, filters, found[-1] if found else None, json)


def _follow(client: Client, filters: Json, newest: Json | None, json: bool) -> None:
    trouble = None
    while True:
        time.sleep(_POLL_SECONDS)
        try:
            found = _since(client, filters, newest)
        except RefusedError:
            raise
        except FailedError as error:
            if str(error) != trouble:
                err.print(printable(f"{error}; trying again"))
            trouble = str(error)
            continue
        trouble = None
        for newest in found:
            _say_event(newest, json)


def _since(client: Client, filters: Json, newest: Json | None) -> list[Json]:
    if newest is None:
        return client.events(**filters)
    # Asking for the last event again shows whether the numbers still mean the same: another
    # controller may have taken over, with a log of its own.
    found = client.events(after=max(0, newest["number"] - 1), **filters)
    if found[:1] == [newest]:
        return found[1:]
    return [event for event in client.events(**filters) if event["time"] > newest["time"]]


def _say_event(event: Json, json: bool) -> None:
    if json:
        print(dumps(event), flush=True)
        return
    moment = datetime.fromtimestamp(event["time"]).isoformat(" ", "milliseconds")
    subject = "" if event["chain"] is None else f"{event['chain']}: "
    say(f"{moment}  {event['kind']:12}  {subject}{event['message']}")
