"""The routes that change many chains at once: re-optimizing, draining, failures and reloading."""

from typing import Literal

from pydantic import Field
from typing_extensions import TypedDict

from orchestrator.api.http import (
    HttpRequest,
    HttpResponse,
    HttpRoutes,
    Parameters,
    Problem,
    ProblemError,
    bad_field,
    json_response,
)
from orchestrator.api.limits import CONFIRM_SECONDS, MAX_TIME_LIMIT, MOVE_SECONDS
from orchestrator.api.routes.moves import Move, moves_to_document
from orchestrator.control.messages.commands import (
    Answer,
    Command,
    Drain,
    Drained,
    Refusal,
    Reloaded,
    Reoptimize,
    Reoptimized,
    SetCompute,
)
from orchestrator.model.cost import proven_gap
from orchestrator.model.errors import suggest
from orchestrator.model.network import Network
from orchestrator.service.threads import RENDERING

route = HttpRoutes()

_REFUSAL_SECONDS = 0.25
"""Long enough for a refusal to reach a client that does not wait for the result."""


class Reoptimization(Parameters):
    dry_run: bool = False
    """Show the moves and the saving, and change nothing."""
    reroute: bool = False
    """Change routes too, and not only where along them the functions run."""
    wait: bool = True
    """If false, answer 202 at once. The result is then in the event log."""
    time_limit: float = Field(Reoptimize.time_limit, gt=0, le=MAX_TIME_LIMIT)
    """Seconds to solve for."""
    max_moves: int | None = Field(None, ge=0, le=10**9)
    min_saving: float = Field(0, ge=0)
    """Move nothing unless the cost falls by at least this much."""


class Compute(Parameters):
    up: bool


class DrainQuery(Parameters):
    force: bool = False
    """Also move pinned chains, and chains whose stateful instances are on the node. A chain that
    leaves a stateful instance loses its connections."""


class ReoptimizationResult(TypedDict):
    """With `reroute`, no placement of these chains costs less than `lower_bound`.

    `gap` is how far `cost_after` is above that bound, as a share of it.
    """

    dry_run: bool
    cost_before: float
    cost_after: float
    moved: list[str]
    moves: list[Move]
    lower_bound: float | None
    gap: float | None
    seconds: float


class Stayer(TypedDict):
    chain: str
    reason: str


class DrainResult(TypedDict):
    """`remaining` holds the chains that still use the node or link."""

    moved: list[str]
    remaining: list[Stayer]


class ReloadResult(TypedDict):
    """The scenario's chains that are being added, changed and removed."""

    added: list[str]
    changed: list[str]
    removed: list[str]


class UnderWay(TypedDict):
    """The work goes on, and the event log will tell how it ended."""

    state: Literal["running"]


_Kind = Literal["node", "link"]
_UNDER_WAY = json_response(UnderWay(state="running"), 202)
_DRAIN_ANSWERS = {200: DrainResult, 202: UnderWay}


@route(
    "POST",
    "/v1/reoptimize",
    {200: ReoptimizationResult, 202: UnderWay, 409: Problem},
    body=Reoptimization,
)
async def reoptimize(request: HttpRequest) -> HttpResponse:
    """Lower the cost of the live chains, without loss."""
    asked = await request.parameters(Reoptimization)
    command = Reoptimize(**asked.model_dump(exclude={"wait"}))
    if not asked.wait:
        if asked.dry_run:
            raise bad_field(("wait",), "a dry run has only its answer to show, so it must wait")
        await request.ask(command, _REFUSAL_SECONDS)
        return _UNDER_WAY
    answer = await request.ask(command, asked.time_limit + MOVE_SECONDS)
    if not isinstance(answer, Reoptimized):
        return _UNDER_WAY
    return await RENDERING.run(_result, answer, asked.dry_run, request.service.network)


@route("PUT", "/v1/nodes/{name}/drain", _DRAIN_ANSWERS, query=DrainQuery)
async def drain_node(request: HttpRequest, name: str, query: DrainQuery) -> HttpResponse:
    """Move chains off a node, without loss, and keep new ones away."""
    return await _drain(request, Drain("node", name, force=query.force))


@route("DELETE", "/v1/nodes/{name}/drain", _DRAIN_ANSWERS)
async def undrain_node(request: HttpRequest, name: str) -> HttpResponse:
    """Let a drained node take chains again."""
    return await _drain(request, Drain("node", name, drained=False))


@route("PUT", "/v1/links/{id}/drain", _DRAIN_ANSWERS, query=DrainQuery)
async def drain_link(request: HttpRequest, id: str, query: DrainQuery) -> HttpResponse:
    """Move chains off a link, without loss, and keep new ones away."""
    return await _drain(request, Drain("link", id, force=query.force))


@route("DELETE", "/v1/links/{id}/drain", _DRAIN_ANSWERS)
async def undrain_link(request: HttpRequest, id: str) -> HttpResponse:
    """Let a drained link take chains again."""
    return await _drain(request, Drain("link", id, drained=False))


@route("PUT", "/v1/nodes/{name}/compute", {202: UnderWay, 204: None}, body=Compute)
async def set_compute(request: HttpRequest, name: str) -> HttpResponse:
    """Report that a node's servers have failed, or are back. Its switch is not affected."""
    command = SetCompute(name, (await request.parameters(Compute)).up)
    answer = await _ask_about(request, "node", name, command, CONFIRM_SECONDS)
    return _UNDER_WAY if answer is None else HttpResponse(204)


@route("POST", "/v1/reload", {200: ReloadResult, 202: UnderWay, 409: Problem})
async def reload_scenario(request: HttpRequest) -> HttpResponse:
    """Read the controller's scenario file again, and apply the difference."""
    answer = request.unless_refused(await request.service.reload(MOVE_SECONDS))
    return json_response(vars(answer)) if isinstance(answer, Reloaded) else _UNDER_WAY


async def _ask_about(
    request: HttpRequest, kind: _Kind, name: str, command: Command, wait: float
) -> Answer | None:
    """Ask, and have a 404 name its field and the closest name that the network has."""
    answer = await request.service.request(command, wait)
    if isinstance(answer, Refusal) and answer.kind == "not_found":
        network = request.service.network
        known = network.nodes if kind == "node" else network.links
        hint = await RENDERING.run(suggest, name, known)
        raise ProblemError(404, f"unknown {kind} {name[:300]!r}{hint}", field=kind)
    return request.unless_refused(answer)


async def _drain(request: HttpRequest, command: Drain) -> HttpResponse:
    answer = await _ask_about(request, command.kind, command.name, command, MOVE_SECONDS)
    if not isinstance(answer, Drained):
        return _UNDER_WAY
    remaining = [Stayer(chain=chain, reason=reason) for chain, reason in answer.remaining]
    return json_response(DrainResult(moved=list(answer.moved), remaining=remaining))


def _result(answer: Reoptimized, dry_run: bool, network: Network) -> HttpResponse:
    result = {
        "dry_run": dry_run,
        "cost_before": answer.cost_before,
        "cost_after": answer.cost_after,
        "moved": [after.chain.id for _, after in answer.moves],
        "moves": moves_to_document(answer.moves, network),
        "lower_bound": answer.lower_bound,
        "gap": proven_gap(answer.cost_after, answer.lower_bound),
        "seconds": answer.seconds,
    }
    return json_response(result)
