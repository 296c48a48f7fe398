"""Batches, atomic or not, while switches, drivers, the disk and the controller itself fail."""

from dataclasses import replace

import pytest

from orchestrator.control.kernel.pacing import WINDOW
from orchestrator.control.messages.commands import (
    Accepted,
    AddChain,
    Batch,
    Deferred,
    Done,
    RemoveChain,
)
from orchestrator.control.messages.effects import Call, Save
from orchestrator.model.ledger import Ledger
from orchestrator.model.verifier import plan_faults
from orchestrator.steering.pipeline import CLASSIFY, PORTS
from tests.support.fake.square import PLAIN, leaks, never_loses, on_port, running, square

KEPT, CHANGED, GONE = (on_port(port, functions=("firewall",)) for port in (21, 22, 23))
NEW = on_port(24, functions=("nat",), destination="b")
BEFORE = [KEPT, CHANGED, GONE]
AFTER = [KEPT, replace(CHANGED, functions=("firewall", "monitor")), NEW]
ATOMIC = Batch(tuple(AFTER), (GONE.id,), atomic=True)


def chains(world):
    return {view.chain for view in world.controller.snapshot().chains.values()}


def with_chains(*given, network=None, seed=0):
    world = running(network, seed=seed)
    for chain in given:
        world.add(chain)
    world.run_for(1)
    return world


def state_of(world):
    rules = {node: set(switch.table.rules.values()) for node, switch in world.switches.items()}
    stored = {key: text for key, text in world.store.items() if not key.startswith("event/")}
    return rules, stored, set(world.boxes), world.part(Ledger).bandwidth_left.tolist()


def refuse(world, node, table):
    world.switches[node].refuses = lambda c: c.verb == "add" and c.item[0] == table


def test_each_entry_is_answered_as_its_single_request_would_be():
    world, too_wide = with_chains(*BEFORE), on_port(25, bandwidth=1000)
    done = world.ask(Batch((*AFTER, too_wide), (GONE.id, "nobody")))
    answers = done.answers
    assert [answers[chain.id].changed for chain in AFTER] == [False, True, True]
    assert answers[too_wide.id].kind == "conflict" and answers["nobody"].kind == "not_found"
    assert answers[GONE.id] == Done() and done.replaced == {KEPT.id, CHANGED.id}
    assert chains(world) == {*AFTER} and not leaks(world)


def test_without_replacing_a_taken_id_is_refused():
    world = with_chains(*BEFORE)
    assert world.ask(Batch(tuple(AFTER), replaces=False)).answers[CHANGED.id].constraint == "id"
    assert world.ask(replace(ATOMIC, replaces=False)).constraint == "id"
    assert world.view(CHANGED.id).chain == CHANGED


@pytest.mark.parametrize("atomic", [False, True])
def test_without_replacing_a_chain_that_is_down_is_not_said_to_be_added(atomic):
    world = with_chains(KEPT)
    for link in "ab", "ad":
        world.set_link(link, up=False)
    world.run_for(2)
    answer = world.ask(Batch((KEPT,), (), atomic, replaces=False))
    refusal = answer if atomic else answer.answers[KEPT.id]
    reason = f"chain {KEPT.id}: " * atomic + world.view(KEPT.id).reason
    assert (refusal.kind, refusal.reason) == ("conflict", reason)


@pytest.mark.parametrize("atomic", [False, True])
def test_a_put_gets_the_packets_and_the_room_that_the_batch_gives_up(atomic):
    big, other = (on_port(p, functions=(), bandwidth=90, max_latency=2) for p in (1, 2))
    world = with_chains(big, other)
    puts = (
        replace(big, bandwidth=5),
        on_port(3, functions=(), bandwidth=90),
        replace(other, id="heir"),
    )
    answers = world.ask(Batch(puts, (other.id,), atomic)).answers
    assert all(isinstance(answers[chain.id], Accepted) for chain in puts), answers
    assert chains(world) == {*puts} and world.part(Ledger).bandwidth_left.min() >= 0


@pytest.mark.parametrize("atomic", [False, True])
def test_a_broad_chain_never_gets_the_packets_of_an_earlier_narrow_one(atomic):
    world, narrow = running(), on_port(80, priority=1)
    world.slow_to_start.add("firewall")

    def watch():
        journey = world.ping("a", "c", tcp_dst=80)
        assert not journey.delivered or journey.functions == ["firewall", "monitor"]

    world.watch = watch
    message_id = world.submit(Batch((narrow, PLAIN), atomic=atomic))
    world.run_for(3)
    world.slow_to_start.clear()
    world.run(lambda: message_id in world.answers)
    assert chains(world) == {narrow, PLAIN}


def test_many_chains_share_their_commits():
    world, saves = running(), []
    world.on_output = lambda o: (
        isinstance(o, Call) and isinstance(o.effect, Save) and saves.append(o)
    )
    puts = tuple(on_port(port, bandwidth=0.01) for port in range(1, 301))
    world.ask(Batch(puts))
    assert chains(world) == {*puts} and len(saves) < len(puts) / 3


def test_an_overdue_batch_promises_even_the_chains_that_it_had_not_begun():
    world = with_chains(GONE, KEPT)
    world.slow_to_start.add("nat")
    ports = range(100, 100 + WINDOW + 20)
    puts = tuple(on_port(port, functions=("nat",), bandwidth=0.01) for port in ports)
    message_id = world.submit(Batch(puts, (GONE.id,)))
    world.run_for(5)
    assert world.view(puts[-1].id) is None
    world.hurry(message_id)
    world.run(lambda: message_id in world.answers)
    done = world.answers[message_id]
    assert done.is_overdue and all(isinstance(done.answers[c.id], Deferred) for c in puts)
    world.slow_to_start.clear()
    world.restart().run_for(5)
    assert chains(world) == {KEPT, *puts}
    assert all(world.view(chain.id).state == "active" for chain in puts)


def test_an_atomic_batch_exchanges_two_matches_and_loses_no_packet():
    one, other = on_port(1), on_port(2, functions=("nat",))
    swapped = replace(one, match=other.match), replace(other, match=one.match)
    world = with_chains(one, other)

    def watch():
        assert all(world.ping("a", "c", tcp_dst=port).delivered for port in (1, 2))

    world.watch = watch
    assert world.ask(Batch(swapped)).answers[one.id].constraint == "match"
    world.ask(Batch(swapped, atomic=True))
    assert chains(world) == {*swapped} and not leaks(world)
    assert world.ping("a", "c", tcp_dst=1).functions == ["nat"]


@pytest.mark.parametrize("seed", range(4))
def test_during_an_atomic_batch_each_packet_has_its_old_chain_or_its_new(seed):
    before = [PLAIN, on_port(80, priority=5)]
    after = [replace(PLAIN, id="broad", functions=("nat",)), on_port(81, priority=7)]
    world = with_chains(*before, seed=seed)

    def watch():
        assert not leaks(world, before, after)

    world.watch = watch
    world.ask(Batch(tuple(after), tuple(chain.id for chain in before), atomic=True))
    assert chains(world) == {*after}


FAULTS = {
    "no room": (None, (on_port(9, bandwidth=1000),), "put[3]", "port-9"),
    "a clash": (None, (replace(NEW, id="twin"),), "put[3]", "already takes"),
    "no instance": (lambda w: w.will_not_start.add("nat"), (), "put[2]", "no such image"),
    "a refused transit rule": (lambda w: refuse(w, "c", PORTS), (), "put[1]", "c refused"),
    "a refused entry": (lambda w: refuse(w, "b", CLASSIFY), (), "put[2]", "b refused"),
    "a full disk": (lambda w: setattr(w, "disk_full", True), (), None, "disk full"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_atomic_batch_that_fails_changes_nothing(fault):
    cause, more, field, words = FAULTS[fault]
    world = with_chains(*BEFORE)
    before = state_of(world)
    never_loses(world, KEPT, GONE)
    if cause:
        cause(world)
    refusal = world.ask(replace(ATOMIC, put=(*AFTER, *more)))
    assert words in refusal.reason and (field is None or refusal.field == field)
    world.will_not_start, world.disk_full = set(), False
    for switch in world.switches.values():
        switch.refuses = None
    world.run_for(5)
    assert chains(world) == {*BEFORE} and state_of(world) == before


def test_a_disk_that_fills_at_the_commit_takes_the_new_entries_back():
    world = with_chains(*BEFORE)
    before = state_of(world)

    def fill(output):
        if isinstance(output, Call) and ("batch", "1") in getattr(output.effect, "records", ()):
            world.disk_full = output.effect.records["batch", "1"] is not None

    world.on_output = fill
    assert world.ask(ATOMIC).kind == "unavailable"
    world.run_for(5)
    assert state_of(world) == before


def test_nobody_takes_the_room_that_an_atomic_batch_may_have_to_give_back():
    old, rival = (on_port(p, functions=(), bandwidth=90, destination="b") for p in (1, 2))
    world = with_chains(old, network=square())
    world.set_link("ad", False)
    world.run_for(1)
    world.slow_to_start.add("nat")
    heir = on_port(3, functions=("nat",), bandwidth=20, destination="b")
    batch = world.submit(Batch((heir,), (old.id,), atomic=True))
    world.run_for(1)
    assert plan_faults(world.controller.snapshot().plan(), world.network, [old, heir]) == []
    arrival = world.submit(AddChain(replace(rival, bandwidth=50)))
    world.run_for(1)
    world.will_not_start, world.slow_to_start = {"nat"}, set()
    never_loses(world, old)
    world.run(lambda: {batch, arrival} <= world.answers.keys())
    assert world.answers[batch].kind == world.answers[arrival].kind == "conflict"
    assert chains(world) == {old}


def test_a_repair_does_not_wait_for_an_atomic_batch_that_waits_for_an_instance():
    world = with_chains(*BEFORE)
    world.slow_to_start.add("nat")
    message_id = world.submit(ATOMIC)
    world.run_for(1)
    world.set_link("bc", False)
    world.run_for(5)
    assert world.answers[message_id].kind == "conflict"
    assert all(world.ping("a", "c", tcp_dst=port).delivered for port in (21, 22, 23))


def test_a_crash_at_any_moment_leaves_an_atomic_batch_all_or_nothing():
    outcomes, actions = set(), 0
    while True:
        world = with_chains(*BEFORE, seed=actions)
        message_id = world.submit(ATOMIC)
        for _ in range(actions):
            world.act() or world.wait(world.now + 1)
        is_answered = message_id in world.answers
        world.crash()
        world.start()
        for _ in range(actions % 7):  # And another, while the first is being made good.
            world.act()
        world.restart().run_for(3)
        outcome = frozenset(chains(world))
        assert outcome == {*AFTER} or (outcome == {*BEFORE} and not is_answered)
        assert all(world.view(chain.id).state == "active" for chain in outcome)
        assert not leaks(world) and not [k for k in world.store if k.startswith(("pend", "batch"))]
        outcomes.add(outcome)
        if is_answered:
            break
        actions += 3
    assert len(outcomes) == 2
    for chain in AFTER:
        world.ask(RemoveChain(chain.id))
    world.run_for(3)
    assert world.leftovers() == []
