"""How a select group picks its bucket, on a real Open vSwitch and on the fake flow table."""

import random
import re
import subprocess
import sys
from collections import Counter
from ipaddress import ip_address

import pytest

from orchestrator.control.messages.openflow import (
    Change,
    CountersRead,
    ReadCounters,
    SendFrame,
    SwitchUp,
)
from orchestrator.steering.rules import (
    FOREIGN,
    GROUP_IDS,
    Action,
    Bucket,
    Group,
    Rule,
    fields,
)
from tests.support.fake import frames
from tests.support.fake.flow_table import FlowTable, packet_of
from tests.support.serve.process import ROOT, needs_ryu
from tests.support.switches.ovs import needs_ovs, running_ovs
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.slow, needs_ovs]
CONSTANT_MACS = Action("eth_src", 0x025FC0000001), Action("eth_dst", 0x025FC0000002)
FIRST_MEMBER = 10


@pytest.fixture(scope="module")
def ovs():
    with running_ovs() as ovs:
        yield ovs


@pytest.fixture
def side(ovs, openflow_side):
    side = openflow_side()
    ovs.add_bridge(f"tcp:127.0.0.1:{side.port}", ports=(1, 2, 3))
    assert side.next(SwitchUp).max_groups > len(GROUP_IDS)
    return side


def spread(id, members):
    """Return a group with a bucket for each member's actions, and the first again at weight 1."""
    return Group(id, (*(Bucket(1000, actions) for actions in members), Bucket(1, members[0])))


def connections(count):
    """Yield a frame of each direction. Every MAC address is different."""
    rng = random.Random(0)
    for _ in range(count):
        bits, transport = rng.choice((32, 128)), rng.choice((frames.tcp, frames.tcp, frames.udp))
        ends = [(ip_address(rng.getrandbits(bits)), rng.getrandbits(16)) for _ in range(2)]
        yield [
            frames.ethernet(frames.ip(a, b, transport(x, y)), source=rng.getrandbits(40))
            for (a, x), (b, y) in (ends, ends[::-1])
        ]


@pytest.mark.parametrize("count", [2, 3, 8])
def test_a_connection_keeps_its_position_both_ways_and_when_a_bucket_changes(ovs, side, count):
    members = [(Action("output", FIRST_MEMBER + n),) for n in range(count)]
    variants = members, [(Action("output", 99),), *members[1:]], [*members[:-1], ()]
    groups = [spread(GROUP_IDS[port], each) for port, each in enumerate(variants, 1)]
    rules = [
        Rule(0, 1, fields(in_port=port), (*CONSTANT_MACS, Action("group", group.id)))
        for port, group in enumerate(groups, 1)
    ]
    assert side.program("add", *groups, *rules) == ()
    read = side.read()
    assert (set(read.groups), set(read.rules)) == (set(groups), set(rules))
    fake = FlowTable()
    assert not any(fake.apply(Change("add", item)) for item in (*groups, *rules))

    def position(port, frame):
        trace = ovs.run("ovs-appctl", "ofproto/trace", "br0", f"in_port={port}", frame.hex())
        assert "hash(" not in trace and "recirc(" not in trace, "the datapath's hash is in use"
        return int(re.search(r"using bucket (\d+)", trace)[1])

    def fake_ports(port, frame):
        return [out for out, _ in fake.process(port, packet_of(frame))]

    real, faked = Counter(), Counter()
    for there, back in connections(300):
        taken = position(1, there)
        assert position(2, back) == position(3, back) == taken
        real[taken] += 1
        [port] = fake_ports(1, there)
        assert fake_ports(2, back) == [99 if port == FIRST_MEMBER else port]
        assert fake_ports(3, back) == [port] * (port != FIRST_MEMBER + count - 1)
        faked[port - FIRST_MEMBER] += 1
    for shares in real, faked:
        assert min(shares[n] for n in range(count)) > 300 / count / 2


def test_equal_weights_alone_get_the_datapaths_hash(ovs, side):
    group = Group(1, tuple(Bucket(1000, (Action("output", port),)) for port in (2, 3)))
    side.program("add", group, Rule(0, 1, (), (Action("group", 1),)))
    assert "hash(" in ovs.run("ovs-appctl", "ofproto/trace", "br0", "in_port=1,tcp")


def test_a_frame_is_sent_to_a_group(side):
    side.program("add", spread(1, [(Action("output", 1),)] * 2))
    [[frame, _]] = connections(1)
    side.send(SendFrame(1, 0, frame, group=7))
    side.send(SendFrame(1, 0, frame, group=1))

    def sent():
        side.send(ReadCounters(1, ()))
        return side.next(CountersRead).sent_bytes[1] == len(frame)

    wait_for(sent, what="the frame")


@pytest.mark.parametrize(
    "kind", ["all,bucket=", "ff,bucket=watch_port:1,", "select,bucket=watch_port:1,"]
)
def test_a_group_of_another_kind_differs_from_ours_and_can_be_replaced(ovs, side, kind):
    ovs.ofctl("add-group", f"group_id=1,type={kind}actions=2")
    [(id, [bucket])] = side.read().groups
    assert id == 1 and FOREIGN in bucket.actions
    ours = spread(1, [(Action("output", 2),)])
    assert side.program("modify", ours) == ()
    assert side.read().groups == (ours,)


@needs_ryu
def test_groups_and_rewrites_work_on_ryu_too():
    """A process has one runtime, so these tests run again in another."""
    program = (
        "import eventlet; eventlet.monkey_patch(); import eventlet.wsgi, pytest, sys\n"
        "eventlet.wsgi.ALREADY_HANDLED = None; import ryu.base.app_manager\n"
        "from ryu_apps import runtime; assert runtime.PACKAGE == 'ryu'\n"
        "sys.exit(pytest.main(sys.argv[1:]))"
    )
    chosen = "sent_to_a_group or another_kind or groups_are_changed or rewritten or action_set"
    command = [sys.executable, "-c", program, "-q", "-m", "slow", "-k", chosen, "tests/ryu_apps"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout + done.stderr
