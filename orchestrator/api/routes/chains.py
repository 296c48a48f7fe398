"""The routes under /v1/chains."""

from bisect import bisect_right
from collections.abc import Collection
from functools import lru_cache, partial
from typing import Any, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from orchestrator.api.escaping import path_to
from orchestrator.api.http import (
    HttpRequest,
    HttpResponse,
    HttpRoutes,
    Paged,
    Parameters,
    Problem,
    ProblemError,
    bad_field,
    json_response,
    list_of,
    paged_response,
)
from orchestrator.api.limits import CONFIRM_SECONDS
from orchestrator.api.routes.moves import Move, moves_to_document
from orchestrator.control.chains.chain_ids import natural_order
from orchestrator.control.messages.commands import (
    Accepted,
    AddChain,
    Answer,
    Deferred,
    Preview,
    RemoveChain,
    UpdateChain,
)
from orchestrator.control.messages.metrics import Traffic
from orchestrator.control.messages.views import ChainStatus, ChainView, Page, Snapshot, TraceHop
from orchestrator.formats.chains import ChainDocument, chain_from_document, chain_to_document
from orchestrator.formats.plans import PlacementDocument, placement_to_document
from orchestrator.model.chain import Chain
from orchestrator.model.errors import suggest
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement
from orchestrator.service.threads import RENDERING

route = HttpRoutes()

_SHORT_PAGE = 100
"""Up to so many chains are read one by one, and not from a snapshot of all."""


class PacketCounts(TypedDict):
    """Packets that entered the chain, and that came through to its far end.

    Those that its meter drops have entered. Those that come while it is down have not.
    """

    packets_in: int
    packets_delivered: int


class ChainTraffic(TypedDict):
    """Totals since this controller began to lead, as last read from the switches."""

    forward: PacketCounts
    reverse: PacketCounts


class LiveChain(ChainDocument):
    """A chain, with its state on the network."""

    state: ChainStatus
    reason: str | None
    """Why the chain is not active."""
    placement: PlacementDocument | None
    latency: float | None
    """The placement's, in ms."""
    metered: bool
    """Whether a meter holds the chain to its bandwidth."""
    bypassed: list[str]
    """The functions that the chain goes around, since they are down."""
    moving: bool
    traffic: ChainTraffic | None
    """Null on a standby, and if the controller does not count traffic for each chain."""
    warnings: list[str] = Field(default_factory=list)
    """In the answer to a change, if there are any: what the chain's match will drop, and whether
    its placement may not be the cheapest."""
    moves: list[Move] = Field(default_factory=list)
    """In the answer to an arrival, if there were any: the moves that made room for it."""


class ChainUpdate(ChainDocument):
    """A chain's new definition. Keys that tell its state are ignored, so an answer will do."""

    id: str | None = None  # type: ignore[assignment]
    """If given, the same as in the path."""


class ChainPreview(TypedDict):
    """Where the chain would go now, and what it would add to the total cost."""

    placement: PlacementDocument
    latency: float | None
    added_cost: float
    new_instances: list[str]
    warnings: NotRequired[list[str]]
    moves: NotRequired[list[Move]]
    """Those that would make room for it, under `--moves-per-arrival`. The cost includes theirs."""


class AddQuery(Parameters):
    dry_run: bool = False
    """Answer with the placement and its cost, and change nothing."""


class ListQuery(Paged):
    after: str | None = None
    """Start after this id."""
    state: ChainStatus | None = None
    source: str | None = None
    destination: str | None = None
    function: str | None = None
    node: str | None = None
    """Only chains that begin or end at this node, or whose route crosses it."""
    link: str | None = None
    """Only chains whose route takes this link."""
    search: str | None = None
    """Only chains whose id contains this text, in any case."""

    def check(self, network: Network) -> None:
        """Refuse a misspelt name. An empty list would say that nothing uses it."""
        ends = {*network.nodes, *network.host_nodes}
        filters: list[tuple[str, str, Collection[str]]] = [
            *((key, "node", ends) for key in ("source", "destination")),
            ("node", "node", network.nodes),
            ("function", "function", network.functions),
            ("link", "link", network.links),
        ]
        for key, kind, known in filters:
            if (name := getattr(self, key)) is not None and name not in known:
                raise bad_field((key,), f"unknown {kind} {name!r}{suggest(name, known)}")

    def page(self, snapshot: Snapshot) -> Page:
        self.check(snapshot.network)
        views, start = sorted(filter(self.admits, snapshot.chains.values()), key=_view_order), 0
        if self.after is not None:
            start = bisect_right(views, natural_order(self.after), key=_view_order)
        chains = [snapshot.with_traffic(view) for view in views[start:][: self.limit]]
        return Page(chains, len(views), start + len(chains) < len(views))

    def admits(self, view: ChainView) -> bool:
        chain, placement = view.chain, view.placement
        nodes = placement.path if placement else (chain.source, chain.destination)
        return (
            self.state in (None, view.state)
            and self.source in (None, chain.source, chain.source_host)
            and self.destination in (None, chain.destination, chain.destination_host)
            and (self.function is None or self.function in chain.functions)
            and (self.node is None or self.node in nodes)
            and (self.link is None or (placement is not None and self.link in placement.links))
            and (self.search is None or self.search.casefold() in chain.id.casefold())
        )


STATE_KEYS = LiveChain.model_fields.keys() - ChainDocument.model_fields.keys()


@route(
    "POST",
    "/v1/chains",
    {200: ChainPreview, 201: LiveChain, 202: LiveChain, 409: Problem},
    query=AddQuery,
    body=ChainDocument,
)
async def add_chain(request: HttpRequest, query: AddQuery) -> HttpResponse:
    """Place a chain, and answer once the switches have confirmed it.

    Repeating an identical request changes nothing. It answers 201 again, or 409 while that chain
    is down.
    """
    network = request.service.network
    chain = await request.parsed(partial(chain_in, network=network))
    answer = await request.ask(AddChain(chain, query.dry_run), CONFIRM_SECONDS)
    if not query.dry_run:
        body, status = await _accepted(request, chain, answer, 201)
        return json_response(body, status, {"Location": path_to("chains", chain.id)})
    if not isinstance(answer, Preview):
        raise ProblemError(503, f"the controller gave no preview within {CONFIRM_SECONDS:g} s")
    costs = {"added_cost": answer.added_cost, "new_instances": answer.new_instances}
    return json_response(_placed(answer.placement, network) | costs | _remarks(answer, network))


@route("GET", "/v1/chains", {200: list[LiveChain]}, query=ListQuery)
async def list_chains(request: HttpRequest, query: ListQuery) -> HttpResponse:
    """List the chains by id, with the numbers in ids in their natural order."""
    service, has_filter = request.service, query.model_fields_set - {"limit", "after"}
    if query.limit and query.limit <= _SHORT_PAGE and not has_filter:
        return _listed(request, await service.page(query.after, query.limit), service.network)
    snapshot = await service.snapshot()
    return await RENDERING.run(lambda: _listed(request, query.page(snapshot), snapshot.network))


def _listed(request: HttpRequest, page: Page, network: Network) -> HttpResponse:
    after = page.chains[-1].chain.id if page.has_more else None
    return paged_response(request, [_live(v, network) for v in page.chains], page.total, after)


@route("GET", "/v1/chains/{id}", {200: LiveChain})
async def show_chain(request: HttpRequest, id: str) -> HttpResponse:
    """Show a chain with its state and placement."""
    view = await request.service.chain(id)
    if view is None:
        raise _no_such_chain(id)
    return json_response(_live(view, request.service.network))


@route("PUT", "/v1/chains/{id}", {200: LiveChain, 202: LiveChain, 409: Problem}, body=ChainUpdate)
async def update_chain(request: HttpRequest, id: str) -> HttpResponse:
    """Replace a chain's definition, without loss. If that is refused, the old one stays."""
    chain = await request.parsed(partial(_updated_chain, id, request.service.network))
    if chain.id != id:
        raise bad_field(("id",), f"is {chain.id!r} in the body, but {id!r} in the path")
    answer = await request.ask(UpdateChain(chain), CONFIRM_SECONDS)
    return json_response(*await _accepted(request, chain, answer, 200))


@route("DELETE", "/v1/chains/{id}", {202: LiveChain, 204: None})
async def remove_chain(request: HttpRequest, id: str) -> HttpResponse:
    """Remove a chain, and answer once its rules are gone."""
    before = await request.service.chain(id)
    if await request.ask(RemoveChain(id), CONFIRM_SECONDS) is not None:
        return HttpResponse(204)
    view = await request.service.chain(id)
    if view is None:
        if before is None:
            raise ProblemError(503, f"the controller did not answer within {CONFIRM_SECONDS:g} s")
        view = ChainView(before.chain, "down", "being removed", None)
    return json_response(_live(view, request.service.network), 202)


@route("GET", "/v1/chains/{id}/trace", {200: list_of(TraceHop), 307: Problem})
async def trace_chain(request: HttpRequest, id: str) -> HttpResponse:
    """List the switches, rules and instances that one of the chain's packets meets."""
    hops = await request.service.trace(id)
    if not hops:
        await request.require_leader()
    if hops is None:
        raise _no_such_chain(id)
    return json_response([hop._asdict() for hop in hops])


def chain_in(document: dict[str, Any], network: Network, ignores_state: bool = False) -> Chain:
    """Return a new chain. With `ignores_state`, an earlier answer will do for its document."""
    if ignores_state:
        document = {key: value for key, value in document.items() if key not in STATE_KEYS}
    chain = chain_from_document(document, network)
    if chain.id in (".", ".."):
        raise bad_field(("id",), f"clients drop {chain.id!r} from a URL, so it cannot be an id")
    return chain


def _updated_chain(id: str, network: Network, document: dict[str, Any]) -> Chain:
    given = {key: value for key, value in document.items() if key not in STATE_KEYS}
    if given.get("id") is None:
        given["id"] = id
    return chain_from_document(given, network)


async def _accepted(
    request: HttpRequest, chain: Chain, answer: Answer | None, status: int
) -> tuple[dict[str, Any], int]:
    """Return the body for a change, with `status` if it is confirmed and else with 202."""
    if isinstance(answer, Accepted):
        return live_chain(chain, answer, None, request.service.network), status
    known = await request.service.chain(chain.id)
    return live_chain(chain, answer, known, request.service.network), 202


def live_chain(
    chain: Chain, answer: Answer | None, known: ChainView | None, network: Network
) -> dict[str, Any]:
    """Describe a chain that was asked for. Until that is confirmed, it is as it is `known`."""
    view = answer.chain if isinstance(answer, Accepted) else known
    view = view or ChainView(chain, "installing", "waiting for the controller", None)
    return _live(view, network) | _remarks(answer, network)


def _remarks(answer: Answer | None, network: Network) -> dict[str, Any]:
    found = answer.warnings if isinstance(answer, Accepted | Deferred | Preview) else ()
    moves = answer.moves if isinstance(answer, Accepted | Preview) else ()
    remarks = {"warnings": found, "moves": moves_to_document(moves, network)}
    return {key: value for key, value in remarks.items() if value}


def _live(view: ChainView, network: Network) -> dict[str, Any]:
    return {
        **chain_to_document(view.chain),
        "symmetric": view.chain.symmetric,
        "state": view.state,
        "reason": view.reason,
        **_placed(view.placement, network),
        "metered": view.metered,
        "bypassed": view.bypassed,
        "moving": view.moving,
        "traffic": view.traffic and _traffic(*view.traffic),
    }


def _traffic(forward: Traffic, reverse: Traffic) -> ChainTraffic:
    return ChainTraffic(
        forward=PacketCounts(packets_in=forward.packets, packets_delivered=forward.delivered),
        reverse=PacketCounts(packets_in=reverse.packets, packets_delivered=reverse.delivered),
    )


def _placed(placement: Placement | None, network: Network) -> dict[str, Any]:
    if placement is None:
        return {"placement": None, "latency": None}
    try:
        latency = placement.latency(network)
    except KeyError:  # a reload took a link or a function away, and the chain has yet to move
        latency = None
    return {"placement": placement_to_document(placement, network), "latency": latency}


def _no_such_chain(id: str) -> ProblemError:
    return ProblemError(404, f"no chain is called {id}")


_known_order = lru_cache(maxsize=2**16)(natural_order)


def _view_order(view: ChainView) -> tuple[str, str]:
    return _known_order(view.chain.id)
