"""The indexes of matches find what a scan would, and look at little else."""

import random
from ipaddress import IPv4Network

import pytest

from orchestrator.model.chain import Chain
from orchestrator.steering.clashes import MatchIndex
from orchestrator.steering.flow_specs import FlowSpec
from orchestrator.steering.fragments import Interest
from orchestrator.steering.interests import MAX_TREATMENTS, Holder, Interests
from orchestrator.steering.treatment import Treatment

ALL = IPv4Network("10.0.0.0/8")


def chain(number):
    return Chain(str(number), "a", "b", 1)


def drawn_spec(rng):
    def prefix():
        return IPv4Network((10 << 24 | rng.getrandbits(6) << 18, rng.randint(8, 14)), strict=False)

    def ports():
        first = rng.choice((1, 65535, rng.randint(1, 300)))
        return rng.choice((None, (first, first), (first, min(65535, first + rng.randint(1, 200)))))

    return FlowSpec(prefix(), prefix(), 6, ports(), ports())


@pytest.mark.parametrize("seed", range(3))
def test_the_index_finds_what_a_scan_finds(seed):
    rng, index, filed = random.Random(seed), MatchIndex(), {}
    for number in range(900):
        spec = drawn_spec(rng)
        if seed == 0:
            spec = spec._replace(source=ALL, destination=ALL)
        elif seed == 1:
            spec = spec._replace(source=spec.source.supernet(new_prefix=8))
        if number % 5 == 0:
            found = {key for key, _ in index.overlaps(chain(number), [spec])}
            assert found == {
                key
                for key, other in filed.items()
                if spec.meets(other)
                and spec.source.overlaps(other.source)
                and spec.destination.overlaps(other.destination)
            }
        index.add(number, chain(number), [spec])
        filed[number] = spec
        if rng.random() < 0.2:
            index.discard(gone := rng.choice(list(filed)))
            del filed[gone]


SHAPES = {
    "ports": lambda i: FlowSpec(ALL, ALL, 6, None, (i + 1, i + 1)),
    "ranges": lambda i: FlowSpec(ALL, ALL, 6, None, (10 * i + 1, 10 * i + 10)),
    "source ports": lambda i: FlowSpec(ALL, ALL, 6, (i + 1, i + 1), (80, 80)),
    "hosts": lambda i: FlowSpec(IPv4Network((10 << 24 | i, 32)), ALL, 6, None, None),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_checking_a_chain_does_not_grow_with_the_chains_between_its_ends(shape, monkeypatch):
    index, compared = MatchIndex(), []
    for i in range(2000):
        index.add(i, chain(i), [SHAPES[shape](i)])
    meets = FlowSpec.meets
    monkeypatch.setattr(FlowSpec, "meets", lambda *pair: compared.append(pair) or meets(*pair))
    assert [key for key, _ in index.overlaps(chain(-1), [SHAPES[shape](700)])] == [700]
    assert len(compared) < 8


def interest(functions, priority=0):
    return Interest(17, True, priority, Treatment(functions, (0,) * len(functions), False), True)


def test_of_interests_that_differ_in_priority_alone_the_highest_counts():
    interests, holders = Interests(), [Holder(i, chain(i), []) for i in range(3)]
    news = [interests.add(interest(("f",), p), holders[i]) for i, p in enumerate((2, 1, 3))]
    assert news == [True, False, True] and list(interests) == [interest(("f",), 3)]
    assert interests.remove(interest(("f",), 3), holders[2])
    assert interests.holder(*interests) is holders[0]


def test_past_the_limit_no_treatment_is_taken_to_cover_the_rest():
    interests, names = Interests(), tuple(f"f{i}" for i in range(MAX_TREATMENTS))
    for i, functions in enumerate([names, *((name,) for name in names)]):
        interests.add(interest(functions), Holder(i, chain(i), []))
    widest, *others, unknown = (each.treatment for each in interests)
    assert all(map(widest.can_take, others)) and not widest.can_take(unknown)
