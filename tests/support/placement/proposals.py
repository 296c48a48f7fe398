"""Carries out a re-optimization's moves on a ledger, checking each as the controller would."""

import pytest

from orchestrator.model.cost import instances_of
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.budget import Budget
from orchestrator.placement.fixed_routes import FixedRoute
from orchestrator.placement.keeping import kept_steps
from orchestrator.placement.migration import propose


def everyone(ledger):
    return [placement.chain.id for placement in ledger.placements]


def carried_out(ledger, movable=None, budget=None, **options):
    """Get a proposal, and make its moves as the controller would. Return it and the result."""
    movable = everyone(ledger) if movable is None else movable
    before = ledger.plan(""), set(ledger.barred)
    proposal = propose(ledger, movable, budget or Budget(), **options)
    assert (ledger.plan(""), ledger.barred) == before
    after, seen = ledger.copy(), set(ledger.instances)
    for new in proposal.moves:
        (old,) = after.placements_of(new.chain.id)
        assert new != old and new.chain.id in movable
        assert old in ledger.placements or moved(proposal).count(new.chain.id) > 1
        assert options.get("reroute") or FixedRoute.of(new) == FixedRoute.of(old)
        assert placement_faults(new, after) == []
        assert kept_steps(new, after.network) == kept_steps(old, after.network)
        opened = instances_of(new).keys() - after.instances.keys()
        assert not opened & seen
        seen |= opened
        after.add(new)
        after.remove(old)
    assert proposal.cost_before == ledger.cost().total
    assert proposal.cost_after == pytest.approx(after.cost().total)
    assert (proposal.cost_after < proposal.cost_before) == bool(proposal.moves)
    return proposal, after


def moved(proposal):
    return [placement.chain.id for placement in proposal.moves]
