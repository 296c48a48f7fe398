"""Trying a search briefly, for a caller that has somewhere else to run a long one."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from orchestrator.placement.search.arrays import FOUND, INFEASIBLE, Demand, SearchResult
from orchestrator.placement.search.lattice import lattice_of

BRIEF_WORK_LIMIT = 10_000
"""Labels: a few milliseconds' worth."""
BRIEF_TABLE_SHARE = 20
"""A brief search has one part in so many of the states and moves that a table may have."""
MIN_NODES = 100
"""On fewer nodes than this, listing a lattice takes longer than filling its table."""
ALWAYS_BRIEF_STEPS = 5

is_brief = ContextVar("is_brief", default=False)


class LongSearchError(Exception):
    """A search needs more than a brief effort."""


@contextmanager
def briefly() -> Iterator[None]:
    """Within a block, each search gives its usual result quickly, or raises LongSearchError."""
    token = is_brief.set(True)
    try:
        yield
    finally:
        is_brief.reset(token)


def require_small_table(demand: Demand, nodes: int) -> None:
    if len(demand.steps) > ALWAYS_BRIEF_STEPS:
        lattice = lattice_of(demand.steps, max(nodes, MIN_NODES) * BRIEF_TABLE_SHARE)
        if not len(lattice.sets):
            raise LongSearchError


def require_proven(route: SearchResult) -> None:
    if not (route.status == INFEASIBLE or is_cheapest(route)):
        raise LongSearchError


def is_cheapest(route: SearchResult) -> bool:
    return route.status == FOUND and route.bound >= route.price * (1 - 1e-9)
