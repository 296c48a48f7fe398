"""A reload takes effect as a whole, or is refused with its cause and changes nothing."""

import copy

import pytest

from tests.support.lab.capture import Delivery, assert_carried, under_traffic
from tests.support.lab.machines import hosts
from tests.support.lab.operator import reload
from tests.support.lab.packets import udp_both_versions
from tests.support.lab.scenarios import chain, link

pytestmark = pytest.mark.lab

SCENARIO = {
    "functions": {name: {"rate": 50000, "cost": 10} for name in ("firewall", "monitor")},
    "nodes": {"a": {"cores": 8}, "b": {"cores": 0}},
    "links": [link("a", "b")],
    "chains": [
        chain("rest", "a", "b"),
        chain("wide", "a", "b", ["monitor"], port="1024-2047", priority=20),
        chain("pinhole", "a", "b", ["firewall"], port=1500, priority=10),
        chain("filtered", "a", "b", ["firewall"], port=6000, priority=30),
        chain("watched", "a", "b", ["monitor"], port=6001, priority=30),
    ],
}
EITHER_FUNCTION = {Delivery("b", ("firewall",)), Delivery("b", ("monitor",))}


def edited(*added, **changes):
    """Return the scenario with more chains, and with changes to others by their ids."""
    scenario = copy.deepcopy(SCENARIO)
    scenario["chains"] = [each | changes.get(each["id"], {}) for each in scenario["chains"]]
    scenario["chains"] += added
    return scenario


def on_port(port):
    return {"match": {"protocol": "udp", "destination_port": port}}


def await_all_active(lab):
    for each in SCENARIO["chains"]:
        lab.wait_for_chain(each["id"])


@pytest.fixture
def lab(shared_lab):
    yield shared_lab
    reload(shared_lab, SCENARIO)
    await_all_active(shared_lab)


def test_two_chains_swap_their_priorities_under_traffic(lab):
    a, b = hosts(lab, "a", "b")
    with under_traffic(lab, *udp_both_versions(a, b, 1500, 1501)) as deliveries:
        reload(lab, edited(wide={"priority": 10}, pinhole={"priority": 20}))
        await_all_active(lab)
    assert [lab.client.chain(id)["priority"] for id in ("wide", "pinhole")] == [10, 20]
    assert set(deliveries[0] + deliveries[1]) <= EITHER_FUNCTION
    assert set(deliveries[2] + deliveries[3]) == {Delivery("b", ("monitor",))}
    assert_carried(lab, udp_both_versions(a, b, 1500), b, ["firewall"])


def test_two_chains_swap_their_ports_under_traffic(lab):
    a, b = hosts(lab, "a", "b")
    with under_traffic(lab, *udp_both_versions(a, b, 6000, 6001)) as deliveries:
        reload(lab, edited(filtered=on_port(6001), watched=on_port(6000)))
        await_all_active(lab)
    assert set().union(*deliveries) <= EITHER_FUNCTION
    assert_carried(lab, udp_both_versions(a, b, 6000), b, ["monitor"])
    assert_carried(lab, udp_both_versions(a, b, 6001), b, ["firewall"])
    assert_carried(lab, udp_both_versions(b, a, 40000, source_port=6001), a, ["firewall"])


def test_a_new_chain_takes_over_from_a_removed_one_under_traffic(lab):
    a, b = hosts(lab, "a", "b")
    with under_traffic(lab, *udp_both_versions(a, b, 6000)) as deliveries:
        reload(lab, edited(filtered={"id": "renamed"}))
        lab.wait_for_chain("renamed")
    assert lab.call("GET", "/v1/chains/filtered")[0] == 404
    assert set().union(*deliveries) == {Delivery("b", ("firewall",))}


HARMLESS = chain("harmless", "a", "b", ["monitor"], port=7000, priority=5)
RIVAL = chain("rival", "a", "b", ["monitor"], port="5990-6000", priority=30)
REFUSED = {
    "a new chain that clashes": (edited(HARMLESS, RIVAL), ["rival", "filtered"]),
    "a change that clashes": (edited(HARMLESS, pinhole={"priority": 20}), ["pinhole", "wide"]),
    "no room": (edited(HARMLESS, filtered={"bandwidth": 20000}), ["filtered", "bandwidth"]),
}


def listed(lab):
    """Return the chains without their counters, which go on being read."""
    return [chain | {"traffic": None} for chain in lab.client.chains()]


@pytest.mark.parametrize(("scenario", "causes"), REFUSED.values(), ids=REFUSED)
def test_a_reload_that_cannot_be_whole_is_refused_and_changes_nothing(lab, scenario, causes):
    a, b = hosts(lab, "a", "b")
    before = listed(lab)
    done = reload(lab, scenario, check=False)
    assert done.returncode != 0, done.stdout
    assert all(cause in done.stderr for cause in causes), done.stderr
    assert listed(lab) == before
    assert_carried(lab, udp_both_versions(a, b, 6000), b, ["firewall"])
    assert_carried(lab, udp_both_versions(a, b, 1500, 6001), b, ["monitor"])
    assert_carried(lab, udp_both_versions(a, b, 5990, 7000), b)
