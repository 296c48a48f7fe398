"""Every practical method, on functions of every mode, with state, and with steps to spread."""

import random
from dataclasses import replace

import pytest

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.model.plan import Placement, step_on
from orchestrator.model.verifier import placement_faults, plan_faults
from orchestrator.placement.budget import Budget
from orchestrator.placement.keeping import kept_steps
from orchestrator.placement.migration import rescue
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.migration.sequence import MoveSequence
from orchestrator.placement.online.greedy import allocate
from orchestrator.planning import METHODS, solve
from tests.support.placement.brute_force import optimal_plan
from tests.support.placement.proposals import carried_out, moved
from tests.support.placement.small_cases import mixed_case

pytestmark = pytest.mark.slow


def score(plan):
    return sum(each.chain.bandwidth for each in plan.rejected), round(plan.cost.total, 6)


def after_churn(seed):
    """Return a ledger from which some chains have left, and in which one has shrunk."""
    network, chains = mixed_case(seed, chains=12, nodes=(3, 5), steps=3)
    ledger, rng = Ledger(network), random.Random(seed)
    for chain in chains:
        if isinstance(outcome := allocate(chain, ledger), Placement):
            ledger.add(outcome)
    for old in ledger.placements:
        if (draw := rng.random()) < 0.35:
            if draw < 0.05:
                ledger.add(replace(old, chain=replace(old.chain, bandwidth=0.5)))
            ledger.remove(old)
    return ledger


def spur(*functions):
    """Return an empty ledger for a - b - c, with d on a spur from b."""
    nodes = [Node(name, cores) for name, cores in zip("abcd", (0, 4, 0, 4), strict=True)]
    links = [Link(id, tuple(id), 100, 1, 1) for id in ("ab", "bc", "bd")]
    return Ledger(Network(nodes, links, functions))


def by_the_spur(name, bandwidth, **instances):
    chain = Chain(name, "a", "c", bandwidth, tuple(instances))
    steps = tuple(step_on(function, 2, ids.split()) for function, ids in instances.items())
    return Placement(chain, tuple("abdbc"), ("ab", "bd", "bd", "bc"), steps)


def test_every_method_makes_a_plan_that_holds_and_best_is_no_worse_than_greedy():
    gains = 0
    for seed in range(60):
        network, chains = mixed_case(seed, chains=10, nodes=(3, 6), steps=3)
        plans = {
            name: solve(network, chains, method=name, iterations=2 if name == "best" else None)
            for name, method in METHODS.items()
            if "practical" in method.rules
        }
        assert all(plan_faults(plan, network, chains) == [] for plan in plans.values()), seed
        assert score(plans["best"]) <= score(plans["greedy"]), seed
        gains += score(plans["best"]) < score(plans["greedy"])
    assert gains > 20


def test_what_best_proves_is_true_of_the_optimum():
    bounded = reached = 0
    for seed in range(150):
        network, chains = mixed_case(seed, chains=3, nodes=(2, 3))
        plan = solve(network, chains, method="best", iterations=3)
        optimum = optimal_plan(network, chains, "practical")
        if plan.lower_bound is not None and score(plan)[0] == score(optimum)[0]:
            bounded += 1
            assert plan.lower_bound <= optimum.cost.total + 1e-6, seed
        if plan.status == "optimal":
            assert score(plan) == pytest.approx(score(optimum)), seed
        reached += score(plan) == score(optimum)
    assert min(bounded, reached) > 135


def test_best_fills_the_room_that_a_spread_step_leaves():
    network = spur(Function("f", 10, 50, scale_out=True)).network
    chains = [Chain(f"c{b}", "a", "c", b, ("f",)) for b in (3.5, 4, 12)]
    assert len(solve(network, chains).instances) == 3
    plan = solve(network, chains, method="best", iterations=2)
    assert len(plan.instances) == 2
    assert 0 <= plan.gap < 0.02


@pytest.mark.parametrize("reroute", [False, True])
def test_reoptimization_holds_and_keeps_stateful_instances(reroute):
    moves = stateful = 0
    for seed in range(40):
        ledger = after_churn(seed)
        proposal, after = carried_out(ledger, reroute=reroute, without=["replanning"])
        chains = [placement.chain for placement in after.placements]
        assert plan_faults(after.plan(""), ledger.network, chains) == [], seed
        assert (proposal.lower_bound or 0) <= proposal.cost_after + 1e-6, seed
        again = MoveSequence(ledger)
        ids = InstanceIds(ledger.instances, again.ledger)
        assert all(again.move(placement, ids) for placement in proposal.moves), seed
        moves += len(proposal.moves)
        stateful += sum(bool(kept_steps(each, ledger.network)) for each in proposal.moves)
    assert moves > 5
    assert stateful


def test_a_stateful_step_stays_while_the_rest_of_its_chain_moves():
    ledger = spur(Function("nat", 10, 50, stateful=True), Function("fw", 10, 50))
    ledger.add(by_the_spur("x", 2, nat="nat-1", fw="fw-1"))
    ledger.add(by_the_spur("y", 2, nat="nat-2", fw="fw-2"))
    for reroute in False, True:
        proposal, after = carried_out(ledger, reroute=reroute)
        assert proposal.cost_before - proposal.cost_after == 50
        assert {"nat-1", "nat-2"} < after.instances.keys()
        assert proposal.lower_bound is None
    assert not MoveSequence(ledger).move(by_the_spur("y", 2, nat="nat-1", fw="fw-1"))


def test_rerouting_moves_a_spread_step_whole():
    ledger = spur(Function("f", 10, 50, scale_out=True))
    ledger.add(by_the_spur("x", 25, f="f-1 f-2 f-3"))
    proposal, after = carried_out(ledger, reroute=True)
    assert moved(proposal) == ["x"]
    assert [each.node for each in after.instances.values()] == ["b"] * 3
    assert proposal.lower_bound == pytest.approx(proposal.cost_after)


def test_a_rescue_holds_in_any_order_and_returns_to_surviving_state():
    rescued = returned = 0
    for seed in range(40):
        ledger, rng = after_churn(seed), random.Random(seed)
        stranded = [each for each in ledger.placements if rng.random() < 0.6]
        for placement in stranded:
            ledger.remove(placement, keep_instances=True)
        for id in rng.sample(list(ledger.instances), len(ledger.instances) // 4):
            ledger.bar(Resource("instance", id))
        kept = {each.chain.id: kept_steps(each, ledger.network) for each in stranded}
        found = list(rescue(ledger, stranded, Budget()))
        rng.shuffle(found)
        for placement in found:
            assert placement_faults(placement, ledger) == [], seed
            ledger.add(placement)
            steps = kept[placement.chain.id]
            returned += bool(steps) and steps == kept_steps(placement, ledger.network)
        rescued += len(found)
    assert rescued > 60
    assert returned > 10
