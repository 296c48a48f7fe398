"""A sequence of moves that can be made one after the other.

Each is make-before-break: it adds a chain's new placement and only then removes the old one, so
it needs room for both.
"""

from typing import NamedTuple

from orchestrator.model.cost import ROUNDING, instance_cost, saving_of
from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.keeping import kept_steps
from orchestrator.placement.migration.instance_ids import InstanceIds


class Proposal(NamedTuple):
    """New placements for running chains. One that has to step aside first has two.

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
        self.made: list[Placement] = []
        """The new placements, in the order to make them."""
        self.moves: dict[str, Placement] = {}
        """The last of those for each chain, in the order of their first moves."""
        self.cost_before = ledger.cost().total
        self.tolerance = ROUNDING * self.cost_before
        self._replaced: list[tuple[Placement, bool]] = []
        """By move: the old placement, and whether an earlier move had made it."""
        self._savings = [0.0]
        """The saving of each prefix, by its length."""

    @property
    def saving(self) -> float:
        return self._savings[-1]

    def beats(self, other: "MoveSequence") -> bool:
        """Tell whether this one saves more, or the same with fewer moves."""
        if abs(self.saving - other.saving) > self.tolerance:
            return self.saving > other.saving
        return len(self.made) < len(other.made)

    def move(self, new: Placement, ids: InstanceIds | None = None, again: bool = False) -> bool:
        """Make a move if it fits and leaves no stateful instance, and tell whether it was made.

        A placement from a plan comes with the `ids` that translate its instances.
        A chain that has moved does so `again` only if the caller says so.
        """
        new = ids.rename(new) if ids else new
        chain = new.chain.id
        old = self.ledger.placements_of(chain)[-1]
        if (chain in self.moves and not again) or new == old or placement_faults(new, self.ledger):
            return False
        if kept_steps(new, self.ledger.network) != kept_steps(old, self.ledger.network):
            return False
        saving, pooled = saving_of(self.ledger, (old, new)), self._pooled_cost()
        self._replaced.append((old, chain in self.moves))
        self.made.append(new)
        self.moves[chain] = new
        self.ledger.add(new)
        self.ledger.remove(old)
        self._savings.append(self.saving + saving + pooled - self._pooled_cost())
        if ids:
            ids.keep()
        return True

    def _pooled_cost(self) -> float:
        """Return the cost of the instances that no placement names."""
        ledger = self.ledger
        unnamed = ledger.instances.values() if ledger.rule_set.pooled else ()
        return instance_cost(ledger.network, (each.function for each in unnamed))

    def roll_back(self, length: int) -> None:
        """Take back all but the first moves."""
        while len(self.made) > length:
            self._savings.pop()
            old, had_moved = self._replaced.pop()
            self.ledger.add(old)
            self.ledger.remove(self.made.pop())
            if had_moved:
                self.moves[old.chain.id] = old
            else:
                del self.moves[old.chain.id]

    def keep_cheapest_prefix(self) -> None:
        """Take back the last moves, as far as they save nothing together.

        As in a pass of Kernighan-Lin, a move may raise the cost if later ones pay for it. See
        https://facebook.github.io/rebalancer/docs/move-types/advanced/kl-search.
        """
        enough = max(self._savings) - self.tolerance
        self.roll_back(next(i for i, saving in enumerate(self._savings) if saving >= enough))
