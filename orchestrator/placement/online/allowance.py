"""The budget of `--moves-per-arrival`, and how it is divided."""

import math
from dataclasses import dataclass
from numbers import Real

from orchestrator.model.errors import BadInputError

MAX_MOVES_PER_ARRIVAL = 1000
PERIOD = 0.3
"""The arrivals between two rounds of spare moves, as a share of the running chains."""
ROUND_SHARE = 0.15
"""The share of the moves left that one round may make. The rest are kept for making room, and for
later rounds, which know more of the demand. In a steady state the savings grow until this share of
them is all that is earned."""


@dataclass
class MoveAllowance:
    """Owns the counts that keep the moves within so many for each arrival so far."""

    per_arrival: float
    arrivals: int = 0
    moves: int = 0
    """Made, or set aside for moves that are under way."""
    arrivals_at_round: int = 0

    def left(self, more_arrivals: int = 0) -> int:
        return math.floor(self.per_arrival * (self.arrivals + more_arrivals)) - self.moves

    @property
    def spare(self) -> int:
        """The moves of one round. The last one left is always kept for making room."""
        return max(0, min(math.ceil(ROUND_SHARE * self.left()), self.left() - 1))

    def is_round_due(self, running: int) -> bool:
        return self.arrivals - self.arrivals_at_round > PERIOD * running and self.spare > 0

    def begin_round(self) -> int:
        """Return how many moves the round may make."""
        self.arrivals_at_round = self.arrivals
        return self.spare


def check_moves_per_arrival(value: float) -> None:
    if not (isinstance(value, Real) and 0 <= value <= MAX_MOVES_PER_ARRIVAL):
        raise BadInputError(
            f"moves per arrival: {value!r} is not a number from 0 to {MAX_MOVES_PER_ARRIVAL:,}",
            ("moves_per_arrival",),
        )
