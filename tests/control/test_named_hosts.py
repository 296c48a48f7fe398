"""A chain that names a host takes that port's addresses and no others, wherever the host goes."""

from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from orchestrator.control.messages.commands import AddChain, RemoveChain, UpdateChain
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import HostPort
from tests.support.fake.square import leaks, running, square

PORTS = {"ends": ("a", 20), "middle": ("a", 21), "server": ("c", 20), "printer": ("c", 21)}
ADDRESSES = {
    "ends": ["10.1.0.1", "10.1.0.200"],
    "middle": ["10.1.0.100"],
    "server": ["10.3.0.1"],
    "printer": ["10.3.0.2"],
}


def office(names=None, **functions):
    """`names` gives some hosts another name, or none."""
    hosts = {"a": (), "c": ()}
    for name, (node, port) in PORTS.items():
        prefixes = tuple(map(ip_network, ADDRESSES[name]))
        hosts[node] += (HostPort(port, prefixes, name=(names or {}).get(name, name)),)
    return square(hosts=hosts, **functions)


def between(source, destination, functions=("firewall",), **fields):
    chain = Chain(f"{source}-{destination}", source, destination, 1, functions, symmetric=True)
    return replace(chain, **fields).at_its_hosts(office())


def met(world, source, destination):
    """Return the functions that packets from each address of one host meet, or None if dropped."""
    outcomes = set()
    for address in ADDRESSES[source]:
        ends = {"ipv4_src": address, "ipv4_dst": ADDRESSES[destination][-1]}
        packet = world.packet("a", "c", **{k: int(ip_address(v)) for k, v in ends.items()})
        journey = world.send(*PORTS[source], packet)
        assert journey.delivered in (None, PORTS[destination])
        outcomes.add(journey.delivered and tuple(journey.functions))
    (outcome,) = outcomes
    return outcome


def test_a_chain_takes_only_its_hosts_even_where_another_lies_between_their_addresses():
    world = running(office(), [between("ends", "server")])
    assert met(world, "ends", "server") == met(world, "server", "ends") == ("firewall",)
    for pair in ("middle", "server"), ("ends", "printer"):
        assert met(world, *pair) is met(world, *pair[::-1]) is None
    assert leaks(world) == []


def test_two_hosts_of_one_switch_can_have_a_chain():
    world = running(office(), [between("ends", "middle")])
    assert met(world, "ends", "middle") == met(world, "middle", "ends") == ("firewall",)
    assert leaks(world) == []


@pytest.mark.parametrize("mode", ["tagged", "bridge", "routed"])
def test_chains_of_different_hosts_do_not_clash_and_share_an_instance(mode):
    chains = [between("ends", "server"), between("middle", "server", ("monitor", "firewall"))]
    world = running(office(firewall={"mode": mode}), chains)
    assert met(world, "ends", "server") == ("firewall",)
    assert met(world, "middle", "server") == ("monitor", "firewall")
    assert met(world, "server", "middle") == ("firewall", "monitor")
    assert [box.instance.function for box in world.boxes.values()].count("firewall") == 1
    assert leaks(world) == []


def test_a_host_is_taken_from_its_nodes_chain_by_priority_and_given_back():
    world = running(office(), [between("a", "c", ())])
    assert "priority: 1" in world.ask(AddChain(between("middle", "c"))).reason
    world.add(between("middle", "c", priority=1))
    assert (met(world, "middle", "printer"), met(world, "ends", "printer")) == (("firewall",), ())
    assert leaks(world) == []
    world.ask(RemoveChain("middle-c"))
    assert met(world, "middle", "printer") == ()


def test_an_update_to_another_host_of_the_same_node_changes_the_traffic():
    world = running(office())
    world.add(between("ends", "server", id="web"))
    world.ask(UpdateChain(between("middle", "server", id="web")))
    assert (met(world, "middle", "server"), met(world, "ends", "server")) == (("firewall",), None)


def test_a_restart_keeps_the_chain_to_its_hosts():
    world = running(office())
    world.add(chain := between("middle", "server"))
    world.restart().ready()
    assert world.view(chain.id).chain == chain
    assert (met(world, "middle", "server"), met(world, "ends", "server")) == (("firewall",), None)


@pytest.mark.parametrize("restart", [False, True])
def test_a_chain_follows_its_host_to_another_node_and_keeps_what_the_api_added(restart):
    declared = between("middle", "server", ())
    world = running(office(), [declared])
    world.ask(UpdateChain(replace(declared, functions=("firewall",))))
    moved = office({"middle": "printer", "printer": "middle"})
    chains = [declared.at_its_hosts(moved)]
    if restart:
        world.crash()
        world.network, world.chains = moved, chains
        world.start()
    else:
        world.reload(chains, moved)
    world.run_for(5)
    assert (met(world, "printer", "server"), met(world, "middle", "server")) == (
        ("firewall",),
        None,
    )
    assert leaks(world) == []
    assert world.restart().ready().view(declared.id).chain.source == "c"


def test_a_scenario_without_a_live_chains_host_is_refused():
    world = running(office())
    world.add(between("middle", "server"))
    with pytest.raises(BadInputError, match=r"'middle-server': node 'a' has no host 'middle'"):
        world.reload(network=office({"middle": None}))
    assert met(world, "middle", "server") == ("firewall",)


def test_a_reload_is_refused_if_an_absent_switch_would_keep_a_renamed_hosts_old_chain():
    world = running(office(), [between("middle", "server", ())])
    world.set_reachable("a", False)
    world.run_for(1)
    renamed = office({"middle": "laptop"})
    chain = Chain("new", "laptop", "server", 1, ("firewall",)).at_its_hosts(renamed)
    with pytest.raises(BadInputError, match="switch a is not connected"):
        world.reload([chain], renamed)


def test_a_trace_starts_at_the_named_host():
    world = running(office(), [between("middle", "printer")])
    hops = world.controller.trace("middle-printer")
    starts = {hop.direction: hop.in_port for hop in reversed(hops)}
    assert starts == {"forward": 21, "reverse": 21}


def test_a_router_with_one_port_takes_a_nat_chain_within_one_node_only_between_two_hosts():
    """Else a reply, once it is translated back, would go on as a request and skip the firewall."""
    nat = {"functions": ("firewall", "nat"), "translated_source": ip_network("192.0.2.1")}
    world = running(office(nat={"mode": "routed", "ports": 1}))
    refusal = world.ask(AddChain(between("a", "a", **nat)))
    assert "cannot tell the chain's replies from its requests" in refusal.reason
    world.add(between("ends", "middle", **nat))
    assert leaks(world) == []


@pytest.mark.parametrize("stateful", [False, True])
def test_turning_a_chain_round_within_one_node_mixes_no_directions_at_a_router(stateful):
    world = running(office(nat={"mode": "routed", "ports": 1, "stateful": stateful}))
    old = between("ends", "middle", ("firewall", "nat"), id="web")
    new = between("middle", "ends", ("firewall", "nat"), id="web")
    world.add(old)

    def watch():
        assert leaks(world, [old], [new]) == []

    world.watch = watch
    assert world.ask(UpdateChain(new)).chain.state == "active"
    assert met(world, "middle", "ends") == ("firewall", "nat")
