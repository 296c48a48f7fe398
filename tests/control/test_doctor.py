import pytest

from orchestrator.control.messages.openflow import SwitchRefused
from orchestrator.model.network import Network
from orchestrator.model.plan import Instance
from orchestrator.steering.desired_table import Change
from orchestrator.steering.frames import ARP, LLDP, NEAREST_BRIDGE
from orchestrator.steering.rules import CONTROLLER, FOREIGN, Action, Rule, fields
from tests.support.fake.boxes import Box
from tests.support.fake.network import FakeNetwork
from tests.support.fake.square import running, square


def subjects(world):
    return [finding.subject for finding in world.controller.doctor()]


def test_a_cable_that_the_scenario_lacks_is_named_until_it_is_pulled():
    real = square()
    world = FakeNetwork(real)
    links = [link for link in real.links.values() if link.id != "ab"]
    world.network = Network(real.nodes.values(), links, real.functions.values())
    world.start().ready().run_for(1)
    assert subjects(world) == ["cable a to b"]
    world.set_link("ab", False)
    world.run_for(0.1)
    assert subjects(world) == []
    world.set_link("ab", True)
    world.run_for(40)
    assert subjects(world) == ["cable a to b"]
    world.set_link("ab", False, silently=True)
    world.run_for(40)
    assert subjects(world) == []


def test_an_idle_appliance_is_no_cable():
    world = FakeNetwork(square())
    switch = world.switches["a"]
    ports = switch.add_port("in"), switch.add_port("out")
    instance = Instance("idle", "a", "firewall")
    switch.boxes.update(
        dict.fromkeys(ports, Box(instance, world.network.functions["firewall"], ports))
    )
    world.start().ready().run_for(12)
    assert subjects(world) == []


def test_a_refused_switch_is_named_while_it_keeps_trying():
    world = running()
    world.set_reachable("d", False)
    world.controller.handle(SwitchRefused("192.0.2.4", "it does not speak OpenFlow 1.3"))
    world.run_for(1)
    assert subjects(world) == ["node d", "switch at 192.0.2.4"]
    world.run_for(30)
    assert subjects(world) == ["node d"]


def test_another_apps_rule_is_named_if_it_could_take_packets():
    world = running()
    table = world.switches["b"].table
    table.apply(Change("add", Rule(0, 0, (), cookie=7)))
    table.apply(Change("add", Rule(9, 500, (), cookie=7)))
    world.run_for(31)
    assert subjects(world) == []
    table.apply(Change("add", rival := Rule(0, 50, (("in_port", 9),), cookie=7)))
    world.run_for(62)
    assert "table 0 at priority 50" in world.controller.doctor()[0].message
    assert sum("another app" in event.message for event in world.controller.events()) == 1
    table.apply(Change("delete", rival))
    world.run_for(31)
    assert subjects(world) == []


def test_another_apps_rule_that_the_watchdog_cannot_follow_is_pointed_out():
    world = running()
    world.switches["b"].table.apply(Change("add", Rule(0, 50, (("in_port", 9),), cookie=7)))
    world.run_for(31)
    assert world.controller.doctor()[0].message.endswith("with cookie 0x7")
    resubmit = Rule(0, 40, (("in_port", 9),), (FOREIGN,), cookie=8)
    world.switches["b"].table.apply(Change("add", resubmit))
    world.run_for(31)
    assert "cannot follow 1 of them" in world.controller.doctor()[0].message


STOCK_LLDP = fields(eth_type=LLDP, eth_dst=NEAREST_BRIDGE)
UP, ON = Action("output", CONTROLLER), Action("output", 2)


@pytest.mark.parametrize(
    ("rule", "is_named"),
    [
        (Rule(0, 0xFFFF, STOCK_LLDP, (UP,)), False),
        (Rule(0, 100, fields(eth_type=LLDP), (UP,)), False),
        (Rule(0, 0xFFFF, fields(eth_type=LLDP), (UP,)), True),
        (Rule(0, 0xFFFF, STOCK_LLDP, (UP, ON)), True),
        (Rule(0, 0xFFFF, STOCK_LLDP, (UP,), goto=2), True),
        (Rule(0, 0xFFFF, fields(eth_dst=NEAREST_BRIDGE), (UP,)), True),
        (Rule(0, 100, fields(eth_type=ARP), (UP,)), True),
    ],
)
def test_only_a_rule_that_does_nothing_but_hear_lldp_is_let_be(rule, is_named):
    world = running()
    world.switches["b"].table.apply(Change("add", rule._replace(cookie=0)))
    world.run_for(31)
    assert any("another app" in each.message for each in world.controller.doctor()) == is_named
