"""Each mode of function, steered rightly and with a leak, on tables written out here."""

from dataclasses import replace
from ipaddress import ip_network

import pytest

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import Function, Network
from orchestrator.model.plan import Instance
from orchestrator.steering.rules import (
    CONTROLLER,
    FOREIGN,
    IN_PORT,
    VLAN_PRESENT,
    Action,
    Bucket,
    Group,
    Rule,
    fields,
)
from orchestrator.watchdog import find_leaks
from tests.watchdog.two_nodes import A1, CABLE, INWARD, NODES, OUTWARD, PUBLIC, B, send, wired

MODES = {"firewall": "tagged", "ips": "bridge", "router": "routed", "ids": "tap", "log": "tap"}
NETWORK = Network(
    NODES,
    [],
    [
        *(Function(name, 1, 1, mode=mode) for name, mode in MODES.items()),
        Function("nat", 1, 1, tagged=False),
    ],
)
FIREWALL, IPS, OTHER_IPS, ROUTER, NAT, IDS, OTHER_IDS, LOG = range(10, 26, 2)
"""The first port of each instance. The second is the next one."""
FIRST_PORTS = {
    "firewall": [FIREWALL],
    "ips": [IPS, OTHER_IPS],
    "router": [ROUTER],
    "nat": [NAT],
    "ids": [IDS, OTHER_IDS],
    "log": [LOG],
}
OURS = 0x025FC0 << 24, 0xFFFFFF << 24
MAC_1, MAC_2 = OURS[0] + 1, OURS[0] + 2
PUSH, POP, LABEL = Action("push_vlan"), Action("pop_vlan"), Action("vlan_vid", VLAN_PRESENT | 7)
UDP = {"eth_type": 0x800, "ip_proto": 17}
SPREAD = Action("group", 1)


def chain(*functions, id="c", **changes):
    return Chain(id, "a", "b", 1, functions, **changes)


def to(port):
    return Action("output", port)


def leaks(chains, at_a, at_b=(), buckets=None, one_port=()):
    instances = [
        (Instance(f"i{port}", "a", name), (port, port + (name not in (*one_port, "ids"))))
        for name, ports in FIRST_PORTS.items()
        for port in ports
    ]
    groups = [] if buckets is None else [Group(1, tuple(Bucket(1, each) for each in buckets))]
    wiring = wired(at_a, at_b, instances)._replace(groups={"a": groups})
    return find_leaks(NETWORK, [{each.id: [each] for each in chains}], wiring)


def only_message(*args, **options):
    [leak] = leaks(*args, **options)
    return leak.message


# Bridges


def shared_bridge(label_for_udp):
    """UDP is due the firewall after the bridge, and the rest is not."""
    chains = [chain("ips"), chain("ips", "firewall", id="udp", match=Match(4, 17), priority=9)]
    return chains, [
        send(1, IPS, Action("eth_src", MAC_1), **OUTWARD),
        send(1, IPS, Action("eth_src", label_for_udp), priority=2, **OUTWARD | UDP),
        send(IPS + 1, CABLE, priority=9, eth_src=MAC_1, vlan_vid=0),
        send(IPS + 1, FIREWALL, priority=9, eth_src=MAC_2, vlan_vid=0),
        Rule(0, 8, fields(in_port=IPS + 1, eth_src=OURS)),
        send(IPS + 1, 2, priority=7, eth_dst=MAC_1),
        send(FIREWALL + 1, CABLE),
    ]


def test_a_source_mac_address_is_a_label_across_a_bridge():
    assert leaks(*shared_bridge(MAC_2)) == []
    assert only_message(*shared_bridge(MAC_1)).endswith("'udp', it still has to cross firewall")


def test_a_mask_holds_a_known_mac_address_or_does_not():
    assert leaks(*shared_bridge(OURS[0] + 3)) == []
    assert "leaves at a port 2" in only_message(*shared_bridge(0x040000000001))


def test_a_host_may_send_any_mac_address():
    chains, rules = shared_bridge(MAC_2)
    unlabelled = send(1, IPS, priority=3, **OUTWARD | UDP)
    assert [leak.chain for leak in leaks(chains, [*rules, unlabelled])] == ["udp"]


def test_a_bridge_passes_a_labelled_frame_without_inspecting_it():
    def labelled(port):
        return [send(1, port, PUSH, LABEL, **OUTWARD), send(port + 1, CABLE, POP)]

    assert leaks([chain("firewall")], labelled(FIREWALL)) == []
    assert only_message([chain("ips")], labelled(IPS)).endswith("still has to cross ips")


def test_a_second_passage_with_another_mac_address_is_no_loop():
    def twice(second):
        return [
            send(1, IPS, Action("eth_src", MAC_1), **OUTWARD),
            send(IPS + 1, IPS, Action("eth_src", second), eth_src=MAC_1),
            send(IPS + 1, CABLE, eth_src=MAC_2),
        ]

    assert leaks([chain("ips", "ips")], twice(MAC_2)) == []
    assert "goes round a loop" in only_message([chain("ips", "ips")], twice(MAC_1))


@pytest.mark.parametrize("function, port", [("firewall", FIREWALL), ("ips", IPS)])
def test_an_instance_with_one_port_counts_for_both_directions(function, port):
    both_ways = [
        send(1, port, Action("eth_src", MAC_1), **OUTWARD),
        send(CABLE, port, Action("eth_src", MAC_2)),
        send(port, CABLE, eth_src=MAC_1),
        send(port, 1, eth_src=MAC_2),
    ]
    at_b, chains = [send(1, CABLE, **INWARD)], [chain(function, symmetric=True)]
    assert leaks(chains, both_ways, at_b, one_port=[function]) == []
    twice = [chain(function, function, symmetric=True)]
    assert {leak.node for leak in leaks(twice, both_ways, at_b, one_port=[function])} == {"a", "b"}


# Routers

DNS = chain(
    "router", "firewall", id="dns", match=Match(4, 17, destination_port=(53, 53)), priority=9
)
TO_ROUTER = [send(1, ROUTER, Action("eth_dst", 4), Action("eth_src", MAC_1), **OUTWARD)]
REST = [send(ROUTER + 1, CABLE, eth_type=0x800, ipv4_src=A1), send(FIREWALL + 1, CABLE)]
WHOLE_DNS = send(ROUTER + 1, FIREWALL, priority=2, **UDP, udp_dst=53)
FRAGMENTS = send(ROUTER + 1, FIREWALL, priority=2, **UDP, udp_src=0, udp_dst=0)


def test_a_shared_router_needs_every_chain_classified_again():
    chains, common = [chain("router"), DNS], [*TO_ROUTER, *REST]
    assert leaks(chains, [*common, WHOLE_DNS, FRAGMENTS]) == []
    message = only_message(chains, [*common, FRAGMENTS])
    assert message.startswith("UDP from") and message.endswith("still has to cross firewall")
    assert only_message(chains, [*common, WHOLE_DNS]).startswith("a fragment of UDP")


def test_a_router_sends_from_its_own_mac_address_to_any():
    def astray(**match):
        return leaks([chain("router")], [*TO_ROUTER, send(ROUTER + 1, 2, **match)])

    assert astray(eth_src=MAC_1) == astray(eth_src=OURS) == []
    assert astray(eth_dst=MAC_2)


def test_a_router_drops_tagged_frames_and_those_that_are_not_ip():
    def through(port, *actions, **match):
        return leaks([chain()], [send(1, port, *actions, **match), send(port + 1, 2)])

    assert through(ROUTER, PUSH, LABEL, **OUTWARD) == through(ROUTER, eth_type=0x88CC) == []
    assert through(IPS, PUSH, LABEL, **OUTWARD) and through(IPS, eth_type=0x88CC)


@pytest.mark.parametrize(
    "before, port, may_translate",
    [
        ((), None, True),
        (("nat",), NAT, True),
        (("firewall",), FIREWALL, True),
        (("ips",), IPS, False),
    ],
)
def test_a_translated_source_may_take_another_chains_way(before, port, may_translate):
    way = [send(1, port, **OUTWARD), send(port + 1, ROUTER)] if port else TO_ROUTER
    plain = chain(*before or ["router"])
    translating = replace(plain, translated_source=ip_network("192.0.2.0/30"))
    home = [*way, send(ROUTER + 1, CABLE)]
    astray = send(ROUTER + 1, 2, priority=2, **UDP, ipv4_src=PUBLIC, ipv4_dst=B)
    assert leaks([translating], home) == leaks([plain], [*home, astray]) == []
    assert bool(leaks([translating], [*home, astray])) == may_translate


def test_a_nat_may_pick_any_source_port_but_a_fragment_shows_none():
    nat = replace(
        DNS, match=Match(4, 17, source_port=(53, 53)), translated_source=ip_network(PUBLIC)
    )

    def skipping(entering, leaving):
        rules = [
            send(1, ROUTER, **OUTWARD | UDP | entering),
            send(ROUTER + 1, FIREWALL),
            send(ROUTER + 1, CABLE, priority=2, **UDP, ipv4_src=PUBLIC, udp_src=leaving),
            send(FIREWALL + 1, CABLE),
        ]
        return leaks([nat], rules)

    whole, fragment = {"udp_src": 53}, {"udp_src": 0, "udp_dst": 0}
    assert skipping(whole, 4000) and skipping(fragment, 0)
    assert skipping(whole, 0) == skipping(fragment, 4000) == []


def test_a_reply_gets_back_a_port_that_its_chain_sends_from():
    match = Match(4, 17, source_port=(53, 53))
    nat = chain(
        "firewall", "router", match=match, symmetric=True, translated_source=ip_network(PUBLIC)
    )

    def skipping(port):
        at_a = [
            send(CABLE, ROUTER + 1),
            send(ROUTER, FIREWALL + 1),
            send(ROUTER, 1, priority=2, **UDP, ipv4_src=B, ipv4_dst=A1, udp_dst=port),
            send(FIREWALL, 1),
        ]
        return leaks([nat], at_a, [send(1, CABLE, **INWARD | UDP | {"ipv4_dst": PUBLIC})])

    assert skipping(53) and skipping(0) and skipping(54) == []


# Taps


@pytest.mark.parametrize(
    "actions, missed",
    [
        ((to(IDS), to(LOG), to(CABLE)), None),
        ((to(LOG), to(CABLE)), "ids, log"),
        ((to(LOG), to(IDS), to(CABLE)), "log"),
        ((to(IDS), to(CABLE), to(LOG)), "log"),
        ((to(IDS), to(LOG + 1), to(CABLE)), "log"),
        ((to(IDS), PUSH, LABEL, to(LOG), POP, to(CABLE)), "log"),
    ],
)
def test_a_tap_counts_for_what_a_rule_does_next(actions, missed):
    found = leaks([chain("ids", "log")], [Rule(0, 1, fields(in_port=1, **OUTWARD), actions)])
    assert [leak.message.partition("has to cross ")[2] for leak in found] == [missed] * bool(missed)


def test_a_tap_counts_in_later_tables_in_both_directions_and_in_turn():
    rules = [
        Rule(0, 1, fields(in_port=1, **OUTWARD), (to(IDS),), goto=2),
        Rule(2, 1, fields(in_port=1), (to(FIREWALL),)),
        send(FIREWALL + 1, CABLE),
        send(CABLE, FIREWALL + 1),
        send(FIREWALL, 1, to(IDS)),
    ]
    at_b = [send(1, CABLE, **INWARD)]
    assert leaks([chain("ids", "firewall", symmetric=True)], rules, at_b) == []
    assert len(leaks([chain("firewall", "ids", symmetric=True)], rules, at_b)) == 2


def test_nothing_comes_out_of_a_tap():
    rules = [send(1, LOG, to(IDS), **OUTWARD), *(send(port, 2) for port in (IDS, LOG, LOG + 1))]
    assert leaks([chain("ids", "log")], rules) == []


# Groups


@pytest.mark.parametrize(
    "last, words",
    [
        ((Action("eth_src", MAC_1), to(OTHER_IPS)), None),
        ((), None),
        ((to(CABLE),), "still has to cross ips"),
        ((Action("eth_src", MAC_1), PUSH, LABEL, to(OTHER_IPS)), "still has to cross ips"),
        ((FOREIGN,), "applies group 1, which has a type or an action that is not modelled"),
        ((SPREAD,), "applies group 1, which applies itself"),
    ],
)
def test_every_bucket_must_be_right(last, words):
    rules = [Rule(0, 1, fields(in_port=1, **OUTWARD), (SPREAD,))]
    rules += [send(port + 1, CABLE, eth_src=MAC_1) for port in (IPS, OTHER_IPS)]
    found = leaks([chain("ips")], rules, buckets=[(Action("eth_src", MAC_1), to(IPS)), last])
    assert [words in leak.message for leak in found] == [True] * bool(words)


def test_a_missing_group_cannot_be_followed():
    message = only_message([chain()], [send(1, CABLE, SPREAD, **OUTWARD)])
    assert message.endswith("a rule at a applies group 1, which is missing")


def test_a_bucket_changes_only_its_own_copy():
    buckets = [(PUSH, LABEL, Action("ipv4_dst", A1), to(CONTROLLER))]
    assert leaks([chain()], [send(1, CABLE, SPREAD, **OUTWARD)], buckets=buckets) == []


@pytest.mark.parametrize(
    "buckets, is_right",
    [
        ([(to(IDS),), (Action("eth_src", MAC_1), to(OTHER_IDS))], True),
        ([(to(IDS),), ()], False),
        ([(to(IDS),), (to(LOG),)], False),
        ([], False),
    ],
)
def test_a_spread_tap_counts_if_every_bucket_feeds_it(buckets, is_right):
    found = leaks([chain("ids")], [send(1, CABLE, SPREAD, **OUTWARD)], buckets=buckets)
    assert (found == []) == is_right


# Neighbours


@pytest.mark.parametrize(
    "question, written",
    [
        ({"eth_type": 0x806, "arp_op": 1}, "arp_op arp_sha arp_spa arp_tha arp_tpa"),
        (
            {"eth_type": 0x86DD, "ip_proto": 58, "icmpv6_type": 135},
            "ipv6_src ipv6_dst icmpv6_type ipv6_nd_target ipv6_nd_sll ipv6_nd_tll",
        ),
    ],
)
def test_a_switch_may_answer_a_neighbours_question(question, written):
    answer = [Action(name, 2) for name in ("eth_src", "eth_dst", *written.split())]
    assert leaks([chain()], [send(1, IN_PORT, *answer, vlan_vid=0, **question)]) == []


def test_a_tagged_copy_for_the_controller_leaves_no_tag_behind():
    assert leaks([chain()], [send(1, CABLE, PUSH, LABEL, to(CONTROLLER), POP, **OUTWARD)]) == []
