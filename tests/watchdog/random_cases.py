"""Random chains, packets and tables on two nodes, drawn from the values that the oracle tries."""

from dataclasses import replace
from ipaddress import ip_address, ip_network

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import Function, HostPort, Link, Network, Node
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
from orchestrator.watchdog import Dataplane
from tests.watchdog.oracle import PORT_RANGES, PORTS, PROTOCOLS, TRANSPORTS, Packet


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
MODES = "tagged", "bridge", "routed", "tap"
MACS = 0x025FC0000001, 0x025FC0000002, 0x040000000001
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


def random_modes(rng, modes=MODES):
    functions = [Function(name, 1000, 1, mode=rng.choice(modes)) for name in FUNCTIONS]
    return Network(NETWORK.nodes.values(), NETWORK.links.values(), functions)


def random_side_actions(rng):
    """Return what a rule may do before it sends a packet on."""
    mac = Action(rng.choice(("eth_src", "eth_dst")), rng.choice(MACS))
    copy, group = Action("output", rng.randint(4, 7)), Action("group", rng.randint(1, 2))
    return rng.choice([(), (), (mac,), (mac,), (copy,), (group,), (PUSH, copy, POP)])


def random_group(rng, id):
    def bucket():
        label = rng.choice([(), (), (), (PUSH,), (Action("eth_src", rng.choice(MACS)),)])
        feed = *label, Action("output", rng.choice((4, 4, 4, 6, 6, 3)))
        return Bucket(1, rng.choice([feed] * 16 + [(), (), (FOREIGN,)]))

    return Group(id, tuple(bucket() for _ in range(rng.choice((0, 1, 2, 2, 3)))))


def with_macs_and_groups(rng, dataplane):
    """Also leave some instances only their first port."""
    tables = {}
    for node, rules in dataplane.tables.items():
        rules = [
            rule._replace(actions=(*random_side_actions(rng), *rule.actions)) for rule in rules
        ]
        for in_port in rng.choices(range(1, 8), k=8):
            mac = rng.choice([*MACS, (0x025FC0 << 24, 0xFFFFFF << 24)])
            match = fields(in_port=in_port, **{rng.choice(("eth_src", "eth_dst")): mac})
            onward = rng.choice([(), (Action("output", rng.choice((1, 3, 3, 4, IN_PORT))),)])
            rules.append(Rule(0, rng.randrange(9), match, onward))
        tables[node] = list({rule.key: rule for rule in rules}.values())
    return dataplane._replace(
        tables=tables,
        groups={n: [random_group(rng, id) for id in (1, 2) if rng.random() < 0.95] for n in "ab"},
        instances=[(i, rng.choice([ps, ps, ps[:1] * 2])) for i, ps in dataplane.instances],
    )


def through_both(rng, network):
    """Return tables that lead both ways through two instances at a, but for a few odd rules.

    Those take a short cut after an instance, and match what a NAT may have written.
    """
    functions = rng.sample(FUNCTIONS, 2)
    ports = [rng.choice([(p, p + 1), (p, p + 1), (p, p)]) for p in (4, 6)]
    steps = [(network.functions[f].mode, ps) for f, ps in zip(functions, ports, strict=True)]
    rules = []
    for starts, way, end, side in ((1, 2), steps, 3, 0), ((3,), steps[::-1], 1, 1):
        copies = []
        for mode, pair in [*way, (None, (end, end))]:
            if mode == "tap":
                copies.append(Action("output", pair[0]))
                continue
            actions, copies = (*copies, Action("output", pair[side])), []
            rules += [Rule(0, 1, fields(in_port=port), actions) for port in starts]
            starts = (pair[1 - side],)
    for _ in range(rng.randint(2, 6)):
        address = rng.choice([*NATS, ip_network("10.1.0.1"), ip_network("fd01::1")])
        end = "src" if address in NATS else "dst"
        match = {"eth_type": 0x800 if address.version == 4 else 0x86DD}
        match[f"ipv{address.version}_{end}"] = int(address[-1])
        if rng.random() < 0.6:
            port = rng.choice((0, 7, 80, (0, 0xFC00)))
            match |= {"ip_proto": 6, f"tcp_{rng.choice((end, end, 'src', 'dst'))}": port}
        cut = (Action("output", rng.choice((1, 2, 3))),)
        rules.append(Rule(0, 2, fields(in_port=rng.randint(4, 7), **match), cut))
    at_b = [
        Rule(0, 1, fields(in_port=p), (Action("output", 1 if p == 3 else 3),)) for p in (1, 2, 3)
    ]
    tables = {"a": list({rule.key: rule for rule in rules}.values()), "b": at_b}
    instances = [(Instance("", "a", f), ps) for f, ps in zip(functions, ports, strict=True)]
    return functions, random_dataplane(rng)._replace(tables=tables, instances=instances)
