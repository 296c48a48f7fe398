"""`--moves-per-arrival` and the forecasts of `scarcity` in the controller."""

from dataclasses import replace

import pytest

from orchestrator import Rejection, allocate
from orchestrator.control.chains.rebalancer import Rebalancer
from orchestrator.control.messages import effects
from orchestrator.control.messages.commands import AddChain, Preview, Refusal, RemoveChain
from orchestrator.model.network import Function, Link, Network, Node
from tests.support.fake.square import leaks, never_loses, on_port, running, square
from tests.support.placement.allocators import using

FLEXIBLE = on_port(1, id="flexible", bandwidth=30, functions=("firewall",))
URGENT = on_port(2, id="urgent", destination="b", bandwidth=30, functions=("firewall",))
URGENT = replace(URGENT, max_latency=1)
"""It fits only on b's firewall, which has no room for both."""


def crowded(rate=0.5, first=FLEXIBLE, **firewall):
    world = running(square({"b": 1, "d": 1}, firewall=firewall), moves_per_arrival=rate)
    world.add(first)
    return world


def path(world, id):
    return "".join(world.view(id).placement.path)


def messages(world, kind):
    return [(e.chain, e.message) for e in world.controller.events() if e.kind == kind]


def test_a_chain_that_greedy_rejects_is_admitted_by_moving_another_without_loss():
    assert isinstance(crowded(rate=0).ask(AddChain(URGENT)), Refusal)
    world = crowded()
    never_loses(world, FLEXIBLE)
    answer = world.ask(AddChain(URGENT))
    assert [(old.path, new.path) for old, new in answer.moves] == [(tuple("abc"), tuple("adc"))]
    never_loses(world, FLEXIBLE, URGENT)()
    [(chain, message)] = messages(world, "moved")
    assert chain == "flexible" and message.startswith("to make room for chain urgent: now")
    assert leaks(world) == []


def test_a_dry_run_shows_the_moves_and_spends_nothing():
    world = crowded()
    previews = [world.ask(AddChain(URGENT, dry_run=True)) for _ in range(3)]
    assert isinstance(previews[0], Preview) and previews == previews[:1] * 3
    assert previews[0].added_cost == 60 + 120 + 50  # Its route, the other's detour, an instance
    assert path(world, "flexible") == "abc" and world.part(Rebalancer).allowance.arrivals == 1
    answer = world.ask(AddChain(URGENT))
    assert [new.path for _, new in answer.moves] == [new.path for _, new in previews[0].moves]


@pytest.mark.parametrize(
    "obstacle",
    [{"rate": 0.4}, {"first": replace(FLEXIBLE, pinned=True)}, {"stateful": True}],
    ids=["no move is earned yet", "pinned", "stateful"],
)
def test_nothing_moves_that_may_not(obstacle):
    world = crowded(**obstacle)
    assert world.ask(AddChain(URGENT)).kind == "conflict"
    assert messages(world, "moved") == []


def test_if_the_arrival_fails_after_all_the_others_go_back():
    world = crowded()
    before = world.view("flexible").placement
    never_loses(world, FLEXIBLE)
    world.switches["a"].refuses = lambda change: ("tcp_dst", 2) in getattr(change.item, "match", ())
    assert world.ask(AddChain(URGENT)).kind == "failed"
    after = world.view("flexible").placement
    assert (after.path, after.steps[0].hop) == (before.path, before.steps[0].hop)
    assert "chain urgent was not admitted after all" in messages(world, "moved")[-1][1]


def test_if_a_move_fails_the_arrival_is_refused_and_the_other_stays():
    world = crowded()
    never_loses(world, FLEXIBLE)
    world.will_not_start.add("firewall")
    assert isinstance(world.ask(AddChain(URGENT)), Refusal)
    assert path(world, "flexible") == "abc" and world.part(Rebalancer).allowance.moves == 0


def test_a_user_s_allocator_that_turns_a_chain_away_causes_no_move():
    def picky(chain, ledger):
        return Rejection(chain, "no") if chain.id == "small" else allocate(chain, ledger)

    world = running(square({"b": 1, "d": 1}), moves_per_arrival=5, **using(picky))
    world.add(FLEXIBLE)
    assert world.ask(AddChain(replace(URGENT, id="small", bandwidth=1))).reason.endswith("no")
    assert messages(world, "moved") == []
    assert world.ask(AddChain(URGENT)).moves


def test_another_arrival_does_not_take_the_room_that_is_being_made():
    world = crowded()
    first = world.submit(AddChain(URGENT))
    world.run(lambda: path(world, "flexible") == "adc")
    second = world.submit(AddChain(replace(URGENT, id="rival", match=on_port(3).match)))
    world.run(lambda: {first, second} <= world.answers.keys())
    assert world.view("urgent").state == "active" and world.view("rival") is None


def test_room_is_made_for_a_chain_of_the_scenario():
    world = running(square({"b": 1, "d": 1}), [FLEXIBLE, URGENT], moves_per_arrival=0.5)
    world.run(lambda: world.view("urgent").state == "active")
    never_loses(world, FLEXIBLE, URGENT)()


def test_a_reload_keeps_the_allowance_and_a_restart_begins_it_again():
    world = crowded()
    assert world.reload().ready().ask(AddChain(URGENT, dry_run=True)).moves
    assert isinstance(world.restart().ask(AddChain(URGENT, dry_run=True)), Refusal)


def test_spare_moves_go_where_they_save_the_most():
    links = [Link(ends, tuple(ends), 100, 1, 1 + 9 * ("d" in ends)) for ends in ("ab", "ad", "db")]
    network = Network([Node(name, 0) for name in "abd"], links, [Function("firewall", 100, 1)])
    world = running(network, moves_per_arrival=1)
    for port, bandwidth in (1, 100), (2, 5), (3, 40), (4, 10):
        world.add(on_port(port, destination="b", functions=(), bandwidth=bandwidth))
    world.ask(RemoveChain("port-1"))
    world.add(on_port(5, destination="d", functions=(), bandwidth=1))
    world.add(on_port(6, destination="d", functions=(), bandwidth=1))
    world.run_for(3)
    chain, message = messages(world, "moved")[0]
    assert chain == "port-3" and message.startswith("a spare move after the arrival of chain port-")
    assert path(world, "port-3") == "ab" and len(messages(world, "moved")) <= 6


def test_neither_an_arrival_nor_a_reload_waits_for_the_solver():
    world = running(method="scarcity", moves_per_arrival=2)
    world._hangs = lambda effect: isinstance(effect, effects.Solve)
    chains = [on_port(port) for port in range(1, 5)]
    for chain in chains:
        world.add(chain)
    assert sum(world._hangs(call.effect) for call in world._calls) == 2 and world.now < 10
    world.reload().ready()
    never_loses(world, *chains)()


def test_a_dead_solver_is_reported_and_arrivals_go_on():
    world = running(method="scarcity", moves_per_arrival=2)
    world.solver_dead = True
    world.add(on_port(1))
    world.run_for(1)
    assert {message.partition(":")[0] for _, message in messages(world, "failed")} == {
        "the forecast failed, so its old prices stay",
        "the search for spare moves failed",
    }
    assert world.add(on_port(2)).state == "active"
