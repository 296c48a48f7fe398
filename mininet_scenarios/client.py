"""The client of a lab's controllers."""

import json
from pathlib import Path
from typing import Any

from mininet_scenarios import system
from mininet_scenarios.folder import Folder
from orchestrator.api.tokens import checked_token
from orchestrator.client import Client, Json, UnavailableError
from orchestrator.client.transport import Answer
from orchestrator.model.errors import BadInputError, FailedError


class LabClient(Client):
    """Says why a controller is gone, and has a shaped lab follow a reload."""

    def __init__(self, directory: Path, token: str | None = None, ca: Path | None = None) -> None:
        addresses, own_token = read_access(directory)
        super().__init__(addresses, token or own_token, ca)
        self._folder = Folder(directory)

    def call(self, *request: Any, **options: Any) -> Answer:
        try:
            return super().call(*request, **options)
        except UnavailableError as error:
            raise UnavailableError("; ".join([str(error), *self._folder.deaths()])) from None

    def reload(self) -> Json:
        folder = self._folder
        if not json.loads(folder.summary.read_bytes()).get("shape"):
            return super().reload()
        from mininet_scenarios import shaping
        from orchestrator.formats.scenario import read_scenario

        if lack := system.missing():
            raise FailedError(f"a reload also shapes this lab's links again, and {lack}")
        network = read_scenario(folder.setup["scenario"]).network
        shaping.check(network, folder.setup["probe_every"])
        answer = super().reload()
        shaping.apply(folder, network)
        return answer


def read_access(directory: Path) -> tuple[str, str]:
    """Return the addresses of a lab's controllers, and their token."""
    path = directory / "lab.json"
    try:
        lab = json.loads(path.read_bytes())
        addresses, token = ",".join(each["api"] for each in lab["controllers"]), str(lab["token"])
    except OSError as error:
        raise BadInputError(f"no lab is up in {directory}: {path}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise BadInputError(f"{path} does not name a lab's controllers and token") from None
    if not addresses:
        raise BadInputError(f"{path} names no controller")
    return addresses, checked_token(token, f"`token` in {path}")
