"""A reload takes effect as a whole, or is refused with the cause."""

from dataclasses import replace
from ipaddress import ip_network

import pytest

from orchestrator.control.messages.commands import AddChain, SetCompute, UpdateChain
from orchestrator.control.messages.openflow import SwitchDown
from orchestrator.control.persistence.restore import RECONNECT_SECONDS
from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Match
from tests.support.fake.network import FakeNetwork
from tests.support.fake.square import (
    PLAIN,
    WEB,
    leaks,
    matching,
    never_loses,
    on_port,
    running,
    square,
)

FIREWALL = ("firewall",)
TELNET = on_port(23, id="telnet", functions=FIREWALL, priority=2)
MAIL = on_port(25, id="mail", functions=FIREWALL, priority=2)
TCP = replace(PLAIN, id="tcp", match=matching(6), priority=3)
DNS = replace(PLAIN, id="dns", functions=FIREWALL, match=matching(17, (53, 53)), priority=2)
NTP = replace(DNS, id="ntp", functions=("monitor",), match=matching(17, (123, 123)))

EDITS = {
    "fragments freed for an old route": ([PLAIN, DNS, NTP], [PLAIN, replace(NTP, destination="b")]),
    "fragments freed for old functions": (
        [PLAIN, DNS, NTP],
        [PLAIN, replace(NTP, functions=FIREWALL)],
    ),
    "priorities exchanged": (
        [TCP, TELNET],
        [replace(TCP, priority=2), replace(TELNET, priority=3)],
    ),
    "matches exchanged": (
        [PLAIN, TELNET, MAIL],
        [PLAIN, replace(TELNET, match=MAIL.match), replace(MAIL, match=TELNET.match)],
    ),
    "renamed": ([PLAIN, TELNET], [PLAIN, replace(TELNET, id="other")]),
    "folded into the broad chain": ([PLAIN, TELNET], [replace(PLAIN, functions=FIREWALL)]),
    "split off the broad chain": ([replace(PLAIN, functions=FIREWALL)], [PLAIN, TELNET]),
    "raised and given a function": (
        [PLAIN, TELNET],
        [replace(PLAIN, functions=FIREWALL, priority=9), TELNET],
    ),
    "ends exchanged": (
        [replace(TELNET, symmetric=False), replace(MAIL, source="b", match=TELNET.match)],
        [replace(TELNET, source="b"), replace(MAIL, match=TELNET.match, functions=WEB.functions)],
    ),
}


@pytest.mark.parametrize("crash_after", [None, 10, 60, 200])
@pytest.mark.parametrize("edit", EDITS)
def test_each_packet_follows_the_old_scenario_or_the_new_and_at_last_the_new(edit, crash_after):
    old, new = EDITS[edit]
    world = running(chains=old, seed=crash_after or 0)

    def check():
        assert leaks(world, old, new) == []

    world.watch = check
    world.reload(new)
    if crash_after:
        for _ in range(crash_after):
            world.act()
        world.restart()
    world.ready().run_for(1)
    views = world.controller.snapshot().chains.values()
    assert {view.chain: view.state for view in views} == dict.fromkeys(new, "active")
    assert leaks(world, new) == []


@pytest.mark.parametrize("edit", ["priorities exchanged", "matches exchanged"])
def test_new_matches_and_priorities_lose_no_packet(edit):
    old, new = EDITS[edit]
    world = running(chains=old)
    world.watch = lambda: world.ping("a", "c", tcp_dst=23).delivered or pytest.fail("lost")
    world.reload(new).ready().run_for(1)
    assert world.ping("a", "c", tcp_dst=23).functions == ["firewall"]


def test_a_new_function_loses_no_packet_while_it_starts():
    world = running(chains=[PLAIN, TELNET])
    world.slow_to_start.add("monitor")
    world.watch = lambda: world.ping("a", "c", tcp_dst=23).delivered or pytest.fail("lost")
    world.reload([PLAIN, replace(TELNET, functions=WEB.functions), MAIL]).run_for(12)
    world.slow_to_start.clear()
    world.run_for(1)
    assert world.ping("a", "c", tcp_dst=23).functions == ["firewall", "monitor"]


def test_a_chain_whose_new_function_will_not_start_is_down_and_not_as_it_was():
    world = running(chains=[PLAIN])
    world.will_not_start.add("firewall")
    world.reload([replace(PLAIN, functions=FIREWALL)]).ready().run_for(1)
    assert "no such image" in world.view("plain").reason
    assert world.view("plain").state == "down" and not world.ping("a", "c").delivered


def test_one_chain_may_take_the_room_that_another_gives_up():
    old = [replace(TELNET, bandwidth=10, functions=()), replace(MAIL, bandwidth=80, functions=())]
    new = [replace(old[0], bandwidth=80), replace(old[1], bandwidth=10)]
    world = running(chains=old)
    world.set_link("ad", False)
    never_loses(world, *old)
    world.reload(new).ready().run_for(2)
    assert [world.view(chain.id).chain for chain in new] == new


@pytest.mark.parametrize(
    ("change", "kind", "cause"),
    [
        ({"match": MAIL.match}, "conflict", "chain mail already takes"),
        ({"match": on_port(80).match}, "conflict", "chain api already takes"),
        ({"bandwidth": 200, "functions": ()}, "conflict", "chain telnet has no room"),
        ({"functions": ("nat",)}, "conflict", "chain telnet has no room"),
        ({"match": Match(source_prefix=ip_network("192.0.2.0/24"))}, "invalid", "no packet from"),
    ],
)
def test_a_reload_that_cannot_take_effect_is_refused_and_changes_nothing(change, kind, cause):
    world = running(square(nat={"nodes": {}}), [TELNET, MAIL])
    world.ask(AddChain(on_port(80, id="api", functions=(), priority=2)))
    world.run_for(1)
    store, changes = dict(world.store), len(world.changes)
    with pytest.raises(BadInputError, match=cause) as refused:
        world.reload([replace(TELNET, **change), replace(MAIL, bandwidth=1)])
    world.run_for(1)
    assert refused.value.refusal.kind == kind
    assert (world.store, len(world.changes)) == (store, changes)


def test_an_old_clash_does_not_stand_in_the_way_of_other_edits():
    twin = replace(TELNET, id="twin")
    world = running(chains=[TELNET, twin])
    world.reload([replace(TELNET, bandwidth=1), twin, MAIL]).ready()
    assert [world.view(id).state for id in ("telnet", "twin", "mail")] == [
        "active",
        "down",
        "active",
    ]


def test_a_start_on_a_file_with_a_new_clash_keeps_the_chain_that_did_not_change():
    world = running(chains=[TELNET, MAIL])
    never_loses(world, MAIL)
    world.chains = [replace(TELNET, match=matching(6, (20, 29))), MAIL]
    world.restart().run_for(1)
    assert "chain mail" in world.view("telnet").reason and leaks(world) == []


@pytest.mark.parametrize("edit", [*EDITS, "added"])
def test_a_reload_is_refused_until_the_ingress_that_it_changes_is_back(edit):
    old, new = EDITS.get(edit, ([PLAIN], [PLAIN, TELNET]))
    world = running(chains=old)
    world.set_reachable("a", False)
    world.watch = lambda: world.ping("a", "c", tcp_dst=23).delivered or pytest.fail("lost")
    world.run_for(1)
    with pytest.raises(BadInputError, match="switch a is not connected") as refused:
        world.reload(new)
    assert refused.value.refusal.kind == "conflict"
    world.run_for(1)
    world.watch = lambda: None
    world.set_reachable("a", True)
    world.run_for(3)
    world.reload(new).ready().run_for(1)
    assert leaks(world, new) == []


@pytest.mark.parametrize("ends", [("a", "a"), ("a", "c"), ("c", "a")])
def test_a_reload_leaves_no_packets_to_a_chain_that_an_absent_switch_still_carries(ends):
    plain, telnet = (replace(c, source=ends[0], destination=ends[1]) for c in (PLAIN, TELNET))
    world = running(chains=[plain])
    world.set_reachable("a", False)
    world.run_for(1)
    for new in [plain, telnet], [telnet]:
        with pytest.raises(BadInputError, match=r"chain telnet: switch a .* along chain plain"):
            world.reload(new)


def test_a_reload_that_an_absent_switch_cannot_spoil_is_taken_and_waits_for_nothing():
    world = running(chains=[TELNET])
    world.set_reachable("a", False)
    world.run_for(5)
    never_loses(world, TELNET)
    elsewhere, began = replace(WEB, source="b"), world.now
    world.reload([TELNET, PLAIN, elsewhere]).ready()
    assert world.now - began < 1
    assert [world.view(id).state for id in ("telnet", "plain", "web")] == [
        "active",
        "down",
        "active",
    ]


def test_a_link_that_was_never_seen_delays_no_reload_and_is_no_room_for_a_change():
    small = replace(TELNET, bandwidth=60, functions=())
    other = replace(MAIL, bandwidth=30, functions=())
    world = FakeNetwork(square(), [small, other])
    world.set_link("ad", False, silently=True)
    world.start().ready().run_for(1)
    with pytest.raises(BadInputError, match="has no room"):
        world.reload([replace(small, bandwidth=80), other])
    began = world.now
    world.reload([small]).ready()
    assert world.now - began < 1


def test_a_reload_reports_no_switch_as_newly_connected():
    world = running(chains=[TELNET])
    world.run_for(1)
    before = [event for event in world.controller.events() if event.kind == "switch"]
    world.reload([TELNET, MAIL]).ready()
    assert [event for event in world.controller.events() if event.kind == "switch"] == before


@pytest.mark.parametrize("again", [FakeNetwork.reload, FakeNetwork.restart])
def test_a_chain_that_came_back_up_has_no_reason_left(again):
    world = running(chains=[TELNET])
    for up in False, True:
        world.set_link("ab", up)
        world.set_link("ad", up)
        world.run_for(3)
    assert world.records()["chain", "telnet"].reason is None
    again(world).ready()
    assert (world.view("telnet").state, world.view("telnet").reason) == ("active", None)


@pytest.mark.parametrize("edit", [*EDITS, "added"])
def test_an_ingress_that_is_out_of_reach_at_a_start_leaks_nothing_under_the_new_scenario(edit):
    old, new = EDITS.get(edit, ([PLAIN], [PLAIN, TELNET]))
    other = replace(PLAIN, id="other", destination="d", priority=4)
    world = running(square({"b": 4}), [*old, other])
    world.set_reachable("a", False)
    never_loses(world, other)
    world.chains = [*new, other]
    world.restart().run_for(RECONNECT_SECONDS + 1)
    # The switch still drops what it dropped, and may send packets through more than they need.
    assert [leak for leak in leaks(world, [*new, other]) if leak.chain] == []
    if edit == "added":
        assert world.controller.snapshot().nodes["a"].unguarded
        assert [e.chain for e in world.controller.events() if e.kind == "unguarded"] == ["telnet"]
        assert any("rules of a newer chain" in each.message for each in world.controller.doctor())
    world.set_reachable("a", True)
    world.run_for(3)
    snapshot = world.controller.snapshot()
    assert {view.state for view in snapshot.chains.values()} == {"active"}
    assert not snapshot.nodes["a"].unguarded


@pytest.mark.parametrize("returns_after", [5, 60], ids=["slow", "absent"])
def test_a_start_is_not_ready_while_an_ingress_still_leaks(returns_after):
    world = running(square({"b": 4}), [PLAIN])
    world.set_reachable("a", False)
    world.chains = [PLAIN, TELNET]
    world.crash()
    back_at = world.start().now + returns_after
    if returns_after < RECONNECT_SECONDS:
        never_loses(world, PLAIN)
    while world.controller.not_ready():
        world.set_reachable("a", world.now >= back_at)
        world.run_for(0.05)
    assert [leak for leak in leaks(world, [PLAIN, TELNET]) if leak.chain] == []
    assert (world.view(PLAIN.id).state == "active") == (returns_after < RECONNECT_SECONDS)


@pytest.mark.parametrize("seconds", [1, 5, 20])
@pytest.mark.parametrize("again", [FakeNetwork.restart, FakeNetwork.reload])
def test_a_second_start_still_knows_that_an_ingress_lacks_a_chain(again, seconds):
    world = running(square({"b": 4}), [PLAIN])
    world.set_reachable("a", False)
    world.chains = [PLAIN, TELNET]
    world.crash()
    world.start().run_for(seconds)
    again(world).ready().run_for(0.1)
    assert [leak for leak in leaks(world, [PLAIN, TELNET]) if leak.chain] == []
    world.set_reachable("a", True)
    world.run_for(3)
    assert not world.records()["chain", "telnet"].unconfirmed


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (on_port(80), replace(TELNET, match=matching(1), symmetric=False)),
        (replace(PLAIN, source="c", destination="a", symmetric=False), replace(WEB, priority=1)),
        (NTP, DNS),
    ],
    ids=["errors of a symmetric chain", "errors of a one-way chain", "fragments"],
)
def test_an_absent_ingress_carries_no_errors_or_fragments_that_a_new_chain_owns(old, new):
    world = running(square({"b": 4}), [old])
    world.set_reachable("a", False)
    world.chains = [old, new]
    world.restart().run_for(0.1)
    assert [leak for leak in leaks(world, [old, new]) if leak.chain] == []


def test_a_chain_that_was_stored_but_never_reached_its_ingress_is_contained_after_a_crash():
    world = running(square({"b": 4}), [PLAIN])
    world.submit(AddChain(TELNET))
    world.run(lambda: "chain/telnet" in world.store)
    world.set_reachable("a", False)
    world.restart().run_for(0.1)
    assert [leak for leak in leaks(world, [PLAIN, TELNET]) if leak.chain] == []


def test_an_ingress_that_has_confirmed_a_guard_may_be_away_at_a_start_and_break_nothing():
    world = running(square({"b": 0}), [PLAIN, TELNET])
    world.run(world.controller.is_quiet)
    assert world.view("telnet").state == "down"
    world.set_reachable("a", False)
    never_loses(world, PLAIN)
    world.restart().run_for(RECONNECT_SECONDS + 1)


def test_an_absent_switch_that_leaks_nothing_does_not_delay_a_start():
    world = running(square({"b": 4}), [PLAIN])
    world.set_reachable("a", False)
    world.chains = [PLAIN, replace(TELNET, destination="d")]
    began = world.restart().now
    assert world.ready().now < began + RECONNECT_SECONDS


@pytest.mark.parametrize("way", ["update", "reload", "start"])
def test_a_bypass_that_is_withdrawn_closes_although_there_is_no_room(way):
    lenient = replace(TELNET, bypass=FIREWALL)
    world = running(square({"b": 4}), [PLAIN, lenient])
    world.ask(SetCompute("b", up=False))
    world.run_for(3)
    assert world.ping("a", "c", tcp_dst=23).delivered
    assert "it bypasses firewall" in [each.message for each in world.controller.doctor()]
    if way == "update":
        assert world.ask(UpdateChain(TELNET)).chain.state == "down"
    elif way == "reload":
        world.reload([PLAIN, TELNET]).ready()
    else:
        world.chains = [PLAIN, TELNET]
        world.restart().ready()
    assert [leak for leak in leaks(world, [PLAIN, TELNET]) if leak.chain] == []
    assert not world.restart().ready().ping("a", "c", tcp_dst=23).delivered
    world.ask(SetCompute("b", up=True))
    world.run_for(3)
    assert world.ping("a", "c", tcp_dst=23).functions == ["firewall"]


def test_a_withdrawn_bypass_that_cannot_be_stored_changes_nothing():
    lenient = replace(TELNET, bypass=FIREWALL)
    world = running(square({"b": 4}), [lenient])
    world.ask(SetCompute("b", up=False))
    world.run_for(3)
    world.disk_full = True
    assert world.ask(UpdateChain(TELNET)).kind == "unavailable"
    assert (world.view("telnet").state, world.view("telnet").chain) == ("active", lenient)


def test_a_reload_reports_no_switch_as_connected_though_each_session_steps_down_first():
    world = running(square(), [PLAIN])
    seen = world.controller.events()[-1].number
    world.reload([PLAIN, TELNET])
    for switch in world.switches.values():
        world.controller.handle(SwitchDown(switch.datapath_id))
    events = world.ready().controller.events()
    assert [e.message for e in events if e.number > seen and e.kind == "switch"] == []
