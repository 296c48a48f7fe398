"""The scenario file: a network, and the chains to place on it."""

from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

from pydantic import ConfigDict, Field, SkipValidation

from orchestrator.drivers.loading import with_supply
from orchestrator.formats.chains import ChainDocument, build_chains, chain_to_document
from orchestrator.formats.documents import anchoring_keys, reading
from orchestrator.formats.networks import (
    FunctionDocument,
    LinkDocument,
    NodeDocument,
    build_functions,
    build_links,
    function_to_document,
    links_to_document,
    node_to_document,
)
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
from orchestrator.formats.values import Name
from orchestrator.formats.wiring import check_wiring
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError, suggest
from orchestrator.model.network import Network

MAX_FUNCTION_KINDS = 1_000
MAX_NODES = 20_000
MAX_LINKS = 200_000
MAX_CHAINS = 200_000


class Scenario(NamedTuple):
    network: Network
    chains: tuple[Chain, ...]


class ScenarioDocument(Document):
    """A network, the functions that may run on it, and the chains to place."""

    model_config = ConfigDict(
        title="sfc-orchestrator scenario",
        json_schema_extra={"patternProperties": {r"^(x-|\$schema$)": {}}},
    )

    functions: dict[Name, FunctionDocument] = Field({}, max_length=MAX_FUNCTION_KINDS)
    nodes: dict[Name, NodeDocument] = Field(max_length=MAX_NODES)
    links: Many[LinkDocument] = Field((), max_length=MAX_LINKS)
    anti_affinity: Many[Pair[Name]] = ()
    """Pairs of functions that no chain may run on one node."""
    # Chains are validated one by one later, so a large file never holds all their models at once.
    chains: Annotated[tuple[SkipValidation[ChainDocument], ...], Field(max_length=MAX_CHAINS)] = ()

    @classmethod
    def ignores(cls, key: str) -> bool:
        return key == "$schema" or key.startswith("x-")


def read_scenario(path: FilePath) -> Scenario:
    """Read a YAML or JSON file. Functions are limited to the nodes that their drivers supply."""
    with reading(path) as document:
        return scenario_from_document(document)


def scenario_from_document(document: Any) -> Scenario:
    """Return the scenario that a document describes, or raise BadInputError."""
    if document is None:
        raise BadInputError("the scenario is empty")
    with naming_fields():
        given = validate(ScenarioDocument, _without_templates(document))
        if not given.nodes:
            raise BadInputError("a scenario needs at least one node", ("nodes",))
        network = Network(
            (node.to_node(name) for name, node in given.nodes.items()),
            build_links(given.links),
            build_functions(given.functions),
            given.anti_affinity,
        )
        check_wiring(network)
        network = with_supply(network)
        with inside("chains"):
            return Scenario(network, build_chains(given.chains, network))


def _without_templates(document: Any) -> Any:
    """Drop keys such as `defaults` that only hold anchors, unless they look misspelt."""
    sections = ScenarioDocument.model_fields
    templates = {key for key in anchoring_keys(document) if not suggest(key, sections)}
    return {k: v for k, v in document.items() if k not in templates} if templates else document


def scenario_to_document(network: Network, chains: Iterable[Chain] = ()) -> dict[str, Any]:
    """Return a document that reads back as the same scenario, with bare numbers only."""
    return present(
        functions={name: function_to_document(f) for name, f in network.functions.items()},
        nodes={name: node_to_document(node) for name, node in network.nodes.items()},
        links=links_to_document(list(network.links.values())),
        anti_affinity=[list(pair) for pair in network.anti_affinity] or None,
        chains=[chain_to_document(chain) for chain in chains],
    )


def scenario_schema() -> dict[str, Any]:
    """Return the JSON Schema of the scenario file."""
    schema = ScenarioDocument.model_json_schema()
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
