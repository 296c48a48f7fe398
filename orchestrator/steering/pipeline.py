"""The three flow tables, and the rules that a switch has whatever chains there are."""

from collections.abc import Iterator, Mapping

from orchestrator.model.network import HostPort, Prefix
from orchestrator.steering import frames
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.rules import CONTROLLER, IN_PORT, Action, Rule, fields

PORTS, CLASSIFY, DELIVER = TABLES = 0, 1, 2

# Priorities in PORTS. Host ports come first, so that no host can forge a label or a probe.
ADMIT_HOSTS, REFUSE_HOSTS, REFLECT_PROBES, HEAR_PROBES, LABELS = 500, 400, 300, 200, 100
# Priorities in CLASSIFY.
CARRY_NEIGHBOURS, FIND_TRANSLATED, RELAY_NEIGHBOURS, CHAINS = 60000, 50000, 40000, 100
# Priorities in DELIVER.
SOLICITED, HAIRPIN, ADDRESSED, ONLY_PORT = 40, 30, 20, 10
# In every table. Above 0, so that another app's table-miss rule forwards nothing.
DROP_THE_REST = 1

ICMP, ICMPV6 = 1, 58
UNTAGGED = 0
Match = dict[str, int | tuple[int, int]]


def ip(**prefixes: Prefix) -> Match:
    """Match IP packets by `src` and `dst`."""
    version = next(iter(prefixes.values())).version
    kind: Match = {"eth_type": frames.IPV4 if version == 4 else frames.IPV6}
    return kind | _masked({f"ipv{version}_{end}": prefix for end, prefix in prefixes.items()})


def arp(**prefixes: Prefix) -> Match:
    """Match ARP packets by `spa` and `tpa`."""
    kind: Match = {"eth_type": frames.ARP}
    return kind | _masked({f"arp_{end}": prefix for end, prefix in prefixes.items()})


def solicitation(target: Prefix | None = None) -> Match:
    return _discovery(frames.SOLICITATION, target)


def advertisement(target: Prefix | None = None) -> Match:
    return _discovery(frames.ADVERTISEMENT, target)


def fixed_rules(node: str, hosts: Mapping[int, HostPort], addresses: Addresses) -> set[Rule]:
    """Return a switch's rules that belong to no chain. `hosts` is by port number."""
    ask_controller = (Action("output", CONTROLLER),)
    reflect = Action("eth_dst", frames.REFLECTED), Action("output", IN_PORT)
    rules = {Rule(table, DROP_THE_REST, ()) for table in TABLES}
    rules.add(
        Rule(PORTS, REFLECT_PROBES, fields(eth_type=frames.LLDP, eth_dst=frames.REFLECT), reflect)
    )
    for kind in frames.LLDP, frames.HEALTH:
        probes = fields(eth_type=kind, vlan_vid=UNTAGGED)
        rules.add(Rule(PORTS, HEAR_PROBES, probes, ask_controller))
    for match in arp(), solicitation(), advertisement():
        rules.add(Rule(CLASSIFY, RELAY_NEIGHBOURS, fields(**match), ask_controller))
    for port, host in hosts.items():
        prefixes = addresses.behind(node, host)
        rules.update(_admission(port, prefixes))
        rules.update(_delivery(port, host, prefixes, only=len(hosts) == 1))
    return rules


def _admission(port: int, prefixes: list[Prefix]) -> Iterator[Rule]:
    """Let in untagged packets from the port's own addresses, and nothing else."""
    matches = [solicitation()]  # It may come from a link-local address, or from none.
    for prefix in prefixes:
        matches.append(ip(src=prefix))
        matches.append(arp(spa=prefix) if prefix.version == 4 else advertisement(prefix))
    for match in matches:
        untagged = fields(in_port=port, vlan_vid=UNTAGGED, **match)
        yield Rule(PORTS, ADMIT_HOSTS, untagged, goto=CLASSIFY)
    yield Rule(PORTS, REFUSE_HOSTS, fields(in_port=port))


def _delivery(port: int, host: HostPort, prefixes: list[Prefix], only: bool) -> Iterator[Rule]:
    address = (Action("eth_dst", int(host.mac.replace(":", ""), 16)),) if host.mac else ()
    out, back = (*address, Action("output", port)), (*address, Action("output", IN_PORT))
    for prefix in prefixes:
        yield Rule(DELIVER, ADDRESSED, fields(**ip(dst=prefix)), out)
        yield Rule(DELIVER, HAIRPIN, fields(in_port=port, **ip(dst=prefix)), back)
        question = arp(tpa=prefix) if prefix.version == 4 else solicitation(prefix)
        yield Rule(DELIVER, SOLICITED, fields(**question), out)
    if only:  # A function may have rewritten the destination.
        yield Rule(DELIVER, ONLY_PORT, (), out)


def _discovery(kind: int, target: Prefix | None) -> Match:
    match: Match = {"eth_type": frames.IPV6, "ip_proto": ICMPV6, "icmpv6_type": kind}
    return match if target is None else match | _masked({"ipv6_nd_target": target})


def _masked(prefixes: Mapping[str, Prefix]) -> Match:
    """Write prefixes as a switch reports them: no mask that is full, no field that is empty."""
    match: Match = {}
    for name, prefix in prefixes.items():
        value = int(prefix.network_address)
        if prefix.prefixlen == prefix.max_prefixlen:
            match[name] = value
        elif prefix.prefixlen:
            match[name] = value, int(prefix.netmask)
    return match
