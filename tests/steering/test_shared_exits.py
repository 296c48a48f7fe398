"""The indexes for functions that keep no tag give what a look at every chain would."""

import random
from ipaddress import ip_network

import pytest

from orchestrator.model import tenants
from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import Function, HostPort, Network, Node
from orchestrator.model.sharing import can_share
from orchestrator.model.tenants import Tenancy, Tenants
from orchestrator.steering import shared_exits
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.exits import Exit, _specs
from orchestrator.steering.rules import OWNER, Action
from orchestrator.steering.shared_exits import SharedExits

NODES = {"a": 1, "b": 2, "c": 3}
ADDRESSES = Addresses(
    Network(
        [
            Node(
                name,
                1,
                hosts=(HostPort(1, (ip_network(f"10.{n}.0.0/16"), ip_network(f"fd0{n}::/64"))),),
            )
            for name, n in NODES.items()
        ],
        [],
        [],
    )
)


def drawn_chain(rng, id):
    source, destination = rng.choices("abc", k=2)

    def prefix(node):
        return rng.choice([None, None, ip_network(f"10.{NODES[node]}.{rng.randrange(2)}.0/24")])

    protocol = rng.choice([None, 6, 17, 17])
    ports = [protocol and rng.choice([None, (1, 1), (2, 2), (1, 3)]) for _ in range(2)]
    return Chain(
        id,
        source,
        destination,
        1,
        ("f", *rng.sample("gh", rng.randrange(3))),
        symmetric=rng.random() < 0.7,
        match=Match(None, protocol, prefix(source), prefix(destination), *ports),
        priority=rng.randrange(2),
        translated_source=rng.choice([None, None, None, ip_network("192.0.2.1/32")]),
    )


@pytest.mark.parametrize(("mode", "ports"), [("bridge", 2), ("routed", 2), ("routed", 1)])
def test_the_tenants_that_conflict_are_all_found(mode, ports):
    rng, function = random.Random(0), Function("f", 1, 1, mode=mode, ports=ports)
    index, present, found = Tenants(), {}, 0
    for _ in range(600):
        chain = drawn_chain(rng, f"c{rng.randrange(60)}")
        others = (each for each in present.values() if each.id != chain.id)
        due = {each.id: each.id for each in others if not can_share(function, chain, each)}
        assert index.conflicts(chain, function) == due
        found += len(due)
        index = index.copy() if rng.random() < 0.1 else index
        present[chain.id] = chain
        index.record(chain.id, [Tenancy(chain, "f", chain.id)])
        if rng.random() < 0.3:
            index.record(present.pop(rng.choice(list(present))).id, [])
    assert found > 100


def test_a_chain_is_not_compared_with_the_tenants_on_other_ports(monkeypatch):
    index, compared = Tenants(), []
    chains = [
        Chain(f"c{n}", "a", "b", 1, match=Match(protocol=6, destination_port=(n, n)))
        for n in range(1, 200)
    ]
    for chain in chains[1:]:
        index.record(chain.id, [Tenancy(chain, "f", "f-1")])
    monkeypatch.setattr(tenants, "can_share", lambda *asked: compared.append(asked))
    assert index.conflicts(chains[0], Function("f", 1, 1, mode="routed")) == {} and not compared


def drawn_exit(rng, number):
    chain = drawn_chain(rng, f"c{number}")
    reply, onward = chain.symmetric and rng.random() < 0.4, ((Action("output", number),), None)
    return Exit(
        *("a", 9, chain, reply, 0, OWNER | rng.randrange(1000) * 1000 + number),
        specs=tuple(dict.fromkeys(_specs(chain, reply, ADDRESSES))),
        remaining=chain.functions[1:],
        routers=int(rng.random() < 0.05),
        onward=onward if rng.random() < 0.9 else None,
        one_port=True,
        takes_all=rng.random() < 0.05,
    )


def changes(seed):
    """Yield the exits after each change, and the rules that have been kept up along with them."""
    rng, shared, exits, slots = random.Random(seed), SharedExits(ADDRESSES), {}, {}
    for number in range(120):
        if len(exits) > rng.randrange(25):
            shared.remove(gone := rng.choice(list(exits)), exits.pop(gone))
        else:
            shared.add(number, exits.setdefault(number, drawn_exit(rng, number)))
        slots.update(shared.take_changes())
        yield exits, {rule for rules in slots.values() for rule in rules}


@pytest.mark.parametrize("seed", range(5))
def test_rules_that_are_kept_up_equal_those_made_afresh_from_every_exit(seed, monkeypatch):
    for exits, rules in changes(seed):
        with monkeypatch.context() as patch:
            patch.setattr(shared_exits, "_representatives", list)
            afresh = SharedExits(ADDRESSES)
            for number, exit in exits.items():
                afresh.add(number, exit)
            assert rules == {rule for _, made in afresh.take_changes() for rule in made}
