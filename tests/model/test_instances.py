"""Who may be on an instance: tenants, spread steps and holds."""

from dataclasses import replace

import pytest

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.match import Match
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.model.plan import Placement, step_on
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.online.greedy import allocate


def empty(rules="practical", **function):
    nodes, link = [Node("a", 0), Node("b", 100)], Link("ab", ("a", "b"), 1000, 1, 2)
    return Ledger(Network(nodes, [link], [Function("f", 10, 7, **function)]), rules)


def on(name, bandwidth, *steps, **fields):
    """Each step is its instances' ids, with spaces between."""
    chain = Chain(name, "a", "b", bandwidth, ("f",) * len(steps), **fields)
    return Placement(chain, ("a", "b"), ("ab",), tuple(step_on("f", 1, s.split()) for s in steps))


@pytest.mark.parametrize("mode", ["bridge", "routed"])
def test_chains_that_an_instance_cannot_tell_apart_do_not_share_it(mode):
    ledger = empty(mode=mode)
    ledger.add(tcp := on("x", 1, "f-1", match=Match(protocol=6)))
    assert placement_faults(on("y", 1, "f-1"), ledger) == [
        "instance f-1 serves x, and cannot tell the two chains' packets apart"
    ]
    assert placement_faults(on("x", 1, "f-1"), ledger) == []
    assert placement_faults(on("x", 1, "f-1", "f-1"), ledger) == [
        "instance f-1 serves 2 steps of the chain, and cannot tell them apart"
    ]
    udp = on("y", 1, "f-1", match=Match(protocol=17))
    assert allocate(udp.chain, ledger) == udp
    assert allocate(on("y", 1, "?").chain, ledger) == on("y", 1, "f-2")

    ledger.add(wider := on("x", 1, "f-1"))
    before = ledger.copy()
    assert ledger.conflicts(udp.chain, "f") == {"f-1": "x"}
    ledger.remove(wider)
    assert ledger.placements == [tcp]
    assert (ledger.conflicts(udp.chain, "f"), before.conflicts(udp.chain, "f")) == (
        {},
        {"f-1": "x"},
    )


def test_a_rejection_names_the_tenant_in_the_way():
    ledger = empty(mode="bridge", nodes={"b": 1})
    ledger.add(on("x", 1, "f-1"))
    reason = allocate(on("y", 1, "?").chain, ledger).reason
    assert "(f-1 could not tell this chain's packets from those of x)" in reason


def test_the_papers_rules_ignore_modes_and_scale_out():
    ledger = empty("paper", mode="bridge", scale_out=True)
    for name, bandwidth in ("x", 12), ("y", 3):
        ledger.add(placement := allocate(on(name, bandwidth, "?").chain, ledger))
        assert placement.steps[0].instances == ()
    assert len(ledger.instances) == 2


def test_a_load_above_the_rate_is_spread_in_equal_shares():
    ledger = empty(scale_out=True)
    ledger.add(on("small", 2, "f-1"))
    wide = on("wide", 12, "f-1 f-2 f-3", symmetric=True)
    assert allocate(wide.chain, ledger) == wide
    own = allocate(replace(wide.chain, dedicated=("f",)), ledger)
    assert own.steps[0].instances == ("f-2", "f-3", "f-4")
    ledger.add(wide)
    assert [ledger.load(id) for id in ledger.instances] == [10, 8, 8]
    ledger.remove(wide)
    assert list(ledger.instances) == ["f-1"]


def test_a_step_is_spread_over_at_most_64():
    ledger = empty(scale_out=True)
    assert len(allocate(on("x", 640, "?").chain, ledger).steps[0].instances) == 64
    assert allocate(on("x", 641, "?").chain, ledger).reason == (
        "rate: the chain puts 641 Mbit/s on f; an instance takes 10, "
        "and a step is spread over at most 64"
    )


def test_the_verifier_takes_any_spread_whose_shares_fit():
    ledger = empty(scale_out=True)
    assert placement_faults(on("x", 1, "f-1 f-2 f-3"), ledger) == []
    ledger.bar(Resource("instance", "f-99"))
    for placement, fault in (
        (on("x", 21, "f-1 f-2"), "instance f-2 would carry 10.5 of 10 Mbit/s"),
        (on("x", 1, "f-1 f-1"), "f is spread over one instance twice"),
        (on("x", 1, "f-1 f-99"), "instance f-99 is not available"),
        (
            on("x", 1, " ".join(f"f-{i}" for i in range(65))),
            "f is spread over 65 instances; the limit is 64",
        ),
    ):
        assert fault in placement_faults(placement, ledger)
    assert placement_faults(on("x", 1, "f-1 f-2"), empty()) == [
        "f is spread over 2 instances, but has no `scale_out`"
    ]


def test_a_hold_counts_like_one_more_version_on_open_instances_only():
    ledger, rival = empty(mode="bridge", scale_out=True), on("y", 1, "f-1").chain
    ledger.add(running := on("x", 4, "f-1"))
    ledger.hold(on("x", 12, "f-1 gone"))
    assert (ledger.load("f-1"), ledger.load(0), list(ledger.instances)) == (6, 4, ["f-1"])
    ledger.remove(running)
    assert (ledger.load("f-1"), ledger.load(0), ledger.placements) == (6, 0, [])
    assert ledger.conflicts(rival, "f") == {"f-1": "x"}
    with ledger.without("x"):
        assert ledger.is_idle("f-1")
        assert not ledger.conflicts(rival, "f")
    twin = ledger.copy()
    ledger.hold(on("x", 3, "f-1"))
    assert (ledger.load("f-1"), twin.load("f-1")) == (3, 6)
    ledger.release_hold("x")
    assert ledger.is_idle("f-1")
    assert not ledger.conflicts(rival, "f")


@pytest.mark.parametrize("lent", ["x", "nobody"])
def test_a_hold_outlives_the_closing_of_one_of_its_instances(lent):
    ledger = empty(mode="bridge", scale_out=True)
    ledger.add(wide := on("x", 12, "f-1 f-2"))
    ledger.hold(wide)
    ledger.remove(wide)
    with ledger.without(lent):
        ledger.close("f-1")
    assert (ledger.load("f-1"), ledger.load("f-2")) == (0, 6)
    assert ledger.conflicts(on("y", 1, "?").chain, "f") == {"f-2": "x"}
    with ledger.without("x"):
        ledger.release_hold("x")
    assert ledger.is_idle("f-2")
