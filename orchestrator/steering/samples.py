"""Which packets to probe an instance with: some like a chain's, and some that it must drop."""

from collections.abc import Iterable, Iterator
from itertools import product

from orchestrator.model.chain import Chain
from orchestrator.model.match import Match, Prefix, ports_meet
from orchestrator.steering.addresses import Address, Addresses, within
from orchestrator.steering.fields import ICMP, ICMPV6, TCP, TRANSPORTS, UDP
from orchestrator.steering.flow_specs import flow_specs
from orchestrator.steering.frames import PROBE_PREFIXES
from orchestrator.steering.packets import Sample

RESERVED: dict[int, tuple[Address, Address]] = {
    each.version: (each[0], each[1]) for each in PROBE_PREFIXES
}
"""A source and a destination for each IP version."""
PROBE_PORT = 0x5FC0
"""The source port. It is below those that hosts pick for themselves."""
_USUAL_PORTS = {TCP: (443, 80), UDP: (9,)}


def like(chain: Chain, addresses: Addresses) -> list[Sample]:
    """Return a few packets that a chain takes at its source, for each IP version."""
    specs = {s.source.version: s for s in reversed(flow_specs(chain, addresses)) if not s.reply}
    samples: list[Sample] = []
    for version, spec in sorted(specs.items()):
        source = within(addresses.at(chain.source), spec.source, version)[0]
        samples += _of(chain.match, first_host(source), first_host(spec.destination))
    return samples


def fitting(match: Match, versions: Iterable[int]) -> list[Sample]:
    """Return a few packets that fit a match. Where it names no address they have a reserved one."""
    samples: list[Sample] = []
    for version in versions:
        if _protocols(match, version):
            near, far = match.source_prefix, match.destination_prefix
            source = first_host(near) if near else RESERVED[version][0]
            samples += _of(match, source, first_host(far) if far else RESERVED[version][1])
    return samples


def with_reserved_addresses(sample: Sample) -> Sample:
    source, destination = RESERVED[sample.source.version]
    return sample._replace(source=source, destination=destination)


def fits(sample: Sample, match: Match) -> bool:
    near, far = match.source_prefix, match.destination_prefix
    protocols = _protocols(match, sample.source.version)
    return (
        bool(protocols and (match.protocol is None or sample.protocol in protocols))
        and (near is None or sample.source in near)
        and (far is None or sample.destination in far)
        and ports_meet(match.source_port, (sample.source_port,) * 2)
        and ports_meet(match.destination_port, (sample.destination_port,) * 2)
    )


def first_host(prefix: Prefix) -> Address:
    """A very wide prefix begins with addresses that no router forwards."""
    reserved = RESERVED[prefix.version][1]
    first = prefix[1 if prefix.num_addresses > 2 else 0]
    return reserved if prefix.prefixlen < 8 and not first.is_global else first


def _of(match: Match, source: Address, destination: Address) -> Iterator[Sample]:
    for protocol in _protocols(match, source.version):
        if protocol not in TRANSPORTS:
            yield Sample(source, destination, protocol, PROBE_PORT)
            continue
        near = match.source_port or (PROBE_PORT,)
        far = match.destination_port or _USUAL_PORTS.get(protocol, _USUAL_PORTS[UDP])
        for ports in dict.fromkeys(product(near, far)):
            yield Sample(source, destination, protocol, *ports)


def _protocols(match: Match, version: int) -> tuple[int, ...]:
    echo = ICMP if version == 4 else ICMPV6
    if match.protocol in (ICMP, ICMPV6):
        only = match.version or (4 if match.protocol == ICMP else 6)
        return (echo,) if only == version else ()
    if match.version not in (None, version):
        return ()
    return (TCP, echo, UDP) if match.protocol is None else (match.protocol,)
