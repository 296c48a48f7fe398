"""The codec and the session against a real Open vSwitch."""

import random

import pytest

from orchestrator.control.messages.openflow import (
    Change,
    CountersRead,
    FrameReceived,
    Port,
    PortChanged,
    ReadCounters,
    SendFrame,
    SwitchDown,
    SwitchUp,
)
from orchestrator.steering.pipeline import DELIVER, PORTS
from orchestrator.steering.rules import (
    CONTROLLER,
    IN_PORT,
    OWNER,
    VLAN_PRESENT,
    Action,
    Meter,
    Rule,
    fields,
)
from tests.support.fake.flow_table import FlowTable
from tests.support.switches.ovs import needs_ovs, running_ovs
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.slow, needs_ovs]
FRAME = bytes.fromhex("0180c200000e 020000000001 88cc") + bytes(range(200))


@pytest.fixture(scope="module")
def ovs():
    with running_ovs() as ovs:
        yield ovs


@pytest.fixture
def side(ovs, openflow_side):
    side = openflow_side()
    ovs.add_bridge(f"tcp:127.0.0.1:{side.port}")
    side.up = side.next(SwitchUp)
    return side


def prefix(draw, bits):
    length = draw.randint(1, bits)
    mask = (1 << bits) - (1 << bits - length)
    value = draw.getrandbits(bits) & mask
    return value if length == bits else (value, mask)


def random_match(draw):
    match = {"in_port": draw.randint(1, 9), "vlan_vid": draw.choice([0, VLAN_PRESENT | 4094])}
    match |= draw.choice([{}, {"eth_src": draw.getrandbits(48)}, {"eth_dst": prefix(draw, 48)}])
    transport, number = draw.choice([("tcp", 6), ("udp", 17), ("sctp", 132)])
    ports = {f"{transport}_{side}": prefix(draw, 16) for side in ("src", "dst")}
    ports = draw.choice([{}, {"ip_proto": number}, {"ip_proto": number, **ports}])
    neighbour = {"ip_proto": 58, "icmpv6_type": 135, "ipv6_nd_target": prefix(draw, 128)}
    return match | draw.choice(
        [
            {},
            {"eth_type": 0x88CC},
            {"eth_type": 0x806, "arp_spa": prefix(draw, 32), "arp_tpa": prefix(draw, 32)},
            {"eth_type": 0x800, "ipv4_src": prefix(draw, 32), "ipv4_dst": prefix(draw, 32)} | ports,
            {"eth_type": 0x86DD, "ipv6_src": prefix(draw, 128), "ipv6_dst": 0xFD << 120} | ports,
            {"eth_type": 0x86DD} | neighbour,
        ]
    )


def random_rule(draw, number):
    match = random_match(draw)
    label = Action("vlan_vid", VLAN_PRESENT | draw.randint(1, 4094))
    tagging = (
        [(label,), (Action("pop_vlan"),)] if match["vlan_vid"] else [(Action("push_vlan"), label)]
    )
    actions = draw.choice([(), *tagging])
    actions += draw.choice([(), (Action("eth_dst", draw.getrandbits(48)),)])
    outputs = draw.sample([1, 2, 77, IN_PORT, CONTROLLER], draw.randint(0, 2))
    actions += tuple(Action("output", port) for port in outputs)
    goto, meter = draw.choice([None, 2]), draw.choice([None, 1])
    cookie = OWNER | draw.getrandbits(48)
    return Rule(number % 2, number, fields(**match), actions, goto, meter, cookie)


def test_a_switch_announces_its_ports_meters_and_tables(side):
    assert side.up.datapath_id == 1
    assert sorted(side.up.ports) == [Port(1, "p1", True), Port(2, "p2", True)]
    assert side.up.max_meters > 1000 and side.up.tables == 254


def test_what_is_read_back_equals_what_was_sent(side):
    draw = random.Random(1)
    rules = [random_rule(draw, number) for number in range(2000)]
    meters = [Meter(1, 300_000, 3000), Meter(2, 1, 16)]
    assert side.program("add", *meters, *rules) == ()
    read = side.read()
    assert set(read.rules) == set(rules) and set(read.meters) == set(meters)

    assert side.program("modify", Meter(2, 40_000_000, 400_000)) == ()
    assert side.program("delete", *rules, meters[0]) == ()
    read = side.read()
    assert (read.rules, read.meters) == ((), (Meter(2, 40_000_000, 400_000),))


@pytest.mark.parametrize(
    "bad",
    [
        Rule(0, 5, fields(eth_type=0x800, tcp_dst=80)),
        Rule(0, 5, fields(eth_type=0x800, ipv4_dst=(1, 0xFF000000))),
        Rule(0, 5, (), (Action("pop_vlan"),)),
        Rule(0, 5, (), (Action("vlan_vid", VLAN_PRESENT | 1),)),
        Rule(0, 5, (), (Action("push_vlan"), Action("vlan_vid", 1))),
        Rule(1, 5, (), goto=1),
        Rule(0, 5, (), meter=9),
        Meter(1, 5, 5),
    ],
)
def test_an_error_names_its_change_and_the_fake_table_agrees(side, bad):
    before, after = Meter(1, 10, 10), Rule(0, 1, (), meter=1)
    [(change, why)] = side.program("add", before, bad, after)
    assert change == Change("add", bad)
    assert side.read().rules == (after,)

    fake = FlowTable()
    fake.apply(Change("add", before))
    assert fake.apply(change) in why


def test_other_apps_rules_are_told_apart_and_never_deleted(ovs, side):
    ovs.ofctl("add-flow", "cookie=7,priority=5,in_port=1,actions=2")
    found = side.read()
    theirs = Rule(0, 5, fields(in_port=1), (Action("output", 2),), cookie=7)
    assert (found.rules, found.others) == ((), (theirs,))
    side.program("delete", Rule(0, 5, fields(in_port=1)))
    assert "cookie=0x7" in ovs.ofctl("dump-flows")


@pytest.mark.parametrize(
    "altered",
    [
        "in_port=1,idle_timeout=900,actions=2",
        "in_port=1,actions=write_actions(2)",
        "in_port=1,ip,actions=dec_ttl,2",
        "in_port=1,actions=resubmit(,5),2",
        "in_port=1,reg0=5/7,pkt_mark=3,actions=2",
        "in_port=1,tcp,tcp_flags=+syn,actions=2",
        "in_port=1,vlan_tci=0x1000/0x1000,actions=2",
    ],
)
def test_an_altered_rule_differs_from_ours_and_can_be_deleted(ovs, side, altered):
    ovs.ofctl("add-flow", f"cookie={OWNER},priority=5,{altered}")
    [found] = side.read().rules
    assert found != Rule(0, 5, fields(in_port=1), (Action("output", 2),))
    assert side.program("delete", found) == ()
    assert side.read().rules == ()


def test_a_meter_of_another_kind_differs_from_ours(ovs, side):
    ovs.ofctl("add-meter", "meter=1,pktps,burst,band=type=drop,rate=10,burst_size=10")
    assert side.read().meters == (Meter(1, 0, 0),)


def test_frames_go_both_ways_and_are_counted(ovs, side):
    rule = Rule(1, 1, fields(eth_type=0x88CC), (Action("output", CONTROLLER),))
    side.program("add", Rule(0, 0, (), goto=1), rule)
    ovs.run("ovs-appctl", "netdev-dummy/receive", "p2", FRAME.hex())
    assert side.next(FrameReceived) == FrameReceived(1, 2, FRAME)
    side.send(SendFrame(1, 1, FRAME))

    def counted():
        side.send(ReadCounters(1, tables=(1,)))
        read = side.next(CountersRead)
        return read.rules == ((rule, 1, len(FRAME)),) and read.sent_bytes[1] == len(FRAME)

    wait_for(counted, what="the counters")
    side.program("add", rule)
    assert counted(), "replacing a rule keeps its counters"


def test_a_rule_that_delivers_tells_its_last_counts_when_it_goes(ovs, side):
    delivers = Rule(PORTS, 1, fields(in_port=1), goto=DELIVER, cookie=OWNER | 7)
    passes_on = Rule(PORTS, 1, fields(in_port=2), (Action("output", 1),))
    side.program("add", delivers, passes_on, Rule(DELIVER, 1, (), (Action("output", CONTROLLER),)))
    ovs.run("ovs-appctl", "netdev-dummy/receive", "p1", *[FRAME.hex()] * 3)
    wait_for(lambda: len(side.seen(FrameReceived)) == 3, what="the frames")
    for _ in range(2):  # A whole round credits the datapath's counts to the rules.
        ovs.run("ovs-appctl", "revalidator/wait")
    side.program("delete", passes_on, delivers)
    assert side.next(CountersRead, removed=True).rules == ((delivers, 3, 3 * len(FRAME)),)
    assert side.seen(CountersRead) == []


def test_ports_are_followed(ovs, side):
    ovs.ofctl("mod-port", "p1", "down")
    side.next(PortChanged, port=Port(1, "p1", False), deleted=False)
    ovs.vsctl("del-port", "p2")
    assert side.next(PortChanged, deleted=True).port.number == 2


def test_a_later_leader_fences_an_earlier_one(ovs, openflow_side):
    old, new = openflow_side("master", 5), openflow_side("slave")
    ovs.add_bridge(f"tcp:127.0.0.1:{old.port}")
    ovs.vsctl("set-controller", "br0", *(f"tcp:127.0.0.1:{side.port}" for side in (old, new)))
    old.next(SwitchUp)
    assert old.program("add", Rule(0, 1, ())) == ()
    assert new.events == []

    new.take_role("master", 6)
    new.next(SwitchUp)
    old.send(SendFrame(1, 1, FRAME))
    old.next(SwitchDown)
    assert new.read().rules == (Rule(0, 1, ()),)
    assert old.seen(SwitchUp) == []
