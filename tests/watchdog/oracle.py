"""The watchdog's judgement by brute force: one packet at a time.

It tries every choice of forms and every side of a tie. Where it would have to try every address,
port or protocol, it tries the lists below, from which the tests also draw their chains and rules.
"""

from functools import cache, partial
from ipaddress import IPv4Address, IPv6Address, ip_address
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np

from orchestrator.steering.rules import VLAN_PRESENT
from tests.support.fake.packets import PLAIN_TAG, with_tags
from tests.watchdog.journeys import LOOP, UNFOLLOWED, Journeys, State

PORT_RANGES = [(80, 80), (1, 1023), (64, 127), (1024, 65535)]
PORTS = [7, 80, 100, 2000]
"""One from each interval that the ranges cut out."""
TRANSPORTS = {6: "tcp", 17: "udp", 132: "sctp"}
PROTOCOLS = [6, 17, 132, 1, 58, 47, 50]


class Packet(NamedTuple):
    source: object
    destination: object
    protocol: int | None
    """None is ARP, and -1 a frame of another type."""
    ports: tuple = (0, 0)
    """Or the type and code of ICMP."""

    @property
    def is_icmp(self):
        return (self.source.version, self.protocol) in ((4, 1), (6, 58))

    def fields(self):
        version, source, destination = self.source.version, int(self.source), int(self.destination)
        if self.protocol == -1:
            return {"eth_type": 0x9000}
        if self.protocol is None:
            return {"eth_type": 0x806, "arp_op": 1, "arp_spa": source, "arp_tpa": destination}
        found = {"eth_type": 0x800 if version == 4 else 0x86DD, "ip_proto": self.protocol}
        found |= {f"ipv{version}_src": source, f"ipv{version}_dst": destination}
        if name := TRANSPORTS.get(self.protocol):
            found[f"{name}_src"], found[f"{name}_dst"] = self.ports
        elif self.is_icmp:
            found[f"icmpv{version}_type"], found[f"icmpv{version}_code"] = self.ports
            if version == 6 and self.ports[0] in (135, 136):
                found["ipv6_nd_target"] = destination
        return found


class Owner(NamedTuple):
    chain: object
    is_forward: bool
    is_translated: bool = False

    @property
    def rank(self):
        return self.chain.priority, self.is_forward


class Oracle:
    def __init__(self, network, policies, dataplane, addresses):
        self.dataplane, self.addresses = dataplane, [ip_address(each) for each in addresses]
        self.choices = [
            list(filter(None, forms)) for policy in policies for forms in product(*policy.values())
        ]
        self.forms = list({form: None for chains in self.choices for form in chains})
        self.journeys = Journeys(network, dataplane)
        self.inside = {*self.addresses, *_matched_addresses(dataplane)}
        self.inside |= {form.translated_source[0] for form in self.forms if form.translated_source}
        """What a NAT might turn an address into."""
        self.ports = _distinct_ports(frozenset(_matched_ports(dataplane)))
        self.homes = {address: _homes(network, address) for address in self.inside}

    def judge(self, ingress, packet, vids):
        """Return "wrong", "right", or "neither" for a packet that is dropped or exempt."""
        verdict, fields = "neither", with_tags(packet.fields(), [(v, PLAIN_TAG) for v in vids])
        translate = partial(self._translations, ingress[0], packet)
        for end in self.journeys.ends(State(ingress, fields), translate):
            if end == LOOP or vids not in ([], [VLAN_PRESENT]) or packet.protocol == -1:
                return "wrong"
            if packet.protocol is None or fields.get("icmpv6_type") in (135, 136):
                continue
            if end == UNFOLLOWED:
                return "wrong"
            if not any(self._allows(chains, ingress, packet, end) for chains in self.choices):
                return "wrong"
            verdict = "right"
        return verdict

    # What a NAT may do

    def _translations(self, node, packet, end, functions):
        """Return each way in which the functions may rewrite one end, "src" or "dst"."""
        if packet.protocol in (None, -1):
            return []
        find = self._new_sources if end == "src" else self._new_destinations
        name, found = TRANSPORTS.get(packet.protocol), []
        for address, span in set(find(node, packet, functions)):
            if address.version != packet.source.version:
                continue
            new = {f"ipv{address.version}_{end}": int(address)}
            if name and packet.ports != (0, 0):
                found += [new | {f"{name}_{end}": p} for p in self.ports if _within(p, span)]
            else:
                found.append(new)
        return found

    def _new_sources(self, node, packet, functions):
        for datagram in _datagrams(packet):
            for chain, is_forward, _ in _best(self._owners(self.forms, node, datagram)):
                if is_forward and chain.translated_source and functions & set(chain.functions):
                    yield from ((a, None) for a in self.inside if a in chain.translated_source)

    def _new_destinations(self, node, packet, functions):
        chains = set()
        for datagram in _datagrams(packet):
            owners = self._owners(self.forms, node, datagram)
            if any(owner.is_translated for owner in _best(owners)):
                chains |= {owner.chain for owner in owners if owner.is_translated}
            if not owners and _is_error(packet):
                chains |= {c for c in self.forms if self._is_to_nat(c, node, packet.destination)}
        for chain, address in product(chains, self.inside):
            is_inside = self._is_at(address, chain.source, chain.match.source_prefix)
            if is_inside and functions & set(chain.functions):
                yield address, chain.match.source_port

    # Whose it is

    def _is_at(self, address, node, prefix):
        ports, is_link_local = self.homes[address]
        is_routable = not is_link_local and any(node == home for home, _ in ports)
        return is_routable and (prefix is None or address in prefix)

    def _is_behind(self, address, port):
        return (port[0], self.dataplane.hosts[port].port) in self.homes[address][0]

    def _joins(self, chain, source, destination):
        match = chain.match
        version = match.ip_version or {1: 4, 58: 6}.get(match.protocol, source.version)
        return (
            source.version == destination.version == version
            and self._is_at(source, chain.source, match.source_prefix)
            and self._is_at(destination, chain.destination, match.destination_prefix)
        )

    def _owners(self, chains, node, packet):
        owners, (source, destination, protocol, ports) = [], packet
        for chain in chains:
            match = chain.match
            wanted = 58 if (match.protocol, match.ip_version) == (1, 6) else match.protocol
            if wanted not in (None, protocol):
                continue
            ranges = match.source_port, match.destination_port
            is_forward = node == chain.source and all(map(_within, ports, ranges))
            if is_forward and self._joins(chain, source, destination):
                owners.append(Owner(chain, True))
            if chain.symmetric and node == chain.destination and _within(ports[0], ranges[1]):
                if self._joins(chain, destination, source) and _within(ports[1], ranges[0]):
                    owners.append(Owner(chain, False))
                if self._is_to_nat(chain, node, destination) and any(
                    self._joins(chain, inside, source) for inside in self.addresses
                ):
                    owners.append(Owner(chain, False, True))
        return owners

    def _is_to_nat(self, chain, node, address):
        return (
            node == chain.destination
            and address in (chain.translated_source or ())
            and any(
                one.version == address.version and self._joins(chain, one, other)
                for one, other in product(self.addresses, repeat=2)
            )
        )

    # Whether it was right

    def _allows(self, chains, ingress, packet, end):
        _, egress, is_tagged = end
        if is_tagged or not self._is_behind(packet.source, ingress):
            return False
        node, to = ingress[0], packet.destination
        owned = [each for d in _datagrams(packet) if (each := self._owners(chains, node, d))]
        if owned:
            return all(self._satisfies_all(owners, packet, end) for owners in owned)
        if not _is_error(packet):
            return False
        is_sender = any(
            (node == c.destination and self._joins(c, to, other))
            or (node == c.source and c.symmetric and self._joins(c, other, to))
            for c, other in product(chains, self.addresses)
        )
        return (is_sender and self._is_behind(to, egress)) or any(
            self._is_to_nat(c, node, to) and egress[0] == c.source for c in chains
        )

    def _satisfies_all(self, owners, packet, end):
        met, egress, _ = end

        def satisfies(owner):
            seen = [function for function, way in met if way in (owner.is_forward, None)]
            if not _is_in_order(owner.chain, seen if owner.is_forward else seen[::-1]):
                return False
            if owner.is_translated:
                return egress[0] == owner.chain.source
            return self._is_behind(packet.destination, egress)

        if not any(owner.is_translated for owner in _best(owners)):
            return all(map(satisfies, _best(owners)))
        others = _best([owner for owner in owners if not owner.is_translated])
        return any(satisfies(owner) for owner in owners if owner.is_translated) or (
            bool(others) and all(map(satisfies, others))
        )


def _matches(dataplane, *names):
    for rule in (rule for rules in dataplane.tables.values() for rule in rules):
        for name, given in rule.match:
            if name.startswith(names):
                yield name, *(given if isinstance(given, tuple) else (given, -1))


def _matched_addresses(dataplane):
    """Yield the first address of each prefix that a rule matches, and the one after it."""
    for name, value, mask in _matches(dataplane, "ipv4_", "ipv6_src", "ipv6_dst"):
        kind, bits = (IPv4Address, 32) if name.startswith("ipv4") else (IPv6Address, 128)
        yield from (kind(value), kind(((value | ~mask) + 1) % (1 << bits)))


def _matched_ports(dataplane):
    return ((value, mask) for _, value, mask in _matches(dataplane, *TRANSPORTS.values()))


@cache
def _distinct_ports(matches):
    """Return one port other than 0 from each class that the rules and the ranges tell apart."""
    ports = np.arange(1, 1 << 16)
    tests = [ports & mask == value for value, mask in matches]
    tests += [(first <= ports) & (ports <= last) for first, last in PORT_RANGES]
    classes = np.zeros_like(ports)
    for test in tests:
        _, firsts, classes = np.unique(2 * classes + test, return_index=True, return_inverse=True)
    return ports[firsts].tolist()


def _homes(network, address):
    """Return the ports with the longest prefix, and whether that is link-local."""
    routes = [
        (prefix, (node, host.port))
        for node in network.nodes
        for host in network.hosts(node)
        for prefix in host.addresses
        if address in prefix
    ]
    best = max((prefix for prefix, _ in routes), key=lambda p: p.prefixlen, default=None)
    is_link_local = best is not None and best.version == 6 and best.is_link_local
    return [port for prefix, port in routes if prefix == best], is_link_local


def _datagrams(packet):
    if packet.protocol == 44 and packet.source.version == 6:
        protocols = PROTOCOLS
    elif packet.protocol in TRANSPORTS and packet.ports == (0, 0):
        protocols = [packet.protocol]
    else:
        return [packet]
    return [
        packet._replace(protocol=protocol, ports=ports)
        for protocol in protocols
        for ports in (product(PORTS, repeat=2) if protocol in TRANSPORTS else [(0, 0)])
    ]


def _is_error(packet):
    types = (3, 11, 12) if packet.source.version == 4 else (1, 2, 3, 4)
    return packet.is_icmp and packet.ports[0] in types


def _is_in_order(chain, seen):
    chain = chain.without(frozenset(chain.bypass))
    count = len(chain.functions)
    return any(
        tuple(chain.functions[i] for i in order) in combinations(seen, count)
        for order in permutations(range(count))
        if not any(chain.predecessors[i] >> j & 1 for i, j in combinations(order, 2))
    )


def _best(owners):
    return [owner for owner in owners if owner.rank == max(each.rank for each in owners)]


def _within(port, span):
    return span is None or span[0] <= port <= span[1]
