"""A chain that is not serving still owns its packets, which no broader chain may carry."""

import pytest

from tests.support.lab.capture import assert_carried, assert_dropped
from tests.support.lab.checked import sfc
from tests.support.lab.machines import hosts
from tests.support.lab.operator import restart
from tests.support.lab.packets import udp, udp_both_versions
from tests.support.lab.scenarios import chain, link

pytestmark = pytest.mark.lab

# The controller runs commands beside its scenario file.
FAIL_WHEN_TOLD = "until [ -e give-up ]; do sleep 0.1; done; echo no licence >&2; exit 1"
SLOW = {"name": "command", "start": ["sh", "-c", FAIL_WHEN_TOLD], "stop": "true", "timeout": 120}
SCENARIO = {
    "functions": {
        "firewall": {"rate": 1000, "cost": 10},
        "monitor": {"rate": 1000, "cost": 10},
        "slow": {"rate": 1000, "cost": 10, "driver": SLOW},
    },
    "nodes": {"a": {"cores": 8}, "b": {"cores": 0}},
    "links": [link("a", "b")],
    "chains": [
        chain("rest", "a", "b"),
        chain("thorough", "a", "b", ["firewall", "monitor"], port="1000-1199", priority=10),
        chain("covered", "a", "b", ["firewall"], port="1100-1299", priority=10),
        chain("lax", "a", "b", ["monitor"], port="2000-2199", priority=20),
        chain("exposed", "a", "b", ["firewall"], port="2100-2299", priority=20),
    ],
}
CLASHES = [("thorough", "covered", 1200), ("lax", "exposed", 2299)]
"""An earlier chain, a later one, and a port that only the later one matches."""


@pytest.fixture(scope="module", params=["first start", "restart"])
def started_lab(request, shared_lab):
    if request.param == "restart":
        restart(shared_lab)
    for id in "rest", "thorough", "lax":
        shared_lab.wait_for_chain(id)
    return shared_lab


@pytest.fixture
def ends(shared_lab):
    return hosts(shared_lab, "a", "b")


@pytest.mark.parametrize(("earlier", "later", "port"), CLASHES)
def test_the_later_of_two_clashing_chains_is_down_and_drops(
    started_lab, ends, earlier, later, port
):
    lab, (a, b) = started_lab, ends
    assert earlier in lab.wait_for_chain(later, "down")["reason"]
    replies = udp_both_versions(b, a, 40000, source_port=port)
    assert_dropped(lab, udp_both_versions(a, b, port) + replies, marker=udp(a, b, 9000))


def test_the_overlap_stays_with_a_chain_that_has_the_functions_of_both(started_lab, ends):
    a, b = ends
    assert_carried(started_lab, udp_both_versions(a, b, 1100, 1199), b, ["firewall", "monitor"])


def test_the_overlap_is_dropped_if_the_earlier_chain_lacks_a_function(started_lab, ends):
    a, b = ends
    assert_dropped(started_lab, udp_both_versions(a, b, 2100, 2199), marker=udp(a, b, 2000))


def test_a_clash_leaves_the_packets_outside_it_alone(started_lab, ends):
    lab, (a, b) = started_lab, ends
    assert_carried(lab, udp_both_versions(a, b, 1000, 1099), b, ["firewall", "monitor"])
    assert_carried(lab, udp_both_versions(a, b, 2000, 2099), b, ["monitor"])
    assert_carried(lab, udp_both_versions(a, b, 999, 1300, 1999, 2300), b)


def test_check_warns_of_chains_that_clash(shared_lab):
    warnings = sfc("check", shared_lab.scenario).stderr
    assert all(earlier in warnings and later in warnings for earlier, later, _ in CLASHES), warnings


def test_a_chain_answered_with_202_owns_its_packets_until_it_is_removed(lab, ends):
    a, b = ends

    def assert_it_drops():
        replies = udp_both_versions(b, a, 40000, source_port=5000)
        assert_dropped(lab, udp_both_versions(a, b, 5000) + replies, marker=udp(a, b, 9000))

    assert_carried(lab, udp_both_versions(a, b, 5000), b)
    late = chain("late", "a", "b", ["slow"], port=5000, priority=30)
    try:
        status, answer = lab.call("POST", "/v1/chains", late)
        assert (status, answer["state"]) == (202, "installing")
        assert_it_drops()
    finally:
        lab.scenario.with_name("give-up").touch()
    assert "no licence" in lab.wait_for_chain("late", "down")["reason"]
    assert_it_drops()

    restart(lab)
    assert_it_drops()
    lab.wait_for_chain("late", "down")
    assert_it_drops()

    lab.client.remove_chain("late")
    assert_carried(lab, udp_both_versions(a, b, 5000), b)
