"""Moves for each arrival, offline: making room, the allowance, and the order of moves."""

from dataclasses import replace

import pytest

from orchestrator.formats.generator import generate
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.model.plan import Placement
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.budget import Budget
from orchestrator.placement.keeping import kept_steps
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.migration.overtaking import Overtaking
from orchestrator.placement.migration.room import make_room
from orchestrator.placement.migration.schedule import schedule_by_list, schedule_with_parking
from orchestrator.placement.online.greedy import allocate
from orchestrator.placement.online.run import OnlineRun
from orchestrator.planning import solve
from tests.support.placement.small_cases import small_case
from tests.support.placement.small_routes import line, route, running

both_rule_sets = pytest.mark.parametrize("rules", ["practical", "paper"])
UNEVEN = {
    "functions": 5, "services": 4, "length": (2, 4), "anti_affinity": 1, "cost_ratio": 0.005,
    "demand": (10, 2000), "data_centres": 5, "utilization": 0.7, "skew": 1,
    "unequal_functions": True, "latency_slack": 1.6,
}  # fmt: skip


def diamond(bandwidth=100):
    costs = {"ab": 1, "bc": 1, "ad": 2, "dc": 2}
    links = [Link(id, tuple(id), bandwidth, 1, cost) for id, cost in costs.items()]
    nodes = [Node(name, int(name in "bd")) for name in "abcd"]
    return Network(nodes, links, [Function(name, 100, 1) for name in "fg"])


SHORTAGES = {
    "a link": (diamond(), (), ()),
    "an instance": (diamond(1000), ("f",), ("f",)),
    "a core": (diamond(1000), ("f",), ("g",)),
}


@pytest.mark.parametrize(("network", "first", "second"), SHORTAGES.values(), ids=SHORTAGES)
def test_one_move_frees(network, first, second):
    chains = Chain("old", "a", "c", 60, first), Chain("new", "a", "b", 60, second, max_latency=1)
    assert solve(network, chains).rejected
    assert solve(network, chains, moves_per_arrival=0.49).rejected
    plan = solve(network, chains, moves_per_arrival=0.5)
    assert (plan.rejected, plan.moves, plan.placements[0].path) == ((), 1, tuple("adc"))


def test_a_chain_in_the_way_that_has_nowhere_to_go_has_room_made_for_it_too():
    links = [Link(id, tuple(id), 1000, 1, 1) for id in ("ab", "bc", "cd")]
    network = Network([Node(n, int(n != "a")) for n in "abcd"], links, [Function("f", 100, 1)])
    free = Chain("free", "c", "c", 60, ("f",))
    tied = [Chain(ends, *ends, 60, ("f",), max_latency=1) for ends in ("bc", "ab")]
    assert solve(network, [free, *tied], moves_per_arrival=0.5).rejected
    plan = solve(network, [free, *tied], moves_per_arrival=0.7)
    hosts = {p.chain.id: p.path[p.steps[0].hop] for p in plan.placements}
    assert (hosts, plan.moves) == ({"free": "d", "bc": "c", "ab": "b"}, 2)


def test_room_is_made_in_a_pool_of_the_paper_s_rules():
    chains = Chain("old", "a", "c", 60, ("f",)), Chain("new", "a", "b", 60, ("f",), max_latency=1)
    plan = solve(diamond(1000), chains, rules="paper", moves_per_arrival=0.5)
    assert (plan.rejected, plan.moves) == ((), 1)


@both_rule_sets
def test_each_move_fits_in_turn_and_then_the_arrival_does(rules):
    admitted = 0
    for seed in range(400):
        network, chains = small_case(seed, chains=12, nodes=(3, 7))
        ledger = Ledger(network, rules)
        for chain in chains:
            found, before = allocate(chain, ledger), ledger.plan("greedy")
            movable = [each.chain.id for each in ledger.placements]
            if not isinstance(found, Placement) and (room := make_room(chain, ledger, movable, 3)):
                assert ledger.plan("greedy") == before and 0 < len(room.made) <= 3, seed
                for new in room.made:
                    (old,) = ledger.placements_of(new.chain.id)
                    assert placement_faults(new, ledger) == [], seed
                    assert kept_steps(new, network) == kept_steps(old, network), seed
                    ledger.add(new)
                    ledger.remove(old)
                found, admitted = allocate(chain, ledger), admitted + 1
                assert isinstance(found, Placement), seed
            if isinstance(found, Placement):
                ledger.add(found)
    assert admitted > 10


def test_the_moves_never_run_ahead_of_the_arrivals_and_no_pinned_chain_moves():
    network, chains = generate("sndlib/abilene", chains=120, seed=1, **UNEVEN)
    ledger, run, moves = Ledger(network), OnlineRun(allocate, 0.25), 0
    for arrivals, chain in enumerate(chains, 1):
        before = ledger.placements
        found = run.arrive(replace(chain, pinned=arrivals % 4 == 0), ledger, Budget())
        moved = [old for old in before if ledger.placements_of(old.chain.id) != (old,)]
        moves += len(moved)
        assert moves <= 0.25 * arrivals and not any(old.chain.pinned for old in moved)
        if isinstance(found, Placement):
            ledger.add(found)
    assert moves


@both_rule_sets
def test_moves_carry_more_or_cost_less_and_a_run_repeats(rules):
    scenario = generate("sndlib/abilene", chains=120, seed=2, **UNEVEN)
    still, moving, again = (
        solve(*scenario, rules=rules, moves_per_arrival=rate) for rate in (0, 0.5, 0.5)
    )
    carried = [sum(p.chain.bandwidth for p in plan.placements) for plan in (still, moving)]
    assert still.moves == 0 < moving.moves <= 60
    assert (carried[1], -moving.cost.total) > (carried[0], -still.cost.total)
    assert replace(moving, seconds=0) == replace(again, seconds=0)


@pytest.mark.parametrize(
    ("method", "rate", "words"),
    [
        ("best", 1, "not an option of best, only of greedy, scarcity"),
        ("greedy", -1, "is not a number from 0 to 1,000"),
        ("greedy", float("nan"), "is not a number from 0 to 1,000"),
    ],
)
def test_a_wrong_allowance_is_refused(method, rate, words):
    with pytest.raises(BadInputError, match=words):
        solve(diamond(), [], method=method, moves_per_arrival=rate)


def test_two_full_nodes_trade_instances_once_a_chain_has_stepped_aside():
    network = line([1, 1, 1], [Function(name, 100, 1) for name in "fg"])
    ledger = running(
        network, (route("x", "aba", 10, "f"), {"f-1": 1}), (route("y", "bab", 10, "g"), {"g-1": 1})
    )
    target = running(
        network, (route("x", "a", 10, "f"), {"f-2": 0}), (route("y", "b", 10, "g"), {"g-2": 0})
    )
    assert schedule_by_list(ledger, target.placements, Budget())[0].made == []
    sequence = schedule_with_parking(ledger, target.placements, Budget())
    assert len(sequence.made) == 3 and sequence.ledger.cost() == target.cost()


def test_a_move_overtakes_a_blocked_one_unless_it_would_take_its_room():
    network = line([0, 0, 0], bandwidth=10)
    old = {"leaves": ("ab", 6), "waits": ("ba", 6), "small": ("ba", 3), "apart": ("bc", 1)}
    new = {"leaves": ("cb", 6), "waits": ("ab", 6), "small": ("ab", 3), "apart": ("cb", 1)}
    before, after = (
        running(network, *((route(id, *each, ""), {}) for id, each in routes.items()))
        for routes in (old, new)
    )
    moves = list(zip(before.placements, after.placements, strict=True))
    order = Overtaking(before, InstanceIds((), before), moves)
    assert list(order.may_begin()) == [0, 3]
