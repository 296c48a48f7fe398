"""Which resources chains may use, and the failures that chains have yet to hear of."""

from collections import deque
from collections.abc import Hashable
from enum import StrEnum
from typing import NamedTuple

from orchestrator.control.kernel.scheduler import Future
from orchestrator.model.ledger import Ledger, Resource


class Exclusion(StrEnum):
    """Why a resource takes no new placement."""

    DOWN = "down"
    """A link that is not proven to carry frames, or compute that the operator reported down."""
    DRAINED = "drained"
    FLAPPING = "flapping"
    NOT_CONNECTED = "not connected"
    """A switch that is not in step."""
    NOT_STARTING = "not starting"
    """A function that has just failed to start on a node."""
    GONE = "gone"
    """An instance that has failed, or is stopping."""
    NO_LABELS = "out of labels"


CLOSURES = {"node": Exclusion.DRAINED, "link": Exclusion.DRAINED, "compute": Exclusion.DOWN}
"""What it means when the operator closes each kind of resource."""


class ResourceFailure(NamedTuple):
    """Something that the chains on it can no longer use."""

    resource: Resource
    why: str
    unsafe: bool = False
    """Its ports may now lead elsewhere, so the rules that use them must go at once."""


class Availability:
    """Owns the ledger's bars. A resource is barred for as long as it has any exclusion.

    It is how the network tells the chains of a change, without knowing of them.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._exclusions: dict[Resource, set[tuple[Exclusion, Hashable]]] = {}
        self.drained: set[Resource] = set()
        self.failures: deque[ResourceFailure] = deque()
        """`FailureHandler` empties it after each input, and each step of a procedure."""
        self.capacity_changes = 0
        """Grows whenever a chain that did not fit might fit now."""
        self.topology_changes = 0
        """Grows whenever a node or link is barred or let back."""
        self.losses = 0
        """Grows whenever a link goes down."""
        self.loan: Future[None] | None = None
        """While an atomic batch uses the room of chains that may need it back: that batch's end."""

    async def loans_repaid(self) -> None:
        while self.loan:
            await self.loan

    def exclude(
        self, resource: Resource, cause: Exclusion, excluded: bool = True, part: Hashable = None
    ) -> None:
        """Add or lift one exclusion. `part` tells apart several with the same cause."""
        causes = self._exclusions.pop(resource, set())
        was_barred = bool(causes)
        (causes.add if excluded else causes.discard)((cause, part))
        if causes:
            self._exclusions[resource] = causes
        if bool(causes) != was_barred:
            self._ledger.bar(resource, bool(causes))
            self.capacity_changes += was_barred
            self.topology_changes += resource.kind in ("node", "link")
        self.losses += excluded and cause is Exclusion.DOWN and resource.kind == "link"

    def close(self, resource: Resource, closed: bool) -> None:
        """Drain a node or link, or take a node's compute as down. Or undo that."""
        self.exclude(resource, CLOSURES[resource.kind], closed)
        if resource.kind != "compute":
            (self.drained.add if closed else self.drained.discard)(resource)
            self.note_capacity()
        elif closed:
            self.failures.append(ResourceFailure(resource, f"compute on {resource.name} is down"))

    def is_excluded(self, resource: Resource, cause: Exclusion) -> bool:
        return (cause, None) in self._exclusions.get(resource, ())

    def causes(self, resource: Resource) -> list[Exclusion]:
        exclusions = self._exclusions.get(resource)
        return sorted({cause for cause, _ in exclusions}) if exclusions else []

    def out_of_labels(self) -> list[Resource]:
        return [each for each in self._exclusions if Exclusion.NO_LABELS in self.causes(each)]

    def note_capacity(self) -> None:
        self.capacity_changes += 1
