"""A packet must be in one of the watchdog's wrong sets exactly when brute force finds it wrong."""

import random
from collections import Counter, defaultdict
from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import Function, HostPort, Link, Network, Node
from orchestrator.model.plan import Instance
from orchestrator.steering.rules import CONTROLLER, IN_PORT, VLAN_PRESENT, Action, Rule, fields
from orchestrator.watchdog import Dataplane, find_leaks
from orchestrator.watchdog.diagrams import box, intersection, union
from orchestrator.watchdog.headers import INNER_TAG, OUTER_TAG, OXM_FIELDS, one_of
from orchestrator.watchdog.leaks import violations
from tests.support.fake.dataplane import dataplane_of
from tests.support.fake.square import running
from tests.watchdog.oracle import PORT_RANGES, PORTS, PROTOCOLS, TRANSPORTS, Oracle, Packet


def host(port, *prefixes):
    return HostPort(port, tuple(map(ip_network, prefixes)))


FUNCTIONS = "firewall", "monitor", "nat"
NETWORK = Network(
    [
        Node("a", 9, hosts=(host(1, "10.1.0.0/16", "fd01::/64", "fe80::/64"), host(2, "10.3.0.1"))),
        Node(
            "b", 9, hosts=(host(1, "10.1.5.0/24", "fd02::/64", "fe80::/64"), host(2, "0.0.0.0/1"))
        ),
    ],
    [Link("ab", ("a", "b"), 1000, 1, 1)],
    [Function(name, 1000, 1) for name in FUNCTIONS],
)
ADDRESSES = ["10.1.0.1", "10.1.5.1", "10.3.0.1", "8.8.8.8", "192.0.2.1"]
ADDRESSES += ["fd01::1", "fd02::1", "fe80::1", "fd09::1"]
NATS = [ip_network(each) for each in ("192.0.2.1", "192.0.2.1", "8.8.8.8", "fd09::1")]
SEEDS = range(3)
PUSH, POP = Action("push_vlan"), Action("pop_vlan")


def random_chain(rng, id):
    protocol = rng.choice([None, None, None, 6, 6, 6, 17, 1, 58, 47])
    ports = [rng.choice([None, *PORT_RANGES]) if protocol in TRANSPORTS else None for _ in "sd"]
    prefixes = [None, None]
    version = rng.choice([None, None, None, 6])
    if version is None and protocol != 58 and rng.random() < 0.2:
        prefixes[rng.randrange(2)] = ip_network("10.1.0.0/16")
    functions = tuple(rng.choices(FUNCTIONS, k=rng.choice((0, 1, 1, 2))))
    return Chain(
        id,
        *rng.choice(("ab", "ab", "ab", "ba", "aa")),
        bandwidth=1,
        functions=functions,
        order=rng.choice((None, ())),
        symmetric=rng.random() < 0.6,
        match=Match(version, protocol, *prefixes, rng.choice((None, ports[0])), ports[1]),
        priority=rng.randrange(3),
        bypass=functions[: rng.random() < 0.2],
        translated_source=rng.choice(NATS) if rng.random() < 0.3 else None,
    )


def random_policies(rng, chains):
    def forms(chain):
        others = [None, random_chain(rng, chain.id), replace(chain, priority=rng.randrange(3))]
        return rng.sample([chain, *others], 2) if rng.random() < 0.3 else [chain]

    return [{chain.id: forms(chain) for chain in chains} for _ in range(rng.choice((1, 1, 2)))]


def random_packet(rng, sources=ADDRESSES):
    source = ip_address(rng.choice(sources))
    destination = rng.choice([a for a in map(ip_address, ADDRESSES) if a.version == source.version])
    protocol = rng.choice([*PROTOCOLS, 6, 6, 6, 17, 44, -1, None if source.version == 4 else 58])
    packet = Packet(source, destination, protocol)
    if packet.is_icmp:
        return packet._replace(ports=(rng.choice((0, 2, 3, 11, 135)), 0))
    if protocol in TRANSPORTS and rng.random() < 0.7:
        return packet._replace(ports=tuple(rng.choices([*PORTS, 80, 0], k=2)))
    return packet


def random_match(rng):
    given = random_packet(rng).fields()
    match = {"eth_type": given.pop("eth_type")} if rng.random() < 0.8 else {}
    for name, value in given.items() if match else ():
        needs = "icmpv6_type" if name == "ipv6_nd_target" else "ip_proto"
        is_address = name.endswith(("4_src", "4_dst", "6_src", "6_dst", "pa"))
        if (is_address or name == "ip_proto" or needs in match) and rng.random() < 0.5:
            match[name] = value
            if name[:3] in ("tcp", "udp") and rng.random() < 0.5:
                mask = rng.choice((0xFC00, 0xFFC0, 0x0F0F))
                match[name] = value & mask, mask
    return match


def random_rule(rng, ports):
    match, table = random_match(rng), rng.choice((0, 0, 1))
    if rng.random() < 0.7:
        match["in_port"] = rng.choice(ports)
    tags = [0, 0, VLAN_PRESENT, VLAN_PRESENT | 1, (VLAN_PRESENT, VLAN_PRESENT)]
    if rng.random() < 0.7:
        match["vlan_vid"] = rng.choice(tags)
    label = Action("vlan_vid", VLAN_PRESENT | rng.randint(1, 2))
    tagging = [(POP,), (POP,), (label,)] if match.get("vlan_vid") else [(), (), (), (PUSH, label)]
    outputs = rng.sample([*ports, IN_PORT, CONTROLLER], rng.choice((0, 1, 1, 1, 1, 2)))
    actions = *rng.choice(tagging), *(Action("output", port) for port in outputs)
    goto = table + 1 if rng.random() < 0.3 else None
    return Rule(table, rng.randrange(1, 9), fields(**match), actions, goto)


def random_dataplane(rng):
    """Ports 1 and 2 have hosts, 3 the cable, and the next two pairs an instance each."""
    tables, instances = {}, []
    for node in "ab":
        rules = [random_rule(rng, range(1, 8)) for _ in range(rng.randint(0, 12))]
        for in_port in range(1, 8):  # A way onward, so that many packets get somewhere.
            out = rng.choice({1: (3, 4, 5), 2: (1, 3, 7), 3: (1, 1, 2, 6, 7)}.get(in_port, (1, 3)))
            rules.append(Rule(0, 0, fields(in_port=in_port), (Action("output", out),)))
        tables[node] = list({rule.key: rule for rule in rules}.values())
        instances += [(Instance("", node, rng.choice(FUNCTIONS)), (p, p + 1)) for p in (4, 6)]
    hosts = {(node, each.port): each for node in "ab" for each in NETWORK.hosts(node)}
    return Dataplane(tables, hosts, {("a", 3): ("b", 3), ("b", 3): ("a", 3)}, instances)


def mutated(rng, dataplane):
    """Lose some rules, change some, and add some."""
    tables = {}
    for node, rules in dataplane.tables.items():
        rules = sorted(rules, key=repr)
        for _ in range(rng.randint(0, 5)):
            rule, other = rules.pop(rng.randrange(len(rules))), rng.choice(rules)
            alike = rng.choice([each for each in (rule, *rules) if each.table == rule.table])
            rules += rng.choice(
                [
                    [],
                    [rule._replace(priority=other.priority)],
                    [rule._replace(actions=alike.actions, goto=alike.goto)],
                    [rule, rule._replace(match=fields(**random_match(rng)))],
                    [rule, random_rule(rng, range(1, 8))._replace(priority=other.priority)],
                ]
            )
        tables[node] = list({rule.key: rule for rule in rules}.values())
    return dataplane._replace(tables=tables)


def compare(rng, policies, dataplane, count):
    """Return how many packets were wrong, delivered rightly, and dropped."""
    oracle, verdicts = Oracle(NETWORK, policies, dataplane, ADDRESSES), Counter()
    found, wrong = list(violations(NETWORK, policies, dataplane)), defaultdict(list)
    for violation in found:
        tags = violation.outcome.flow.entry_tags
        wrong[violation.ingress, tuple(tag.vid for tag in tags)].append(violation.headers)
    for _ in range(count):
        ingress = rng.choice(list(dataplane.hosts))
        prefixes = dataplane.hosts[ingress].addresses
        own = [a for a in ADDRESSES if any(ip_address(a) in prefix for prefix in prefixes)]
        packet = random_packet(rng, own if rng.random() < 0.9 else ADDRESSES)
        header = {OXM_FIELDS[name][0]: one_of(value) for name, value in packet.fields().items()}
        vids = [VLAN_PRESENT | rng.randrange(3) for _ in range(rng.choice([0] * 9 + [1, 1, 2]))]
        header |= dict(zip((OUTER_TAG, INNER_TAG), map(one_of, vids), strict=False))
        entry = (VLAN_PRESENT,) if vids == [VLAN_PRESENT] else (0,) * len(vids)
        verdict = oracle.judge(ingress, packet, vids)
        is_found = bool(intersection(box(header), union(wrong[ingress, entry])))
        assert is_found == (verdict == "wrong"), (ingress, packet, vids)
        verdicts[verdict] += 1
    leaks = find_leaks(NETWORK, policies, dataplane)
    assert {leak.node for leak in leaks} == {violation.ingress[0] for violation in found}
    return verdicts


@pytest.mark.parametrize("seed", SEEDS)
def test_random_tables(seed):
    rng, verdicts = random.Random(seed), Counter()
    for _ in range(8):
        chains = [random_chain(rng, id) for id in "uvwxyz"[: rng.randint(2, 6)]]
        verdicts += compare(rng, random_policies(rng, chains), random_dataplane(rng), 150)
    assert verdicts["wrong"] and verdicts["right"]


@pytest.mark.parametrize("seed", SEEDS)
def test_contested_packets(seed):
    """All packets take one way, and many chains in several forms lay claim to them."""
    rng, verdicts = random.Random(seed), Counter()
    for _ in range(8):
        chains = [replace(random_chain(rng, id), source="a", destination="b") for id in "vwxyz"]
        way = rng.choice([{1: 3, 2: 3}, {1: 4, 2: 4, 5: 3}, {1: 4, 2: 4, 5: 6, 7: 3}])
        way |= rng.choice([{3: 1}, {3: 5, 4: 1}, {3: 7, 6: 5, 4: 1}])
        tables = {
            node: [Rule(0, 1, fields(in_port=p), (Action("output", to),)) for p, to in on.items()]
            for node, on in {"a": way, "b": {1: 3, 2: 3, 3: 1}}.items()
        }
        dataplane = random_dataplane(rng)._replace(tables=tables)
        verdicts += compare(rng, random_policies(rng, chains), dataplane, 150)
    assert verdicts["wrong"] and verdicts["right"]


@pytest.mark.parametrize("seed", SEEDS)
def test_mutations_of_the_controllers_tables(seed):
    rng, verdicts = random.Random(seed), Counter()
    chains = [replace(random_chain(rng, id), priority=i) for i, id in enumerate("uvwxy")]
    world = running(NETWORK, chains)
    world.run_for(3)
    for rounds in range(1, 60):  # Many mutations are harmless, so go on until one is not.
        dataplane = mutated(rng, dataplane_of(world))
        verdicts += compare(rng, random_policies(rng, chains), dataplane, 200)
        if rounds >= 5 and verdicts["wrong"] and verdicts["right"]:
            break
    assert verdicts["wrong"] and verdicts["right"]
