"""Algorithm 1 by direct search, and what it says when a chain does not fit."""

from dataclasses import replace

import pytest

from orchestrator.formats.generator import generate
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.model.plan import Placement, Step
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.online.greedy import allocate
from orchestrator.placement.search import cheapest, list_prices
from tests.support.placement.brute_force import added_cost

WEB = Chain("web", "a", "c", 4, ("fw",))


def line(cores=(0, 1, 0, 0), rules="practical", **fw):
    """Return an empty ledger for a - b - c, with the data centre d on a spur from b."""
    nodes = [Node(name, count) for name, count in zip("abcd", cores, strict=True)]
    links = [Link(id, tuple(id), 20, 1, 1) for id in ("ab", "bc", "bd")]
    functions = [replace(Function("fw", 10, 50), **fw), Function("dpi", 10, 50, 2, delay=0.5)]
    return Ledger(Network(nodes, links, functions), rules)


def place(ledger, **fields):
    placement = allocate(replace(WEB, **fields), ledger)
    assert placement_faults(placement, ledger) == []
    ledger.add(placement)
    return placement


def test_a_running_instance_is_free_and_is_worth_a_detour():
    ledger = line((0, 1, 0, 1))
    place(ledger, id="first", source="d", destination="d")
    assert place(ledger).path == tuple("abdbc")
    assert len(ledger.instances) == 1


def test_a_step_takes_the_fullest_instance_with_room():
    ledger = line((0, 3, 0, 0))
    taken = [place(ledger, id=f"c{b}", bandwidth=b).steps[0].instance for b in (6, 7, 3, 4)]
    assert taken == ["fw-1", "fw-2", "fw-2", "fw-1"]


def test_copies_of_a_function_share_an_instance_while_it_has_room():
    placement = place(line((0, 2, 0, 0)), functions=("fw",) * 3)
    assert [step.instance for step in placement.steps] == ["fw-1", "fw-1", "fw-2"]


def test_a_tie_goes_to_the_node_that_most_routes_cross():
    assert place(line((1, 1, 1, 1))).steps == (Step("fw", 1, "fw-1"),)


def test_deciding_changes_nothing():
    ledger = line()
    assert allocate(WEB, ledger) == allocate(WEB, ledger)
    assert (ledger.placements, ledger.instances) == ([], {})


def test_the_search_follows_the_prices_that_it_is_given():
    ledger = line((1, 1, 1, 1))
    prices = list_prices(ledger.network)
    use = prices.use + 100
    use[ledger.network.node_index["d"]] = 0
    assert cheapest(WEB, ledger, prices._replace(use=use)).path == tuple("abdbc")


def barring(*resource):
    ledger = line()
    ledger.bar(Resource(*resource))
    return ledger


def after(ledger, **fields):
    place(ledger, id="first", **fields)
    return ledger


REJECTIONS = {
    "latency: the fastest route with room through dpi takes 4.5 ms; the limit is 4 ms": (
        lambda: line((0, 0, 0, 2)),
        {"functions": ("dpi",), "max_latency": 4},
    ),
    "bandwidth: no route has room; the nearest needs 4 Mbit/s from b to c, "
    "where 3 Mbit/s are left": (lambda: after(line(), source="b", bandwidth=17, functions=()), {}),
    "rate: the chain puts 12 Mbit/s on fw; an instance takes 10": (
        line,
        {"bandwidth": 6, "symmetric": True},
    ),
    "cores: no route has the cores for new instances; the nearest needs 2 on b for dpi, "
    "and 1 of 1 are left": (line, {"functions": ("dpi",)}),
    "anti-affinity: fw and dpi need 2 different nodes, and no route has enough nodes with cores "
    "or room for them; they would share b": (
        lambda: line((0, 9, 0, 0)),
        {"functions": ("fw", "dpi"), "anti_affinity": (("fw", "dpi"),)},
    ),
    "supply: no fw within reach has 4 Mbit/s free, and no more can start there; it may run on "
    "1 of 4 nodes (1 available), with 1 running": (
        lambda: after(line((9, 9, 9, 9), nodes={"b": 1}), bandwidth=7),
        {},
    ),
    "connectivity: no route over working links joins a to c": (lambda: barring("link", "bc"), {}),
    "connectivity: node c is not available": (lambda: barring("node", "c"), {}),
    "rules: the paper's rules need two different ends, and both are a": (
        lambda: line(rules="paper"),
        {"destination": "a"},
    ),
}


@pytest.mark.parametrize("reason", REJECTIONS)
def test_a_rejection_names_the_binding_constraint_with_numbers(reason):
    make_ledger, fields = REJECTIONS[reason]
    rejection = allocate(replace(WEB, **fields), make_ledger())
    assert rejection.reason == reason
    assert rejection.constraint == reason.split(":")[0].replace("-", "_")


def test_a_search_at_its_work_limit_never_claims_that_nothing_fits():
    network, chains = generate("sndlib/germany50", chains=250, cores=2, latency_slack=3, seed=1)
    ledger, gave_up = Ledger(network, "paper"), 0
    for chain in chains:
        exact, hurried = allocate(chain, ledger), cheapest(chain, ledger, work_limit=0)
        if isinstance(hurried, Placement):
            assert placement_faults(hurried, ledger) == []
            assert added_cost(hurried, ledger) >= added_cost(exact, ledger) - 1e-6
        elif isinstance(exact, Placement):
            assert hurried.constraint == "work_limit"
            assert hurried.reason.endswith("one may exist")
            gave_up += 1
        if isinstance(exact, Placement):
            ledger.add(exact)
    assert gave_up


def test_a_long_chain_fits_in_one_order_and_with_a_caveat_in_any():
    network, (chain,) = generate(chains=1, functions=32, length=(32, 32), theta=1)
    fixed, free = (allocate(c, Ledger(network)) for c in (chain, replace(chain, order=())))
    assert fixed.caveat is None and "only some of its orders" in free.caveat
    assert free.routing_cost(network) <= fixed.routing_cost(network)
