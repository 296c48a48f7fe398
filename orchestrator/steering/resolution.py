"""Address resolution around routed instances, by rules that work without the controller.

A routed instance addresses its frames to NEXT_HOP. So the switch must answer when it asks for that
hop, answer hosts that ask for a NAT's address, and put the host's own address on at delivery.
"""

from collections.abc import Iterable, Iterator, Mapping
from ipaddress import IPv4Address, ip_network
from itertools import islice

from orchestrator.model.match import Prefix
from orchestrator.model.network import HostPort
from orchestrator.steering.addresses import Address, Addresses
from orchestrator.steering.fields import (
    TRANSPORTS,
    MatchFields,
    advertisement,
    arp,
    ip,
    solicitation,
)
from orchestrator.steering.frames import BROADCAST, IPV4, IPV6, NEXT_HOP, PROBE_PREFIXES, UNRESOLVED
from orchestrator.steering.packets import Claim, Sample
from orchestrator.steering.pipeline import (
    ANSWER_HOSTS,
    ANSWER_ROUTERS,
    CLASSIFY,
    DELIVER,
    HEAR_ROUTERS,
    PORTS,
    REFUSE_MULTICAST,
    RESOLVE_HOST,
    RESOLVE_NEIGHBOURS,
    RESOLVE_ONLY_PORT,
    RESOLVE_PORT,
)
from orchestrator.steering.rules import CONTROLLER, IN_PORT, LEARNT, SHARED, Action, Rule, fields

MAX_TRANSLATED = 256
"""The switch answers for so many addresses of a NAT, and the controller for the rest."""
MAX_IPV6_ANSWERS = 1024
_GROUP_BIT = 1 << 40
_BACK = Action("output", IN_PORT)

Known = Mapping[tuple[int, Address], int]
"""The MAC address of each host, by its port and its IP address."""


def router_rules(
    port: int, questions: Iterable[Claim], blocked: Iterable[Sample], starting: bool
) -> Iterator[Rule]:
    """Yield the rules for what a routed instance says by one port, apart from chains' packets."""
    heard: list[MatchFields] = [arp(), solicitation(), advertisement()]
    heard += (ip(dst=prefix) for prefix in PROBE_PREFIXES)
    heard += map(_only, blocked)
    for match in [{}] if starting else heard:
        to_us = (Action("output", CONTROLLER),)
        yield Rule(PORTS, HEAR_ROUTERS, fields(in_port=port, **match), to_us, cookie=SHARED)
    multicast = fields(in_port=port, eth_dst=(_GROUP_BIT, _GROUP_BIT))
    yield Rule(PORTS, REFUSE_MULTICAST, multicast, cookie=SHARED)
    for question in questions:
        for match, actions in _answers(question):
            yield Rule(PORTS, ANSWER_ROUTERS, fields(in_port=port, **match), actions, cookie=SHARED)


def _only(sample: Sample) -> MatchFields:
    """Match a probe by all that a NAT leaves as it is."""
    match = ip(dst=ip_network(sample.destination)) | {"ip_proto": sample.protocol}
    if name := TRANSPORTS.get(sample.protocol):
        return match | {f"{name}_src": sample.source_port, f"{name}_dst": sample.destination_port}
    return match | ip(src=ip_network(sample.source))


def nat_rules(translated: Iterable[Prefix], known: Known) -> Iterator[Rule]:
    """Yield the rules that answer a node's hosts when they ask for a NAT's address."""
    targets: list[Address] = [
        prefix[i] for prefix in translated for i in range(min(prefix.num_addresses, MAX_TRANSLATED))
    ]
    answers = [_announcement(target) for target in targets if isinstance(target, IPv4Address)]
    askers = {mac: address for (_, address), mac in known.items() if address.version == 6}
    questions = (Claim(*asker, t) for t in targets if t.version == 6 for asker in askers.items())
    for question in islice(questions, MAX_IPV6_ANSWERS):
        answers += ((m | {"eth_src": question.mac}, actions) for m, actions in _answers(question))
    for match, actions in answers:
        yield Rule(CLASSIFY, ANSWER_HOSTS, fields(**match), actions, cookie=LEARNT)


def _announcement(target: IPv4Address) -> tuple[MatchFields, tuple[Action, ...]]:
    """OpenFlow 1.3 cannot copy a field, so this answers whoever asks with a gratuitous reply."""
    reply = _set(eth_src=NEXT_HOP, eth_dst=BROADCAST, arp_op=2, arp_sha=NEXT_HOP, arp_tha=NEXT_HOP)
    return arp(tpa=ip_network(target)) | {"arp_op": 1}, (*reply, *_set(arp_spa=int(target)), _BACK)


def _answers(question: Claim) -> Iterator[tuple[MatchFields, tuple[Action, ...]]]:
    """Yield the matches and actions that answer a question each time that it is asked again.

    A switch cannot turn a solicitation into an advertisement. So it sends it back as the next
    hop's own question, from which the asker learns that hop's address, and then turns the asker's
    advertisement into the next hop's.
    """
    assert question.asks_for is not None
    asker, target = ip_network(question.address), ip_network(question.asks_for)
    near, far = int(question.address), int(question.asks_for)
    back = _set(eth_src=NEXT_HOP, eth_dst=question.mac)
    if target.version == 4:
        reply = _set(arp_op=2, arp_sha=NEXT_HOP, arp_spa=far, arp_tha=question.mac, arp_tpa=near)
        yield arp(tpa=target) | {"arp_op": 1}, (*back, *reply, _BACK)
        return
    back += _set(ipv6_src=far, ipv6_dst=near)
    yield solicitation(target), (*back, *_set(ipv6_nd_target=near, ipv6_nd_sll=NEXT_HOP), _BACK)
    turned = _set(ipv6_nd_target=far, ipv6_nd_tll=NEXT_HOP)
    yield advertisement(asker) | ip(dst=target), (*back, *turned, _BACK)


def delivery_rules(
    node: str, hosts: Mapping[int, HostPort], known: Known, addresses: Addresses, hairpins: bool
) -> Iterator[Rule]:
    """Yield the rules that address to its host a frame that bears an address of ours.

    A port's only known MAC address gets all of its packets, since it may be a router's. Where
    there is none, or several, a packet for an unknown host is broadcast on its port.
    With `hairpins`, such a frame may also be due at the port that it came in by.
    """

    def rule(priority: int, match: MatchFields, mac: int, *ports: int) -> Rule:
        actions = Action("eth_dst", mac), *(Action("output", port) for port in ports)
        return Rule(DELIVER, priority, fields(eth_dst=UNRESOLVED, **match), actions, cookie=LEARNT)

    def to_prefix(priority: int, prefix: Prefix, mac: int, port: int) -> Iterator[Rule]:
        yield rule(priority, ip(dst=prefix), mac, port)
        if hairpins:
            yield rule(priority + 1, ip(dst=prefix) | {"in_port": port}, mac, IN_PORT)

    for match in (arp(), advertisement()) if hosts else ():
        yield rule(RESOLVE_NEIGHBOURS, match, BROADCAST, *sorted(hosts))
    for port, host in hosts.items():
        if host.mac:
            continue
        macs = {address: mac for (at, address), mac in known.items() if at == port}
        distinct = set(macs.values())
        default = min(distinct) if len(distinct) == 1 else BROADCAST
        for prefix in addresses.behind(node, host):
            yield from to_prefix(RESOLVE_PORT, prefix, default, port)
        for address, mac in macs.items():
            if mac != default and not (address.version == 6 and address.is_link_local):
                yield from to_prefix(RESOLVE_HOST, ip_network(address), mac, port)
        for kind in (IPV4, IPV6) if len(hosts) == 1 else ():
            yield rule(RESOLVE_ONLY_PORT, {"eth_type": kind}, default, port)


def _set(**values: int) -> tuple[Action, ...]:
    return tuple(Action(name, value) for name, value in values.items())
