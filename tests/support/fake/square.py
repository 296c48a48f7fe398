"""A network small enough to check by eye: a - b - c is cheap, and a - d - c is dear."""

from dataclasses import replace

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import Function, Link, Network, Node
from orchestrator.watchdog import find_leaks
from tests.support.fake.dataplane import dataplane_of
from tests.support.fake.network import FakeNetwork
from tests.support.fake.watch import stored_policy

WEB = Chain("web", "a", "c", 10, ("firewall", "monitor"), symmetric=True)
PLAIN = replace(WEB, id="plain", functions=())


def square(cores=None, bandwidth=100, hosts=None, extra_links=(), **functions):
    """`cores` and `hosts` are by node. Other keywords change a function's fields."""
    cores = cores or dict.fromkeys("abcd", 4)
    nodes = [Node(n, cores.get(n, 0), hosts=(hosts or {}).get(n)) for n in "abcd"]
    costs = {"ab": 1, "bc": 1, "ad": 2, "dc": 2}
    links = [Link(id, tuple(id), bandwidth, 1, cost) for id, cost in costs.items()]
    kinds = [Function(name, rate=100, cost=50) for name in ("firewall", "monitor", "nat")]
    kinds = [replace(kind, **functions.get(kind.name, {})) for kind in kinds]
    return Network(nodes, [*links, *extra_links], kinds)


def running(network=None, chains=(), **options):
    return FakeNetwork(network or square(), chains, **options).start().ready()


def matching(protocol, ports=None):
    return Match(protocol=protocol, destination_port=ports)


def on_port(port, **fields):
    """Return a chain like WEB that takes one TCP port."""
    match = matching(6, (port, port))
    return replace(WEB, **{"id": f"port-{port}", "match": match, **fields})


def leaks(world, *scenarios):
    """Run the watchdog against some lists of chains, or else against the stored chains."""
    policies = [{chain.id: [chain] for chain in chains} for chains in scenarios]
    return find_leaks(world.network, policies or [stored_policy(world)], dataplane_of(world))


def meter_rates(world, node):
    return sorted(meter.kbit_per_second for meter in world.switches[node].table.meters.values())


def never_loses(world, *chains):
    """From now on, send each chain a packet after every action, and demand that it arrives."""

    def watch():
        for chain in chains:
            port = (chain.match.destination_port or (80,))[0]
            journey = world.ping(chain.source, chain.destination, tcp_dst=port)
            assert journey.delivered == (chain.destination, 1)
            assert journey.functions == list(chain.functions)

    world.watch = watch
    return watch
