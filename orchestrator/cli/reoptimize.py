"""`sfc reoptimize`: lower the cost of the live chains."""

from typing import Annotated

import typer

from orchestrator.cli.common import JsonFlag, new_app, print_json
from orchestrator.cli.connecting import with_client
from orchestrator.cli.printing import RUNNING, UNDER_WAY, Json, counted, number, route, say
from orchestrator.client import Client

app = new_app()


@app.command()
@with_client
def reoptimize(
    client: Client,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the moves.")] = False,
    reroute: Annotated[bool, typer.Option("--reroute", help="Change routes too.")] = False,
    time_limit: Annotated[float | None, typer.Option(help="Seconds to solve for.")] = None,
    max_moves: Annotated[int | None, typer.Option(help="The most chains to move.")] = None,
    min_saving: Annotated[float | None, typer.Option(help="The least saving to move for.")] = None,
    wait: Annotated[bool, typer.Option(help="Wait for the result.")] = True,
    json: JsonFlag = False,
) -> None:
    """Lower the cost of the live chains, without loss."""
    limits = {"time_limit": time_limit, "max_moves": max_moves, "min_saving": min_saving}
    answer = client.reoptimize(dry_run=dry_run, reroute=reroute, wait=wait, **limits)
    if json:
        print_json(answer)
    elif answer == RUNNING:
        say(UNDER_WAY)
    else:
        _say_result(answer)


def _say_result(result: Json) -> None:
    for move in result["moves"]:
        say(move["chain"])
        say(f"  from {route(move['before'])}")
        say(f"  to   {route(move['after'])}")
    before, after = result["cost_before"], result["cost_after"]
    if result["moves"]:
        verb = "Would move" if result["dry_run"] else "Moved"
        saving = f", {1 - after / before:.2%} less" if before else ""
        chains = counted(len(result["moves"]), "chain")
        say(f"{verb} {chains}: the cost goes from {number(before)} to {number(after)}{saving}.")
    else:
        say(f"Nothing to move: the cost stays {number(after)}.")
    if result["gap"] is not None:
        bound = number(result["lower_bound"])
        say(f"Proven gap {result['gap']:.2%}: no placement costs less than {bound}.")
