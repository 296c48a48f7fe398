"""Chains that meet only in their replies."""

from dataclasses import replace
from ipaddress import ip_network

import pytest

from orchestrator.control.messages.commands import AddChain, RemoveChain
from orchestrator.model.match import Match
from tests.support.fake import frames
from tests.support.fake.flow_table import packet_of
from tests.support.fake.square import WEB, leaks, matching, on_port, running, square

OUTSIDE = ip_network("192.0.2.1/32")


def back(chain, **fields):
    return replace(chain, source="c", destination="a", **fields)


def test_two_services_in_opposite_directions_need_no_priorities():
    world = running()
    world.add(on_port(443, functions=("firewall",)))
    world.add(back(on_port(22), functions=("monitor",)))
    for client, server, port, function in ("a", "c", 443, "firewall"), ("c", "a", 22, "monitor"):
        assert world.ping(client, server, tcp_dst=port).functions == [function]
        assert world.ping(server, client, tcp_src=port, tcp_dst=40000).functions == [function]
    assert world.ping("a", "c", tcp_src=22, tcp_dst=443).functions == ["firewall"]
    world.will_not_start.add("firewall")
    world.kill_instance("firewall-1")
    world.run_for(2)
    assert not world.ping("a", "c", tcp_src=22, tcp_dst=443).delivered and leaks(world) == []


@pytest.mark.parametrize(
    ("first", "second", "advice"),
    [
        (WEB, back(on_port(22)), "give this chain `priority: 1`"),
        (
            replace(WEB, match=matching(6, (1024, 65535))),
            back(on_port(22)),
            "this chain `priority: 1`",
        ),
        (on_port(22, priority=4), replace(WEB, priority=4), "give chain port-22 `priority: 5`"),
    ],
)
def test_a_refusal_says_which_priority_to_add(first, second, advice):
    world = running(chains=[first])
    assert advice in world.ask(AddChain(second)).reason


def natted(id, source, match, priority=0):
    fields = {"functions": ("nat",), "translated_source": OUTSIDE, "priority": priority}
    return replace(WEB, id=id, source=source, match=match, **fields)


def answered_by(world):
    question = packet_of(frames.ethernet(frames.arp("10.0.0.3", str(OUTSIDE[0]))))
    return [instance.owner for instance in world.send("c", 1, question).instances]


def test_a_shared_nat_address_is_answered_for_while_any_of_its_chains_works():
    world = running(square({"a": 1, "b": 1}, nat={"tagged": False}))
    world.add(natted("one", "a", matching(6, (80, 80))))
    added = world.ask(AddChain(natted("two", "b", matching(6, (81, 81)))))
    assert any("shares the address 192.0.2.1/32 with chain one" in w for w in added.warnings)
    changes = world.run_for(1) or len(world.changes)
    assert answered_by(world.restart()) == ["one"] and len(world.changes) == changes
    world.set_power("a", False)
    world.run_for(1)
    assert answered_by(world) == ["two"]
    world.ask(RemoveChain("two"))
    assert answered_by(world) == []


@pytest.mark.parametrize("priority", [0, 1, 2])
@pytest.mark.parametrize(
    ("source", "match"),
    [("b", Match()), ("b", matching(6, (80, 80))), ("a", Match(protocol=6, source_port=(9, 9)))],
)
def test_a_chain_whose_replies_another_nat_would_get_is_refused(source, match, priority):
    world = running(chains=[natted("one", "a", Match(protocol=6, source_port=(1, 8)), priority=1)])
    assert "at any priority" in world.ask(AddChain(natted("two", source, match, priority))).reason


def test_a_narrower_chain_from_the_same_hosts_may_have_the_same_nat_address():
    world = running(square(nat={"tagged": False}), [natted("all", "a", Match())])
    world.add(natted("web", "a", matching(6, (80, 80)), priority=1))
    for port, owner in (80, "web"), (81, "all"):
        reply = world.ping("c", "a", ipv4_dst=int(OUTSIDE[0]), tcp_src=port, tcp_dst=61000)
        assert [instance.owner for instance in reply.instances] == [owner]
