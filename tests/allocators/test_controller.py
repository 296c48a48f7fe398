"""A user's allocator admits chains, and can take none down."""

import math
from dataclasses import replace

import pytest

from orchestrator import Rejection, allocate, cheapest_placement, default_prices
from orchestrator.control.messages.commands import AddChain, Drain, UpdateChain
from tests.support.fake.square import PLAIN, WEB, leaks, on_port, running, square
from tests.support.placement.allocators import using


def by_way_of_d(chain, ledger):
    prices = default_prices(ledger.network)
    prices.arc[ledger.network.arc("ab", "a")] = 1000
    return cheapest_placement(chain, ledger, prices)


def raising(chain, ledger):
    return 1 / 0


def skipping(chain, ledger):
    return replace(allocate(chain, ledger), steps=())


def rejecting(chain, ledger):
    return Rejection(chain, "capacity: not today")


class Switchable:
    def __init__(self, way):
        self.way, self.calls = way, 0

    def __call__(self, chain, ledger):
        self.calls += 1
        return self.way(chain, ledger)


def messages(world, kind):
    return [event.message for event in world.controller.events() if event.kind == kind]


def test_it_places_arrivals_and_repairs():
    def on_the_last_node(chain, ledger):
        prices = default_prices(ledger.network)
        prices.use[:] = math.inf
        prices.use[ledger.network.node_index["c"]] = 0
        return cheapest_placement(chain, ledger, prices)

    policy = Switchable(by_way_of_d)
    world = running(**using(policy))
    assert world.add(WEB).placement.path == tuple("adc")
    policy.way = on_the_last_node
    world.set_link("dc", False)
    world.run_for(2)
    assert [each.node for each in world.ping("a", "c").instances] == ["c", "c"]
    assert messages(world, "allocator") == []


@pytest.mark.parametrize(
    ("way", "kind", "constraint", "cause"),
    [
        (raising, "failed", "allocator", "ZeroDivisionError"),
        (skipping, "failed", "allocator", "the steps are not the chain's functions"),
        (rejecting, "conflict", "capacity", "not today"),
    ],
)
def test_a_request_that_it_does_not_place_leaves_nothing(way, kind, constraint, cause):
    world = running(**using(way))
    refusal = world.ask(AddChain(WEB))
    assert (refusal.kind, refusal.constraint) == (kind, constraint)
    assert cause in refusal.reason and messages(world, "rejected") == [refusal.reason]
    assert world.leftovers() == []


@pytest.mark.parametrize("way", [raising, skipping, rejecting])
def test_a_scenarios_chain_that_it_does_not_place_is_dropped_and_bypasses_nothing(way):
    def only_without_functions(chain, ledger):
        return (way if chain.functions else allocate)(chain, ledger)

    guarded = on_port(80, priority=1, bypass=WEB.functions)
    world = running(chains=[PLAIN, guarded], **using(only_without_functions))
    world.run_for(40)
    assert world.view(guarded.id).state == "down"
    assert not world.ping("a", "c", tcp_dst=80).delivered
    assert world.ping("a", "c", tcp_dst=81).delivered
    assert leaks(world) == []


def test_a_function_that_cannot_run_is_still_bypassed():
    chain = replace(WEB, bypass=("monitor",))
    world = running(square(monitor={"nodes": {}}), [chain], **using(by_way_of_d))
    world.run_for(2)
    assert world.ping("a", "c").functions == ["firewall"]


def test_a_scenarios_chain_is_tried_again_ever_less_often():
    policy = Switchable(raising)
    world = running(chains=[WEB], **using(policy))
    world.run_for(60)
    assert "ZeroDivisionError" in world.view("web").reason and policy.calls < 10
    policy.way = by_way_of_d
    world.run(lambda: world.view("web").state == "active")


@pytest.mark.parametrize("way", [raising, skipping, rejecting])
@pytest.mark.parametrize("cause", ["cut", "cut off", "drain", "update", "restart", "reload"])
def test_greedy_stands_in_for_a_chain_that_has_run(way, cause):
    policy = Switchable(by_way_of_d)
    world = running(**using(policy))
    chain, policy.way = world.add(WEB).chain, way
    match cause:
        case "cut":
            world.set_link("dc", False)
        case "cut off":
            for link, up in ("dc", False), ("bc", False), ("bc", True):
                world.set_link(link, up)
                world.run_for(3)
        case "drain":
            world.ask(Drain("node", "d", True))
        case "update":
            world.ask(UpdateChain(chain := replace(chain, functions=(*chain.functions, "nat"))))
        case "restart":
            world.crash()
            world.set_link("dc", False)
            world.start()
        case "reload":
            world.reload(network=square(cores={"b": 4}))
    world.run_for(20)
    journey = world.ping("a", "c")
    assert journey.delivered and journey.functions == list(chain.functions)
    assert messages(world, "allocator")[0].endswith("greedy stands in")


def test_a_slow_allocator_holds_up_one_repair_of_many():
    def slow(chain, ledger):
        world.now += 0.6
        return allocate(chain, ledger)

    policy = Switchable(by_way_of_d)
    world = running(**using(policy))
    chains = [world.add(on_port(port)).chain for port in range(1, 5)]
    policy.way, policy.calls = slow, 0
    world.set_link("dc", False)
    world.run_for(3)
    assert {world.view(chain.id).placement.path for chain in chains} == {tuple("abc")}
    assert policy.calls == 1


def test_it_cannot_move_a_chain_off_its_stateful_instance():
    policy = Switchable(by_way_of_d)
    world = running(square(cores={"a": 4, "c": 4}, firewall={"stateful": True}), **using(policy))
    kept = world.add(WEB).placement.steps[0].instance
    world.set_link("dc", False)
    world.run_for(3)
    assert world.ping("a", "c").instances[0].id == kept
    assert policy.calls == 1
