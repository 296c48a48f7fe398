"""Allocators that place one chain at a time, and see no later one."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from orchestrator.model.chain import Chain
from orchestrator.model.errors import FailedError
from orchestrator.model.plan import Placement, Rejection

if TYPE_CHECKING:
    from orchestrator.model.ledger import Ledger

Allocator = Callable[[Chain, "Ledger"], Placement | Rejection]
BUILT_IN = ("greedy", "scarcity")


class AllocatorError(FailedError):
    """A user's allocator failed, or gave a wrong answer. Nothing has changed."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"allocator: {name} {cause}")
        self.cause = cause


def is_custom(method: str) -> bool:
    """Tell whether a method is a user's own, which is named as MODULE:FUNCTION."""
    return ":" in method


def load_allocator(method: str) -> Allocator:
    """Return a built-in allocator, for use on one network. Only that method's code is imported."""
    assert method in BUILT_IN
    if method == "scarcity":
        from orchestrator.placement.online.scarcity import ScarcityAllocator

        return ScarcityAllocator()
    from orchestrator.placement.online.greedy import allocate

    return allocate
