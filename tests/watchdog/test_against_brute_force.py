"""A packet must be in one of the watchdog's wrong sets exactly when brute force finds it wrong."""

import random
from collections import Counter, defaultdict
from dataclasses import replace
from ipaddress import ip_address

import pytest

from orchestrator.model.match import Match
from orchestrator.steering.rules import (
    VLAN_PRESENT,
    Action,
    Rule,
    fields,
)
from orchestrator.watchdog import find_leaks
from orchestrator.watchdog.diagrams import box, intersection, union
from orchestrator.watchdog.headers import INNER_TAG, OUTER_TAG, OXM_FIELDS, one_of
from orchestrator.watchdog.leaks import violations
from tests.support.fake.dataplane import dataplane_of
from tests.support.fake.square import running
from tests.watchdog.oracle import Oracle
from tests.watchdog.random_cases import (
    ADDRESSES,
    MODES,
    NETWORK,
    mutated,
    random_chain,
    random_chain_through,
    random_dataplane,
    random_modes,
    random_packet,
    random_policies,
    through_both,
    with_macs_and_groups,
)

SEEDS = range(3)


def compare(rng, policies, dataplane, count, network=NETWORK):
    """Return how many packets were wrong, delivered rightly, and dropped."""
    oracle, verdicts = Oracle(network, policies, dataplane, ADDRESSES), Counter()
    found, wrong = list(violations(network, policies, dataplane)), defaultdict(list)
    for violation in found:
        tags = violation.outcome.flow.entry_tags
        wrong[violation.ingress, tuple(tag.vid for tag in tags)].append(violation.headers)
    for _ in range(count):
        ingress = rng.choice(list(dataplane.hosts))
        prefixes = dataplane.hosts[ingress].addresses
        own = [a for a in ADDRESSES if any(ip_address(a) in prefix for prefix in prefixes)]
        packet = random_packet(rng, own if rng.random() < 0.9 else ADDRESSES)
        header = {OXM_FIELDS[name][0]: one_of(value) for name, value in packet.fields().items()}
        vids = [VLAN_PRESENT | rng.randrange(3) for _ in range(rng.choice([0] * 9 + [1, 1, 2]))]
        header |= dict(zip((OUTER_TAG, INNER_TAG), map(one_of, vids), strict=False))
        entry = (VLAN_PRESENT,) if vids == [VLAN_PRESENT] else (0,) * len(vids)
        verdict = oracle.judge(ingress, packet, vids)
        is_found = bool(intersection(box(header), union(wrong[ingress, entry])))
        assert is_found == (verdict == "wrong"), (ingress, packet, vids)
        verdicts[verdict] += 1
    leaks = find_leaks(network, policies, dataplane)
    assert {leak.node for leak in leaks} == {violation.ingress[0] for violation in found}
    return verdicts


@pytest.mark.parametrize("seed", SEEDS)
def test_random_tables(seed):
    rng, verdicts = random.Random(seed), Counter()
    for _ in range(8):
        chains = [random_chain(rng, id) for id in "uvwxyz"[: rng.randint(2, 6)]]
        verdicts += compare(rng, random_policies(rng, chains), random_dataplane(rng), 150)
    assert verdicts["wrong"] and verdicts["right"]


@pytest.mark.parametrize("seed", SEEDS)
def test_contested_packets(seed):
    """All packets take one way, and many chains in several forms lay claim to them."""
    rng, verdicts = random.Random(seed), Counter()
    for _ in range(8):
        chains = [replace(random_chain(rng, id), source="a", destination="b") for id in "vwxyz"]
        way = rng.choice([{1: 3, 2: 3}, {1: 4, 2: 4, 5: 3}, {1: 4, 2: 4, 5: 6, 7: 3}])
        way |= rng.choice([{3: 1}, {3: 5, 4: 1}, {3: 7, 6: 5, 4: 1}])
        tables = {
            node: [Rule(0, 1, fields(in_port=p), (Action("output", to),)) for p, to in on.items()]
            for node, on in {"a": way, "b": {1: 3, 2: 3, 3: 1}}.items()
        }
        dataplane = random_dataplane(rng)._replace(tables=tables)
        verdicts += compare(rng, random_policies(rng, chains), dataplane, 150)
    assert verdicts["wrong"] and verdicts["right"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("with_modes", [False, True])
def test_mutations_of_the_controllers_tables(seed, with_modes):
    rng, verdicts = random.Random(seed), Counter()
    network = random_modes(rng, MODES[1:]) if with_modes else NETWORK
    chains = [replace(random_chain(rng, id), priority=i) for i, id in enumerate("uvwxy")]
    world = running(network, chains)
    world.run_for(3)
    for rounds in range(1, 60):  # Many mutations are harmless, so go on until one is not.
        dataplane = mutated(rng, dataplane_of(world))
        verdicts += compare(rng, random_policies(rng, chains), dataplane, 200, network)
        if rounds >= 5 and verdicts["wrong"] and verdicts["right"]:
            break
    assert verdicts["wrong"] and verdicts["right"]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_tables_with_every_mode(seed):
    rng, verdicts = random.Random(seed), Counter()
    for _ in range(12):
        chains = [random_chain(rng, id) for id in "uvwxyz"[: rng.randint(2, 6)]]
        network = random_modes(rng)
        functions, plain = through_both(rng, network)
        plain = rng.choice([plain, random_dataplane(rng)])
        chains.append(replace(random_chain_through(rng, "t", functions), match=Match()))
        dataplane = with_macs_and_groups(rng, plain)
        verdicts += compare(rng, random_policies(rng, chains), dataplane, 150, network)
    assert verdicts["wrong"] and verdicts["right"]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_way_through_two_instances_with_some_odd_rules(seed):
    rng, verdicts = random.Random(seed), Counter()
    for _ in range(20):
        network = random_modes(rng, (*MODES, "routed"))
        functions, dataplane = through_both(rng, network)
        chains = [random_chain_through(rng, id, functions) for id in "xy"[: rng.randint(1, 2)]]
        verdicts += compare(rng, random_policies(rng, chains), dataplane, 200, network)
    assert verdicts["wrong"] and verdicts["right"]
