"""Chains share a learning Linux bridge, and every packet stays on its own chain."""

from itertools import permutations

import pytest

from tests.support.lab import operator
from tests.support.lab.functions import FUNCTIONS, datagrams_pass, steps
from tests.support.lab.scenarios import chain, link
from tests.support.lab.traffic import Witness

pytestmark = pytest.mark.lab

SITES = "a", "b", "c", "d"
SCENARIO = {
    "functions": {
        "filter": FUNCTIONS["filter"],
        "monitor": {"rate": 1000, "cost": 10},
        "hairpin": {"rate": 1000, "cost": 10, "mode": "bridge", "ports": 1},
        "stick": {"rate": 1000, "cost": 10, "mode": "routed", "ports": 1},
        "loop": {"rate": 1000, "cost": 10, "ports": 1},
        "plain": {"rate": 1000, "cost": 10, "tagged": False, "ports": 1},
    },
    "nodes": {"hub": {"cores": 32}, **{site: {"cores": 0} for site in SITES}},
    "links": [link("hub", site) for site in SITES],
}


def followed(id, source, destination, **more):
    """Return a chain whose packets meet an instance of their own after the filter."""
    return chain(id, source, destination, ["filter", "monitor"], dedicated=["monitor"], **more)


def assert_keeps_to(lab, placed, port):
    """Datagrams to a port, and their answers, meet exactly a chain's instances."""
    ends = placed["source"], placed["destination"]
    with (
        Witness(lab) as witness,
        lab.udp_socket(ends[0]) as client,
        lab.udp_socket(ends[1]) as server,
    ):
        server.bind((lab.address(ends[1]), port))
        for each in client, server:
            each.settimeout(10)
        client.sendto(b"question", server.getsockname())
        server.sendto(b"answer", server.recvfrom(64)[1])
        assert client.recv(64) == b"answer"
    met = tuple(steps(placed))
    seen = [(j.source, j.destination, j.instances) for j in witness.journeys if port in j.ports]
    assert seen == [(*ends, met), (*ends[::-1], met[::-1])]


def test_ten_chains_share_one_instance(lab):
    pairs = dict(enumerate(list(permutations(SITES, 2))[:10], 6000))
    placed = {
        port: lab.add_chain(followed(f"c{port}", *ends, port=port)) for port, ends in pairs.items()
    }
    assert len({steps(each)[0] for each in placed.values()}) == 1
    for port, each in placed.items():
        assert_keeps_to(lab, each, port)
        assert datagrams_pass(lab, *pairs[port], port, b"EICAR", b"clean") == [b"clean"]
    assert operator.doctor(lab) == (0, set())


def test_chains_that_overlap_by_priority_keep_their_own_packets(lab):
    rest = lab.add_chain(followed("rest", "a", "b"))
    special = lab.add_chain(followed("special", "a", "b", port=6000, priority=1))
    assert_keeps_to(lab, special, 6000)
    assert_keeps_to(lab, rest, 6001)


def test_a_chain_that_meets_the_function_twice_gets_two_instances(lab):
    twice = lab.add_chain(chain("twice", "a", "b", ["filter", "monitor", "filter"]))
    assert len(set(steps(twice))) == 3
    assert_keeps_to(lab, twice, 6000)


@pytest.mark.parametrize("function", ["hairpin", "stick", "loop", "plain"])
def test_a_function_may_have_one_port(lab, function):
    placed = lab.add_chain(chain("one", "a", "b", [function, "monitor"]))
    assert_keeps_to(lab, placed, 6000)
    assert lab.transfer("a", "b", version=6)
    assert lab.counters()[steps(placed)[0]].reverse == 0
    assert operator.doctor(lab) == (0, set())
