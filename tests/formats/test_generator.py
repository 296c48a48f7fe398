from collections import Counter
from dataclasses import replace
from math import comb

import pytest

from orchestrator import Ledger, Placement, allocate
from orchestrator.formats.documents import to_yaml
from orchestrator.formats.generator import generate
from orchestrator.formats.scenario import scenario_to_document
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function, Link, Network, Node

ISLANDS = Network(
    [Node(name, 3) for name in "abcxyz"],
    [Link(ends, tuple(ends), 100, 2, 4) for ends in ("ab", "bc", "xy")],
    [Function("firewall", 10, 1, delay=1), Function("nat", 10, 1)],
)


@pytest.mark.parametrize(("ratio", "price"), [(0.05, 200), (0.01, 1000)])
def test_the_defaults_are_those_of_the_paper(ratio, price):
    network, chains = generate(cost_ratio=ratio)
    assert (len(network.nodes), len(network.links), len(network.functions)) == (22, 36, 10)
    assert {node.cores for node in network.nodes.values()} == {20}
    assert all(link.bandwidth == 40000 and 8 <= link.cost <= 12 for link in network.links.values())
    assert all(f.rate == 5000 and 0.8 <= f.cost / price <= 1.2 for f in network.functions.values())
    assert len({frozenset(pair) for pair in network.anti_affinity}) == 6
    assert len(chains) == 100
    assert {len(set(chain.functions)) for chain in chains} == {4, 5, 6, 7, 8}
    assert all(100 <= c.bandwidth <= 500 and c.source != c.destination for c in chains)


@pytest.mark.parametrize("theta", [0, 0.25, 0.5, 0.75, 1])
def test_theta_is_the_share_of_ordered_pairs_with_those_implied(theta):
    for chain in generate(ISLANDS, theta=theta).chains:
        ordered = sum(before.bit_count() for before in chain.predecessors)
        assert ordered == len(chain.order) == round(theta * comb(len(chain.functions), 2))


def test_one_parameter_changes_one_thing():
    network, chains = generate(ISLANDS, chains=20, seed=4)
    assert generate(ISLANDS, chains=30, seed=4).chains[:20] == chains
    assert generate(ISLANDS, chains=20, seed=5).chains != chains
    unordered = generate(ISLANDS, chains=20, seed=4, theta=0, anti_affinity=9)
    assert unordered.chains == tuple(replace(chain, order=()) for chain in chains)
    assert unordered.network.anti_affinity[:6] == network.anti_affinity


def test_every_connected_pair_is_about_as_likely():
    chains = generate(ISLANDS, chains=2400, length=(0, 0)).chains
    counts = Counter(chain.source + chain.destination for chain in chains)
    assert set(counts) == {"ab", "ba", "bc", "cb", "ac", "ca", "xy", "yx"}
    # An eighth of 2,400 draws is 300, with a standard deviation of 16.
    assert all(230 < count < 370 for count in counts.values())


def test_a_scenario_keeps_its_network_and_may_keep_its_functions(save):
    path = save(to_yaml(scenario_to_document(ISLANDS)))
    drawn = generate(path).network
    assert (drawn.nodes, drawn.links) == (ISLANDS.nodes, ISLANDS.links)
    assert all(64 <= function.cost <= 96 for function in drawn.functions.values())
    for chain in generate(path, functions=None, latency_slack=1.5).chains:
        assert sorted(chain.functions) == ["firewall", "nat"]
        hops = abs(ord(chain.source) - ord(chain.destination))
        assert chain.max_latency == 1.5 * (2 * hops + 1)


def test_capacities_demands_and_services_can_be_set():
    network, chains = generate(
        ISLANDS, cores=0, bandwidth=7, demand=(0.001, 0.002), services=2, symmetric=1
    )
    assert {node.cores for node in network.nodes.values()} == {0}
    assert {link.bandwidth for link in network.links.values()} == {7}
    assert all(0.001 <= chain.bandwidth <= 0.002 and chain.symmetric for chain in chains)
    assert len({(chain.functions, chain.order) for chain in chains}) == 2


@pytest.mark.parametrize(
    "wrong",
    [{"theta": 1.5}, {"theta": float("nan")}, {"chains": -1}, {"cost_ratio": 0}, {"demand": (5, 1)},
     {"length": (1, 99)}, {"latency_slack": 0.5}, {"bandwidth": 0}, {"anti_affinity": -1}],
    ids=str,
)  # fmt: skip
def test_a_wrong_parameter_is_refused(wrong):
    with pytest.raises(BadInputError, match="must be from"):
        generate(ISLANDS, **wrong)


def test_a_network_without_links_is_refused():
    with pytest.raises(BadInputError, match="no links"):
        generate(Network([Node("a", 1), Node("b", 1)], (), ()))


def test_an_uneven_workload_has_few_unequal_data_centres_and_skewed_demand():
    network, chains = generate(
        chains=500, demand=(10, 2000), services=5, data_centres=6, utilization=0.6, skew=1,
        unequal_functions=True,
    )  # fmt: skip
    cores = [node.cores for node in network.nodes.values() if node.cores]
    assert len(cores) == 6 and max(cores) >= 2 * min(cores) - 1
    functions = network.functions
    assert (
        len({f.cores for f in functions.values()}) > 1 < len({f.rate for f in functions.values()})
    )
    work = sum(c.load * functions[f].cores / functions[f].rate for c in chains for f in c.functions)
    assert work / sum(cores) == pytest.approx(0.6, abs=0.01)
    assert Counter(chain.source for chain in chains).most_common(1)[0][1] > 3 * 500 / 22
    demands = sorted(chain.bandwidth for chain in chains)
    assert demands[0] >= 10 and demands[-1] <= 2000 and sum(demands[-125:]) > sum(demands) / 2


def test_a_latency_limit_leaves_time_for_the_way_to_the_data_centres():
    network, chains = generate(chains=60, data_centres=3, latency_slack=1, anti_affinity=1, seed=3)
    assert all(isinstance(allocate(chain, Ledger(network)), Placement) for chain in chains)


def test_skewed_ends_are_connected():
    ends = {frozenset(c.ends) for c in generate(ISLANDS, chains=200, skew=2).chains}
    assert ends == set(map(frozenset, ("ab", "bc", "ac", "xy")))


@pytest.mark.parametrize(
    "wrong", [{"data_centres": 0}, {"data_centres": 23}, {"utilization": 0}, {"skew": float("nan")}]
)
def test_unevenness_past_its_limits_is_refused(wrong):
    with pytest.raises(BadInputError, match="must be from"):
        generate(**wrong)
