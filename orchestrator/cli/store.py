"""`sfc store`: back up, restore and move the controller's state."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.common import JsonFlag, err, new_app, out, print_json
from orchestrator.model.errors import BadInputError
from orchestrator.store.interface import Record
from orchestrator.store.location import Location, parse_location
from orchestrator.store.transfer import read_store, write_backup, write_store

app = new_app("Back up, restore and move the controller's state.")

_LOCATION = "A SQLite file, or etcd://HOST:PORT,HOST:PORT/NAME."
_STATE_DIR = Path("sfc-state")

StoreOption = Annotated[
    str | None,
    typer.Option(envvar="SFC_STORE", help=f"{_LOCATION} Default: state.db in --state-dir."),
]
StateDirOption = Annotated[
    Path, typer.Option(envvar="SFC_STATE_DIR", help="The controller's state folder.")
]
ReplaceFlag = Annotated[bool, typer.Option("--replace", help="Overwrite what is there.")]


@app.command()
def backup(
    file: Annotated[str, typer.Argument(help="The backup to write.")],
    store: StoreOption = None,
    state_dir: StateDirOption = _STATE_DIR,
    replace: ReplaceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Write the store to a file. The controller may be running."""
    source, target = parse_location(store, state_dir), _backup_file(file)
    _require_different(source, target)
    records = read_store(source)
    write_backup(target, records, replace=replace)
    _report(source, target, records, json)


@app.command()
def restore(
    file: Annotated[str, typer.Argument(help="The backup to read.")],
    store: StoreOption = None,
    state_dir: StateDirOption = _STATE_DIR,
    replace: ReplaceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Make the store hold what a backup holds. Stop its controllers first."""
    _move(_backup_file(file), parse_location(store, state_dir), replace, json)


@app.command()
def copy(
    source: Annotated[str, typer.Argument(help=_LOCATION)],
    target: Annotated[str, typer.Argument(help=_LOCATION)],
    replace: ReplaceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Copy a whole store, as from SQLite to etcd. Stop the controllers of both first."""
    _move(_named(source), _named(target), replace, json)


def _move(source: Location, target: Location, replace: bool, json: bool) -> None:
    _require_different(source, target)
    records = read_store(source, idle=True)
    if kept := write_store(target, records, replace=replace):
        err.print(f"The file that was there is kept as {kept}")
    _report(source, target, records, json)


def _named(text: str) -> Location:
    if not text.strip():
        raise BadInputError("the name of a store or a backup is empty")
    return parse_location(text, _STATE_DIR)


def _backup_file(text: str) -> Path:
    file = _named(text)
    if not isinstance(file, Path):
        raise BadInputError("a backup is a file; name the etcd store with --store")
    return file


def _require_different(source: Location, target: Location) -> None:
    if str(source) == str(target):
        raise BadInputError(f"{source} is both the source and the target")


def _report(source: Location, target: Location, records: dict[str, Record], json: bool) -> None:
    chains = sum(key.startswith("chain/") for key in records)
    if json:
        counts = {"records": len(records), "chains": chains}
        print_json({"source": str(source), "target": str(target), **counts})
    else:
        out.print(f"Copied {source} to {target} (records: {len(records)}, chains: {chains})")
