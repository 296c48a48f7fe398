"""The options that every client command shares: where the controller is, and the token."""

import os
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.api.tokens import checked_token, read_token
from orchestrator.cli.common import taking
from orchestrator.client import Client
from orchestrator.client.transport import DEFAULT_API
from orchestrator.model.errors import BadInputError

_API_HELP = f"Controllers' addresses, separated by commas. Default: $SFC_API, or {DEFAULT_API}."
_TOKEN_HELP = "A file with the token. Default: $SFC_TOKEN, or sfc-state/admin.token."


def connect(
    api: Annotated[str | None, typer.Option(metavar="URL", help=_API_HELP)] = None,
    token_file: Annotated[Path | None, typer.Option(help=_TOKEN_HELP)] = None,
    lab: Annotated[
        Path | None, typer.Option("--dir", help="A lab's folder, for its addresses and token.")
    ] = None,
    ca: Annotated[
        Path | None, typer.Option(envvar="SFC_CA", help="The certificate to trust for https.")
    ] = None,
) -> Client:
    """Return a client. A flag wins over the lab's folder, and that over the environment."""
    token = read_token(token_file) if token_file else None
    if lab is None:
        return Client(
            api or os.environ.get("SFC_API") or DEFAULT_API, token or _ambient_token(), ca
        )
    from mininet_scenarios.client import LabClient, read_access

    return Client(api, token or read_access(lab)[1], ca) if api else LabClient(lab, token, ca)


with_client = taking(connect, "client")


def _ambient_token() -> str:
    if token := os.environ.get("SFC_TOKEN"):
        return checked_token(token, "SFC_TOKEN")
    path = Path(os.environ.get("SFC_STATE_DIR") or "sfc-state") / "admin.token"
    if not os.path.exists(path):
        raise BadInputError(
            f"no token: {path} is not there. Does `sfc serve` run, and in this folder? "
            "If it runs elsewhere, give --token-file, set SFC_TOKEN, or name a lab with --dir"
        )
    return read_token(path)
