"""The rules of right and wrong, one at a time, on tables written out here."""

import pickle
from dataclasses import replace
from ipaddress import ip_network

import pytest

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import Function, Network
from orchestrator.model.plan import Instance
from orchestrator.steering.rules import CONTROLLER, IN_PORT, VLAN_PRESENT, Action, Rule, fields
from orchestrator.watchdog import Leak, find_leaks
from orchestrator.watchdog.reachability import ALL, FLOOD, NORMAL
from tests.support.fake.dataplane import dataplane_of
from tests.support.fake.square import WEB, on_port, running
from tests.watchdog.two_nodes import A1, A2, CABLE, INWARD, NODES, OUTWARD, PUBLIC, send, wired

NETWORK = Network(NODES, [], [Function("firewall", 1, 1), Function("nat", 1, 1)])
FIREWALL_IN, FIREWALL_OUT, NAT_IN, NAT_OUT = 4, 5, 6, 7
GUARDED = Chain("guarded", "a", "b", 1, ("firewall",), priority=5)
PLAIN = Chain("plain", "a", "b", 1)


def dataplane(at_a, at_b=()):
    instances = [
        (Instance("firewall-1", "a", "firewall"), (FIREWALL_IN, FIREWALL_OUT)),
        (Instance("nat-1", "a", "nat"), (NAT_IN, NAT_OUT)),
    ]
    return wired(at_a, at_b, instances)


def leaks(chains, at_a, at_b=(), **options):
    policy = {chain.id: [chain] for chain in chains}
    return find_leaks(NETWORK, [policy], dataplane(at_a, at_b), **options)


def on_tcp(chain, port):
    return replace(chain, match=Match(protocol=6, destination_port=(port, port)))


DIRECT = [send(1, CABLE, **OUTWARD)]
INSPECTED = [send(1, FIREWALL_IN, **OUTWARD), send(FIREWALL_OUT, CABLE)]


def test_a_leak_names_a_packet_what_it_crossed_and_where_it_left():
    backwards = [send(1, FIREWALL_OUT, **OUTWARD), send(FIREWALL_IN, CABLE)]
    message = (
        "TCP from 10.0.0.1 port 40000 to 10.0.0.3 port 80 enters at a port 1, crosses firewall "
        "backwards, and leaves at b port 1: as a packet of chain 'guarded', it still has to cross "
        "firewall"
    )
    assert leaks([GUARDED], backwards) == [Leak("guarded", "a", message)]
    assert leaks([GUARDED], INSPECTED) == leaks([GUARDED], []) == []


@pytest.mark.parametrize(
    "changes, is_right",
    [
        ({"functions": ("firewall", "nat")}, True),
        ({"functions": ("nat",)}, True),
        ({"functions": ("nat", "firewall")}, False),
        ({"functions": ("nat", "firewall"), "order": ()}, True),
        ({"functions": ("nat", "nat")}, False),
        ({"functions": ("nat", "dpi"), "bypass": ("dpi",)}, True),
    ],
)
def test_functions_count_in_an_allowed_order(changes, is_right):
    both = [send(1, FIREWALL_IN, **OUTWARD), send(FIREWALL_OUT, NAT_IN), send(NAT_OUT, CABLE)]
    assert (leaks([replace(GUARDED, **changes)], both) == []) == is_right


@pytest.mark.parametrize(
    "rule, words",
    [
        (send(1, 2, **OUTWARD), "leaves by the wrong port"),
        (send(1, CABLE, Action("push_vlan"), **OUTWARD), "still has a VLAN tag"),
        (send(2, CABLE, **OUTWARD), "no chain owns it"),
        (send(1, 2, vlan_vid=0, eth_type=0x88CC), "a frame of type 0x88cc"),
        (send(1, CABLE, Action("pop_vlan"), **OUTWARD | {"vlan_vid": 0x1007}), "VLAN id 7"),
        (send(1, CABLE, Action("ipv4_dst", A2), **OUTWARD), "a rule at a sets ipv4_dst"),
        *((send(1, port, **OUTWARD), "leaves at a port 2") for port in (FLOOD, ALL, NORMAL)),
    ],
)
def test_what_goes_astray_is_a_leak(rule, words):
    [leak] = leaks([PLAIN], [rule])
    assert words in leak.message


@pytest.mark.parametrize(
    "rule",
    [
        send(1, 1),
        send(1, 99),
        Rule(
            0, 9, fields(eth_type=0x88CC, eth_dst=0x0180C200000E), (Action("output", CONTROLLER),)
        ),
        send(1, FLOOD, vlan_vid=0, eth_type=0x806),
        send(1, CABLE, Action("foreign"), Action("eth_dst", 2), **OUTWARD),
        send(1, CABLE, Action("pop_vlan"), **OUTWARD | {"vlan_vid": VLAN_PRESENT}),
    ],
)
def test_what_is_harmless_is_not(rule):
    assert leaks([PLAIN], [rule]) == []


@pytest.mark.parametrize("unsure", [{"eth_src": 2}, {"oxm_0001d604": 1}, {"ipv4_dst": (1, 1)}])
def test_a_match_that_is_not_modelled_is_followed_both_ways(unsure):
    assert leaks([GUARDED], [*INSPECTED, send(1, CABLE, priority=2, **OUTWARD | unsure)])
    assert leaks([GUARDED], [*DIRECT, Rule(0, 2, fields(eth_type=0x800, **unsure))])


def test_either_rule_of_a_tie_may_win():
    drop = Rule(0, 1, fields(in_port=1))
    assert leaks([GUARDED], [drop, *DIRECT]) and leaks([GUARDED], [*DIRECT, drop])
    assert leaks([GUARDED], [*DIRECT, drop._replace(priority=2)]) == []


@pytest.mark.parametrize("actions", [(), (Action("push_vlan"),)])
def test_a_loop_is_a_leak(actions):
    circle = [send(1, NAT_IN, **OUTWARD), send(NAT_OUT, NAT_IN, *actions)]
    [leak] = leaks([PLAIN], circle)
    assert leak.chain == "plain" and "goes round a loop" in leak.message


def test_a_flood_through_many_instances_is_searched_to_the_end():
    instances = [(Instance(f"i{n}", "a", f"f{n}"), (2 * n, 2 * n + 1)) for n in range(5, 35)]
    flooding = dataplane([Rule(0, 1, (), (Action("output", FLOOD),))])._replace(instances=instances)
    found = find_leaks(NETWORK, [{"plain": [PLAIN]}], flooding)
    assert {leak[:2] for leak in found} == {("plain", "a"), (None, "a")}


def test_a_packet_that_reaches_an_unknown_switch_is_not_judged():
    partial = dataplane([])._replace(tables={"a": DIRECT})
    assert find_leaks(NETWORK, [{"guarded": [GUARDED]}], partial) == []


def test_chains_that_clash_must_all_be_satisfied():
    rival = replace(GUARDED, id="rival", functions=("nat",))
    assert [leak.chain for leak in leaks([GUARDED, rival], INSPECTED)] == ["rival"]
    assert leaks([GUARDED, replace(rival, priority=4)], INSPECTED) == []


def test_a_fragment_must_satisfy_every_chain_that_might_own_it():
    to_80 = send(1, FIREWALL_IN, priority=2, **OUTWARD, ip_proto=6, tcp_dst=80)
    rules, web = [*DIRECT, to_80, send(FIREWALL_OUT, CABLE)], on_tcp(GUARDED, 80)
    [leak] = leaks([PLAIN, web], rules)
    assert leak.chain == "guarded" and leak.message.startswith("a fragment of TCP")
    carried = send(1, FIREWALL_IN, priority=2, **OUTWARD, ip_proto=6, tcp_src=0, tcp_dst=0)
    assert leaks([PLAIN, web], [*rules, carried]) == []


def test_an_icmp_error_may_come_back_to_a_sender():
    def answers(kind, port):
        return [send(CABLE, port)], [send(1, CABLE, **INWARD, ip_proto=1, icmpv4_type=kind)]

    assert leaks([GUARDED], *answers(3, 1)) == []
    assert leaks([GUARDED], *answers(8, 1)) and leaks([GUARDED], *answers(3, 2))
    assert leaks([], *answers(3, 1))


def test_a_reply_is_followed_past_the_nat_that_rewrites_it():
    nat = replace(PLAIN, functions=("nat",), symmetric=True, translated_source=ip_network(PUBLIC))
    at_b = [send(1, CABLE, **INWARD | {"ipv4_dst": PUBLIC})]
    at_a = [send(CABLE, NAT_OUT), send(NAT_IN, 2, eth_type=0x800, ipv4_dst=A2)]
    assert leaks([nat], at_a, at_b) == []
    guarded = replace(nat, id="guarded", functions=("firewall", "nat"), priority=9)
    [leak] = leaks([guarded], at_a, at_b)
    assert leak.node == "b" and leak.message.endswith("cross firewall, nat backwards")
    assert leaks([guarded, nat], at_a, at_b) == []


def test_any_policy_and_any_form_may_make_a_delivery_right():
    def found(*policies):
        return find_leaks(NETWORK, policies, dataplane(DIRECT))

    assert found({"plain": [PLAIN], "guarded": [GUARDED, None]}) == []
    assert found({"guarded": [GUARDED]}, {"plain": [PLAIN]}) == []
    assert found({"guarded": [GUARDED, None]}, {})


def test_a_chain_has_one_form_for_all_the_datagrams_of_a_fragment():
    fragments = dataplane([send(1, CABLE, **OUTWARD, ip_proto=6, tcp_src=0, tcp_dst=0)])
    moving = {
        f"c{n}": [on_tcp(replace(GUARDED, id=f"c{n}"), port) for port in (n, n + 100)]
        for n in range(1, 41)
    }
    assert find_leaks(NETWORK, [{"plain": [PLAIN], **moving}], fragments)
    leaving = {id: [*forms, None] for id, forms in moving.items()}
    assert find_leaks(NETWORK, [{"plain": [PLAIN], **leaving}], fragments) == []


def test_each_chain_is_named_once_up_to_the_limit():
    chains = [PLAIN, *(on_tcp(replace(GUARDED, id=f"c{n}"), n) for n in range(1, 301))]
    assert len({leak.chain for leak in leaks(chains, DIRECT, limit=1000)}) == 300
    assert len(leaks(chains, DIRECT)) == 100


def test_a_packet_may_turn_back_to_its_own_port():
    home = send(1, IN_PORT, **OUTWARD | {"ipv4_dst": A1})
    assert leaks([replace(PLAIN, destination="a")], [home]) == [] != leaks([PLAIN], [home])


def test_the_world_is_clean_until_its_cables_are_swapped():
    chains = [replace(WEB, match=Match(4)), on_port(443, destination="b", functions=())]
    chains += [on_port(443, id="to-d", destination="d", functions=())]
    world = running(chains=chains)
    world.run(lambda: all(world.view(chain.id).state == "active" for chain in chains))
    question = world.network, [{chain.id: [chain] for chain in chains}], dataplane_of(world)
    network, policies, wiring = pickle.loads(pickle.dumps(question))
    assert find_leaks(network, policies, wiring) == []

    (to_b, at_b), (to_d, at_d) = world.ends["ab"], world.ends["ad"]
    swapped = {**wiring.cables, to_b: at_d, at_d: to_b, to_d: at_b, at_b: to_d}
    # Whether a label means anything at the wrong switch is chance, so let d take any.
    accept = Action("pop_vlan"), Action("output", 1)
    anything = Rule(0, 0xFFFF, fields(in_port=at_d[1], vlan_vid=(VLAN_PRESENT,) * 2), accept)
    tables = {**wiring.tables, "d": [*wiring.tables["d"], anything]}
    found = find_leaks(network, policies, wiring._replace(cables=swapped, tables=tables))
    assert any(leak.chain == "port-443" and "wrong port" in leak.message for leak in found)
