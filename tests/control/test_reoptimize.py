import subprocess
import sys
from dataclasses import replace

import pytest

from orchestrator.control.chains.solver_jobs import suggest
from orchestrator.control.messages.commands import (
    AddChain,
    RemoveChain,
    Reoptimize,
    SetCompute,
    UpdateChain,
)
from orchestrator.model.ledger import Ledger
from orchestrator.placement import migration
from orchestrator.placement.budget import Budget
from orchestrator.placement.migration.sequence import Proposal
from tests.support.fake.square import never_loses, on_port, running, square


def firewalled(port, **fields):
    return on_port(port, **{"functions": ("firewall",), "bandwidth": 20, **fields})


def drifted(pinned=False, **options):
    """Return a world whose two chains each have a half-empty firewall."""
    world = running(square(bandwidth=1000), **options)
    chains = [firewalled(port, pinned=pinned) for port in range(80, 84)]
    for chain in chains:
        world.add(chain)
    for chain in chains[1:3]:
        world.ask(RemoveChain(chain.id))
    assert len(world.boxes) == 2
    return world, chains[0], chains[3]


def test_it_undoes_the_drift_with_the_fewest_moves_and_no_loss():
    world, *chains = drifted()
    never_loses(world, *chains)
    changes = len(world.changes)
    dry = world.ask(Reoptimize(dry_run=True))
    assert len(world.changes) == changes
    real = world.ask(Reoptimize())
    for answer in dry, real:
        assert (answer.cost_before, answer.cost_after, len(answer.moves)) == (260, 210, 1)
    assert len(world.boxes) == 1 and world.controller.snapshot().cost.total == 210
    assert world.ask(Reoptimize()).moves == ()


def test_reroute_returns_to_a_link_that_is_back_and_proves_its_gap():
    world = running(square({"a": 2}))
    chain = firewalled(80)
    world.set_link("ab", False)
    world.run_for(0.1)
    world.add(chain)
    world.set_link("ab", True)
    world.run_for(0.1)
    never_loses(world, chain)
    assert world.ask(Reoptimize()).moves == ()
    answer = world.ask(Reoptimize(reroute=True))
    assert world.view(chain.id).placement.path == ("a", "b", "c")
    assert answer.lower_bound == pytest.approx(answer.cost_after) == 130
    assert world.controller.snapshot().metrics.gap == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("pinned", "command"),
    [(True, Reoptimize()), (False, Reoptimize(min_saving=51)), (False, Reoptimize(max_moves=0))],
)
def test_it_respects_pins_the_least_saving_and_the_cap(pinned, command):
    answer = drifted(pinned)[0].ask(command)
    assert answer.moves == () and answer.cost_after == answer.cost_before


@pytest.mark.parametrize("reroute", [False, True])
@pytest.mark.parametrize(
    ("limits", "instances"),
    [
        ({}, 1),
        ({"min_saving": 50, "max_moves": 1}, 1),
        ({"min_saving": 51}, 2),
        ({"max_moves": 0}, 2),
    ],
)
def test_it_runs_on_a_timer_within_its_limits(reroute, limits, instances):
    settings = {f"reoptimize_{name}": value for name, value in limits.items()}
    world, *_ = drifted(reoptimize_every=20, reoptimize_reroute=reroute, **settings)
    world.run_for(19 - world.now)
    assert len(world.boxes) == 2
    world.run_for(3)
    assert len(world.boxes) == instances
    assert world.controller.snapshot().metrics.reoptimizations == 1


def test_the_timer_outlives_a_dead_solver():
    world, *_ = drifted(reoptimize_every=20)
    world.solver_dead = True
    world.run_for(21)
    assert any("timed re-optimization failed" in e.message for e in world.controller.events())
    world.solver_dead = False
    world.run_for(21)
    assert len(world.boxes) == 1


def test_a_dead_solver_fails_only_that_request():
    world, *chains = drifted()
    world.solver_dead = True
    never_loses(world, *chains)
    refusal = world.ask(Reoptimize())
    assert refusal.kind == "failed" and "died" in refusal.reason


def while_solving(world, command, *meanwhile):
    """Return the answer to a command whose solver ends only after some others are answered."""
    message_id = world.submit(command)
    solve = world._calls.pop()
    for other in meanwhile:
        world.ask(other)
    world._calls.append(solve)
    world.run(lambda: message_id in world.answers)
    return world.answers[message_id]


def test_an_answer_is_checked_against_what_arrived_meanwhile():
    world, *chains = drifted()
    arrivals = (AddChain(firewalled(port)) for port in (90, 91))
    assert while_solving(world, Reoptimize(), *arrivals).moves == ()
    assert world.ask(AddChain(replace(chains[0]))).changed is False


@pytest.mark.parametrize("dry_run", [False, True])
def test_an_arrival_meanwhile_raises_the_bound_by_its_cheapest_route(dry_run):
    world, *_ = drifted()
    arrival = AddChain(on_port(90, functions=("nat",), bandwidth=5))
    answer = while_solving(world, Reoptimize(dry_run, reroute=True), arrival)
    assert (answer.cost_before, answer.cost_after) == (260 + 70, 210 + 70)
    assert answer.lower_bound == pytest.approx(210 + 20)


@pytest.mark.parametrize(
    "change",
    [
        RemoveChain("port-80"),
        UpdateChain(firewalled(80, bandwidth=1)),
        SetCompute("d", up=True),
    ],
)
def test_no_bound_is_given_once_its_proof_is_out_of_date(change):
    world, *_ = drifted()
    world.ask(SetCompute("d", up=False))
    answer = while_solving(world, Reoptimize(reroute=True), change)
    assert answer.lower_bound is None and answer.cost_after <= answer.cost_before


def test_moves_that_end_up_saving_nothing_are_undone():
    world = running(square({"b": 1, "d": 1}, firewall={"cost": 100}))
    chains = [firewalled(80), firewalled(81, source="b", symmetric=False, bandwidth=30)]
    world.ask(SetCompute("b", up=False))
    for chain in chains:
        world.add(chain)
    world.ask(SetCompute("b", up=True))
    before = world.controller.snapshot().cost.total
    dry = world.ask(Reoptimize(reroute=True, dry_run=True))
    assert len(dry.moves) == 2 and dry.cost_after < before
    world.switches["b"].refuses = lambda change: getattr(change.item, "table", 0) == 1
    never_loses(world, *chains)
    answer = world.ask(Reoptimize(reroute=True))
    assert answer.cost_after == world.controller.snapshot().cost.total == before
    assert any("undone" in event.message for event in world.controller.events())


def test_loading_compiled_code_is_no_part_of_the_time_limit(monkeypatch):
    world, *_ = drifted()
    ledger, now = world.part(Ledger), [0.0]
    migration.warm_up()
    monkeypatch.setattr(migration, "warm_up", lambda: now.append(now[-1] + 100))
    budget = Budget(lambda: now[-1], 5)
    proposal = suggest(ledger, ["port-80", "port-83"], Reoptimize(reroute=True), budget)
    assert now[-1] == 100 and len(proposal.moves) == 1


def test_the_controller_loads_no_solver_to_check_a_proposal():
    code = "import sys, orchestrator.control.controller; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert Proposal.__module__ in loaded
    assert {"pulp", "highspy", "orchestrator.placement.best"}.isdisjoint(loaded)


def test_moves_that_need_nothing_of_each_other_share_their_waits():
    def seconds_to_move(count):
        world = running(square(bandwidth=1000))
        chains = [on_port(port, functions=(), bandwidth=1) for port in range(1, count + 1)]
        world.set_link("ab", False)
        world.run_for(0.1)
        for chain in chains:
            world.add(chain)
        world.set_link("ab", True)
        world.run_for(1)
        began = world.now
        assert len(world.ask(Reoptimize(reroute=True)).moves) == count
        return world.now - began

    assert 0 < seconds_to_move(100) < 2 * seconds_to_move(1)
