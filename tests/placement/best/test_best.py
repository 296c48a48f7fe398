"""The batch planner as its callers see it."""

import itertools
from dataclasses import replace
from functools import cache

import pytest

from orchestrator.formats.generator import generate
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Function, Network
from orchestrator.placement.best import plan_best
from orchestrator.placement.best.colgen import pricing
from orchestrator.placement.best.portfolio import STRATEGIES, Portfolio
from orchestrator.placement.best.problem import Problem
from orchestrator.placement.budget import Budget
from orchestrator.planning import solve
from tests.support.few_cores import tiny
from tests.support.placement.brute_force import optimal_plan
from tests.support.placement.paper_cases import network_of, score
from tests.support.placement.small_cases import small_batch

pytestmark = pytest.mark.slow

both_rules = pytest.mark.parametrize("rules", ["paper", "practical"])
ENDLESS = 10**6
"""Iterations. With these and no time limit, only the cause under test can end a run."""


@cache
def optimum(seed, rules):
    return score(optimal_plan(*small_batch(seed, rules), rules))


def best(scenario, **options):
    return solve(*scenario, method="best", **options)


@both_rules
def test_small_cases_get_their_optimum_and_a_bound_below_it(rules):
    seeds = range(101, 190)
    for seed in seeds:
        lost, cost = optimum(seed, rules)
        # Most cases are solved at once, and only the rest are given the time that proofs can take.
        for iterations in 10, 500:
            plan = best(small_batch(seed, rules), rules=rules, iterations=iterations)
            assert plan.lower_bound <= cost + 1e-9 or score(plan)[0] > lost, seed
            if score(plan) == pytest.approx((lost, cost)) or plan.status == "optimal":
                break
        assert score(plan) == pytest.approx((lost, cost)), seed
    # Half of the cases are drawn tight. Unless half of those reject, rejection is hardly tested.
    assert sum(optimum(seed, rules)[0] > 0 for seed in seeds) >= len(seeds) / 4


@both_rules
def test_the_bounds_hold_without_a_good_plan_to_cap_them(rules):
    """A plan's bound is capped at its cost, so beside an optimal plan a wrong one is hidden."""
    searches = "lns", "reheating", "diving", "location-search", "gibbs-sampling"
    for seed in range(101, 160):
        network, chains = small_batch(seed, rules)
        problem = Problem(Ledger(network, rules), chains, Budget())
        run = Portfolio(problem, Budget(), 0.0, searches)
        run.solve(0, 0.0, 5)
        lost, cost = optimum(seed, rules)
        never_fit = sum(chain.bandwidth for chain in chains) - problem.loss.sum()
        assert run.incumbent.least_lost + never_fit <= lost + 1e-9, seed
        if run.incumbent.best.rejected == pytest.approx(lost):
            assert run.incumbent.bound <= cost + 1e-9, seed


@both_rules
def test_no_plan_carries_more_than_the_bandwidth_bound_and_it_is_often_met(rules):
    met = []
    for seed in range(101, 160):
        network, chains = small_batch(seed, rules)
        lost, offered = optimum(seed, rules)[0], sum(chain.bandwidth for chain in chains)
        bound = best((network, chains), rules=rules, iterations=5).bandwidth_bound
        assert offered - lost - 1e-9 <= bound <= offered + 1e-9, seed
        met += [bound == pytest.approx(offered - lost)] * (lost > 0)
    assert sum(met) > len(met) / 2


@both_rules
def test_the_bound_holds_when_searches_reach_their_work_limit(rules, monkeypatch):
    monkeypatch.setattr(pricing, "SEARCH", pricing.SEARCH._replace(pricing_work_limit=1))
    for seed in range(101, 160):
        plan = best(small_batch(seed, rules), rules=rules, iterations=5)
        assert plan.lower_bound <= optimum(seed, rules)[1] + 1e-9, seed


@pytest.mark.parametrize("looks", [0, 2, 5, 10, 20, 40])
def test_a_run_that_is_cut_short_has_a_valid_plan_and_bound(looks):
    scenario, count = generate(chains=40, cores=4, seed=2), itertools.count()
    plan = best(scenario, iterations=ENDLESS, interrupted=lambda: next(count) >= looks)
    finished = best(scenario, iterations=5)
    assert plan.status == "interrupted"
    assert not finished.rejected
    assert plan.lower_bound <= finished.cost.total


@both_rules
@pytest.mark.parametrize("cores", [5, 20])
def test_a_seed_and_an_iteration_limit_repeat_a_run(rules, cores):
    scenario = generate(chains=30, cores=cores, theta=0.2, seed=3)
    one, other = (best(scenario, rules=rules, iterations=25, seed=7) for _ in range(2))
    assert replace(one, seconds=0) == replace(other, seconds=0)


def test_a_run_stops_at_its_target_gap_and_reports_its_way_there():
    seen = []
    plan = best(generate(seed=4), target_gap=0.01, iterations=ENDLESS, on_progress=seen.append)
    costs, bounds = zip(*((p.cost, p.bound) for p in seen if p.stage == "improving"), strict=True)
    assert plan.status in ("done", "optimal")
    assert plan.cost.total <= 1.01 * plan.lower_bound
    assert costs[0] > 1.01 * bounds[0]
    assert (list(costs), list(bounds)) == (sorted(costs, reverse=True), sorted(bounds))


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_units_of_bandwidth_do_not_matter(unit):
    def plan(unit):
        network, chains = generate(chains=20, seed=5)
        links = [
            replace(k, bandwidth=k.bandwidth * unit, cost=k.cost / unit)
            for k in network.links.values()
        ]
        functions = [replace(f, rate=f.rate * unit) for f in network.functions.values()]
        network = Network(network.nodes.values(), links, functions, network.anti_affinity)
        scaled = [replace(chain, bandwidth=chain.bandwidth * unit) for chain in chains]
        return best((network, scaled), target_gap=1e-3, iterations=ENDLESS)

    # Each is proven within the target gap of the same optimum.
    assert plan(unit).cost.total == pytest.approx(plan(1).cost.total, rel=1e-3)


def test_a_few_chains_on_full_links_leave_their_local_optimum():
    tight = {"cores": 4, "bandwidth": 800, "latency_slack": 2, "cost_ratio": 0.01}
    plan = best(
        generate("sndlib/abilene", chains=8, seed=2, **tight), rules="paper", iterations=300
    )
    # The optimum, which method="ilp" proves, but too slowly for a test.
    assert score(plan) == pytest.approx((433, 98_791.099))


def test_less_rejected_bandwidth_comes_before_cost_and_the_notes_name_the_link():
    chains = [Chain(f"c{i}", "a", "b", size) for i, size in enumerate((40, 55, 45))]
    plan = best((network_of("ab"), chains), iterations=20)
    assert score(plan) == (40, 100)
    assert "bandwidth is scarce: 1 of 1 links are full (l0)" in plan.notes
    assert "no plan rejects less bandwidth" in plan.notes


def test_the_notes_say_where_one_more_core_saves_the_most():
    network = network_of("ab", "bc", functions=[Function("f", 10, 1)], cores=1, bandwidth=1000)
    chains = [Chain(f"c{i}", "a", "a", 10, ("f",)) for i in range(3)]
    chains[2] = replace(chains[2], bandwidth=5)
    plan = best((network, chains), iterations=20)
    assert next(note for note in plan.notes if "one more core" in note).split()[4] == "a"


@pytest.mark.parametrize("seed", range(6))
def test_one_chain_type_on_single_cores_gets_the_best_of_all_locations(seed):
    scenario, exact = tiny(seed)
    plan = best(scenario, iterations=60)
    assert score(plan) == pytest.approx((0, exact))
    assert plan.lower_bound <= exact + 1e-6


@pytest.mark.parametrize("without", [*([name] for name in STRATEGIES), list(STRATEGIES)], ids=str)
def test_the_bound_holds_whichever_strategies_are_off(without):
    for seed in range(101, 111):
        network, chains = small_batch(seed, "paper")
        plan = plan_best(Ledger(network, "paper"), chains, Budget(), iterations=5, without=without)
        lost, cost = optimum(seed, "paper")
        assert len(plan.placements) + len(plan.rejected) == len(chains)
        assert plan.lower_bound <= cost + 1e-9 or score(plan)[0] > lost, seed


def test_only_branching_proves_an_optimum_above_the_relaxation():
    # Two of the three fit the direct link, and the relaxation fills the rest of it with the third.
    network = network_of("ab", "ac", "cb")
    chains = [Chain(f"c{i}", "a", "b", 40) for i in range(3)]
    whole, unbranched = (
        plan_best(Ledger(network, "paper"), chains, Budget(), iterations=500, without=without)
        for without in ([], ["branch-and-price"])
    )
    assert (whole.status, unbranched.status) == ("optimal", "done")


def test_an_unknown_strategy_is_refused():
    with pytest.raises(ValueError, match="no such strategy: tabu"):
        plan_best(Ledger(network_of("ab")), [], Budget(), without=["tabu"])
