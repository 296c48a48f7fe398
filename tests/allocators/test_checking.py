"""Whatever a user's allocator does, the ledger stays as it was and only right answers pass."""

import copy
import math
import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest

from orchestrator import (
    Chain,
    Ledger,
    Placement,
    Rejection,
    SpreadStep,
    Step,
    allocate,
    cheapest_placement,
    default_prices,
)
from orchestrator.allocators.checking import CheckedAllocator
from orchestrator.model.ledger import Resource
from orchestrator.placement.online import AllocatorError
from tests.support.fake.square import square
from tests.support.placement.small_cases import small_case

OLD = Chain("old", "a", "c", 60, ("firewall", "nat"), dedicated=("nat",))
NEW = Chain(
    "new", "a", "c", 30, ("firewall", "nat"), max_latency=3, anti_affinity=(("firewall", "nat"),)
)
FIREWALL, NAT = Step("firewall", 0, "firewall-1"), Step("nat", 1, "any name")
RIGHT = Placement(NEW, ("a", "b", "c"), ("ab", "bc"), (FIREWALL, NAT))


@pytest.fixture
def ledger():
    ledger = Ledger(square(nat={"scale_out": True}))
    ledger.add(replace(RIGHT, chain=OLD, steps=(FIREWALL, Step("nat", 1, "nat-1"))))
    ledger.bar(Resource("link", "dc"))
    before = pickle.dumps(ledger)
    prices = pickle.dumps(default_prices(ledger.network))
    yield ledger
    assert pickle.dumps(ledger) == before
    assert pickle.dumps(default_prices(ledger.network)) == prices


def failure(function, ledger, chain=NEW):
    with pytest.raises(AllocatorError) as raised:
        CheckedAllocator("mine:place", function)(chain, ledger)
    message = str(raised.value)
    assert message.startswith("allocator: mine:place ") and "test_checking.py, line " in message
    return message


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (None, "returned None, not a Placement or a Rejection"),
        (["a", "b", "c"], "returned ['a', 'b', 'c'], not a Placement"),
        (replace(RIGHT, chain=OLD), "answered for 'old'"),
        (replace(RIGHT, chain="new"), "answered for 'new'"),
        (replace(RIGHT, chain=replace(NEW, bandwidth=math.nan)), "a changed copy of the chain"),
        (replace(RIGHT, chain=replace(NEW, functions=()), steps=()), "a changed copy"),
        (replace(RIGHT, steps=(NAT,)), "the steps are not the chain's functions"),
        (replace(RIGHT, steps=(NAT, Step("firewall", 2, "x"))), "do not run as listed"),
        (replace(RIGHT, steps=(FIREWALL, Step("nat", 0, "x"))), "share node a"),
        (replace(RIGHT, steps=(FIREWALL, Step("nat", 1, "nat-1"))), "is dedicated to old"),
        (replace(RIGHT, steps=(FIREWALL, Step("nat", 1))), "names no instance"),
        (replace(RIGHT, steps=(FIREWALL, Step("nat", -1, "x"))), "do not follow the path"),
        (replace(RIGHT, steps=(FIREWALL, Step("nat", math.nan, "x"))), "nan in `hop`"),
        (replace(RIGHT, steps=(FIREWALL, Step("nat", 1, 7))), "7 in `instance`"),
        (replace(RIGHT, steps=(FIREWALL, ("nat", 1, "x"))), "where a Step belongs"),
        (replace(RIGHT, steps=(FIREWALL, SpreadStep("nat", 1, "xy"))), "its load needs 1"),
        (replace(RIGHT, path="abc"), "'abc' in `path`"),
        (replace(RIGHT, links=None), "None in `links`"),
        (replace(RIGHT, links=("ab", "ab")), "no link ab joins b and c"),
        (replace(RIGHT, path=tuple("adc"), links=("ad", "dc")), "link dc is not available"),
        (replace(RIGHT, path=tuple("ababc"), links=("ab",) * 3 + ("bc",)), "the latency is 4 ms"),
        (Rejection(OLD, "no"), "answered for 'old'"),
        (Rejection(NEW, None), "None in `reason`"),
        (Rejection(NEW, "no", "whim"), "for 'whim', which is none of connectivity"),
    ],
)
def test_a_wrong_answer_is_reported_with_its_cause(ledger, answer, cause):
    assert cause in failure(lambda chain, ledger: answer, ledger)


def test_an_answer_that_ignores_the_load_is_reported(ledger):
    big = replace(NEW, bandwidth=50)
    message = failure(lambda chain, _: replace(RIGHT, chain=chain), ledger, big)
    assert "link ab would carry 110 of 100" in message


class UnspeakableError(Exception):
    def __str__(self):
        raise self


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (KeyError("b"), "raised KeyError: 'b' ("),
        (SystemExit(3), "raised SystemExit: 3 ("),
        (GeneratorExit(), "raised GeneratorExit ("),
        (UnspeakableError(), "raised UnspeakableError ("),
        (ValueError("\x1b[2J\n\udc80" + "x" * 10**6), r"raised ValueError: \x1b[2J\n\udc80xxx"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_an_exception_is_reported_with_its_line(ledger, error, cause):
    def place(chain, ledger):
        raise error

    message = failure(place, ledger)
    assert cause in message and len(message) < 1000
    assert message.endswith(f"line {place.__code__.co_firstlineno + 1})")


def test_ctrl_c_is_not_the_allocators_fault(ledger):
    def place(chain, ledger):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        CheckedAllocator("mine:place", place)(NEW, ledger)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda ledger: ledger.add(RIGHT), "may not change its ledger"),
        (lambda ledger: ledger.remove(ledger.placements[0]), "may not change its ledger"),
        (lambda ledger: ledger.without("old"), "may not change its ledger"),
        (lambda ledger: ledger.close("nat-1"), "may not change its ledger"),
        (lambda ledger: setattr(ledger, "rules", "paper"), "may not change its ledger"),
        (lambda ledger: ledger.instances.clear(), "AttributeError"),
        (lambda ledger: ledger.rooms("a", "firewall").clear(), "AttributeError"),
        (lambda ledger: ledger.bandwidth_left.fill(1e9), "changed ledger.bandwidth_left"),
        (lambda ledger: ledger.cores_left.fill(0), "changed ledger.cores_left"),
        (lambda ledger: ledger.barred.clear(), "changed ledger.barred"),
        (lambda ledger: ledger.network.links.pop("ad"), "changed ledger.network.links"),
    ],
)
def test_a_change_to_the_ledger_is_reported_and_spoils_no_later_call(ledger, change, cause):
    changes = [change]

    def place(chain, ledger):
        assert len(ledger.network.links) == 4
        while changes:
            changes.pop()(ledger)
        return RIGHT

    allocator = CheckedAllocator("mine:place", place)
    with pytest.raises(AllocatorError, match=cause):
        allocator(NEW, ledger)
    assert allocator(NEW, ledger).path == RIGHT.path


@pytest.mark.parametrize("copied", [lambda ledger: ledger.copy(), copy.copy, copy.deepcopy])
def test_things_can_be_tried_on_a_copy(ledger, copied):
    def place(chain, ledger):
        with ledger.without(chain.id):
            trial = copied(ledger)
        trial.add(RIGHT)
        default_prices(trial.network).arc.fill(0)
        return Rejection(chain, f"rate: {trial.load('firewall-1'):g}", "rate")

    assert CheckedAllocator("mine:place", place)(NEW, ledger) == Rejection(NEW, "rate: 90", "rate")


def test_a_right_answer_comes_back_in_plain_values_and_with_the_ledgers_ids(ledger):
    steps = [FIREWALL, Step(np.str_("nat"), np.int64(1), "$(reboot)")]
    loose = Placement(NEW, list(np.array(RIGHT.path)), list(RIGHT.links), steps)
    found = CheckedAllocator("mine:place", lambda chain, ledger: loose)(NEW, ledger)
    assert repr(found) == repr(replace(RIGHT, steps=(FIREWALL, Step("nat", 1, "nat-2"))))
    assert found.chain is NEW


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda p: p._replace(arc=p.arc[:2]), "prices.arc has the shape (2,), and needs (8,)"),
        (lambda p: p._replace(use=p.use - 1), "prices.use[0, 0] is -1.0"),
        (lambda p: p._replace(opening=p.opening * math.nan), "prices.opening[0, 0] is nan"),
    ],
)
def test_the_search_refuses_prices_that_it_cannot_use(ledger, spoil, cause):
    def place(chain, ledger):
        return cheapest_placement(chain, ledger, spoil(default_prices(ledger.network)))

    assert cause in failure(place, ledger)


@pytest.mark.parametrize(
    ("price", "path"), [(1, "abc"), (5, "adc"), (sys.float_info.max, "adc"), (math.inf, "adc")]
)
def test_prices_steer_the_search(price, path):
    ledger = Ledger(square())
    prices = default_prices(ledger.network)
    prices.arc[ledger.network.arc("ab", "a")] = price
    whole_numbers = prices._replace(use=prices.use.astype(int).tolist())
    assert cheapest_placement(NEW, ledger, whole_numbers).path == tuple(path)


@pytest.mark.parametrize("part", ["arc", "use", "opening"])
def test_a_chain_that_prices_bar_is_rejected(part):
    ledger = Ledger(square())
    prices = default_prices(ledger.network)
    getattr(prices, part).fill(math.inf)
    assert isinstance(cheapest_placement(NEW, ledger, prices), Rejection)


@pytest.mark.parametrize("rules", ["practical", "paper"])
def test_greedy_as_a_users_allocator_is_greedy(rules):
    for seed in range(40):
        network, chains = small_case(seed, chains=6)
        ledger, allocator = Ledger(network, rules), CheckedAllocator("orchestrator:allocate")
        for chain in chains:
            found = allocator(chain, ledger)
            assert found == allocate(chain, ledger), seed
            if isinstance(found, Placement):
                ledger.add(found)
