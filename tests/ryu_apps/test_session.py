"""The OpenFlow side against simulated switches that stall, flood and change hands."""

import cProfile
import pstats
import socket
from types import SimpleNamespace

import pytest

from orchestrator.control.messages.openflow import (
    Change,
    Disconnect,
    FrameReceived,
    PortChanged,
    Program,
    Programmed,
    SendFrame,
    SwitchDown,
    SwitchDuplicated,
    SwitchUp,
)
from orchestrator.model.network import Link, Network, Node
from orchestrator.steering.label_rules import label_key, label_value
from orchestrator.steering.rules import (
    CONTROLLER,
    OWNER,
    VLAN_PRESENT,
    Action,
    Bucket,
    Group,
    Meter,
    Rule,
    fields,
)
from ryu_apps import connection as channel
from ryu_apps import messages, safe_parser, session
from ryu_apps.runtime import ofp, parser
from tests.support.fake import frames
from tests.support.switches import driver
from tests.support.switches.simulated import SimulatedNetwork
from tests.support.waiting import wait_for

NETWORK = Network([Node("a", 1), Node("b", 1)], [Link("ab", ("a", "b"), 100, 1, 1)], [])
FRAME = bytes(12) + b"\x88\xcc" + b"probe"
RULE = Rule(0, 1, fields(eth_type=0x88CC), (Action("output", CONTROLLER),))


@pytest.fixture
def switches():
    with SimulatedNetwork(NETWORK) as switches:
        yield switches


@pytest.fixture
def side(openflow_side, switches):
    return connected(openflow_side(), switches)


def connected(side, switches):
    switches.connect(side.port)
    for datapath_id in 1, 2:
        side.next(SwitchUp, datapath_id=datapath_id)
    return side


def test_a_frame_crosses_a_link_until_it_is_cut(side, switches):
    side.program("add", RULE, datapath_id=2)
    side.send(SendFrame(1, 2, FRAME))
    assert side.next(FrameReceived) == FrameReceived(2, 2, FRAME)
    switches.cut("a", "b")
    assert not side.next(PortChanged, datapath_id=1).port.up


def test_a_switch_without_meters_says_so_and_can_be_read(openflow_side):
    side = openflow_side()
    with SimulatedNetwork(NETWORK, max_meters=0) as switches:
        switches.connect(side.port)
        assert side.next(SwitchUp, datapath_id=1).max_meters == 0
        assert side.read().meters == ()


def test_a_switch_without_groups_says_so_and_works(openflow_side, switches):
    switches.switches["a"].max_groups = 0
    side = openflow_side()
    switches.connect(side.port)
    assert side.next(SwitchUp, datapath_id=1).max_groups == 0
    assert side.next(SwitchUp, datapath_id=2).max_groups > 0
    [(change, _)] = side.program("add", Group(1, ()), RULE)
    read = side.read()
    assert (change.item, read.rules, read.groups) == (Group(1, ()), (RULE,), ())


def test_a_tagged_ip_frame_crosses_a_group_and_an_instance_unchanged(side, switches, monkeypatch):
    monkeypatch.setenv(driver.PORT_VARIABLE, str(switches.driver_port))
    instance = SimpleNamespace(id="nat-1", node="a", function="nat")
    near, far = driver.SimulatedDriver(None, NETWORK).start(instance)
    group = Group(1, (Bucket(1000, (Action("output", near),)),))
    hear = RULE._replace(match=fields(in_port=far, vlan_vid=VLAN_PRESENT | 4094))
    assert side.program("add", group, hear) == ()
    assert side.read().groups == (group,)
    probe = frames.ethernet(frames.ip("198.18.0.1", "198.19.0.1", frames.udp(9, 9)), tags=[4094])
    side.send(SendFrame(1, 0, probe, group=1))
    assert side.next(FrameReceived) == FrameReceived(1, far, probe)


def test_a_change_that_does_not_fit_openflow_fails_alone(side):
    [(change, why)] = side.program("add", Meter(1, 1 << 40, 1), RULE)
    assert change.item == Meter(1, 1 << 40, 1) and "cannot express" in why
    assert side.read().rules == (RULE,)


def test_errors_find_their_program_among_many(side, switches):
    switches.switches["a"].refuse = lambda change: change.item.priority % 7 == 0
    programs = [
        Program(
            1, message_id, tuple(Change("add", Rule(0, 3 * message_id + i, ())) for i in range(3))
        )
        for message_id in range(20)
    ]
    for program in programs:
        side.send(program)
    for program in programs:
        errors = side.next(Programmed, message_id=program.message_id).errors
        assert [c for c, _ in errors] == [c for c in program.changes if c.item.priority % 7 == 0]
        assert all("TABLE_FULL" in why for _, why in errors)


def test_an_error_finds_its_label_rule(side, switches):
    switches.switches["a"].refuse = lambda change: dict(change.item.match).get("in_port") in (1, 4)
    labels = [
        (label_key(port, VLAN_PRESENT | 7), label_value(OWNER | 1, 9, 8)) for port in (1, 2, 3, 4)
    ]
    program = Program(1, 1, (Change("add", Rule(0, 5, ())),), tuple(labels))
    side.send(program)
    refused = [change for change, _ in side.next(Programmed, message_id=1).errors]
    assert refused == [program.every_change()[i] for i in (1, 4)]
    assert side.read().labels == dict(labels[1:3])


def test_what_is_written_at_once_and_what_has_to_wait_stay_in_order(side, switches):
    switches.stall("a")
    for message_id in range(300):  # The sockets' buffers fill in the middle of some message.
        side.send(SendFrame(1, 9, bytes(60_001)))
        side.send(Program(1, message_id, ()))
    switches.stall("a", False)
    for message_id in range(300, 600):
        side.send(Program(1, message_id, ()))
    side.next(Programmed, message_id=599)
    assert [event.message_id for event in side.seen(Programmed)] == list(range(599))


def test_a_profiler_outlasts_the_parsing_of_a_message():
    datapath = SimpleNamespace(ofproto=ofp, ofproto_parser=parser)
    with cProfile.Profile() as profile:
        safe_parser.parse(datapath, messages.message(ofp.OFPT_ECHO_REQUEST, 1))
        messages.role_request(1, 1, 1)
    assert "role_request" in {name for _, _, name in pstats.Stats(profile).stats}


def test_barriers_part_meters_from_rules_and_one_priority_from_the_next():
    class Wire(list):
        send = list.append

    wire, events = Wire(), []
    talk = session.Session(wire, 1, 254, (), events.append)
    talk.take_role(session.Role("equal", 0))
    for request in list(wire):
        talk.on_reply(ofp.OFPT_ERROR, messages.HEADER.unpack_from(request)[3], bytes(4))
    items = Meter(1, 1, 1), Rule(0, 2, fields(in_port=1)), Rule(0, 2, ()), RULE
    talk.carry_out(Program(1, 1, tuple(Change("add", item) for item in items)))

    kinds, data = [], wire[-1]
    while data:
        _, kind, length, _ = messages.HEADER.unpack_from(data)
        kinds.append(kind)
        data = data[length:]
    barrier, rule = ofp.OFPT_BARRIER_REQUEST, ofp.OFPT_FLOW_MOD
    assert kinds == [ofp.OFPT_METER_MOD, barrier, rule, rule, barrier, rule, barrier]


def test_a_stalled_switch_blocks_nobody_and_is_dropped_at_the_limit(side, switches, monkeypatch):
    monkeypatch.setattr(channel, "MAX_QUEUED_BYTES", 1 << 20)
    switches.stall("a")
    for _ in range(2000):  # Far more than the sockets' buffers hold.
        side.send(SendFrame(1, 1, bytes(60_000)))
    assert side.program("add", RULE, datapath_id=2) == ()
    side.next(SwitchDown, datapath_id=1)


def test_a_switch_that_recovers_from_a_stall_misses_nothing(side, switches):
    switches.stall("a")
    for message_id in range(100):
        side.send(Program(1, message_id, (Change("add", Rule(0, message_id, ())),)))
    switches.stall("a", False)
    side.next(Programmed, message_id=99)
    assert [event.message_id for event in side.seen(Programmed)] == list(range(99))
    assert len(switches.rules()["a"]) == 100


def test_a_silent_switch_and_a_silent_peer_are_dropped(openflow_side, switches, monkeypatch):
    monkeypatch.setattr(channel, "ECHO_SECONDS", 0.05)
    side = connected(openflow_side(), switches)
    monkeypatch.setattr(channel, "PATIENCE_SECONDS", 0.5)
    side.program("add")
    switches.stall("a")
    side.next(SwitchDown, datapath_id=1)
    with socket.create_connection(("127.0.0.1", side.port), 30) as silent:
        assert silent.recv(100)[1] == ofp.OFPT_HELLO
        assert silent.recv(100) == b""


def test_a_disconnected_switch_comes_back(side):
    side.send(Disconnect(1))
    side.next(SwitchDown, datapath_id=1)
    side.next(SwitchUp, datapath_id=1)


def test_a_new_connection_replaces_one_with_the_same_datapath_id(side, switches):
    switches.stall("a")
    with SimulatedNetwork(Network([Node("a", 1)], [], [])) as restarted:
        restarted.connect(side.port)
        wait_for(lambda: side.seen(SwitchUp))
        assert [type(event) for event in side.events] == [SwitchDown, SwitchUp]
        assert side.program("add", RULE) == ()
        assert restarted.rules() == {"a": {RULE}}


def test_a_clone_of_a_switch_that_answers_gets_nothing_until_that_one_goes(side, switches):
    with SimulatedNetwork(Network([Node("a", 1)], [], [])) as clone:
        clone.connect(side.port)
        assert "127.0.0.1" in side.next(SwitchDuplicated, datapath_id=1).address
        assert side.program("add", RULE) == ()
        assert (switches.rules()["a"], clone.rules()["a"], side.events) == ({RULE}, set(), [])
        switches.reachable("a", False)
        side.next(SwitchUp, datapath_id=1)
        side.next(SwitchDuplicated, datapath_id=1, address=None)
        assert side.read().rules == ()


def test_a_flood_on_one_port_starves_no_other(side, switches):
    switches.packet_in("a", 1, FRAME, copies=20_000)
    switches.packet_in("a", 2, FRAME)
    side.next(FrameReceived, port=2)
    assert session.FRAMES_PER_SECOND <= len(side.seen(FrameReceived, port=1)) < 10_000


def test_nothing_is_announced_or_sent_before_a_role_or_as_a_slave(openflow_side, switches):
    leader = connected(openflow_side("master", 7), switches)
    standby, switch = openflow_side(None), switches.switches["a"]
    switches.connect(standby.port)
    wait_for(lambda: len(switch.roles()) == 2)
    standby.send(Program(1, 1, (Change("add", RULE),)))
    standby.take_role("slave")
    wait_for(lambda: switch.roles() == {leader.port: "master", standby.port: "slave"})
    standby.send(Program(1, 2, (Change("add", RULE),)))
    assert leader.read().rules == () and standby.events == [] and switches.errors == []
    assert switch.generation == 7

    standby.take_role("equal")
    standby.next(SwitchUp, datapath_id=1)
    assert standby.program("add", RULE) == ()


def test_a_deposed_leader_changes_nothing_even_after_reconnecting(openflow_side, switches):
    old = connected(openflow_side("master", 1), switches)
    connected(openflow_side("master", 2), switches)
    old.send(Program(1, 1, (Change("add", RULE),)))
    old.next(SwitchDown, datapath_id=1)

    switch = switches.switches["a"]
    wait_for(lambda: switch.errors.count("OFPRRFC_STALE") == 1)
    switches.reachable("a", False)
    switches.reachable("a", True)
    wait_for(lambda: switch.errors.count("OFPRRFC_STALE") == 2)
    old.send(Program(1, 2, (Change("add", RULE),)))
    assert old.events == [] and switches.changes == 0
