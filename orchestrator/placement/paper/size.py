"""How large model (19) would be, known before any of it is built."""

from collections.abc import Sequence

from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network

BYTES_PER_ROW = 2500
"""PuLP's objects and the solver's copies and factors together, at the peak of an LP solve."""


def count_rows(network: Network, chains: Sequence[Chain]) -> int:
    """Return about how many constraints the model has.

    A step has a row of (9) for each arc, and for each node about one each of (10), (12) and
    (14) and two of (16). A chain's own variables for the arcs weigh about as much as rows.
    """
    nodes, arcs = len(network.nodes), 2 * len(network.links)
    steps = sum(len(chain.functions) for chain in chains)
    return steps * (arcs + 5 * nodes) + len(chains) * (arcs + nodes)


def require_room(network: Network, chains: Sequence[Chain], memory: float) -> None:
    """Raise BadInputError if the model would not fit in so many bytes."""
    rows = count_rows(network, chains)
    if rows * BYTES_PER_ROW > memory:
        raise BadInputError(
            f"model (19) for {len(chains):,} chains on {len(network.nodes):,} nodes has about "
            f"{rows:,} constraints and needs about {rows * BYTES_PER_ROW / 1e9:,.1f} GB of memory, "
            f"but {memory / 1e9:,.1f} GB are available; use the method best or greedy",
            ("method",),
        )
