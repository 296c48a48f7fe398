"""The online allocator that prices what is scarce."""

import random
from dataclasses import replace

import pytest

from orchestrator.control.chains.method import Method
from orchestrator.formats.generator import generate
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.budget import Budget
from orchestrator.placement.online import greedy
from orchestrator.placement.online.run import OnlineRun
from orchestrator.placement.online.scarcity import ScarcityAllocator
from orchestrator.placement.online.scarcity.demand import DemandHistory
from orchestrator.placement.online.scarcity.params import PARAMS
from orchestrator.planning import solve
from tests.support.fake.square import never_loses, on_port, running, square
from tests.support.placement.small_cases import small_case
from tests.support.placement.small_routes import line

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_rule_sets = pytest.mark.parametrize("rules", ["practical", "paper"])


def cost_ratio(scenario, rules):
    theirs, ours = (solve(*scenario, method=m, rules=rules) for m in ("greedy", "scarcity"))
    assert len(ours.rejected) <= len(theirs.rejected)
    return ours.cost.total / theirs.cost.total


@both_rule_sets
def test_it_rejects_just_what_greedy_would_from_the_same_state(rules):
    for seed in range(30):
        network, chains = small_case(seed, chains=12, nodes=(2, 7))
        ledger, run, rng = (
            Ledger(network, rules),
            OnlineRun(ScarcityAllocator(), 0),
            random.Random(seed),
        )
        for chain in chains:
            outcome = run.arrive(chain, ledger, Budget())
            assert type(outcome) is type(greedy.allocate(chain, ledger)), seed
            if isinstance(outcome, Placement):
                assert placement_faults(outcome, ledger) == [], seed
                ledger.add(outcome)
            if ledger.placements and rng.random() < 0.2:
                ledger.remove(rng.choice(ledger.placements))
            ledger.bar(Resource("compute", rng.choice(list(network.nodes))), rng.random() < 0.2)


@both_rule_sets
def test_it_is_much_cheaper_where_hubs_run_out_of_cores(rules):
    least_saving = {"practical": 0.06, "paper": 0.12}[rules]
    assert cost_ratio(generate(chains=1000, seed=11), rules) < 1 - least_saving


@both_rule_sets
def test_it_is_as_cheap_as_greedy_on_an_easy_network(rules):
    """Greedy is itself about 0.3% above the optimum here, so that much counts as a tie."""
    assert max(cost_ratio(generate(seed=seed), rules) for seed in range(11, 14)) <= 1.003


def test_a_placement_does_not_depend_on_later_chains():
    network, chains = generate(chains=200, cores=6, seed=12)
    whole, start = (solve(network, part, method="scarcity") for part in (chains, chains[:80]))
    assert whole.placements[:80] == start.placements


def test_a_chain_that_is_only_asked_about_sways_nothing():
    network, chains = generate(chains=120, cores=6, seed=13)
    ledger, run = Ledger(network), OnlineRun(allocator := ScarcityAllocator(), 0)
    for chain in chains:
        allocator(replace(chains[0], bandwidth=4000), ledger)
        ledger.add(run.arrive(chain, ledger, Budget()))
    assert tuple(ledger.placements) == solve(network, chains, method="scarcity").placements


def test_a_second_instance_opens_once_the_detours_would_have_paid_for_it():
    network = line([1, 0, 0, 1], [Function("f", 1000, 30)])
    chains = [Chain("first", "a", "a", 1, ("f",))]
    chains += (Chain(f"c{i}", "d", "d", 1, ("f",)) for i in range(60))
    theirs, ours = (solve(network, chains, method=method) for method in ("greedy", "scarcity"))
    assert len(theirs.instances) == 1 and "d" in {instance.node for instance in ours.instances}
    assert ours.cost.total < theirs.cost.total / 2


def test_a_steady_state_is_not_taken_for_growth():
    network, chains = generate(chains=400, seed=14)
    ledger, history, growth = Ledger(network), DemandHistory(), {}
    for count, chain in enumerate(chains):
        history.add(chain)
        if history.is_due():
            growth[count] = history.outlook(ledger).growth
        ledger.add(greedy.allocate(chain, ledger))
        if count >= 100:
            ledger.remove(ledger.placements[0])
    assert {growth[count] for count in growth if count <= 100} == {PARAMS.growth}
    assert max(growth[count] for count in growth if count > 250) < 0.2


def test_a_filling_link_is_spared_for_chains_that_have_no_other():
    costs = {"ab": 10, "bc": 10, "ac": 21}
    links = [Link(id, tuple(id), 100, 1, cost) for id, cost in costs.items()]
    network = Network([Node(name, 0) for name in "abc"], links, [])
    chains = [Chain(f"c{i}", "a", "c", 10) for i in range(10)]
    chains.append(Chain("local", "a", "b", 40, max_latency=1))
    assert [r.chain.id for r in solve(network, chains).rejected] == ["local"]
    assert solve(network, chains, method="scarcity").rejected == ()


@pytest.mark.parametrize("cores", [0, 1, 2**31])
def test_a_network_with_one_node_and_nothing_to_pay(cores):
    network = Network([Node("a", 2**31)], [], [Function("f", 1.0, 0.0, cores)])
    chains = [Chain(f"c{i}", "a", "a", 0.1, ("f",)) for i in range(10)]
    assert len(solve(network, chains, method="scarcity").instances) == 1


def test_the_live_controller_places_by_it_and_repairs_by_it():
    world, chains = running(square(), method="scarcity"), [on_port(p) for p in range(1, 9)]
    for chain in chains:
        world.add(chain)
    world.run_for(1)
    assert world.part(Method).prices().use.any()
    world.set_link("ab", up=False)
    world.run_for(10)
    assert {world.view(chain.id).placement.links[0] for chain in chains} == {"ad"}
    never_loses(world, *chains)()
