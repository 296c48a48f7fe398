"""What every subcommand shares: its Typer app, and output that keeps users' text as text."""

import json
from typing import Annotated, Any

import typer
from rich.console import Console

JsonFlag = Annotated[bool, typer.Option("--json", help="Print only JSON.")]

out = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
"""For results."""
err = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)
"""For progress and logs."""


def new_app(help: str | None = None) -> typer.Typer:
    return typer.Typer(help=help, add_completion=False, rich_markup_mode=None)


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))
