"""Small random networks, and chains for them that often meet."""

from dataclasses import replace
from ipaddress import ip_network
from itertools import combinations, pairwise

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import Function, HostPort, Link, Network, Node

SECOND_PORT = 40
TELNET = Match(protocol=6, destination_port=(23, 23))
NAT_ADDRESS = ip_network("192.0.2.1/32")


def random_network(rng):
    """Each node has its usual host on port 1, and some have subnets on a second port."""
    names = [f"n{i}" for i in range(rng.randint(3, 5))]
    pairs = [*pairwise([*names, names[0]]), *rng.sample(list(combinations(names, 2)), 2)]
    links = [
        Link(f"l{i}", ends, rng.choice((8, 20, 40)), 1, rng.randint(1, 3))
        for i, ends in enumerate(pairs)
    ]
    functions = [
        Function("firewall", rate=10, cost=20),
        Function("monitor", rate=12, cost=5),
        Function("dpi", rate=8, cost=40, cores=2),
        Function("nat", rate=10, cost=10, tagged=False),
    ]
    if rng.random() < 0.75:
        functions = [_varied(rng, function) for function in functions]
    nodes = []
    for n, name in enumerate(names, 1):
        hosts = [_host(f"h{n}", 1, f"10.0.0.{n}", f"fd00::{n}")]
        if rng.random() < 0.45:
            hosts.append(_host(f"lan{n}", SECOND_PORT, f"10.{n}.0.0/24", f"fd0{n}::/64"))
        nodes.append(Node(name, rng.choice((0, 3, 5, 8)), hosts=tuple(hosts)))
    return Network(nodes, links, functions, [("firewall", "dpi")])


def _varied(rng, function):
    """Give a function any mode, and maybe state, one port, or a rate that calls for spreading."""
    mode = rng.choice((None, "bridge", "bridge", "routed", "routed", "tap"))
    scale_out = rng.random() < 0.3
    return replace(
        function,
        mode=mode,
        tagged=function.tagged or (mode is not None and rng.random() < 0.8),
        ports=rng.choice((1, 2, 2, 2)),
        stateful=rng.random() < 0.4,
        scale_out=scale_out,
        rate=3 if scale_out else function.rate,
        blocks=TELNET if function.name == "firewall" and mode != "tap" else None,
    )


def with_a_subnet(rng, network):
    """Return the network with one more subnet behind some node's first port."""
    nodes = list(network.nodes.values())
    i = rng.randrange(len(nodes))
    first, *rest = nodes[i].hosts
    subnet = ip_network(f"172.{16 + i}.{len(first.addresses)}.0/24")
    if len(first.addresses) < 4:
        first = replace(first, addresses=(*first.addresses, subnet))
    nodes[i] = replace(nodes[i], hosts=(first, *rest))
    links, functions = network.links.values(), network.functions.values()
    return Network(nodes, links, functions, network.anti_affinity)


def random_chain(rng, network, id):
    functions = tuple(rng.choices(list(network.functions), k=rng.randint(0, 3)))
    nodes = list(network.nodes)
    return Chain(
        id,
        *(rng.sample(nodes[:2], 2) if rng.random() < 0.6 else rng.choices(nodes, k=2)),
        bandwidth=rng.randint(1, 4),
        functions=functions,
        order=rng.choice((None, ())),
        symmetric=rng.random() < 0.5,
        pinned=rng.random() < 0.1,
        bypass=("monitor",) * ("monitor" in functions and rng.random() < 0.5),
    )


def widened(rng, chain, network, highest_priority):
    """Give a chain a match that is likely to overlap others', with fragments to decide."""
    protocol = rng.choice((None, None, 6, 6, 17, 17, 1))
    match = {"protocol": protocol}
    if protocol in (6, 17) and rng.random() < 0.7:
        side = rng.choice(("source_port", "destination_port", "destination_port"))
        match[side] = rng.choice(((53, 53), (80, 80), (1000, 1003), (1, 1023)))
    if rng.random() < 0.3:
        side = rng.choice(("source", "destination"))
        prefixes = [p for host in network.hosts(getattr(chain, side)) for p in host.addresses]
        prefix = rng.choice(prefixes)
        match[f"{side}_prefix"] = next(prefix.subnets()) if prefix.num_addresses > 1 else prefix
    for side in "source", "destination":
        if rng.random() < 0.3:
            host = rng.choice(network.hosts(getattr(chain, side)))
            chain = replace(chain, **{f"{side}_host": host.name})
    is_ipv6 = any(getattr(value, "version", 4) == 6 for value in match.values())
    translates = "nat" in chain.functions and not is_ipv6 and rng.random() < 0.5
    return replace(
        chain,
        match=Match(**match),
        priority=rng.randint(0, highest_priority),
        translated_source=NAT_ADDRESS if translates else None,
    )


def edited(rng, old, other):
    """Return a chain with one or two of another's fields."""
    fields = "bandwidth", "functions", "symmetric", "destination", "priority", "match"
    taken = {field: getattr(other, field) for field in rng.sample(fields, rng.randint(1, 2))}
    if "destination" in taken:
        taken["destination_host"] = other.destination_host
    return replace(old, bypass=(), translated_source=None, **taken)


def _host(name, port, *prefixes):
    return HostPort(port, tuple(map(ip_network, prefixes)), name=name)
