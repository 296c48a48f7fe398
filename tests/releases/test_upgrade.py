"""Today's controller replaces a running one of the release, under traffic, on Open vSwitch."""

import contextlib
import os
import re
import signal
import socket

import pytest

from mininet_scenarios import faults, ovs, system
from tests.releases import release
from tests.support.lab.checked import checking, sfc
from tests.support.lab.operator import doctor
from tests.support.lab.scenarios import chain, diamond
from tests.support.lab.traffic import Stream, Witness
from tests.support.serve.process import scenario_file
from tests.support.stores.etcd import require_programs
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

SCENARIO = diamond(
    chain("all", "west", "east", ["monitor"]),
    chain(
        "range",
        "west",
        "east",
        ["firewall"],
        priority=10,
        match={"protocol": "udp", "destination_port": "6001-6010"},
    ),
    chain("web", "west", "east", ["firewall", "monitor"], port=6002, priority=1000),
    chain("one-way", "south", "north", ["firewall"], port=6004, symmetric=False),
)
SCENARIO["functions"]["legacy"] = {"rate": 100, "cost": 50, "tagged": False}
ADDED = chain("untagged", "west", "east", ["legacy", "firewall"], port=6003, priority=20)
LATER = chain("later", "west", "east", ["monitor", "firewall"], port=6005, priority=30)

FUNCTIONS = {
    ("west", "east", 6000): ("monitor",),
    ("west", "east", 6001): ("firewall",),
    ("west", "east", 6002): ("firewall", "monitor"),
    ("west", "east", 6003): ("legacy", "firewall"),
    ("east", "west", 6000): ("monitor",),
    ("south", "north", 6004): ("firewall",),
}
"""What the packets from a node to a node's UDP port must cross."""

ECHOES = 2 * 5
"""Five rounds of probes on two links. A link falls when three in a row are not accepted."""


def test_stopping_the_release_and_starting_today_loses_nothing(released, tmp_path):
    """The switch in the middle connects late, so that both layouts of the tables work together."""
    with released_lab(released, tmp_path) as lab, undisturbed(lab):
        stop(lab, 0)
        faults.set_switch(lab.folder, "north", "disconnected")
        lab.command("start-controller")
        assert switches_with_released_rules(lab) == {"north"}
        enough = released_echoes(lab, "north") + ECHOES
        wait_for(lambda: released_echoes(lab, "north") >= enough, what="rounds of probes")
        faults.set_switch(lab.folder, "north", "up")


def test_a_rolling_upgrade_loses_nothing(released, tmp_path):
    require_programs("etcd")
    with released_lab(released, tmp_path, controllers=2) as lab, undisturbed(lab):
        leader = lab.leader()
        stop(lab, 1 - leader)
        lab.command("start-controller")
        assert lab.leader() == leader
        assert placements(lab, 1 - leader) == placements(lab, leader)
        stop(lab, leader)
        assert lab.leader() != leader


@contextlib.contextmanager
def released_lab(released, folder, **options):
    """Yield a lab that the release has started. Later commands are today's."""
    # This spares compiling its search. Only the label-setting stage cannot be interpreted, and no
    # chain here needs that.
    variables = os.environ | release.variables(released) | {"NUMBA_DISABLE_JIT": "1"}
    flags = [f"--{name}={value}" for name, value in options.items()]
    with contextlib.ExitStack() as stack:
        stack.callback(sfc, "lab", "down", "--dir", folder / "lab")
        lab = stack.enter_context(checking(folder / "lab"))
        lab.command("up", scenario_file(SCENARIO, folder), "--timeout=240", *flags, env=variables)
        lab.add_chain(ADDED)
        yield lab


def stop(lab, controller):
    """Stop a controller as a service manager does."""
    os.kill(lab.summary["controllers"][controller]["pid"], signal.SIGTERM)
    daemon = lab.folder.daemon(f"controller-{controller + 1}")
    wait_for(lambda: not daemon.is_alive(), what="the controller to stop")


@contextlib.contextmanager
def undisturbed(lab):
    """Send traffic along every chain during an upgrade, and check that nothing felt it."""
    assert switches_with_released_rules(lab) == set(SCENARIO["nodes"])
    before, instances = placements(lab, lab.leader()), instance_devices(lab)
    last_event = lab.client.events()[-1]["number"]
    with Witness(lab) as witness, contextlib.ExitStack() as stack:
        streams = {
            (*way, version): stack.enter_context(Stream(lab, *way, version=version))
            for way in FUNCTIONS
            for version in (4, 6)
        }
        yield
        wait_for(lambda: is_settled(lab), what="today's controller to settle", every=0.2)
        for stream in streams.values():
            stream.await_flow()

    events = lab.client.events(after=last_event)
    assert {way: stream.lost for way, stream in streams.items() if stream.lost} == {}
    journeys = [journey for journey in witness.journeys if journey.protocol == socket.IPPROTO_UDP]
    assert len(journeys) == sum(stream.sent for stream in streams.values())
    crossed = {((j.source, j.destination, j.ports[1]), j.functions) for j in journeys}
    assert crossed == set(FUNCTIONS.items())

    assert [event for event in events if event["kind"] != "switch"] == []
    assert placements(lab, lab.leader()) == before
    assert instance_devices(lab) == instances
    assert switches_with_released_rules(lab) == set()
    assert doctor(lab) == (0, set())

    lab.forget_neighbours("west", "east")
    assert lab.transfer("west", "east") == lab.address("west")
    assert lab.ping("west", "east", version=6)
    lab.add_chain(LATER)
    with Witness(lab) as witness, Stream(lab, "west", "east", 6005):
        pass
    assert {j.functions for j in witness.journeys if j.protocol == socket.IPPROTO_UDP} == {
        ("monitor", "firewall")
    }


def placements(lab, controller):
    _, plan = lab.call("GET", "/v1/plan", controller=controller)
    return {placement["chain"]: placement for placement in plan["placements"]}


def is_settled(lab):
    topology = lab.client.topology()
    return (
        all(node["in_step"] for node in topology["nodes"])
        and all(link["up"] for link in topology["links"])
        and not any(each["moving"] for each in lab.client.chains())
    )


def switches_with_released_rules(lab):
    return {node for node in SCENARIO["nodes"] if released_echoes(lab, node) is not None}


def released_echoes(lab, node):
    """Count the packets of the rule that only the release has. None if the switch lacks it."""
    rules = ovs.ofctl(lab.folder, "dump-flows", node)
    found = re.search(r"table=0, n_packets=(\d+), n_bytes=\d+, priority=300,", rules)
    return found and int(found[1])


def instance_devices(lab):
    """Return the number and name of each device at the switches. A restart makes new ones."""
    with system.entered(lab.folder.fabric):
        return set(socket.if_nameindex())
