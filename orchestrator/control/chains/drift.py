"""How a chain differs from what is desired, and what that makes of its next version."""

from orchestrator.control.chains.path_allocator import PathAllocator
from orchestrator.control.chains.state import (
    Cause,
    ChainState,
    PathState,
    PathVersion,
    Phase,
    bypassed,
)
from orchestrator.control.network.availability import Availability
from orchestrator.model.chain import Chain
from orchestrator.steering.flow_specs import traffic_of

Drift = tuple[Cause, str]
"""A difference, and that in words."""


def drift_of(
    state: PathState, availability: Availability, allocator: PathAllocator
) -> Drift | None:
    version = state.serving
    if version is None:
        return ("arrival" if state.phase is Phase.PENDING else "failure"), ""
    if version.fault:
        return "failure", version.fault
    if version.chain != state.chain:
        return "update", "the chain was changed"
    if bypassed(version):
        return "failure", "its functions are back"
    for resource in sorted(availability.drained):
        if state.uses(version, resource):
            return "drain", f"{resource.kind} {resource.name} is drained"
    if any(map(allocator.has_wrong_meter, version.paths)):
        return "update", "the meters of its switch have changed"
    return None


def is_repair(state: PathState, version: PathVersion) -> bool:
    """Tell whether a version takes the place of one for the same form that has failed."""
    if old := state.serving:
        return not old.works and old.chain == version.chain
    return (
        state.last_fault is not None
        and isinstance(state, ChainState)
        and state.promised == version.chain
    )


def next_rank(state: PathState, chain: Chain) -> int:
    """Equal entries replace each other. Unequal ones of one priority would be ambiguous."""
    old = state.promised if isinstance(state, ChainState) else None
    if state.serving:
        old = state.serving.chain
    return state.rank ^ (old is not None and traffic_of(old) != traffic_of(chain))
