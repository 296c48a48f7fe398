"""Open connections through a stateful firewall and a NAT survive every kind of move."""

import pytest

from tests.support.lab import operator
from tests.support.lab.functions import BRIDGE, FUNCTIONS, assert_alive, connections, program, steps
from tests.support.lab.scenarios import chain, diamond, link
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

ONLY_REPLIES = """
iptables -A FORWARD -m physdev --physdev-in inside -j ACCEPT
iptables -A FORWARD -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
iptables -P FORWARD DROP
"""
KEPT = ["guard", "nat"]


def scenario():
    """A diamond, where north can still be reached after a cut, and `monitor` runs beside it."""
    made = diamond()
    made["nodes"]["annex"] = {"cores": 1}
    made["links"] += [link("north", "south"), link("north", "annex")]
    made["functions"] = {
        "guard": program(ONLY_REPLIES + BRIDGE, mode="bridge", stateful=True),
        "nat": FUNCTIONS["nat"],
        "monitor": {"rate": 1000, "cost": 50, "nodes": ["annex"]},
    }
    return made


def out(functions, **more):
    return chain("out", "west", "east", functions, translated_source="203.0.113.9", **more)


def test_fifty_connections_survive(checked_lab):
    lab = checked_lab(scenario(), controllers=2)
    kept = steps(lab.add_chain(out(KEPT)))

    def assert_kept_on(*path):
        operator.await_path(lab, "out", path)
        assert steps(lab.client.chain("out"))[:2] == kept
        assert_alive(pairs)

    def set_link(one, other, state):
        lab.command("link", one, other, state)

    def await_links():
        wait_for(lambda: all(k["up"] and not k["damped"] for k in operator.links(lab).values()), 90)

    with connections(lab, "west", "east", 50) as pairs:
        assert_kept_on("west", "north", "east")

        set_link("west", "north", "down")
        assert_kept_on("west", "south", "north", "east")

        set_link("west", "north", "up")
        await_links()
        lab.client.reoptimize(reroute=True, wait=False, time_limit=1)
        # Its solver may have to be compiled first.
        wait_for(
            lambda: "south" not in lab.client.chain("out")["placement"]["path"], 400, every=0.2
        )
        assert_kept_on("west", "north", "east")

        lab.client.update_chain("out", out([*KEPT, "monitor"], bypass=["monitor"]))
        assert_kept_on("west", "north", "annex", "north", "east")

        lab.client.set_compute("annex", up=False)
        assert_kept_on("west", "north", "east")
        assert lab.client.chain("out")["bypassed"] == ["monitor"]

        lab.kill_controller(lab.leader())
        assert_alive(pairs)
        assert_kept_on("west", "north", "east")

        # A blink of the only link that is left to the far host takes the chain down.
        set_link("south", "east", "down")
        set_link("north", "east", "down")
        wait_for(lambda: lab.client.chain("out")["state"] != "active", what="the chain to stop")
        set_link("north", "east", "up")
        assert_kept_on("west", "north", "east")
