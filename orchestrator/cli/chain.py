"""`sfc chain`: add, list, show, update, trace and remove live chains."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from orchestrator.api.escaping import path_to, printable
from orchestrator.cli import chain_input as given
from orchestrator.cli.batches import BatchedAdds
from orchestrator.cli.common import JsonFlag, err, new_app, print_json
from orchestrator.cli.connecting import with_client
from orchestrator.cli.printing import Json, counted, number, route, say, say_table
from orchestrator.client import Client, RefusedError
from orchestrator.client.transport import Answer
from orchestrator.model.errors import BadInputError

app = new_app("Add, list, show, update, trace and remove live chains.")

Id = Annotated[str, typer.Argument(metavar="ID", help="The chain's id.")]
Filter = Annotated[str | None, typer.Option(help="Only the chains that have this.")]

MAX_WARNED = 10
"""Of a long file, only so many chains have their warnings shown."""
_HOW_TO_ADD = (
    "give a file, `-` for standard input, or the flags --id, --source, --destination, "
    "--bandwidth and --functions"
)


@app.command()
@with_client
@given.with_fields
def add(
    client: Client,
    fields: Json,
    file: given.File = None,
    id: Annotated[str | None, typer.Option("--id", help="The chain's id.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the placement.")] = False,
    encoding: given.Encoding = None,
    json: JsonFlag = False,
) -> None:
    """Add the chains in a file, or one chain from flags. Flags override a file's values."""
    if id is not None:
        fields = {"id": id} | fields
    if file is None and not fields:
        raise BadInputError(_HOW_TO_ADD)
    chains = [fields] if file is None else given.read(client, file, fields, encoding)
    query = {"dry_run": "true"} if dry_run else {}

    def post(chain: Json) -> Answer:
        return client.call("POST", "/v1/chains", chain, query=query)

    if dry_run or len(chains) == 1:
        _each(chains, post, _say_preview if dry_run else _say_outcome, json)
        return
    with BatchedAdds(client, chains) as batched:
        _each(chains, batched.answer, _say_outcome, json)


@app.command()
@with_client
@given.with_fields
def update(
    client: Client,
    fields: Json,
    id: Id,
    file: given.File = None,
    encoding: given.Encoding = None,
    json: JsonFlag = False,
) -> None:
    """Change a chain without loss: replace it with a file's, or change what the flags name."""
    if file is None and not fields:
        raise BadInputError("give a file, or a flag for each value to change")
    path = path_to("chains", id)
    chains = (
        [client.chain(id) | fields]
        if file is None
        else given.read(client, file, fields, encoding, id)
    )
    if len(chains) > 1:
        raise BadInputError(f"expected one chain, but the file holds {len(chains)}")
    _each(chains, lambda c: client.call("PUT", path, c), _say_outcome, json)


@app.command()
@with_client
def remove(
    client: Client,
    ids: Annotated[list[str], typer.Argument(metavar="ID...")],
    json: JsonFlag = False,
) -> None:
    """Remove chains."""

    def delete(chain: Json) -> Answer:
        removed = client.remove_chain(chain["id"])
        return Answer(204 if removed else 202, chain | {"removed": removed})

    def tell(answer: Answer) -> None:
        outcome = "removed" if answer.body["removed"] else "being removed"
        say(f"{answer.body['id']}: {outcome}")

    _each([{"id": id} for id in ids], delete, tell, json)


@app.command("list")
@with_client
def list_(
    client: Client,
    state: Annotated[str | None, typer.Option(help="installing, active or down.")] = None,
    source: Filter = None,
    destination: Filter = None,
    function: Filter = None,
    node: Annotated[str | None, typer.Option(help="Only the chains that cross it.")] = None,
    link: Annotated[str | None, typer.Option(help="Only the chains that take it.")] = None,
    json: JsonFlag = False,
) -> None:
    """List the chains."""
    ends = {"source": source, "destination": destination}
    chains = client.chains(state=state, function=function, node=node, link=link, **ends)
    if json:
        print_json(chains)
    elif not chains:
        err.print("No chains.")
    else:
        rows = [(c["id"], c["state"], number(c["bandwidth"]), _where(c)) for c in chains]
        say_table([("ID", "STATE", "MBIT/S", "PLACEMENT OR REASON"), *rows])


@app.command()
@with_client
def show(client: Client, id: Id, json: JsonFlag = False) -> None:
    """Show a chain, its state, its placement and its traffic."""
    chain = client.chain(id)
    if json:
        print_json(chain)
        return
    units = {"bandwidth": " Mbit/s", "max_latency": " ms", "latency": " ms"}
    worded = chain | {
        "placement": chain["placement"] and route(chain["placement"]),
        "order": _order(chain.get("order")),
        "functions": chain["functions"] or "none",
        "traffic": _traffic(chain),
    }
    say_table(
        (key, _text(value) + units.get(key, ""))
        for key, value in worded.items()
        if value not in (None, [])
    )


@app.command()
@with_client
def trace(client: Client, id: Id, json: JsonFlag = False) -> None:
    """Show the switches, rules and instances that one of a chain's packets meets."""
    hops = client.trace(id)
    if json:
        print_json(hops)
        return
    if not hops:
        say(f"{id} has no rules: {_where(client.chain(id))}")
    direction = None
    for hop in hops:
        if hop["direction"] != direction:
            say(direction := hop["direction"])
        out = "dropped" if hop["out_port"] is None else f"out by port {hop['out_port']}"
        through = f", through {hop['instance']}" if hop["instance"] else ""
        say(f"  {hop['node']}: in by port {hop['in_port']}, {out}{through}")
        for rule in hop["rules"]:
            say(f"      {rule}")


def _each(
    chains: Sequence[Json],
    send: Callable[[Json], Answer],
    tell: Callable[[Answer], None],
    json: bool,
) -> None:
    """Send a request for each chain. One that is refused does not keep the rest from their turn."""
    if len(chains) == 1:
        answer = _warn(chains[0], send(chains[0]))
        if json:
            print_json(answer.body)
        else:
            tell(answer)
        return
    results, status, refused, warned = [], 0, 0, 0
    for chain in chains:
        try:
            answer = send(chain)
        except (BadInputError, RefusedError) as error:
            if isinstance(error, RefusedError) and error.status in (401, 403):
                raise
            status = max(status, 2 if isinstance(error, BadInputError) else 1)
            results.append({"id": chain["id"], "error": str(error)})
            refused += 1
            err.print(printable(f"{chain['id']}: {error}"))
        else:
            warned += bool(answer.body.get("warnings"))
            if warned <= MAX_WARNED:
                _warn(chain, answer)
            results.append(answer.body)
            if not json:
                tell(answer)
    if warned > MAX_WARNED:
        err.print(f"warning: {warned - MAX_WARNED} more chains have warnings, which --json gives")
    if refused and len(chains) > MAX_WARNED:
        err.print(f"{refused} of {len(chains)} chains were refused")
    if json:
        print_json(results)
    raise typer.Exit(status)


def _warn(chain: Json, answer: Answer) -> Answer:
    for warning in answer.body.get("warnings", ()):
        err.print(printable(f"warning: chain {answer.body.get('id') or chain['id']}: {warning}"))
    return answer


def _say_outcome(answer: Answer) -> None:
    chain = answer.body
    waits = answer.status == 202 and chain["state"] != "down"
    pending = " (the switches have yet to confirm)" if waits else ""
    if waits and chain["state"] == "active":
        pending = " (still in its old form; `sfc events` will say how the change ends)"
    say(f"{chain['id']}: {chain['state']}{pending}: {_where(chain)}")
    _say_moves(chain, "moved")


def _say_moves(answer: Json, verb: str) -> None:
    for move in answer.get("moves", ()):
        say(f"  {verb} {move['chain']} to {route(move['after'])}")


def _say_preview(answer: Answer) -> None:
    preview, placement = answer.body, answer.body["placement"]
    say(f"{placement['chain']}: would take {route(placement)}")
    new = ", ".join(preview["new_instances"]) or "none"
    say(f"  added cost {number(preview['added_cost'])}; new instances: {new}")
    _say_moves(preview, "would move")


def _where(chain: Json) -> str:
    notes = [chain["reason"]] if chain["reason"] else []
    if chain["bypassed"]:
        notes.append(f"bypasses {', '.join(chain['bypassed'])}")
    return "; ".join([route(chain["placement"]), *notes] if chain["placement"] else notes)


def _traffic(chain: Json) -> str | None:
    directions = [
        f"{way}: {counted(counts['packets_in'], 'packet')} in, "
        f"{counts['packets_delivered']} delivered"
        for way, counts in (chain.get("traffic") or {}).items()
        if way == "forward" or chain["symmetric"] or any(counts.values())
    ]
    return "; ".join(directions) or None


def _order(order: list[list[str]] | None) -> str | None:
    return None if order is None else "; ".join(" before ".join(s) for s in order) or "any"


def _text(value: Any) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case float():
            return number(value)
        case dict():
            return ", ".join(f"{key}={item}" for key, item in value.items())
        case [list(), *_]:
            return "; ".join(map(_text, value))
        case list():
            return ", ".join(value)
    return str(value)
