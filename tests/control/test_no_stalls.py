"""What is slow, large or broken holds up nothing else."""

from dataclasses import replace

import pytest

from orchestrator.control.chains.searches import Searches
from orchestrator.control.kernel.pacing import WINDOW
from orchestrator.control.messages import effects
from orchestrator.control.messages.commands import Accepted, AddChain, Batch, RemoveChain
from orchestrator.control.network.instances import MAX_CHECKS_AT_ONCE
from orchestrator.model.chain import Chain
from orchestrator.model.network import Function, Network
from orchestrator.steering.rules import ROUTES, SHARED
from tests.support.fake.network import FakeNetwork
from tests.support.fake.square import PLAIN, WEB, leaks, on_port, running, square

NAMES = tuple(f"f{i}" for i in range(12))
HARD = Chain("hard", "a", "d", 1, NAMES, order=())
"""Its 4,096 sets of steps are too many for a brief search."""


def with_many_functions(cores):
    base = square(dict.fromkeys("abcd", cores))
    kinds = [*base.functions.values(), *(Function(name, rate=100, cost=1) for name in NAMES)]
    return Network(base.nodes.values(), base.links.values(), kinds)


def holding(world, kind):
    """Let no effect of one kind return, and return the list of those that are begun."""
    begun = []
    world.hangs = lambda effect: isinstance(effect, kind)
    world.on_output = lambda o: isinstance(getattr(o, "effect", None), kind) and begun.append(o)
    return begun


def test_a_long_search_holds_up_neither_a_repair_nor_another_arrival():
    world = running(with_many_functions(8))
    world.add(PLAIN)
    searches = holding(world, effects.Search)
    message_id = world.submit(AddChain(HARD))
    world.set_link("bc", False)
    world.run_for(0.1)
    world.add(on_port(80, priority=1))
    assert world.ping("a", "c", tcp_dst=1).nodes == ["a", "d", "c"]
    assert len(searches) == 1 and message_id not in world.answers
    world.hangs = lambda effect: False
    world.run(lambda: message_id in world.answers)
    assert isinstance(world.answers[message_id], Accepted)
    assert sorted(world.ping("a", "d").functions) == sorted(NAMES)


def test_a_down_chain_that_is_searched_for_delays_no_start_and_no_removal():
    world = FakeNetwork(with_many_functions(2), [HARD, PLAIN])
    searches = holding(world, effects.Search)
    world.start().ready()
    assert searches and world.view("plain").state == "active"
    world.ask(RemoveChain("hard"))
    assert world.view("hard") is None


def test_a_repair_goes_ahead_of_a_batch():
    world = running(chains=[PLAIN])
    puts = tuple(on_port(p, destination="d", bandwidth=0.01) for p in range(1, 5 * WINDOW))
    world.submit(Batch(puts))
    world.run(lambda: world.view(puts[WINDOW].id))
    world.set_link("bc", False)
    world.run(lambda: world.ping("a", "c").delivered)
    assert world.view(puts[3 * WINDOW].id) is None


def test_slow_checks_neither_pile_up_nor_block_a_reload():
    chains = [on_port(p, dedicated=("firewall", "monitor"), bandwidth=1) for p in range(1, 8)]
    world = running(chains=chains)
    checks = holding(world, effects.Check)
    world.run_for(100)
    assert len(world.boxes) > len(checks) == MAX_CHECKS_AT_ONCE
    assert world.controller.is_quiet()


def test_a_flapping_switch_does_not_keep_the_controller_from_becoming_ready():
    world = running(chains=[WEB])
    world.crash()
    world.start()
    while world.controller.not_ready():
        assert world.now < 20, world.controller.not_ready()
        world.set_reachable("d", False)
        world.set_reachable("d", True)
        world.wait(world.now + 0.01)
        world.switches["d"].stalled = True
        world.run_for(0.5)
        world.switches["d"].stalled = False
    assert world.add(on_port(80, priority=1)).placement.path == ("a", "b", "c")


def test_routes_to_one_node_share_their_rules_and_outlast_each_other():
    near, far = replace(PLAIN, id="near", source="b"), PLAIN
    world = running(square(extra_links=()), [near, far])
    world.set_link("ad", False)
    world.run_for(3)

    def delivering():
        rules = world.switches["c"].table.rules.values()
        return [rule for rule in rules if rule.cookie == ROUTES]

    (shared,) = delivering()
    world.restart().ask(RemoveChain("near"))
    world.run_for(1)
    assert delivering() == [shared]
    world.ask(RemoveChain(far.id))
    world.run_for(3)
    assert world.leftovers() == []


def test_a_shared_rule_that_is_refused_moves_all_of_its_routes():
    world = running(chains=[replace(PLAIN, id="near", source="b"), PLAIN], reconcile_every=1)
    switch = world.switches["c"]
    lost = [key for key, rule in switch.table.rules.items() if rule.cookie == ROUTES]
    switch.refuses = lambda change: change.verb == "add" and change.item[:3] in lost
    for key in lost:
        del switch.table.rules[key]
    world.run_for(20)
    assert any(rule.cookie == ROUTES for rule in switch.table.rules.values())
    assert not leaks(world)


def test_a_batch_writes_the_announcements_of_a_node_whole_in_the_end():
    puts = [
        on_port(port, id=f"{source}{end}{port}", source=source, destination=end, bandwidth=0.01)
        for port in range(1, 20)
        for source, end in ("aa", "ab", "ac", "ad", "bc", "bd", "cd")
    ]
    world = running()
    world.ask(Batch(tuple(replace(chain, symmetric=False) for chain in puts)))
    assert any(rule.cookie == SHARED for rule in world.switches["a"].table.rules.values())
    world.changes.clear()
    world.restart().run_for(2)
    assert world.changes == []


def test_the_first_repairs_after_a_cut_do_not_wait_for_the_last(monkeypatch):
    world, count = running(), 6 * WINDOW
    world.ask(Batch(tuple(on_port(n, functions=(), bandwidth=0.01) for n in range(1, count)), ()))
    searches, placed, searched_by_then = Searches.run, [], []

    def counting(*arguments, **named):
        placed.append(arguments[2])
        return searches(*arguments, **named)

    def note(output):
        if getattr(output, "kind", None) == "moved":
            searched_by_then.append(len(placed))

    monkeypatch.setattr(Searches, "run", counting)
    world.on_output = note
    world.set_link("bc", False)
    world.run_for(2)
    assert len(searched_by_then) == count - 1 > searched_by_then[0]


@pytest.mark.parametrize("replaces", [False, True])
def test_a_put_whose_link_goes_down_under_it_is_placed_again(replaces):
    world, chain = running(), on_port(80, functions=())
    if replaces:
        world.add(replace(chain, bandwidth=1))
    world.hangs = lambda effect: isinstance(effect, effects.Save)
    message_id = world.submit(Batch((chain,), ()))
    world.run_for(0.1)
    world.set_link("bc", False)
    world.run_for(0.1)
    world.hangs = lambda effect: False
    world.run(lambda: message_id in world.answers)
    assert world.answers[message_id].answers[chain.id].chain.placement.path == ("a", "d", "c")
