"""A link counts only while its cable leads to the right switch and port."""

import contextlib

import pytest

from tests.support.lab.bridges import PatchPanel
from tests.support.lab.capture import Delivery, assert_carried, assert_dropped, under_traffic
from tests.support.lab.machines import hosts
from tests.support.lab.operator import await_errors, await_no_errors, await_path, doctor, links
from tests.support.lab.packets import udp, udp_both_versions
from tests.support.lab.scenarios import chain, link
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

# Swapped, `ab` and `cd` join a to d and c to b. Both chains then have a detour by the hub.
SCENARIO = {
    "functions": {"firewall": {"rate": 1000, "cost": 10}},
    "nodes": {name: {"cores": 4 * (name == "b")} for name in ("a", "b", "c", "d", "hub", "annex")},
    "links": [
        link("a", "b", id="ab", ports=[2, 2]),
        link("c", "d", id="cd", ports=[2, 2]),
        *(link(name, "hub", 10) for name in "abcd"),
        link("hub", "annex", id="first", ports=[11, 11]),
        link("hub", "annex", id="second", ports=[12, 12]),
    ],
}


def await_links(lab, *ids, up):
    def agree():
        found = links(lab)
        return all((found[id]["up"] and not found[id]["damped"]) == up for id in ids)

    wait_for(agree, 90, f"{ids} to be {'usable' if up else 'down'}")


def installed(lab, name, *ends):
    panel = PatchPanel(lab, name, *ends)
    await_links(lab, *(id for id, _ in ends), up=True)
    return panel


@pytest.fixture(scope="module")
def square_panel(shared_lab):
    return installed(shared_lab, "square", ("ab", "b"), ("cd", "d"))


@pytest.fixture
def panel(lab, square_panel):
    """The panel in `ab` and `cd`, each of which carries a chain."""
    await_links(lab, "ab", "cd", up=True)
    lab.add_chain(chain("guarded", "a", "b", ["firewall"]))
    lab.add_chain(chain("plain", "c", "d"))
    await_path(lab, "guarded", "ab")
    await_path(lab, "plain", "cd")
    yield square_panel
    square_panel.connect(swapped=False)


@contextlib.contextmanager
def nothing_astray(lab):
    a, b, c, d = hosts(lab, *"abcd")
    packets = udp(a, b, 6000), udp(b, a, 6000), udp(c, d, 6000), udp(d, c, 6000)
    with under_traffic(lab, *packets, flowing=False) as deliveries:
        yield
    assert list(map(set, deliveries)) == [
        {Delivery("b", ("firewall",))},
        {Delivery("a", ("firewall",))},
        {Delivery("d")},
        {Delivery("c")},
    ]


def await_detours(lab):
    await_errors(lab, "link ab", "link cd")
    await_path(lab, "guarded", ["a", "hub", "b"])
    await_path(lab, "plain", ["c", "hub", "d"])


def assert_named_until_swapped_back(lab, panel):
    status, errors = doctor(lab)
    assert (status, errors) == (1, {"link ab", "link cd"})
    assert {id for id, each in links(lab).items() if not each["up"]} == {"ab", "cd"}

    panel.connect(swapped=False)
    await_links(lab, "ab", "cd", up=True)
    await_no_errors(lab)
    a, b = hosts(lab, "a", "b")
    assert lab.add_chain(chain("new", "a", "b", port=7000, priority=1))["placement"]["links"] == [
        "ab"
    ]
    assert_carried(lab, udp_both_versions(a, b, 7000), b)
    assert_carried(lab, udp_both_versions(a, b, 6000), b, ["firewall"])


def test_cables_swapped_while_the_controller_is_dead(lab, panel):
    lab.kill_controller()
    panel.connect(swapped=True)
    lab.command("start-controller")
    with nothing_astray(lab):
        await_detours(lab)
    assert_named_until_swapped_back(lab, panel)


def test_cables_swapped_with_no_loss_of_carrier(lab, panel):
    panel.connect(swapped=True)
    await_detours(lab)  # Until the next probe, nothing can know.
    with nothing_astray(lab):
        assert_named_until_swapped_back(lab, panel)


def test_cables_pulled_and_plugged_into_each_other_s_ports(lab, panel):
    with nothing_astray(lab):
        with panel.unplugged():
            await_detours(lab)
            panel.connect(swapped=True)
        assert_named_until_swapped_back(lab, panel)


def test_parallel_cables_that_reach_the_right_switch_by_the_wrong_ports(lab):
    panel = installed(lab, "pair", ("first", "annex"), ("second", "annex"))
    a, hub, annex = hosts(lab, "a", "hub", "annex")
    lab.add_chain(chain("stranded", "hub", "annex"))
    lab.add_chain(chain("elsewhere", "hub", "a"))
    panel.connect(swapped=True)
    try:
        await_errors(lab, "link first", "link second")
        lab.wait_for_chain("stranded", "down")
        assert_dropped(lab, udp_both_versions(hub, annex, 6000), marker=udp(hub, a, 6000))
    finally:
        panel.connect(swapped=False)
    await_no_errors(lab)
    lab.wait_for_chain("stranded")
    assert_carried(lab, udp_both_versions(hub, annex, 6000), annex)
