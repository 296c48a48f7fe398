"""The three flow tables, and the rules that a switch has whatever chains there are."""

from collections.abc import Iterator, Mapping
from ipaddress import IPv6Network

from orchestrator.model.match import Prefix
from orchestrator.model.network import HostPort
from orchestrator.steering import frames
from orchestrator.steering.addresses import LINK_LOCAL, Addresses
from orchestrator.steering.features import Lacks, supported
from orchestrator.steering.fields import MatchFields, advertisement, arp, ip, question, solicitation
from orchestrator.steering.rules import CONTROLLER, IN_PORT, VLAN_PRESENT, Action, Rule, fields

PORTS, CLASSIFY, DELIVER = TABLES = 0, 1, 2

# Priorities in PORTS. Host ports come first, so that no host can forge a label or a probe.
ADMIT_ADVERTISEMENTS, REFUSE_ADVERTISEMENTS, COPY_SOLICITATIONS = 520, 510, 505
ADMIT_HOSTS, REFUSE_HOSTS = 500, 400
REFLECT_PROBES, HEAR_INSTANCE_PROBES, HEAR_PROBES = 310, 210, 200
LABELS, OTHER_MARKS, TO_MARKS = 100, 90, 80
# Also in PORTS, for the ports of routed instances alone. Those from EXIT_FRAGMENTS on begin ranges.
ANSWER_ROUTERS, HEAR_ROUTERS, REFUSE_MULTICAST = 30020, 30010, 30000
EXIT_FRAGMENTS, EXITS, EXIT_ERRORS = 10000, 1000, 700
# Priorities in CLASSIFY. FIND_TRANSLATED and those from FRAGMENTS on each begin a range.
REFUSE_TAGS, KEEP_LOCAL, SPREAD_LINK_LOCAL, CARRY_NEIGHBOURS = 63000, 62000, 61000, 60000
REFUSE_PROBES, ANSWER_HOSTS = 62500, 60500
FIND_TRANSLATED, SPREAD_ANNOUNCEMENTS, CARRY_LOCALLY, SPREAD_THE_REST = 50000, 45000, 44000, 43000
RELAY_NEIGHBOURS = 40000
FRAGMENTS, CHAINS, ICMP_ERRORS = 20000, 5000, 4200
"""All are above 4103. A switch may hold an earlier release's entries up to there, and replacing
them from the top down then loses no packet."""
# Priorities in DELIVER.
ANNOUNCED, SOLICITED, HAIRPIN, ADDRESSED, UNADDRESSED, ONLY_PORT = 50, 40, 30, 20, 15, 10
RESOLVE_NEIGHBOURS, RESOLVE_HOST, RESOLVE_PORT, RESOLVE_ONLY_PORT = 60, 36, 34, 32
"""The priority above a host's or a port's is that of its hairpin."""
# In every table. Above 0, so that another app's table-miss rule forwards nothing.
DROP_THE_REST = 1

UNTAGGED = 0
PRIORITY_TAGGED = VLAN_PRESENT
"""VLAN id 0: the frame is in no VLAN, and its tag only holds a priority."""
PUSH, POP = Action("push_vlan"), Action("pop_vlan")
ALL_NODES = IPv6Network("ff02::1/128")
_UNSPECIFIED = IPv6Network("::/128")


def fixed_rules(
    node: str,
    hosts: Mapping[int, HostPort],
    addresses: Addresses,
    lacks: Lacks = (),
    learns: bool = False,
) -> set[Rule]:
    """Return a switch's rules that belong to no chain. `hosts` is by port number.

    If the controller `learns` the hosts' MAC addresses, it gets a copy of what they say of them.
    """
    ask_controller = (Action("output", CONTROLLER),)
    rules = {Rule(table, DROP_THE_REST, ()) for table in TABLES}
    for eth_type in frames.LLDP, frames.HEALTH:
        probes = fields(eth_type=eth_type, vlan_vid=UNTAGGED)
        rules.add(Rule(PORTS, HEAR_PROBES, probes, ask_controller))
    for match in fields(eth_src=frames.SENDER), fields(eth_dst=frames.SENDER):
        rules.add(Rule(PORTS, HEAR_INSTANCE_PROBES, match, ask_controller))
    if not hosts:
        return rules
    # What looks like a probe goes to the controller further on, where it could crowd out real ones.
    forged: list[MatchFields] = [{"eth_src": frames.SENDER}, {"eth_dst": frames.SENDER}]
    for prefix in frames.PROBE_PREFIXES if learns else ():
        forged += ip(src=prefix), ip(dst=prefix)
    rules.update(Rule(CLASSIFY, REFUSE_PROBES, fields(**each)) for each in forged)
    # A switch that parses two tags would admit a VLAN that hides under a priority tag.
    rules.add(Rule(CLASSIFY, REFUSE_TAGS, fields(vlan_vid=(VLAN_PRESENT, VLAN_PRESENT))))
    # Sites may use the same link-local address, which duplicate address detection would forbid.
    duplicate_check = solicitation(LINK_LOCAL) | ip(src=_UNSPECIFIED)
    rules.add(Rule(CLASSIFY, KEEP_LOCAL, fields(**duplicate_check)))
    everywhere = tuple(Action("output", port) for port in sorted(hosts))
    for kind in arp(), solicitation(), advertisement():
        rules.add(Rule(CLASSIFY, RELAY_NEIGHBOURS, fields(**kind), ask_controller))
        rules.add(Rule(DELIVER, UNADDRESSED, fields(**kind), everywhere))
    if len(hosts) > 1:
        for kind in *link_local_discovery(), *gratuitous_arp(addresses.at(node)):
            rules.add(Rule(DELIVER, ANNOUNCED, fields(**kind), everywhere))
    for port, host in hosts.items():
        prefixes = addresses.behind(node, host)
        rules.update(_admission(port, prefixes, lacks, learns))
        rules.update(_delivery(port, host, prefixes, only=len(hosts) == 1))
    return rules


def link_local_discovery() -> list[MatchFields]:
    """Match the neighbour discovery whose receiver no address in the scenario names."""
    answers = (advertisement() | ip(dst=receiver) for receiver in (LINK_LOCAL, ALL_NODES))
    return [solicitation(LINK_LOCAL), *answers]


def gratuitous_arp(prefixes: list[Prefix]) -> list[MatchFields]:
    """A switch cannot compare two fields, so these match all ARP within one prefix."""
    return [arp(spa=prefix, tpa=prefix) for prefix in prefixes if prefix.version == 4]


def reflection_rule(datapath_id: int, port: int) -> Rule:
    """Return the rule that sends a link's echo probes back, stamped with this switch and port."""
    match = fields(in_port=port, vlan_vid=UNTAGGED, eth_type=frames.LLDP, eth_dst=frames.REFLECT)
    stamp = Action("eth_src", frames.stamp(datapath_id, port))
    actions = stamp, Action("eth_dst", frames.REFLECTED), Action("output", IN_PORT)
    return Rule(PORTS, REFLECT_PROBES, match, actions)


def _admission(port: int, prefixes: list[Prefix], lacks: Lacks, learns: bool) -> Iterator[Rule]:
    """Let in packets from the port's own addresses that are in no VLAN, and nothing else."""
    # The tag tells such a copy from a frame that the controller is to relay.
    tag = Action("vlan_vid", VLAN_PRESENT | frames.PROBE_LABEL)
    copy = (PUSH, tag, Action("output", CONTROLLER), POP) if learns else ()
    # A solicitation may come from a link-local address, or none.
    matches = [(COPY_SOLICITATIONS if learns else ADMIT_HOSTS, solicitation(), copy)]
    for prefix in prefixes:
        matches.append((ADMIT_HOSTS, ip(src=prefix), ()))
        if prefix.version == 4:
            matches.append((ADMIT_HOSTS, arp(spa=prefix), copy))
    for prefix in LINK_LOCAL, *prefixes:
        if prefix.version == 6:
            matches.append((ADMIT_ADVERTISEMENTS, advertisement(prefix), copy))
    for priority, match, actions in matches:
        for vid, strip in (UNTAGGED, ()), (PRIORITY_TAGGED, (POP,)):
            admitted = supported(fields(in_port=port, vlan_vid=vid, **match), lacks)
            yield Rule(PORTS, priority, admitted, (*strip, *actions), goto=CLASSIFY)
    yield Rule(PORTS, REFUSE_ADVERTISEMENTS, fields(in_port=port, **advertisement()))
    yield Rule(PORTS, REFUSE_HOSTS, fields(in_port=port))


def _delivery(port: int, host: HostPort, prefixes: list[Prefix], only: bool) -> Iterator[Rule]:
    address = (Action("eth_dst", int(host.mac.replace(":", ""), 16)),) if host.mac else ()
    out, back = (*address, Action("output", port)), (*address, Action("output", IN_PORT))
    for prefix in prefixes:
        yield Rule(DELIVER, ADDRESSED, fields(**ip(dst=prefix)), out)
        yield Rule(DELIVER, HAIRPIN, fields(in_port=port, **ip(dst=prefix)), back)
        yield Rule(DELIVER, SOLICITED, fields(**question(prefix)), out)
    if only:  # A function may have rewritten the destination.
        yield Rule(DELIVER, ONLY_PORT, (), out)
