"""Places for the chains that a breakdown has stranded."""

from collections.abc import Iterable, Sequence
from math import fsum

from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.plan import Placement
from orchestrator.placement.budget import Budget
from orchestrator.placement.contention import contested, is_spread
from orchestrator.placement.fixed_routes import FixedRoute, redeploy
from orchestrator.placement.keeping import Kept, allocate_keeping, kept_steps
from orchestrator.placement.online.greedy import allocate


def rescue(ledger: Ledger, stranded: Sequence[Placement], budget: Budget) -> tuple[Placement, ...]:
    """Place chains that are not in the ledger, as much bandwidth as fits.

    The restricted ILP puts them on their old routes. It cannot express a step that is spread,
    contested, or kept on a surviving instance, so the one-chain search places those chains, on any
    route. No other chain moves. The placements can be added in any order.
    """
    apart = {id for id, _ in contested([each.chain for each in stranded], ledger)}
    keeping, special, plain = list[Placement](), list[Placement](), list[FixedRoute]()
    for old in stranded:
        if _surviving(old, ledger):
            keeping.append(old)
        elif old.chain.id in apart or is_spread(old.chain, ledger):
            special.append(old)
        else:
            plain.append(FixedRoute.of(old))
    if not keeping and not special:
        return redeploy(ledger, plain, budget).placements

    base = ledger.copy()
    kept = _search(base, keeping)
    trial = base.copy()
    found = _search(trial, special)
    found += redeploy(trial, plain, budget.share(0.5 if special else 1)).placements
    if special and len(found) < len(special) + len(plain):
        other = list(redeploy(base, plain, budget).placements)
        for placement in other:
            base.add(placement)
        other += _search(base, special)
        found = max(found, other, key=lambda each: fsum(p.chain.bandwidth for p in each))
    return (*kept, *found)


def _search(ledger: Ledger, stranded: Iterable[Placement]) -> list[Placement]:
    """Add the chains that fit to the ledger, the largest first, and return their placements."""
    found = []
    for old in sorted(stranded, key=lambda each: -each.chain.bandwidth):
        kept = _surviving(old, ledger)
        with ledger.without(old.chain.id):
            new = allocate_keeping(old.chain, ledger, kept)
            if kept and not isinstance(new, Placement):
                new = allocate(old.chain, ledger)
        if isinstance(new, Placement):
            ledger.add(new)
            found.append(new)
    return found


def _surviving(old: Placement, ledger: Ledger) -> Kept:
    """Return the steps to keep that still have an instance, with None for each that is lost."""

    def works(id: str) -> bool:
        return id in ledger.instances and Resource("instance", id) not in ledger.barred

    return {
        position: [id if works(id) else None for id in members]
        for position, members in kept_steps(old, ledger.network).items()
        if any(map(works, members))
    }
