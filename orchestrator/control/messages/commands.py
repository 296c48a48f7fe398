"""What users ask of the controller, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from orchestrator.control.messages.views import ChainView
from orchestrator.model.chain import Chain
from orchestrator.model.network import Network
from orchestrator.model.plan import Placement
from orchestrator.watchdog import Dataplane, Policy


@dataclass(frozen=True)
class AddChain:
    chain: Chain
    dry_run: bool = False


@dataclass(frozen=True)
class UpdateChain:
    chain: Chain


@dataclass(frozen=True)
class RemoveChain:
    id: str


@dataclass(frozen=True)
class Batch:
    """No id is in it twice."""

    put: tuple[Chain, ...] = ()
    delete: tuple[str, ...] = ()
    atomic: bool = False
    replaces: bool = True
    """Otherwise each put is an `AddChain`."""


@dataclass(frozen=True)
class Reoptimize:
    dry_run: bool = False
    reroute: bool = False
    time_limit: float = 5.0
    max_moves: int | None = None
    min_saving: float = 0.0
    """Move nothing unless the cost falls by at least this much."""


@dataclass(frozen=True)
class Drain:
    """Move chains off a node or link and keep new ones away, or undo that."""

    kind: Literal["node", "link"]
    name: str
    drained: bool = True
    force: bool = False
    """Also move pinned chains, and chains whose stateful instances are there."""


@dataclass(frozen=True)
class SetCompute:
    """Report that a node's servers have failed, or are back. Its switch is not affected."""

    node: str
    up: bool


@dataclass(frozen=True)
class Survey:
    """Read the switches' tables, for the watchdog."""


Command = AddChain | UpdateChain | RemoveChain | Batch | Reoptimize | Drain | SetCompute | Survey
Moves = tuple[tuple[Placement, Placement], ...]
"""Each moved chain's placement before and after."""


@dataclass(frozen=True)
class Accepted:
    """Answers AddChain and UpdateChain. `changed` is false if the chain was already so."""

    chain: ChainView
    changed: bool = True
    warnings: tuple[str, ...] = ()
    moves: Moves = ()
    """Those that made room for it."""


@dataclass(frozen=True)
class Deferred:
    """Answers an overdue AddChain or UpdateChain. The chain stays, however the work ends."""

    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Preview:
    """Answers a dry run of AddChain."""

    placement: Placement
    added_cost: float
    new_instances: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    moves: Moves = ()
    """Those that would make room for it. The added cost includes theirs."""


@dataclass(frozen=True)
class Reoptimized:
    cost_before: float
    cost_after: float
    moves: Moves
    """A dry run gives those it would make."""
    seconds: float
    lower_bound: float | None = None
    """With `reroute`: no placement of these chains on what is up costs less."""


@dataclass(frozen=True)
class Drained:
    moved: tuple[str, ...]
    remaining: tuple[tuple[str, str], ...]
    """The chains that still use the node or link, each with the reason."""


@dataclass(frozen=True)
class Reloaded:
    """Answers a reload: the scenario's chains that are being added, changed and removed."""

    added: tuple[str, ...]
    changed: tuple[str, ...]
    removed: tuple[str, ...]


@dataclass(frozen=True)
class Surveyed:
    network: Network
    policy: Policy
    dataplane: Dataplane


@dataclass(frozen=True)
class Done:
    """Answers RemoveChain and SetCompute."""


@dataclass(frozen=True)
class Refusal:
    """The command changed nothing.

    `conflict`: no room, or a clash. `failed`: a switch, driver or solver let us down.
    `unavailable`: the store cannot be written. `standby`: another controller leads.
    `overloaded`: too many requests are waiting.
    """

    kind: Literal[
        "not_found", "invalid", "conflict", "failed", "unavailable", "standby", "overloaded"
    ]
    reason: str
    constraint: str | None = None
    """What binds, for a conflict: a placement's constraint, `match` or `id`."""
    field: str | None = None
    """The key of the request that is invalid."""


NOT_STORED_YET = Refusal(
    "unavailable", "the request is still waiting to be stored; ask again to learn the outcome"
)


@dataclass(frozen=True)
class BatchAnswers:
    """Answers Batch with what each single request would have got, by id."""

    answers: Mapping[str, "Answer | None"]
    replaced: frozenset[str]
    """The ids that were there before."""
    is_overdue: bool = False


Answer = (
    Accepted
    | Deferred
    | Preview
    | BatchAnswers
    | Reoptimized
    | Drained
    | Reloaded
    | Surveyed
    | Done
    | Refusal
)
