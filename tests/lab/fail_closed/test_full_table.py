"""A switch whose classifier is full, so that it refuses even a chain's drop rules."""

import pytest

from tests.support.lab.bridges import full_table
from tests.support.lab.capture import assert_carried, assert_dropped
from tests.support.lab.machines import hosts
from tests.support.lab.operator import await_no_errors, doctor, metric, reload
from tests.support.lab.packets import udp, udp_both_versions
from tests.support.lab.scenarios import chain, link
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

CLASSIFIER = 1
UNGUARDED = 'sfc_switch_unguarded{node="a"}'
SCENARIO = {
    "functions": {"firewall": {"rate": 1000, "cost": 10}},
    "nodes": {"a": {"cores": 0}, "b": {"cores": 4}},
    "links": [link("a", "b")],
    "chains": [chain("rest", "a", "b", symmetric=False), chain("back", "b", "a", symmetric=False)],
}
GUARDED = chain("guarded", "a", "b", ["firewall"], port=6000, priority=10, symmetric=False)


def test_a_request_is_refused_and_the_broad_chain_goes_on(lab):
    a, b = hosts(lab, "a", "b")
    with full_table(lab, "a", CLASSIFIER):
        status, answer = lab.call("POST", "/v1/chains", GUARDED)
        assert status in (409, 502), answer
        assert lab.call("GET", "/v1/chains/guarded")[0] == 404
        lab.wait_for_chain("rest")
        assert_carried(lab, udp_both_versions(a, b, 6000, 9000), b)
        assert not metric(lab, UNGUARDED)
    await_no_errors(lab)


def test_a_chain_from_the_file_does_not_leak_and_the_alarm_lasts_until_there_is_room(lab):
    a, b = hosts(lab, "a", "b")
    with full_table(lab, "a", CLASSIFIER):
        reload(lab, SCENARIO | {"chains": [*SCENARIO["chains"], GUARDED]}, check=False)
        lab.wait_for_chain("guarded", "down")
        assert_dropped(lab, udp_both_versions(a, b, 6000), marker=udp(b, a, 9000))
        wait_for(lambda: metric(lab, UNGUARDED) == 1, what="the metric to rise")
        assert not metric(lab, 'sfc_switch_unguarded{node="b"}')
        assert lab.client.events(kind="unguarded")
        status, errors = doctor(lab)
        assert (status, bool(errors)) == (1, True)
        assert_dropped(lab, udp_both_versions(a, b, 6000), marker=udp(b, a, 9000))
        assert metric(lab, UNGUARDED) == 1

    await_no_errors(lab)
    for id in "guarded", "rest":
        lab.wait_for_chain(id)
    assert metric(lab, UNGUARDED) == 0
    assert_carried(lab, udp_both_versions(a, b, 6000), b, ["firewall"])
    assert_carried(lab, udp_both_versions(a, b, 9000), b)
