"""The simulator, against the theory of queues and against itself."""

from dataclasses import replace
from statistics import fmean

import pytest

from orchestrator.formats.generator import generate
from orchestrator.model.chain import Chain
from orchestrator.model.network import Link, Network, Node
from orchestrator.simulation.run import Policy, Simulation, simulate
from orchestrator.simulation.workload import draw_arrivals
from tests.support.placement.small_cases import small_case

pytestmark = pytest.mark.slow

GREEDY, SCARCITY = Policy("greedy"), Policy("scarcity")
CALL = Chain("call", "a", "b", 1)


@pytest.mark.parametrize("stays", ["fixed", "exponential"])
def test_arrivals_come_at_the_load_and_stay_for_one_unit(stays):
    drawn = list(draw_arrivals([CALL], load=200, duration=20, seed=0, stays=stays))
    assert sum(arrival.arrives == 0 for arrival in drawn) == 200
    assert len(drawn) - 200 == pytest.approx(4000, rel=0.05)
    assert fmean(arrival.leaves - arrival.arrives for arrival in drawn) == pytest.approx(
        1, rel=0.05
    )
    assert len({arrival.chain.match for arrival in drawn}) == len(drawn)


@pytest.mark.parametrize("stays", ["fixed", "exponential"])
def test_one_link_blocks_as_erlangs_formula_says(stays):
    lines, load, blocked = 5, 5, 1.0
    for line in range(1, lines + 1):
        blocked = load * blocked / (line + load * blocked)
    network = Network([Node("a", 0), Node("b", 0)], [Link("ab", ("a", "b"), lines, 1, 3)], [])
    outcome = simulate(Simulation(network, [CALL], duration=400, stays=stays), GREEDY, load)
    assert 1 - outcome.accepted / outcome.arrivals == pytest.approx(blocked, abs=0.03)
    assert outcome.rejections == {"bandwidth": outcome.arrivals - outcome.accepted}
    assert outcome.mean_cost == pytest.approx(3 * outcome.mean_bandwidth)


@pytest.mark.parametrize("seed", range(3))
def test_policies_meet_the_same_arrivals_and_scarcity_accepts_more_on_few_cores(seed):
    simulation = Simulation(*generate(cores=3, seed=seed))
    theirs, ours = (simulate(simulation, policy, 300) for policy in (GREEDY, SCARCITY))
    assert theirs.offered_bandwidth == ours.offered_bandwidth
    assert theirs.accepted_bandwidth < ours.accepted_bandwidth < ours.offered_bandwidth
    assert theirs.moves == ours.moves == 0


def test_moves_raise_acceptance_within_their_allowance_and_each_is_an_event():
    uneven = {"data_centres": 4, "utilization": 0.9, "skew": 1, "demand": (10, 2000)}
    network, chains = generate("sndlib/abilene", chains=40, functions=5, length=(2, 4), **uneven)
    simulation, events = Simulation(network, chains, duration=3), []
    still = simulate(simulation, GREEDY, 40)
    moving = simulate(simulation, Policy("greedy", moves_per_arrival=0.5), 40, events.append)
    assert still.accepted_bandwidth < moving.accepted_bandwidth
    assert 0 < moving.moves <= sum(event.kind == "moved" for event in events)
    assert sum(event.kind == "moved" for event in events) <= 0.5 * (40 + moving.arrivals)


def test_a_run_is_repeatable():
    simulation = Simulation(*generate("sndlib/abilene", cores=2))
    assert simulate(simulation, SCARCITY, 40) == simulate(simulation, SCARCITY, 40)


@pytest.mark.parametrize("upkeep", ["reoptimize", "reroute"])
def test_upkeep_moves_chains_within_its_cap_and_lowers_the_cost(upkeep):
    scenario = generate("sndlib/abilene", chains=20, cost_ratio=0.005, length=(2, 3))
    simulation = Simulation(*scenario, duration=1, reoptimize_every=0.5, time_limit=5, max_moves=6)
    plain, kept = (
        simulate(simulation, policy, 12) for policy in (GREEDY, Policy("greedy", upkeep))
    )
    assert 0 < kept.moves <= 2 * simulation.max_moves  # Upkeep runs twice.
    assert kept.mean_cost < plain.mean_cost


def test_every_feature_of_a_scenario_can_be_simulated():
    for seed in range(40):
        simulation = Simulation(*small_case(seed, chains=6), duration=3, seed=seed)
        outcome = simulate(simulation, SCARCITY if seed % 2 else GREEDY, 6)
        assert outcome.accepted + sum(outcome.rejections.values()) == outcome.arrivals
        assert not {"match", "id"} & set(outcome.rejections), seed


def test_a_chain_that_needs_a_long_search_is_placed():
    network, chains = generate(chains=2, functions=12, length=(12, 12), cores=100)
    unordered = [replace(chain, order=(), max_latency=None, anti_affinity=()) for chain in chains]
    outcome = simulate(Simulation(network, unordered, duration=2), GREEDY, 1)
    assert outcome.accepted == outcome.arrivals > 0
