from dataclasses import replace

import pytest

from orchestrator.control.commands import AddChain, RemoveChain, Reoptimize, SetCompute
from tests.support.world_square import never_loses, on_port, running, square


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
    assert answer.lower_bound <= answer.cost_after == 130


@pytest.mark.parametrize(
    ("pinned", "command"),
    [(True, Reoptimize()), (False, Reoptimize(min_saving=51)), (False, Reoptimize(max_moves=0))],
)
def test_it_respects_pins_the_least_saving_and_the_cap(pinned, command):
    answer = drifted(pinned)[0].ask(command)
    assert answer.moves == () and answer.cost_after == answer.cost_before


def test_it_runs_on_a_timer():
    world, *_ = drifted(reoptimize_every=20)
    world.run_for(21)
    assert len(world.boxes) == 1


def test_a_dead_solver_fails_only_that_request():
    world, *chains = drifted()
    world.solver_dead = True
    never_loses(world, *chains)
    refusal = world.ask(Reoptimize())
    assert refusal.kind == "failed" and "died" in refusal.reason


def test_an_answer_is_checked_against_what_arrived_meanwhile():
    world, *chains = drifted()
    ticket = world.submit(Reoptimize())
    solve = world._calls.pop()
    for port in 90, 91:
        world.add(firewalled(port))
    world._calls.append(solve)
    world.run(lambda: ticket in world.answers)
    assert world.answers[ticket].moves == ()
    assert world.ask(AddChain(replace(chains[0]))).changed is False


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
