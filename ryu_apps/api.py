"""Chains for other apps in the controller's manager, in the manner of `ryu.topology.api`.

Each call is a request to the HTTP API's own handler, with no socket and no token. It blocks only
its caller, and raises what `orchestrator.Client` would: BadInputError, RefusedError or
UnavailableError.
"""

import contextlib
import json
import threading
import time
from collections.abc import Mapping
from typing import Any

from orchestrator.api.escaping import path_to
from orchestrator.client import RefusedError, UnavailableError
from orchestrator.model.errors import BadInputError, FailedError
from ryu_apps import CONTROLLER_APP, CONTROLLER_NAME
from ryu_apps.runtime import MANAGERS_THREAD, app_manager

__all__ = ["add_chain", "get_chains", "remove_chain", "update_chain"]

START_SECONDS = 60.0
"""How long a call waits for the controller to start, and a placement for the network after that."""

_POLL_SECONDS = 0.05

with contextlib.suppress(IndexError):  # Nothing that imports us looks like an app.
    app_manager.require_app(CONTROLLER_APP, api_style=True)


def add_chain(app: Any, chain: Mapping[str, Any]) -> dict[str, Any]:
    """Place a chain, and return it with its `state` and `placement`, as `POST /v1/chains` does.

    While the controller starts, this first waits for it to find the network.
    """
    return _place(app, "POST", path_to("chains"), chain)


def update_chain(app: Any, id: str, chain: Mapping[str, Any]) -> dict[str, Any]:
    """Replace a chain, as `PUT /v1/chains/{id}` does. If that is refused, the old one stays."""
    return _place(app, "PUT", path_to("chains", str(id)), chain)


def remove_chain(app: Any, id: str) -> None:
    """Remove a chain, as `DELETE /v1/chains/{id}` does."""
    _ask(_controller(app), app, "DELETE", path_to("chains", str(id)))


def get_chains(app: Any) -> list[dict[str, Any]]:
    """Return every chain with its state, whoever added it, as `GET /v1/chains` does."""
    chains: list[dict[str, Any]] = _ask(_controller(app), app, "GET", path_to("chains"))
    return chains


def _place(app: Any, method: str, path: str, chain: Mapping[str, Any]) -> dict[str, Any]:
    try:
        body = json.dumps(chain, default=_plain).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise BadInputError(
            f"a chain holds only text, numbers, lists and mappings: {error}"
        ) from None
    controller = _controller(app)
    controller.wait_for_network(START_SECONDS)
    placed: dict[str, Any] = _ask(controller, app, method, path, body)
    return placed


def _plain(value: object) -> dict[Any, Any]:
    if not isinstance(value, Mapping):
        raise TypeError(f"found a value of type {type(value).__name__}")
    return dict(value)


def _controller(app: Any) -> Any:
    """Return the controller's app, once it has started."""
    find = app_manager.lookup_service_brick
    if threading.get_ident() == MANAGERS_THREAD:  # So nothing else would start it meanwhile.
        if not any(each is app for each in app_manager.SERVICE_BRICKS.values()):
            raise FailedError("the apps are still being made: ask from `start` or later")
        if controller := find(CONTROLLER_NAME):
            controller.open()
            return controller
    else:
        deadline = time.monotonic() + START_SECONDS
        while time.monotonic() < deadline:
            if (controller := find(CONTROLLER_NAME)) and controller.has_opened:
                return controller
            time.sleep(_POLL_SECONDS)
    raise FailedError(f"{CONTROLLER_APP} does not run in this manager")


def _ask(controller: Any, app: Any, method: str, path: str, body: bytes = b"") -> Any:
    response = controller.ask(f"app {getattr(app, 'name', type(app).__name__)}", method, path, body)
    answer = json.loads(response.body or "null")
    if response.status in (413, 422):
        raise BadInputError(answer["detail"])
    if response.status == 503:
        raise UnavailableError(answer["detail"])
    if response.status >= 300:
        raise RefusedError(answer["detail"], response.status, answer.get("constraint"))
    return answer
