"""A chain is rejected only for a cause that it has, and every method names the same one."""

import random
from dataclasses import replace
from itertools import pairwise

import pytest

from orchestrator.control.messages.commands import AddChain
from orchestrator.formats.cautions import cautions
from orchestrator.formats.scenario import Scenario
from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.placement.keeping import allocate_keeping
from orchestrator.planning import METHODS, solve
from tests.support.fake.square import on_port, running, square

NODES = [f"n{i}" for i in range(17)]


def strung_out(seed):
    """Return 16 functions, each on its own node of a line, and a chain with no time to spare."""
    functions = [Function(f"f{i}", 10, 1, nodes={node: None}) for i, node in enumerate(NODES[1:])]
    links = [Link(b, (a, b), 10, 1, 1) for a, b in pairwise(NODES)]
    names = random.Random(seed).sample([each.name for each in functions], len(functions))
    chain = Chain("c", NODES[0], NODES[-1], 1, tuple(names), order=(), max_latency=16)
    return Network([Node(name, 1) for name in NODES], links, functions), chain


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["greedy", "scarcity", "best"])
def test_of_too_many_orders_the_only_one_that_fits_is_found(method, seed):
    network, chain = strung_out(seed)
    plan = solve(network, [chain], method=method, iterations=2 if method == "best" else None)
    assert [each.path for each in plan.placements] == [tuple(NODES)]
    assert not any("reject" in note for note in plan.notes)
    assert plan.notes[-1] == (
        "chain c: its placement may not be the cheapest, "
        "since only some of its orders were searched"
    )


def test_the_fallback_keeps_the_chain_s_own_order_and_its_kept_instances():
    network, chain = strung_out(0)
    chain, ledger = replace(chain, order=(("f9", "f2"),), max_latency=None), Ledger(network)
    (placement,) = solve(network, [chain]).placements
    ledger.add(placement)
    with ledger.without("c"):
        again = allocate_keeping(chain, ledger, {0: [f"{chain.functions[0]}-1"]})
    for each in placement, again:
        names = [step.function for step in each.steps]
        assert names.index("f9") < names.index("f2")


def test_one_that_fits_in_no_order_tried_is_not_called_impossible():
    network, chain = strung_out(0)
    (rejection,) = solve(network, [replace(chain, max_latency=15)]).rejected
    assert (
        rejection.constraint == "work_limit" and "none of those that were tried" in rejection.reason
    )


def test_the_controller_warns_that_a_placement_may_not_be_the_cheapest():
    network, chain = strung_out(0)
    world = running(network)
    for dry_run in True, False:
        (warning,) = world.ask(AddChain(chain, dry_run)).warnings
        assert "may not be the cheapest" in warning


BULK = Chain("bulk", "a", "c", 90, ("firewall",))
URGENT = Chain("urgent", "a", "c", 5, ("monitor",), max_latency=1.5)
TOO_SLOW = "latency: the fastest route with room through monitor takes 2 ms; the limit is 1.5 ms"


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_reason_that_holds_on_the_empty_network(method):
    (rejection,) = solve(square({"b": 1}), [BULK, URGENT], method=method).rejected
    assert (rejection.chain, rejection.reason) == (URGENT, TOO_SLOW)


def test_so_do_the_controller_and_the_check_of_a_scenario():
    network, urgent = square({"b": 1}), replace(URGENT, match=on_port(1).match, priority=1)
    assert running(network, [BULK]).ask(AddChain(urgent)).reason == TOO_SLOW
    assert list(cautions(Scenario(network, (URGENT,)))) == [
        f"chain 'urgent' does not fit even the empty network: {TOO_SLOW}"
    ]


def test_a_full_data_centre_is_named_before_a_node_without_cores():
    chains = [BULK, replace(BULK, id="second", destination="d", functions=("monitor",))]
    (rejection,) = solve(square({"b": 1}), chains).rejected
    assert rejection.reason.endswith("needs 1 on b for monitor, and 0 of 1 are left")


def test_the_paper_s_rules_say_that_the_source_s_cores_are_of_no_use():
    bulk, urgent = solve(square({"a": 1}), [BULK, URGENT], rules="paper").rejected
    assert bulk.reason.endswith("(the paper's rules allow no function on the source, a)")
    assert urgent.reason == TOO_SLOW.replace(" with room", "")


def test_too_many_orders_do_not_hide_that_the_network_has_too_few_cores():
    network, chain = strung_out(0)
    nodes = [Node(name, int(i < 9)) for i, name in enumerate(NODES)]
    network = Network(nodes, network.links.values(), network.functions.values())
    (rejection,) = solve(network, [chain]).rejected
    assert rejection.reason == "cores: its new instances need 16, and the whole network has 9 left"
