"""A sequence of moves that can be made one after the other.

Each is make-before-break: it adds a chain's new placement and only then removes the old one, so
it needs room for both.
"""

from typing import NamedTuple

from orchestrator.model.cost import ROUNDING, saving_of
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.keeping import kept_steps
from orchestrator.placement.migration.instance_ids import InstanceIds


class Proposal(NamedTuple):
    """New placements for running chains, at most one for each.

    In turn, each passes the verifier and is added, and then the chain's old placement is removed.
    """

    moves: tuple[Placement, ...]
    cost_before: float
    cost_after: float
    lower_bound: float | None = None
    """With `reroute`: no plan costs less in which only the movable chains have moved.

    None if one of them has a stateful step, or if the batch planner proved nothing.
    """


class MoveSequence:
    """Owns moves that the verifier has passed in turn, and the copy of a ledger that they lead to.

    The solver builds one, and the controller builds it again on the state of that later moment.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger.copy()
        self.moves: dict[str, Placement] = {}
        """The new placements by chain, in the order to make them. No chain moves twice."""
        self.cost_before = ledger.cost().total
        self.tolerance = ROUNDING * self.cost_before
        self._replaced: list[Placement] = []
        self._savings = [0.0]
        """The saving of each prefix, by its length."""

    @property
    def saving(self) -> float:
        return self._savings[-1]

    def beats(self, other: "MoveSequence") -> bool:
        """Tell whether this one saves more, or the same with fewer moves."""
        if abs(self.saving - other.saving) > self.tolerance:
            return self.saving > other.saving
        return len(self.moves) < len(other.moves)

    def move(self, new: Placement, ids: InstanceIds | None = None) -> bool:
        """Make a move if it fits and leaves no stateful instance, and tell whether it was made.

        A placement from a plan comes with the `ids` that translate its instances.
        """
        new = ids.rename(new) if ids else new
        chain = new.chain.id
        old = self.ledger.placements_of(chain)[-1]
        if chain in self.moves or new == old or placement_faults(new, self.ledger):
            return False
        if kept_steps(new, self.ledger.network) != kept_steps(old, self.ledger.network):
            return False
        self._savings.append(self.saving + saving_of(self.ledger, (old, new)))
        self._replaced.append(old)
        self.moves[chain] = new
        self.ledger.add(new)
        self.ledger.remove(old)
        if ids:
            ids.keep()
        return True

    def roll_back(self, length: int) -> None:
        """Take back all but the first moves."""
        while len(self.moves) > length:
            self._savings.pop()
            self.ledger.add(self._replaced.pop())
            self.ledger.remove(self.moves.popitem()[1])

    def keep_cheapest_prefix(self) -> None:
        """Take back the last moves, as far as they save nothing together.

        As in a pass of Kernighan-Lin, a move may raise the cost if later ones pay for it. See
        https://facebook.github.io/rebalancer/docs/move-types/advanced/kl-search.
        """
        enough = max(self._savings) - self.tolerance
        self.roll_back(next(i for i, saving in enumerate(self._savings) if saving >= enough))
