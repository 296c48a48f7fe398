"""The stages of re-optimization, and its tuning numbers."""

from dataclasses import dataclass

STAGES = {
    # Planners on fixed routes
    "packing": "the packing heuristic",
    "whole_ilp": "the restricted ILP for all chains at once",
    "subproblems": "the restricted ILP for a few instances at a time",
    # Schedulers, from a plan to moves
    "list_scheduler": "each chain moves to its planned instances once they have room",
    "ejection_scheduler": "chains take their planned routes, and eject others to make room",
    "parking": "the list scheduler again, with chains in deadlock stepping aside",
    "replanning": "a new plan, in which the chains that found no room stay",
    # Where routes may change, in this order
    "reinsertion_first": "reinsertion from the start",
    "batch": "moves toward the plan of `best`, which also proves the bound",
    "nearby": "under a cap, moves toward the best plan that displaces only so many chains",
    "reinsertion_after": "reinsertion of the chains that a plan's moves left in place",
    "fixed_routes_after": "the planners on fixed routes, for the chains that have not moved",
    "fixed_routes_first": "the planners on fixed routes, from the start",
}
"""What `propose` can do `without`."""


@dataclass(frozen=True)
class MigrationParams:
    """A share is a part of the time that is left when its stage begins."""

    reinsertion_first_share: float = 0.12
    """For reinsertion from the start."""
    batch_share: float = 0.85
    """For the batch planner and the schedulers."""
    nearby_share: float = 0.5
    """For the search near the present plan, where a cap binds."""
    nearby_passes: tuple[float, ...] = 0.4, 0.5, 0.7, 1.0
    """The share of the moves left that each pass of that search plans for."""
    min_pass: int = 40
    """Moves. Opening or closing an instance pays only with so many."""
    reinsertion_after_share: float = 0.7
    """For reinsertion after the batch planner's moves."""
    fixed_routes_after_share: float = 0.5
    """For the chains that have not moved by then."""
    fixed_routes_first_share: float = 0.8
    """For fixed routes from the start. Reinsertion has the rest."""
    ranking_share: float = 0.5
    """For ranking the chains in a round of reinsertion. Moving them has the rest."""
    scheduling_seconds: float = 0.1
    """Kept back from a planner for the schedulers."""
    scheduling_seconds_per_chain: float = 0.0012
    """Kept back as well, for each movable chain."""
    min_planning_share: float = 0.5
    """For a planner, however much the schedulers would need."""
    optimal_gap: float = 1e-6
    """A cost within this share of the bound counts as optimal."""
    ejection_share: float = 0.7
    """For the ejection scheduler's search. Verifying its moves has the rest."""
    ejection_depth: int = 1
    """How many more chains in a row an ejected chain may eject."""
    ejection_attempts: int = 4
    """How many sets of instances a chain tries to have cleared."""
    refusal_penalty: float = 3.0
    """Added to an instance's price, about 1 if it is full, each time it could not be cleared."""
    moves_per_route_to_open: int = 2
    """Instances open only if the cap allows more moves than this for each shorter route."""
    parking_failures: int = 100
    """Deadlocks that could not be broken, after which no more are tried."""
    max_cleared: int = 48
    """The most chains that move to make room for one arrival."""
    room_attempts: int = 6
    """How many placements of an arrival are tried for that."""
    clearing_searches: int = 40
    """The most chains that are tried for one placement, beyond those that move."""
    work_limit: int = 5000
    """Of each of those searches. An arrival waits for all of them."""


PARAMS = MigrationParams()
