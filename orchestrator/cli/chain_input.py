"""How `sfc chain add` and `update` take a chain: from a file, from flags, or from both."""

from typing import Annotated, Any

import typer

from orchestrator.cli.common import err, taking
from orchestrator.cli.printing import Json
from orchestrator.client import Client
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function, HostPort, Network, Node

File = Annotated[
    str | None,
    typer.Argument(
        metavar="[FILE]", help="A table, or YAML or JSON as in a scenario. `-` is standard input."
    ),
]
Encoding = Annotated[str | None, typer.Option(help="The file's code page, such as cp1251.")]


def _flag(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def _fields(
    source: Annotated[str | None, _flag("NODE|HOST", "Who sends.")] = None,
    destination: Annotated[str | None, _flag("NODE|HOST", "Who receives.")] = None,
    bandwidth: Annotated[str | None, _flag("RATE", "Mbit/s, or with a unit: 2G.")] = None,
    functions: Annotated[str | None, _flag("A,B,…", "The functions; '' for none.")] = None,
    order: Annotated[
        list[str] | None, _flag("A,B,…", "A sequence that must hold; '' for any order. Repeatable.")
    ] = None,
    max_latency: Annotated[str | None, _flag("TIME", "ms, or with a unit; '' for none.")] = None,
    anti_affinity: Annotated[
        list[str] | None, _flag("A,B", "Two functions to keep on different nodes. Repeatable.")
    ] = None,
    symmetric: Annotated[bool | None, typer.Option(help="Carry the replies too.")] = None,
    match: Annotated[
        list[str] | None, _flag("KEY=VALUE,…", "Such as protocol=tcp,destination_port=443.")
    ] = None,
    priority: Annotated[str | None, _flag("N", "The higher wins where matches overlap.")] = None,
    dedicated: Annotated[str | None, _flag("A,B,…", "Functions not to share.")] = None,
    pinned: Annotated[bool | None, typer.Option(help="Only a failure moves it.")] = None,
    bypass: Annotated[str | None, _flag("A,B,…", "Functions to go around while down.")] = None,
    translated_source: Annotated[
        str | None, _flag("PREFIX", "What a NAT turns the source address into.")
    ] = None,
) -> Json:
    """Return the keys that flags set. The controller reads the values, as it would a file's."""
    lists = {"functions": functions, "dedicated": dedicated, "bypass": bypass}
    nested = {"order": order, "anti_affinity": anti_affinity}
    fields = {
        "source": source,
        "destination": destination,
        "bandwidth": bandwidth,
        "max_latency": max_latency,
        "symmetric": symmetric,
        "priority": priority,
        "pinned": pinned,
        "translated_source": translated_source,
        "match": _match(match) if match else None,
        **{key: _names(text) for key, text in lists.items() if text is not None},
        **{key: [_names(t) for t in texts if t] for key, texts in nested.items() if texts},
    }
    return {key: None if v == "" else v for key, v in fields.items() if v is not None}


with_fields = taking(_fields, "fields")


def read(
    client: Client, file: str, fields: Json, encoding: str | None, id: str | None = None
) -> list[Json]:
    """Return a file's chains, with the flags' values, or refuse the whole file.

    A chain may be what `--json` printed. `id` is for one that names none.
    """
    # The readers take as long to import as the other commands take to run.
    from orchestrator.api.routes.chains import STATE_KEYS
    from orchestrator.formats.chain_files import ChainFile
    from orchestrator.formats.chains import chain_to_document

    try:
        listed = ChainFile(file, fields, encoding=encoding)
        chains = listed.chains(_known_names(client), id, STATE_KEYS)
    except BadInputError as error:
        key = next((k for k in error.field if isinstance(k, str) and k != "chains"), None)
        if key in fields:
            raise BadInputError(f"{error} (given by --{key.replace('_', '-')})") from None
        raise
    if not chains:
        raise BadInputError("the file holds no chains")
    for note in listed.notes:
        err.print(f"note: {note}")
    return [chain_to_document(chain) for chain in chains]


def _known_names(client: Client) -> Network:
    """Return enough of the controller's network to check a chain's names against."""
    topology = client.topology()
    nodes = (
        Node(node["name"], node["cores"], hosts=_hosts(node.get("hosts", ())))
        for node in topology["nodes"]
    )
    functions = (Function(f["name"], f["rate"], f["cost"]) for f in topology["functions"])
    return Network(nodes, (), functions)


def _hosts(names: list[str]) -> tuple[HostPort, ...]:
    return tuple(HostPort(port, (), name=name) for port, name in enumerate(names, 1))


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _match(texts: list[str]) -> Json:
    match = {}
    for condition in _names(",".join(texts)):
        key, equals, value = (part.strip() for part in condition.partition("="))
        if not equals or key in match:
            raise BadInputError(f"--match: expected KEY=VALUE, each key once, not {condition!r}")
        match[key] = value
    return match
