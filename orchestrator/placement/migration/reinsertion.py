"""Local search by reinsertion: takes one chain out, and places it again with the one-chain search.

It is a neighbourhood search in the sense of Ahuja, Ergun, Orlin and Punnen, "A survey of very
large-scale neighborhood search techniques", Discrete Applied Mathematics 123, 2002.
"""

from collections.abc import Iterable

from orchestrator.model.cost import instances_of, saving_of
from orchestrator.model.ledger import Ledger, Resource, barring
from orchestrator.model.plan import Placement
from orchestrator.placement.budget import Budget
from orchestrator.placement.keeping import allocate_keeping, kept_steps
from orchestrator.placement.migration.instance_ids import match_running
from orchestrator.placement.migration.params import PARAMS
from orchestrator.placement.migration.sequence import MoveSequence


def reinsert(
    sequence: MoveSequence, chains: Iterable[str], budget: Budget, max_moves: int | None = None
) -> None:
    """Add the moves that each lower the cost by themselves, the largest saving first."""
    ledger, waiting = sequence.ledger, list(chains)
    while len(sequence.made) != max_moves:
        waiting = [chain for chain in waiting if chain not in sequence.moves]
        start, ranking = len(sequence.made), budget.share(PARAMS.ranking_share)
        savings = {c: _best_move(ledger, c)[0] for c in waiting if not ranking.is_spent()}
        for chain in sorted(savings, key=savings.__getitem__, reverse=True):
            if savings[chain] <= sequence.tolerance:
                break
            if budget.is_spent() or len(sequence.made) == max_moves:
                return
            saving, placement = _best_move(ledger, chain)
            if saving > sequence.tolerance:
                sequence.move(match_running(ledger, [placement])[0])
        if len(sequence.made) == start:
            return


def _best_move(ledger: Ledger, chain: str) -> tuple[float, Placement]:
    """Return the best new placement for a chain, with its saving.

    To the search a running instance is free, even if only this chain keeps it running. So it is
    asked a second time, with such instances barred.
    """
    old = ledger.placements_of(chain)[-1]
    kept = kept_steps(old, ledger.network)
    free = instances_of(old).keys() - {id for members in kept.values() for id in members}
    own = (id for id in free if ledger.load(id) == ledger.held(chain, id))
    to_bar = {Resource("instance", id) for id in own} - ledger.barred
    with ledger.without(chain):
        found = [allocate_keeping(old.chain, ledger, kept)]
        if to_bar:
            with barring(ledger, to_bar):
                found.append(allocate_keeping(old.chain, ledger, kept))
    placements = [old, *(each for each in found if isinstance(each, Placement))]
    return max(((saving_of(ledger, (old, p)), p) for p in placements), key=lambda pair: pair[0])
