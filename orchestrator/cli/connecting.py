"""The options that every client command shares: where the controller is, and the token."""

import json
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
    lab_api, lab_token = _read_lab(lab) if lab else (None, None)
    addresses = api or lab_api or os.environ.get("SFC_API") or DEFAULT_API
    token = read_token(token_file) if token_file else lab_token or _ambient_token()
    return Client(addresses, token, ca)


with_client = taking(connect, "client")


def _read_lab(folder: Path) -> tuple[str, str]:
    path = folder / "lab.json"
    try:
        lab = json.loads(path.read_bytes())
        addresses, token = ",".join(each["api"] for each in lab["controllers"]), str(lab["token"])
    except OSError as error:
        raise BadInputError(f"no lab is up in {folder}: {path}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise BadInputError(f"{path} does not name a lab's controllers and token") from None
    if not addresses:
        raise BadInputError(f"{path} names no controller")
    return addresses, checked_token(token, f"`token` in {path}")


def _ambient_token() -> str:
    if token := os.environ.get("SFC_TOKEN"):
        return checked_token(token, "SFC_TOKEN")
    path = Path(os.environ.get("SFC_STATE_DIR") or "sfc-state") / "admin.token"
    if not os.path.exists(path):
        raise BadInputError(
            f"no token: {path} is not there, so give --token-file, set SFC_TOKEN, "
            "or name a lab with --dir"
        )
    return read_token(path)
