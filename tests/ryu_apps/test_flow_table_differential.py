"""The fake flow table and a real Open vSwitch get the same rules and frames, and must agree."""

import random
import struct
from collections import Counter
from ipaddress import ip_address

import pytest

from orchestrator.control.messages.openflow import Change, FrameReceived, SwitchUp
from orchestrator.model.match import Match
from orchestrator.steering.rules import (
    CONTROLLER,
    IN_PORT,
    VLAN_PRESENT,
    Action,
    Bucket,
    Group,
    Rule,
    fields,
)
from tests.support.fake import frames
from tests.support.fake.flow_table import FlowTable, frame_of, packet_of
from tests.support.fake.square import WEB, on_port, running
from tests.support.switches.ovs import needs_ovs, running_ovs
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.slow, needs_ovs]
ADDRESSES = ["10.0.0.1", "10.0.0.3", "10.9.0.1", "fd00::1", "fd00::3", "fe80::1"]
PORTS = [0, 53, 80, 443, 40000]
LAST_FRAME = frames.ethernet((0x88B6, b"the last frame of a batch"))
HEAR_LAST_FRAME = Rule(0, 0xFFFF, fields(eth_type=0x88B6), (Action("output", CONTROLLER),))


@pytest.fixture(scope="module")
def ovs():
    with running_ovs() as ovs:
        yield ovs


class Pair:
    """A real switch and a fake one."""

    def __init__(self, ovs, side, ports):
        self.ovs, self.side, self.fake = ovs, side, FlowTable()
        self.captures = {port: ovs.home / f"{side.port}-{port}.pcap" for port in ports}
        ovs.add_bridge(f"tcp:127.0.0.1:{side.port}", ports=ports)
        words = []
        for port, path in self.captures.items():
            words += ["--", "set", "interface", f"p{port}", f"options:tx_pcap={path}"]
        ovs.vsctl(*words)
        # With wildcards in the cache, what a pop and a push leave of a tag's priority bits
        # depends on which frame came first.
        ovs.run("ovs-appctl", "upcall/disable-megaflows")
        side.next(SwitchUp)

    def change(self, verb, *items):
        """Return the errors, on which the two must agree."""
        real = self.side.program(verb, *items)
        fake = [(item, why) for item in items if (why := self.fake.apply(Change(verb, item)))]
        assert [change.item for change, _ in real] == [item for item, _ in fake]
        for (_, said), (item, why) in zip(real, fake, strict=True):
            assert why in said, item
        return [why for _, why in fake]

    def compare(self, arrivals):
        """Send frames, listed by port. Return how many left, on which the two must agree."""
        self.change("add", HEAR_LAST_FRAME)
        self.ovs.run("ovs-appctl", "revalidator/purge")
        expected = Counter()
        for port, sent in arrivals.items():
            for frame in sent:
                outputs = self.fake.process(port, packet_of(frame))
                expected.update((out, frame_of(packet).hex()) for out, packet in outputs)
            for start in range(0, len(sent), 90):  # A dummy port queues 100 frames.
                batch = [frame.hex() for frame in (*sent[start : start + 90], LAST_FRAME)]
                self.ovs.run("ovs-appctl", "netdev-dummy/receive", f"p{port}", *batch)
                self.side.next(FrameReceived, frame=LAST_FRAME)
        self.ovs.run("ovs-appctl", "revalidator/wait")
        real = Counter(self._captured())
        punted = Counter({key: n for key, n in expected.items() if key[0] == CONTROLLER})
        assert real == expected - punted
        wait_for(lambda: len(self.side.seen(FrameReceived)) >= punted.total(), what="packet-ins")
        assert Counter((CONTROLLER, e.frame.hex()) for e in self.side.seen(FrameReceived)) == punted
        return real.total()

    def _captured(self):
        for port, path in self.captures.items():
            data, at = path.read_bytes(), 24
            while at < len(data):
                [size] = struct.unpack_from("=I", data, at + 8)
                yield port, data[at + 16 : at + 16 + size].hex()
                at += 16 + size


@pytest.fixture
def pair_with(ovs, openflow_side):
    return lambda ports: Pair(ovs, openflow_side(), ports)


def random_frames(rng, count, stacks, sources=ADDRESSES):
    """The source MAC address numbers them, so that no two are alike."""
    return [
        frames.ethernet(
            frames.random_layer(rng, sources, ADDRESSES, PORTS),
            rng.choice(stacks),
            source=2 << 40 | number,
            tag_type=rng.choice([0x8100] * 9 + [0x88A8]),
        )
        for number in range(count)
    ]


def random_match(rng):
    """Return some of the fields of a random frame, some of them masked."""
    packet = packet_of(random_frames(rng, 1, [()])[0])
    match = {name: packet[name] for name in ("eth_type", "ip_proto") if name in packet}
    for name, value in packet.items():
        if name.startswith(("ipv", "arp", "tcp", "udp", "sctp", "icmp")) and rng.random() < 0.4:
            bits = {"ipv4": 32, "ipv6": 128, "arp_": 32}.get(name[:4], 16)
            bits = 48 if name.endswith(("ha", "ll")) else bits
            mask = (1 << bits) - (1 << rng.randint(1, bits - 1))
            is_exact = name.startswith(("icmp", "arp_op")) or rng.random() < 0.5
            match[name] = value if is_exact else (value & mask, mask)
    if any(name.startswith("ipv6_nd") for name in match):
        match["icmpv6_type"] = packet["icmpv6_type"]
    match = rng.choice([match] * 40 + [{"eth_type": 0x8100}, {"eth_type": 0x88A8}])
    if rng.random() < 0.3:
        match["in_port"] = rng.randint(1, 3)
    if rng.random() < 0.5:
        any_tag = VLAN_PRESENT, VLAN_PRESENT
        match["vlan_vid"] = rng.choice([0, VLAN_PRESENT, VLAN_PRESENT | 5, any_tag])
    return match


def random_rule(rng, table, priority):
    match = random_match(rng)
    push, label = Action("push_vlan"), Action("vlan_vid", VLAN_PRESENT | rng.choice((5, 6)))
    tagging = [(label,), (Action("pop_vlan"),)] if match.get("vlan_vid") else []
    if table == 1:  # Open vSwitch holds two tags at most, so a packet meets one push at most.
        tagging += [(push,), (push, label)]
    outputs = [Action("output", port) for port in rng.sample([1, 2, 3, IN_PORT, CONTROLLER], 2)]
    actions = [*rng.choice([(), *tagging]), *outputs[: rng.randint(0, 2)]]
    if rng.random() < 0.2:
        actions.insert(rng.randint(0, len(actions)), Action("eth_dst", 2 << 40 | priority))
    goto = rng.choice([None, *range(table + 1, 3), *range(table + 1, 3)])
    return Rule(table, priority, fields(**match), tuple(actions), goto)


@pytest.mark.parametrize("seed", range(3))
def test_random_rules_treat_random_frames_alike(pair_with, seed):
    rng, pair = random.Random(seed), pair_with((1, 2, 3))
    rules = [random_rule(rng, table, priority) for table in range(3) for priority in range(1, 99)]
    pair.change("add", *rules, Rule(0, 0, (), goto=1), Rule(1, 0, (), goto=2))
    stacks = [(), (), (), (0,), (0xA000,), (5,), (0x6005,), (6,), (5, 6), (0, 5), (5, 5, 6)]
    assert pair.compare({port: random_frames(rng, 270, stacks) for port in (1, 2, 3)}) > 300


@pytest.mark.parametrize("node", "abc")
def test_the_controllers_rules_treat_random_frames_alike(pair_with, node):
    low_udp = Match(protocol=17, destination_port=(1, 1023))
    chains = [
        WEB,
        on_port(443, priority=2, functions=("nat",)),
        on_port(53, priority=1, functions=("monitor",), match=low_udp),
    ]
    world = running(chains=chains)
    world.run(lambda: all(world.view(chain.id).state == "active" for chain in chains))
    rng, switch = random.Random(node), world.switches[node]
    pair, rules = pair_with(tuple(switch.ports)), list(switch.table.rules.values())
    assert pair.change("add", *switch.table.meters.values(), *rules) == []
    own = [prefix[0] for prefix in world.network.hosts(node)[0].addresses]
    arrivals = {1: random_frames(rng, 360, [(), (), (), (0,), (1,)], [*own * 3, *ADDRESSES])}
    for port in switch.ports.keys() - {1}:
        tags = [m.get("vlan_vid") for r in rules if (m := dict(r.match)).get("in_port") == port]
        labels = [(tag & 0xFFF,) for tag in tags if isinstance(tag, int) and tag]
        stacks = [(), (9,), *labels * 3, *((*label, 7) for label in labels)]
        arrivals[port] = random_frames(rng, 90, stacks)
    assert pair.compare(arrivals) > 20


def test_full_tables_refuse_the_same_changes(ovs, pair_with):
    rng, pair = random.Random(0), pair_with((1, 2))
    for table, limit in (0, 3), (1, 5):
        pair.fake.limits[table] = limit
        words = f"-- --id=@t create Flow_Table flow_limit={limit} overflow_policy=refuse "
        ovs.vsctl(*f"{words} -- set bridge br0 flow_tables:{table}=@t".split())
    errors = []
    for _ in range(40):
        rules = [
            Rule(rng.randrange(3), rng.randrange(7), (), (Action("output", rng.randint(1, 2)),))
            for _ in range(5)
        ]
        errors += pair.change(rng.choice(("add", "add", "delete")), *rules)
    assert set(errors) == {"OFPFMFC_TABLE_FULL"}
    assert set(pair.side.read().rules) == set(pair.fake.rules.values())


def test_bad_matches_are_refused_alike(pair_with):
    solicitation = {"eth_type": 0x86DD, "ip_proto": 58, "icmpv6_type": 135}
    matches = [
        fields(eth_type=0x800, ip_proto=(16, 16)),
        fields(eth_type=0x86DD, ip_proto=1, icmpv4_type=8),
        fields(eth_type=0x800, ip_proto=58, icmpv6_type=128),
        fields(**solicitation, icmpv6_code=1, ipv6_nd_target=int(ip_address("fd00::1"))),
        fields(**solicitation | {"icmpv6_type": (0, 0xFC)}),
    ]
    errors = pair_with((1,)).change("add", *(Rule(0, 1, match) for match in matches))
    assert len(errors) == len(matches)


def test_rewritten_neighbour_messages_are_alike(pair_with):
    rng, pair = random.Random(0), pair_with((1, 2))
    discovery = {"eth_type": 0x86DD, "ip_proto": 58}
    addresses = {"ipv6_src": 128, "ipv6_dst": 128}
    arp = {"arp_spa": 32, "arp_tpa": 32, "arp_sha": 48, "arp_tha": 48, "arp_op": 2}
    kinds = [
        ({"eth_type": 0x86DD}, addresses),
        ({"eth_type": 0x806}, arp),
        (discovery | {"icmpv6_type": 135}, addresses | {"ipv6_nd_target": 128, "ipv6_nd_sll": 48}),
        (discovery | {"icmpv6_type": 136}, addresses | {"ipv6_nd_target": 128, "ipv6_nd_tll": 48}),
    ]
    rules = []
    for priority, (match, widths) in enumerate(kinds):
        sets = [Action(name, rng.getrandbits(bits)) for name, bits in widths.items()]
        ours = fields(**match, eth_src=(2 << 40, 0xFFFFFF << 24), eth_dst=(0, 1 << 40))
        rules.append(Rule(0, priority, ours, (*sets, Action("output", IN_PORT))))
    assert pair.change("add", *rules) == []
    assert set(pair.side.read().rules) == set(rules)
    uppers = [frames.tcp(1, 2), frames.udp(1, 2), frames.icmpv6(128)]
    uppers += [frames.icmpv6(kind, 0, "fd00::3", mac) for kind in (135, 136) for mac in (None, 7)]
    layers = [frames.ip("fd00::1", "fd00::3", upper) for upper in uppers]
    layers.append(frames.arp("10.0.0.1", "10.0.0.3", sender_mac=7))
    sent = [frames.ethernet(layer, source=mac << 40) for layer in layers for mac in (2, 6)]
    assert pair.compare({1: sent}) == len(layers)


def test_a_field_is_set_only_where_the_match_presupposes_it(pair_with):
    solicitation = fields(eth_type=0x86DD, ip_proto=58, icmpv6_type=135)
    cases = [
        ((), "arp_op"),
        (fields(eth_type=0x800), "arp_sha"),
        (fields(eth_type=0x800), "ipv6_src"),
        (fields(eth_type=0x86DD, ip_proto=58), "ipv6_nd_target"),
        (solicitation, "ipv6_nd_tll"),
    ]
    rules = [Rule(0, 1, match, (Action(name, 1),)) for match, name in cases]
    rules.append(Rule(0, 1, solicitation, (Action("icmpv6_type", 136), Action("ipv6_nd_tll", 1))))
    assert pair_with((1,)).change("add", *rules) == ["OFPBAC_MATCH_INCONSISTENT"] * len(rules)


def test_groups_are_changed_and_refused_alike(pair_with):
    rng, pair, errors = random.Random(0), pair_with((1, 2)), []
    for _ in range(60):
        buckets = [Bucket(rng.choice((1, 1000)), (Action("output", n),)[:n]) for n in (1, 0, 2)]
        group = Group(rng.choice((1, 2, 3, 0xFFFFFF01)), tuple(buckets[: rng.randint(0, 3)]))
        errors += pair.change(rng.choice(("add", "add", "modify", "delete")), group)
        use = Action("group", rng.randint(1, 3))
        errors += pair.change("add", Rule(0, rng.randrange(9), (), (use,)))
        read = pair.side.read()
        assert set(read.rules) == set(pair.fake.rules.values())
        assert set(read.groups) == set(pair.fake.groups.values())
    assert len(set(errors)) == 4


def test_a_bucket_is_an_action_set_that_runs_on_a_copy(pair_with):
    pair = pair_with((1, 2, 3, 4))
    label, push = Action("vlan_vid", VLAN_PRESENT | 5), Action("push_vlan")
    actions = Action("output", 4), Action("output", 2), Action("eth_src", 6), label, push
    groups = Group(1, (Bucket(1, actions),)), Group(2, (Bucket(1, ()),)), Group(3, ())
    uses = [Action("group", group.id) for group in groups]
    assert pair.change("add", *groups, Rule(0, 1, (), (*uses, Action("output", 3)))) == []
    assert pair.compare({1: random_frames(random.Random(0), 20, [()])}) == 40
