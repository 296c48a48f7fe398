import random
from ipaddress import IPv4Address, ip_network

import pytest

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import HostPort, Network, Node
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.flow_specs import entries, flow_specs
from tests.support.fake.square import square


def test_a_port_range_becomes_masks_that_cover_it_exactly():
    rng, addresses = random.Random(0), Addresses(square())
    ranges = [(1, 65535), (1024, 65535), (80, 80), (65535, 65535)]
    for first, last in ranges + [sorted(rng.sample(range(1, 65536), 2)) for _ in range(50)]:
        match = Match(ip_version=4, protocol=17, destination_port=(first, last))
        [spec] = flow_specs(Chain("c", "a", "c", 1, match=match), addresses)
        covered, found = [], list(entries(spec, 0, 0))
        for entry in found:
            block = dict(entry.match)["udp_dst"]
            value, mask = (block, 0xFFFF) if isinstance(block, int) else block
            covered += range(value, value + (~mask & 0xFFFF) + 1)
        assert covered == list(range(first, last + 1)) and len(found) <= 30


@pytest.mark.parametrize(
    ("match", "expected"),
    [
        (Match(), [(4, None), (6, None)]),
        (Match(protocol=1), [(4, 1)]),
        (Match(protocol=1, ip_version=6), [(6, 58)]),
        (Match(protocol=58), [(6, 58)]),
        (Match(source_prefix=ip_network("fd00::/8")), [(6, None)]),
    ],
)
def test_a_match_picks_its_ip_versions(match, expected):
    forward = flow_specs(Chain("c", "a", "c", 1, match=match), Addresses(square()))
    assert [(each.source.version, each.protocol) for each in forward] == expected


def test_of_nested_prefixes_the_longest_owns_an_address():
    rng = random.Random(0)
    for _ in range(50):
        drawn = (ip_network((rng.randrange(256), rng.randint(24, 32)), False) for _ in range(8))
        owners = {prefix: f"n{i}" for i, prefix in enumerate(dict.fromkeys(drawn))}
        nodes = [Node(name, 0, hosts=(HostPort(1, (prefix,)),)) for prefix, name in owners.items()]
        addresses = Addresses(Network(nodes, [], []))
        for address in map(IPv4Address, range(257)):
            longest = max((p for p in owners if address in p), key=lambda p: p.prefixlen, default=0)
            holders = [n for n in owners.values() for p in addresses.at(n) if address in p]
            assert holders == ([owners[longest]] if longest else [])
            home = addresses.home(address)
            assert (home and home.node) == owners.get(longest)
