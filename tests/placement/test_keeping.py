"""Placing a chain again while some steps stay on their instances."""

import random
from dataclasses import replace

import pytest

from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.plan import Placement, Rejection, steps_by_position
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.keeping import allocate_keeping, kept_steps
from orchestrator.placement.online.greedy import allocate
from tests.placement.test_greedy import WEB, line, place
from tests.support.placement.brute_force import added_cost, cheapest_placement
from tests.support.placement.small_cases import mixed_case


def keep(ledger, kept, opening=True, **fields):
    with ledger.without("web"):
        outcome = allocate_keeping(replace(WEB, **fields), ledger, kept, opening=opening)
    assert isinstance(outcome, Rejection) or placement_faults(outcome, ledger) == []
    return outcome


def test_stateful_steps_are_kept_and_all_of_a_pinned_chain():
    ledger = line((0, 4, 0, 0), stateful=True)
    placement = place(ledger, functions=("dpi", "fw"))
    assert kept_steps(placement, ledger.network) == {1: ("fw-1",)}
    pinned = replace(placement, chain=replace(placement.chain, pinned=True))
    assert kept_steps(pinned, ledger.network) == {0: ("dpi-1",), 1: ("fw-1",)}


def test_a_kept_step_is_worth_any_detour():
    ledger = line((0, 1, 0, 1))
    place(ledger, source="d", destination="d", bandwidth=7)
    place(ledger, id="other")
    assert keep(ledger, {0: ["fw-1"]}).path == tuple("abdbc")
    assert keep(ledger, {}).path == tuple("abc")


def test_a_member_is_replaced_in_place_and_more_are_appended():
    ledger = line((0, 5, 0, 0), scale_out=True)
    place(ledger, bandwidth=15)
    ledger.bar(Resource("instance", "fw-1"))
    kept = {0: [None, "fw-2"]}
    assert keep(ledger, kept, bandwidth=15).steps[0].instances == ("fw-3", "fw-2")
    grown = keep(ledger, kept, bandwidth=12.5, symmetric=True)
    assert grown.steps[0].instances == ("fw-3", "fw-2", "fw-4")
    assert keep(ledger, kept, bandwidth=1).steps[0].instances == ("fw-3", "fw-2")
    assert keep(ledger, kept, opening=False).reason == (
        "supply: fw needs 1 more on b, where 0 can start"
    )


def test_a_rejection_says_what_binds():
    ledger = line((0, 1, 0, 1), mode="bridge", scale_out=True)
    place(ledger)
    place(ledger, id="other", destination="b")
    kept = {0: ["fw-1"]}
    assert keep(ledger, kept, bandwidth=7).reason == (
        "rate: the chain puts 7 Mbit/s on fw-1, where 6 Mbit/s are left"
    )
    assert keep(ledger, kept, bandwidth=11).constraint == "cores"
    assert "fw-1 serves other" in keep(ledger, kept, destination="b").reason
    assert keep(ledger, kept, max_latency=1).reason.endswith("is 1 ms (keeping fw on b)")
    assert keep(ledger, {0: ["fw-9"]}).reason == "supply: no fw runs as fw-9"
    assert keep(ledger, {}, opening=False, bandwidth=7).constraint == "supply"
    ledger.bar(Resource("compute", "b"))
    assert keep(ledger, kept).reason == "supply: fw-1 is on b, which is not available"


def assert_cheapest(outcome, expected, ledger, seed):
    if expected is None:
        assert isinstance(outcome, Rejection), seed
        assert outcome.constraint not in ("work_limit", "capacity"), seed
    else:
        assert isinstance(outcome, Placement), (seed, outcome)
        assert placement_faults(outcome, ledger) == [], seed
        assert added_cost(outcome, ledger) == pytest.approx(added_cost(expected, ledger)), seed


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(100), range(100, 200)])
def test_arrivals_and_moves_that_keep_steps_equal_brute_force(seeds):
    spread = conflicts = moved = 0
    for seed in seeds:
        network, chains = mixed_case(seed, nodes=(2, 3), steps=3)
        ledger, rng = Ledger(network), random.Random(seed)
        for chain in chains:
            conflicts += any(ledger.conflicts(chain, name) for name in chain.functions)
            outcome = allocate(chain, ledger)
            assert_cheapest(outcome, cheapest_placement(chain, ledger), ledger, seed)
            if isinstance(outcome, Placement):
                spread += any(step.instances[1:] for step in outcome.steps)
                ledger.add(outcome)
        for old in ledger.placements:
            steps = enumerate(steps_by_position(old))
            kept = {i: step.instances for i, step in steps if rng.random() < 0.5}
            chain = replace(old.chain, source=rng.choice(list(network.nodes)))
            opening = rng.random() < 0.7

            def allowed(new, kept=kept, opening=opening, running=ledger.instances):
                steps = steps_by_position(new)
                return all(set(steps[i].instances) == set(kept[i]) for i in kept) and (
                    opening or all(id in running for step in steps for id in step.instances)
                )

            with ledger.without(chain.id):
                outcome = allocate_keeping(chain, ledger, kept, opening=opening)
                assert_cheapest(outcome, cheapest_placement(chain, ledger, allowed), ledger, seed)
            if isinstance(outcome, Placement):
                moved += bool(kept)
                assert allowed(outcome), seed
                assert all(steps_by_position(outcome)[i].instances == kept[i] for i in kept), seed
    assert min(spread, conflicts, moved) > 15
