"""Packets whose chain a switch cannot see at a glance: fragments, tags and ICMP errors."""

from dataclasses import replace
from ipaddress import ip_network

import pytest

from orchestrator.control.messages.commands import AddChain, RemoveChain, UpdateChain
from orchestrator.model.chain import Chain
from orchestrator.model.match import Match
from orchestrator.model.network import HostPort
from tests.support.fake import frames
from tests.support.fake.flow_table import packet_of
from tests.support.fake.square import PLAIN, leaks, matching, running, square

A, C = {4: "10.0.0.1", 6: "fd00::1"}, {4: "10.0.0.3", 6: "fd00::3"}
FIREWALL, BOTH = ("firewall",), ("firewall", "monitor")


def chain(id, functions, protocol=None, port=None, priority=1, **more):
    match = matching(protocol, port and (port, port))
    return replace(PLAIN, id=id, functions=functions, match=match, priority=priority, **more)


def fate(world, layer, node="a", tags=()):
    journey = world.send(node, 1, packet_of(frames.ethernet(layer, tags)))
    return tuple(journey.functions) if journey.delivered else None


def fragments(world, upper, versions=(4, 6)):
    """Return the fates of the first and a later fragment, over each IP version."""
    kinds = [(version, kind) for version in versions for kind in ("first", "later")]
    return {fate(world, frames.ip(A[v], C[v], upper, kind)) for v, kind in kinds}


DNS = chain("dns", FIREWALL, 17, 53)


@pytest.mark.parametrize(
    ("chains", "crossed"),
    [
        ([DNS], FIREWALL),
        ([DNS, PLAIN], FIREWALL),
        ([chain("udp", FIREWALL, 17)], FIREWALL),
        ([chain("udp", FIREWALL, 17), PLAIN], FIREWALL),
        ([chain("udp", (), 17)], ()),
        ([DNS, chain("rest", BOTH, priority=0)], BOTH),
        ([DNS, chain("ntp", BOTH, 17, 123)], BOTH),
        ([chain("dns", BOTH, 17, 53), chain("rest", BOTH[::-1], priority=0, order=())], BOTH),
        ([DNS, chain("udp", (), 17, priority=2)], ()),
        ([DNS, chain("rest", ("monitor",), priority=0)], None),
        ([chain("dns", BOTH, 17, 53), chain("rest", BOTH[::-1], priority=0)], None),
        ([replace(DNS, dedicated=FIREWALL), PLAIN], None),
        ([DNS, chain("back", FIREWALL, 17, 123, source="c", destination="a")], None),
        ([chain("dns", (), 17, 53)], None),
    ],
)
def test_fragments_take_a_chain_with_the_functions_of_all_owners_or_the_user_is_told(
    chains, crossed
):
    world = running(chains=chains[:-1])
    preview, added = world.ask(AddChain(chains[-1], dry_run=True)), world.ask(AddChain(chains[-1]))
    assert preview.warnings == added.warnings
    assert ["fragments" in warning for warning in added.warnings] == [True] * (crossed is None)
    # A later IPv6 fragment is nothing without the first.
    versions = (4,) if chains == [chain("dns", (), 17, 53)] else (4, 6)
    assert fragments(world, frames.udp(4000, 53), versions) == {crossed}
    assert leaks(world) == []


def test_the_fragments_of_a_lone_tcp_port_open_no_other_port():
    world = running()
    assert world.ask(AddChain(chain("web", FIREWALL, 6, 443))).warnings == ()
    assert fragments(world, frames.tcp(4000, 22)) == {None}


def test_fragments_follow_the_chains_as_they_come_fail_and_go():
    world = running(
        square({"b": 1, "d": 1}, monitor={"nodes": {"d": 1}}), [chain("rest", FIREWALL, priority=0)]
    )
    datagram = frames.udp(4000, 5000)
    world.add(chain("dns", BOTH[1:], 17, 53))
    assert fragments(world, datagram) == {None}
    world.ask(RemoveChain("dns"))
    assert fragments(world, datagram) == {FIREWALL}
    world.add(chain("dns", BOTH, 17, 53))
    assert fragments(world, datagram) == {BOTH}
    world.set_power("d", False)
    world.run_for(1)
    assert fragments(world, datagram) == {None}
    assert fate(world, frames.ip(A[4], C[4], datagram)) == FIREWALL


def test_a_chain_for_a_few_addresses_costs_only_those_their_fragments():
    hosts = {"a": (HostPort(1, (ip_network("10.1.0.0/16"),)),)}
    few = replace(
        chain("few", ("monitor",), priority=0), match=Match(source_prefix=ip_network("10.1.7.0/24"))
    )
    world = running(square(hosts=hosts), [DNS, few])
    for source, crossed in ("10.1.7.1", None), ("10.1.8.1", FIREWALL):
        assert fate(world, frames.ip(source, C[4], frames.udp(9, 53), "later")) == crossed


@pytest.mark.parametrize("extension", frames.EXTENSIONS)
def test_an_extension_header_takes_no_packet_off_its_chain(extension):
    world = running(chains=[DNS, PLAIN])
    layer = frames.ip(A[6], C[6], frames.udp(4000, 53), extensions=[extension])
    assert fate(world, layer) == FIREWALL
    added = world.ask(AddChain(chain("odd", FIREWALL, extension, priority=9)))
    assert f"cannot match protocol {extension} over IPv6" in added.warnings[0]


def test_a_chain_for_protocol_44_does_not_get_the_fragments_of_others():
    world = running(chains=[DNS, chain("odd", (), 44, priority=9)])
    assert fragments(world, frames.udp(4000, 53)) == {FIREWALL}


@pytest.mark.parametrize(
    ("tags", "crossed"), [([0xA000], FIREWALL), ([100], None), ([0, 100], None)]
)
def test_only_a_priority_tag_counts_as_none(tags, crossed):
    world = running(chains=[DNS, PLAIN])
    assert fate(world, frames.ip(A[4], C[4], frames.udp(4000, 53)), tags=tags) == crossed


TOO_BIG = {4: frames.icmp(3, 4), 6: frames.icmpv6(2)}
UNREACHABLE = {4: frames.icmp(3, 3), 6: frames.icmpv6(1, 4)}
ECHO = {4: frames.icmp(8), 6: frames.icmpv6(128)}
WEB = chain("web", BOTH, 6, 443)


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(
    ("chains", "too_big", "unreachable"),
    [
        ([WEB], BOTH[::-1], BOTH[::-1]),
        ([chain("ssh", (), 6, 22), WEB], BOTH[::-1], BOTH[::-1]),
        ([chain("mail", ("nat",), 6, 25), WEB], BOTH[::-1], None),
        ([replace(WEB, symmetric=False)], (), None),
        ([WEB, Chain("icmp", "c", "a", 1, ("nat",))], ("nat",), ("nat",)),
    ],
)
def test_icmp_errors_reach_the_sender_without_the_controller(version, chains, too_big, unreachable):
    world = running(
        chains=[replace(each, priority=0) if each.id == "icmp" else each for each in chains]
    )
    world.crash()

    def back(messages):
        return fate(world, frames.ip(C[version], A[version], messages[version]), "c")

    assert (back(TOO_BIG), back(UNREACHABLE)) == (too_big, unreachable)
    assert back(ECHO) == (("nat",) if chains[-1].id == "icmp" else None)


def test_an_error_may_come_from_a_router_outside_the_match_and_go_to_a_nat():
    hosts = {"c": (HostPort(1, (ip_network("10.0.0.3"), ip_network("10.9.0.0/24"))),)}
    match = Match(destination_prefix=ip_network("10.9.0.0/24"))
    natted = replace(
        PLAIN, functions=("nat",), match=match, translated_source=ip_network("192.0.2.1")
    )
    world = running(square(hosts=hosts), [natted])
    for receiver in A[4], "192.0.2.1":
        assert fate(world, frames.ip(C[4], receiver, TOO_BIG[4]), "c") == ("nat",)
    assert leaks(world) == []


@pytest.mark.parametrize("change", [{"destination": "b"}, {"match": matching(1)}])
def test_a_broad_chain_gets_no_fragments_while_it_leaves_for_other_traffic(change):
    broad = chain("rest", ("monitor",), priority=0)
    world = running(chains=[chain("web", FIREWALL, 6, 443), broad])
    seen = set()
    world.watch = lambda: seen.update(fragments(world, frames.tcp(4000, 443)))
    assert world.ask(UpdateChain(replace(broad, **change))).chain.state == "active"
    assert seen == {None}
