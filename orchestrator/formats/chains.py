"""A chain as it is written in a scenario, sent to the API and kept in the store."""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema

from orchestrator.formats.documents import is_null, reading
from orchestrator.formats.matches import MatchDocument, match_to_document
from orchestrator.formats.text import FilePath
from orchestrator.formats.validation import (
    Document,
    Many,
    Pair,
    inside,
    naming_fields,
    present,
    validate,
)
from orchestrator.formats.values import (
    Addresses,
    Bandwidth,
    Duration,
    Flag,
    Name,
    read_by,
    show,
    tidy,
    to_whole,
)
from orchestrator.model.chain import MAX_FUNCTIONS, MAX_PRIORITY, Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Match
from orchestrator.model.network import Network

_MAX_RULES = MAX_FUNCTIONS**2

_Priority = Annotated[
    int,
    read_by(partial(to_whole, most=MAX_PRIORITY)),
    WithJsonSchema({"type": "integer", "minimum": 0, "maximum": MAX_PRIORITY}),
]
_Functions = Annotated[
    Many[Name],
    Field(max_length=MAX_FUNCTIONS),
    BeforeValidator(lambda value: () if is_null(value) else value),
]


class ChainDocument(Document):
    """Traffic from one node's hosts to another's, and the functions that it must cross."""

    id: Name
    source: Name
    """The node whose hosts send, or one host by its name."""
    destination: Name
    """The node whose hosts receive, or one host by its name."""
    bandwidth: Bandwidth
    """Mbit/s to reserve, or a string with a unit."""
    functions: _Functions
    """The functions to cross. One may repeat, and an empty list is a plain routed path."""
    order: Annotated[Many[_Functions], Field(max_length=_MAX_RULES)] | None = None
    """Sequences that must hold; the rest is free. Absent: the functions run as listed."""
    max_latency: Duration | None = None
    """The most, in ms, that the links' latency and the functions' delay may add up to."""
    anti_affinity: Annotated[Many[Pair[Name]], Field(max_length=_MAX_RULES)] = ()
    """Pairs of functions that must not share a node, added to the scenario's."""
    symmetric: Flag = False
    """Replies cross the same instances in reverse order."""
    match: MatchDocument | None = None
    priority: _Priority = 0
    """Where matches overlap on the live network, the higher priority takes the packet."""
    dedicated: _Functions = ()
    """Functions whose instances serve no other chain."""
    pinned: Flag = False
    """Only a failure moves the chain."""
    bypass: _Functions = ()
    """Functions to go around while they are down."""
    translated_source: Addresses | None = None
    """What a NAT in the chain turns the source address into."""

    def to_chain(self, network: Network | None = None) -> Chain:
        with inside("match"):
            match = self.match.to_match() if self.match else Match()
        translated, version = self.translated_source, match.version
        if translated and version not in (None, translated.version):
            message = f"{translated} is IPv{translated.version}, but the match is for IPv{version}"
            raise BadInputError(message, ("translated_source",))
        order = self.order and tuple(map(_shared, self.order))
        chain = Chain(**{**self.__dict__, "match": match, "order": order})
        if network is not None:
            chain = chain.at_its_hosts(network)
            chain.check(network)
        return chain


@lru_cache(1 << 10)
def _shared(sequence: tuple[str, ...]) -> tuple[str, ...]:
    """Return an equal sequence that other chains already hold, if there is a recent one."""
    return sequence


def chain_from_document(document: Any, network: Network | None = None) -> Chain:
    """Return the chain that a document describes. With a network, its names are looked up."""
    with naming_fields():
        return validate(ChainDocument, document).to_chain(network)


def chain_to_document(chain: Chain) -> dict[str, Any]:
    """Return a document that reads back, on its network, as an equal chain, without defaults."""
    return present(
        id=chain.id,
        source=chain.ends[0],
        destination=chain.ends[1],
        bandwidth=tidy(chain.bandwidth),
        max_latency=None if chain.max_latency is None else tidy(chain.max_latency),
        functions=list(chain.functions),
        order=None if chain.order is None else [list(sequence) for sequence in chain.order],
        anti_affinity=[list(pair) for pair in chain.anti_affinity] or None,
        symmetric=chain.symmetric or None,
        match=match_to_document(chain.match) or None,
        priority=chain.priority or None,
        dedicated=list(chain.dedicated) or None,
        pinned=chain.pinned or None,
        bypass=list(chain.bypass) or None,
        translated_source=chain.translated_source and str(chain.translated_source),
    )


def build_chains(documents: Iterable[Any], network: Network | None) -> tuple[Chain, ...]:
    """Return the chains of a list. An error's field starts with the position in that list."""
    chains: dict[str, Chain] = {}
    for i, document in enumerate(documents):
        with inside(i):
            chain = validate(ChainDocument, document).to_chain(network)
        if chain.id in chains:
            raise BadInputError(f"duplicate chain id {chain.id!r}", (i, "id"))
        chains[chain.id] = chain
    return tuple(chains.values())


def read_chains(
    path: FilePath,
    network: Network | None = None,
    edit: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None,
    text: str | None = None,
) -> tuple[Chain, ...]:
    """Read a file that holds one chain, a list of chains, or a mapping with `chains`.

    With a network, names are checked too. `edit` may change each chain's keys before they are read.
    `text` is the file's content, if that has been read already.
    """

    def edited(entry: Any) -> Any:
        return edit(entry) if edit and isinstance(entry, Mapping) else entry

    with reading(path, text) as document, naming_fields():
        if isinstance(document, Mapping) and "chains" in document:
            listed = [] if is_null(document["chains"]) else document["chains"]
            with inside("chains"):
                if not isinstance(listed, list):
                    raise BadInputError(f"expected a list, not {show(listed)}")
                return build_chains(map(edited, listed), network)
        if isinstance(document, list):
            return build_chains(map(edited, document), network)
        return (validate(ChainDocument, edited(document)).to_chain(network),)
