from concurrent.futures import ThreadPoolExecutor

import pytest

from orchestrator.drivers import pool
from orchestrator.drivers.interface import DriverError
from orchestrator.drivers.loading import load_drivers
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.model.plan import Instance

APPLIANCES = [
    {"node": "a", "ports": [3, 4]},
    {"node": "a", "ports": ["ids-in", "ids-out"]},
    {"node": 7, "ports": ["3", 4]},
]


def load(appliances=APPLIANCES):
    taken = [{"node": "a", "ports": [8, 9]}]
    functions = [
        Function("ids", 100, 1, driver={"name": "pool", "appliances": appliances}),
        Function("nat", 100, 1, driver={"name": "pool", "appliances": taken}),
    ]
    link = Link("a-7", ("a", "7"), 100, 1, 1, ports=(2, 2))
    network, drivers = load_drivers(Network([Node("a", 4), Node("7", 4)], [link], functions), None)
    return network, drivers["ids"]


def instance(number, node="a"):
    return Instance(f"ids-{number}", node, "ids")


def test_the_pool_is_the_supply():
    assert load()[0].functions["ids"].nodes == {"a": 2, "7": 1}


def test_an_appliance_serves_one_instance(monkeypatch):
    monkeypatch.setattr(pool, "RELEASE_WAIT", 0)
    _, driver = load()
    assert driver.start(instance(1)) == driver.start(instance(1)) == (3, 4)
    assert driver.start(instance(2)) == ("ids-in", "ids-out")
    assert driver.start(instance(3, "7")) == (3, 4)
    assert not driver.check(instance(4), (3, 4))
    with pytest.raises(DriverError, match="no 'ids' appliance on 'a' is free"):
        driver.start(instance(4))


@pytest.mark.parametrize("ports", [3, [3], [3, 3]])
def test_an_appliance_may_have_one_port_and_a_mac_address(ports):
    _, driver = load([{"node": "a", "ports": ports, "macs": "52:54:00:AB:00:01"}])
    assert driver.start(instance(1)) == (3, 3)
    assert driver.macs(instance(1)) == ("52:54:00:ab:00:01",)
    assert driver.check(instance(1), (3, 3))


def test_two_appliances_cannot_share_a_port():
    with pytest.raises(BadInputError, match="already in this pool"):
        load([{"node": "a", "ports": [3, 4]}, {"node": "a", "ports": [3]}])


def test_an_appliance_that_was_given_back_is_tried_last():
    _, driver = load()
    driver.start(instance(1))
    driver.stop(instance(1))
    driver.stop(instance(1))
    assert driver.start(instance(2)) == ("ids-in", "ids-out")
    assert driver.start(instance(3)) == (3, 4)


def test_a_start_waits_for_a_stop_that_is_under_way():
    _, driver = load()
    driver.start(instance(1, "7"))
    with ThreadPoolExecutor() as threads:
        started = threads.submit(driver.start, instance(2, "7"))
        driver.stop(instance(1, "7"))
    assert started.result() == (3, 4)


def test_a_new_controller_learns_what_is_in_use():
    _, driver = load()
    assert driver.check(instance(1), (3, 4))
    assert not driver.check(instance(5), (5, 6))
    assert driver.start(instance(2)) == ("ids-in", "ids-out")


@pytest.mark.parametrize(
    ("appliance", "message", "field"),
    [
        ({"node": "z", "ports": [3, 4]}, "unknown node 'z'", ("node",)),
        ({"node": "a", "ports": [3, 4, 5]}, "at most 2", ("ports",)),
        ({"node": "a", "ports": [1, 3]}, "already a host port", ("ports",)),
        ({"node": "a", "ports": [2, 3]}, "an end of the link 'a-7'", ("ports",)),
        ({"node": "a", "ports": [3, 9]}, "in the pool of 'nat'", ("ports",)),
        ({"node": "a", "ports": [3, -4]}, "-4 is neither", ("ports", 1)),
        ({"node": "a", "port": [3, 4]}, "no option 'port'", ("port",)),
    ],
)
def test_wrong_wiring_is_bad_input(appliance, message, field):
    with pytest.raises(BadInputError, match=message) as caught:
        load([appliance])
    assert caught.value.field == ("functions", "ids", "driver", "appliances", 0, *field)
