"""A sequence of moves that can be made one after the other.

A move adds a chain's new placement and only then removes the old one, so it needs room for both.
"""

from orchestrator.model.ledger import Ledger
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.budget import Budget
from orchestrator.placement.reoptimize.naming import instances_of

ROUNDING = 1e-9
"""A saving below this share of the total cost is no saving."""


class Migration:
    """Moves that have been checked in turn, and the ledger that they lead to."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger.copy()
        self.moves: dict[str, Placement] = {}
        """By chain, in the order to make them. No chain moves twice."""
        self.tolerance = ROUNDING * ledger.cost().total
        self._history: list[tuple[Placement, float]] = []
        """For each move: the old placement, and the saving of all moves up to it."""

    @property
    def saving(self) -> float:
        return self._history[-1][1] if self._history else 0.0

    def beats(self, other: "Migration") -> bool:
        """Tell whether this one saves more, or the same with fewer moves."""
        if abs(self.saving - other.saving) > self.tolerance:
            return self.saving > other.saving
        return len(self.moves) < len(other.moves)

    def move(self, new: Placement) -> bool:
        """Make a move if there is room for it, and tell whether there was."""
        chain = new.chain.id
        old = self.ledger.placements_of(chain)[-1]
        if chain in self.moves or new == old or placement_faults(new, self.ledger):
            return False
        saving = self.saving + swap(self.ledger, old, new)
        self.moves[chain] = new
        self._history.append((old, saving))
        return True

    def roll_back(self, length: int) -> None:
        """Take back all but the first moves."""
        while len(self.moves) > length:
            old, _ = self._history.pop()
            swap(self.ledger, self.moves.popitem()[1], old)

    def stop_at_best(self) -> None:
        """Take back the last moves, as far as they save nothing together."""
        savings = [0.0, *(saving for _, saving in self._history)]
        enough = max(savings) - self.tolerance
        self.roll_back(next(i for i, saving in enumerate(savings) if saving >= enough))

    def useful_moves(self, budget: Budget) -> list[Placement]:
        """Return the moves less those that could be undone at the end, at no cost."""
        ledger, useful = self.ledger.copy(), dict(self.moves)
        for old, _ in reversed(self._history):
            new = useful[old.chain.id]
            if budget.is_spent():
                break
            if saving_of(ledger, new, old) >= -self.tolerance and not placement_faults(old, ledger):
                swap(ledger, new, old)
                del useful[old.chain.id]
        return list(useful.values())


def saving_of(ledger: Ledger, old: Placement, new: Placement) -> float:
    """Return by how much the ledger's cost would fall if one placement replaced the other."""
    network, chain = ledger.network, old.chain.id
    leaves, enters = instances_of(old), instances_of(new)
    saving = old.routing_cost(network) - new.routing_cost(network)
    for name, function in leaves.items():
        if name not in enters and ledger.load(name) == ledger.held(chain, name):
            saving += network.functions[function].cost
    for name, function in enters.items():
        if name not in ledger.instances:
            saving -= network.functions[function].cost
    return saving


def swap(ledger: Ledger, old: Placement, new: Placement) -> float:
    """Replace a chain's placement, and return the saving."""
    saving = saving_of(ledger, old, new)
    ledger.add(new)
    ledger.remove(old)
    return saving
