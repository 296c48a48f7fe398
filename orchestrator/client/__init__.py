"""The HTTP API from Python. The commands, the lab and the demo use it too."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, get_args

from orchestrator.api.escaping import path_to
from orchestrator.api.limits import BATCH_PATH, MAX_TIME_LIMIT, MOVE_SECONDS, WATCHDOG_SECONDS
from orchestrator.client.transport import Answer, RefusedError, Transport, UnavailableError
from orchestrator.model.errors import BadInputError, FailedError

__all__ = ["Client", "RefusedError", "UnavailableError"]

Json = dict[str, Any]
State = Literal["installing", "active", "down"]

_POLL_SECONDS = 0.05


class Client:
    """Asks the controller that leads, among those at `api` or where they point.

    `api` is an address such as `http://127.0.0.1:8470`, or several, in a list or separated by
    commas. `ca` is the certificate to trust for https. Chains and answers are the HTTP API's JSON,
    as dicts and lists. A client holds no connection, and threads may share one.

    Any method may raise BadInputError for a malformed request, RefusedError for one that the
    controller turns down, and UnavailableError if no controller took it. A plain FailedError from
    a change means that the answer was lost, so the change may have been made.
    """

    def __init__(
        self, api: str | Sequence[str], token: str, ca: str | os.PathLike[str] | None = None
    ) -> None:
        addresses = api.strip(", ").split(",") if isinstance(api, str) else api
        self._transport = Transport(addresses, token, ca)

    def add_chain(self, chain: Mapping[str, Any], *, dry_run: bool = False) -> Json:
        """Add a chain, and return it with its state. A dry run returns the placement it would get.

        A chain that takes over 10 s is returned while still `installing`; see `wait_for_chain`.
        """
        return self.call("POST", "/v1/chains", chain, query={"dry_run": dry_run or None}).body

    def update_chain(self, id: str, chain: Mapping[str, Any]) -> Json:
        """Replace a chain without loss, and return it. If that is refused, the old one stays."""
        return self.call("PUT", path_to("chains", id), chain).body

    def remove_chain(self, id: str) -> bool:
        """Remove a chain, and tell whether its rules are gone yet. If not, the work goes on."""
        return self.call("DELETE", path_to("chains", id)).status == 204

    def batch(
        self,
        put: Iterable[Mapping[str, Any]] = (),
        delete: Iterable[str] = (),
        *,
        atomic: bool = False,
        replace: bool = True,
    ) -> list[Json]:
        """Add or replace some chains and remove others, and return a result for each.

        A result has the `id`, the `status`, and the `chain` or the `error`. An `atomic` batch that
        cannot be carried out whole changes nothing, and raises RefusedError.
        """
        if isinstance(delete, str) or isinstance(put, Mapping):
            raise BadInputError("`put` and `delete` each take a list, even of one")
        body = {"put": list(put), "delete": list(delete), "atomic": atomic, "replace": replace}
        return self.call("POST", BATCH_PATH, body, extra_time=MOVE_SECONDS).body["results"]

    def chain(self, id: str) -> Json:
        """Return a chain with its `state`, its `placement` and its `traffic` counters."""
        return self._get(path_to("chains", id))

    def chains(self, **filters: str | None) -> list[Json]:
        """List the chains.

        The filters are `state`, `source`, `destination`, `function`, `node`, `link` and `search`.
        """
        return self._get("/v1/chains", **filters)

    def wait_for_chain(self, id: str, state: State = "active", *, timeout: float = 60) -> Json:
        """Return a chain once it is in a state and not moving, or raise FailedError."""
        if state not in get_args(State):
            raise BadInputError(f"a chain's state is one of {get_args(State)}, not {state!r}")
        deadline = time.monotonic() + timeout
        while (chain := self.chain(id))["state"] != state or chain.get("moving"):
            if time.monotonic() > deadline:
                now = "moving" if chain["state"] == state else chain["state"]
                why = f": {chain['reason']}" if chain["reason"] else ""
                raise FailedError(f"after {timeout:g} s, the chain {id!r} is still {now}{why}")
            time.sleep(_POLL_SECONDS)
        return chain

    def trace(self, id: str) -> list[Json]:
        """List the switches that one of a chain's packets enters, with their rules."""
        return self._get(path_to("chains", id, "trace"))

    def status(self) -> Json:
        """Return the controller's role and readiness, the counts and the cost."""
        return self._get("/v1/status")

    def topology(self) -> Json:
        """Return the `nodes`, `links`, `instances` and `functions`, each with its state."""
        return self._get("/v1/topology")

    def plan(self) -> Json:
        """Return the live state as a plan."""
        return self._get("/v1/plan")

    def events(
        self,
        *,
        chain: str | None = None,
        kind: str | None = None,
        after: int | None = None,
        last: int | None = None,
    ) -> list[Json]:
        """List events, oldest first. `after` is an event's number, and `last` keeps the newest."""
        return self._get("/v1/events", chain=chain, kind=kind, after=after, last=last)

    def doctor(self, *, tables: bool = True) -> list[Json]:
        """List the mismatches between scenario and network, and with `tables` any leaks."""
        query = {"tables": None if tables else False}
        return self.call("GET", "/v1/doctor", query=query, extra_time=2 * WATCHDOG_SECONDS).body

    def metrics(self) -> str:
        """Return every counter and gauge, in Prometheus's text format."""
        return self._get("/metrics")

    def reoptimize(self, **options: bool | float | None) -> Json:
        """Lower the cost of the live chains. The options are the keys of `POST /v1/reoptimize`.

        Like a drain or a reload, it answers `{"state": "running"}` if it goes on in the background.
        """
        given = {key: value for key, value in options.items() if value is not None}
        return self.call("POST", "/v1/reoptimize", given, extra_time=MAX_TIME_LIMIT).body

    def drain_node(self, name: str, *, force: bool = False, undo: bool = False) -> Json:
        """Move chains off a node, or `undo` that. Returns the chains `moved` and `remaining`."""
        return self._drain("nodes", name, force, undo)

    def drain_link(self, id: str, *, force: bool = False, undo: bool = False) -> Json:
        """Move chains off a link, or `undo` that. Returns the chains `moved` and `remaining`."""
        return self._drain("links", id, force, undo)

    def set_compute(self, node: str, *, up: bool) -> bool:
        """Report a node's servers as failed or back, and tell whether its chains have moved yet."""
        return self.call("PUT", path_to("nodes", node, "compute"), {"up": up}).status == 204

    def reload(self) -> Json:
        """Have the scenario file read again. Returns the chains `added`, `changed`, `removed`."""
        return self.call("POST", "/v1/reload").body

    def call(
        self,
        method: str,
        path: str,
        body: Any = None,
        *,
        query: Mapping[str, Any] | None = None,
        extra_time: float = 0.0,
    ) -> Answer:
        """Send any request, and return the `status` and the decoded `body` of its success.

        `extra_time` is how many seconds to wait beyond the usual 140.
        """
        return self._transport.request(method, path, body, query or {}, extra_time)

    def _get(self, path: str, **query: Any) -> Any:
        return self.call("GET", path, query=query).body

    def _drain(self, kind: str, name: str, force: bool, undo: bool) -> Json:
        method, query = "DELETE" if undo else "PUT", {"force": force or None}
        return self.call(method, path_to(kind, name, "drain"), query=query).body
