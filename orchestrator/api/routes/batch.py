"""The route that adds, replaces and removes many chains in one request."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from orchestrator.api import limits
from orchestrator.api.http import (
    HttpRequest,
    HttpResponse,
    HttpRoutes,
    Parameters,
    Problem,
    ProblemError,
    bad_field,
    composed,
    json_response,
    listing_response,
    parse_object,
    problem_of,
    validate,
)
from orchestrator.api.routes.chains import LiveChain, chain_in, live_chain
from orchestrator.control.messages.commands import (
    Accepted,
    Answer,
    Batch,
    BatchAnswers,
    Deferred,
    Refusal,
)
from orchestrator.control.messages.views import ChainView
from orchestrator.formats.chains import ChainDocument
from orchestrator.formats.validation import field_name
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network
from orchestrator.service.threads import ThreadPool

route = HttpRoutes()

_BATCHES = ThreadPool("batch", 2, computes=True)


class _Envelope(Parameters):
    put: list[Any] = Field(default_factory=list)
    delete: list[str] = Field(default_factory=list)
    """The ids of chains to remove. They go before any chain is put."""
    atomic: bool = False
    """Carry out every entry, or change nothing."""
    replace: bool = True
    """If false, a put of an id that is taken is refused, as by `POST /v1/chains`."""


class BatchDocument(_Envelope):
    """Changes to many chains. No id may appear twice."""

    put: list[ChainDocument] = Field(default_factory=list)
    """Chains to add or replace, in order."""


class EntryResult(TypedDict):
    """What the single request would have got. `id` is null for a put that has none."""

    id: str | None
    status: int
    chain: NotRequired[LiveChain]
    error: NotRequired[Problem]


class BatchResults(TypedDict):
    results: list[EntryResult]
    """The puts and then the deletes, each in the order given."""


class _Parsed(NamedTuple):
    batch: Batch
    puts: list[tuple[str | None, Chain | ProblemError]]


@route(
    "POST",
    limits.BATCH_PATH,
    {200: BatchResults, 202: BatchResults, 409: Problem},
    body=BatchDocument,
)
async def apply_batch(request: HttpRequest) -> HttpResponse:
    """Add, replace and remove many chains, and answer once the switches have confirmed them."""
    service, network = request.service, request.service.network
    parsed = await _BATCHES.run(_parse, request.body, network)
    done = await request.ask(parsed.batch, limits.MOVE_SECONDS)
    if not isinstance(done, BatchAnswers):  # An atomic batch, which has yet to be decided.
        ids = [*(id for id, _ in parsed.puts), *parsed.batch.delete]
        return json_response({"results": [{"id": id, "status": 202} for id in ids]}, 202)
    deferred = [id for id, answer in done.answers.items() if isinstance(answer, Deferred)]
    views = (await service.snapshot()).chains if deferred else {}

    def results() -> HttpResponse:
        puts = (_put(*each, done, parsed.batch, views, network) for each in parsed.puts)
        deletes = (_delete(id, done.answers[id]) for id in parsed.batch.delete)
        status = 202 if done.is_overdue else 200
        return listing_response("results", itertools.chain(puts, deletes), status)

    return await _BATCHES.run(results)


def _parse(body: bytes, network: Network) -> _Parsed:
    given = validate(_Envelope, parse_object(body), strict=True)
    if (count := len(given.put) + len(given.delete)) > limits.MAX_BATCH_ENTRIES:
        limit = limits.MAX_BATCH_ENTRIES
        longer = "put" if len(given.put) >= len(given.delete) else "delete"
        raise bad_field((longer,), f"the batch has {count} entries; the limit is {limit}")
    puts = [_read_put(entry, network, given.replace) for entry in given.put]
    deletes, seen = tuple(map(composed, given.delete)), set[str | None]()
    for key, ids in ("put", [id for id, _ in puts]), ("delete", deletes):
        for i, id in enumerate(ids):
            if id is not None and id in seen:
                raise bad_field((key, i), f"the chain {id!r} appears twice in the batch")
            seen.add(id)
    for i, (_, found) in enumerate(puts if given.atomic else ()):
        if isinstance(found, ProblemError):
            raise ProblemError(409, f"put[{i}]: {found}", field=f"put[{i}]")
    chains = tuple(found for _, found in puts if isinstance(found, Chain))
    return _Parsed(Batch(chains, deletes, given.atomic, given.replace), puts)


def _read_put(
    entry: Any, network: Network, replaces: bool
) -> tuple[str | None, Chain | ProblemError]:
    if not isinstance(entry, dict):
        return None, ProblemError(422, "a chain must be a JSON object")
    try:
        chain = chain_in(entry, network, ignores_state=replaces)
    except BadInputError as error:
        id = entry.get("id")
        problem = ProblemError(422, str(error), field=field_name(error.field))
        return composed(id) if isinstance(id, str) else None, problem
    return chain.id, chain


def _put(
    id: str | None,
    chain: Chain | ProblemError,
    done: BatchAnswers,
    batch: Batch,
    views: Mapping[str, ChainView],
    network: Network,
) -> dict[str, Any]:
    if isinstance(chain, ProblemError):
        return _refused(id, chain)
    answer = done.answers[chain.id]
    if isinstance(answer, Refusal):
        return _refused(id, problem_of(answer))
    status = 200 if batch.replaces and id in done.replaced else 201
    body = live_chain(chain, answer, views.get(chain.id), network)
    return {"id": id, "status": status if isinstance(answer, Accepted) else 202, "chain": body}


def _delete(id: str, answer: Answer | None) -> dict[str, Any]:
    if isinstance(answer, Refusal):
        return _refused(id, problem_of(answer))
    return {"id": id, "status": 204 if answer else 202}


def _refused(id: str | None, problem: ProblemError) -> dict[str, Any]:
    return {"id": id, "status": problem.status, "error": problem.document()}
