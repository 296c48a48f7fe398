"""A shaped lab is as slow as its scenario says, or says that this kernel cannot make it so."""

import json
import os
import socket
import subprocess
import time

import pytest

from mininet_scenarios import system
from tests.support.lab.checked import sfc
from tests.support.lab.operator import reload
from tests.support.lab.scenarios import chain, link
from tests.support.lab.traffic import Stream

THIN_MBITS = 1


def scenario(north=40, satellite=500):
    """The way from west to east by north takes 120 ms with its firewall, and by south 190 ms."""
    return {
        "functions": {
            "firewall": {"rate": 100, "cost": 50, "delay": 30},
            "monitor": {"rate": 100, "cost": 50, "delay": 20, "mode": "routed"},
        },
        "nodes": {
            "west": {"cores": 0},
            "north": {"cores": 4},
            "south": {"cores": 4},
            "east": {"cores": 0},
            "island": {"cores": 0},
        },
        "links": [
            link("west", "north", latency=north),
            link("north", "east", latency=50),
            link("west", "south", 2, latency=80),
            link("south", "east", 2, latency=80),
            link("east", "island", latency=satellite, bandwidth=THIN_MBITS),
        ],
        "chains": [chain("far", "west", "east", ["firewall"])],
    }


def has_netem():
    command = ["unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem"]
    return subprocess.run(command, env=system.environment(), capture_output=True).returncode == 0


@pytest.mark.lab
def test_a_shaped_lab_keeps_to_its_scenario_or_says_that_it_cannot(checked_lab, tmp_path):
    """One test, since a lab is dear under emulation, and a kernel without netem must not skip."""
    if not has_netem():
        assert os.environ.get("TEST_NETEM") != "required"
        assert_it_says_so(tmp_path)
        return
    lab = checked_lab(scenario(), shape=True)
    assert_round_trip(lab, "far", 120)
    assert_a_full_link_keeps_its_rate(lab)

    with Stream(lab, "west", "east") as there, Stream(lab, "east", "west") as back:
        lab.client.drain_node("north")
        assert_round_trip(lab, "far", 190)
        lab.client.drain_node("north", undo=True)
    assert (there.lost, back.lost) == ([], [])

    lab.cut_link("west", "north")
    lab.restore_link("west", "north")
    lab.cut_link("south", "east")
    assert_round_trip(lab, "far", 120)

    lab.client.update_chain("far", chain("far", "west", "east", ["firewall", "monitor"]))
    assert_round_trip(lab, "far", 140)
    lab.kill_controller()
    lab.start_controllers()
    assert_round_trip(lab, "far", 140)
    assert all(each["up"] for each in lab.client.topology()["links"] if "island" in each["ends"])

    slower = scenario(north=140)
    slower["chains"] = [chain("far", "west", "east", ["firewall", "monitor"])]
    reload(lab, slower)
    assert_round_trip(lab, "far", 240)


def assert_it_says_so(folder):
    (folder / "slow.json").write_text(json.dumps(scenario()))
    done = sfc("lab", "up", folder / "slow.json", "--dir", folder / "lab", "--shape", check=False)
    assert done.returncode == 1
    assert "cannot delay and shape links: this kernel has no netem" in done.stderr
    assert not (folder / "lab").exists()


def assert_round_trip(lab, id, planned):
    found = lab.wait_for_chain(id)
    assert found["latency"] == planned
    measured = lab.round_trip(found["source"], found["destination"])
    print(f"planned {2 * planned} ms there and back, and measured {measured} ms")
    assert measured == pytest.approx(2 * planned, rel=0.2)


def assert_a_full_link_keeps_its_rate(lab):
    """Frames are put on the link itself, past the chains' meters."""
    [cable] = [k for k in lab.folder.setup["wiring"]["links"].values() if "island" in k["ends"]]
    near, far = (port["device"] for port in cable["ports"])
    experimental, size, seconds, overload = 0x88B6, 1514, 5, 3
    raw = socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x0003)
    with system.entered(lab.folder.fabric):
        sender, receiver = socket.socket(*raw[:2]), socket.socket(*raw)
    frame = (b"\x02" * 12 + experimental.to_bytes(2)).ljust(size, b"\0")
    before, arrivals = lab.client.events(kind="link"), []
    with sender, receiver:
        sender.bind((near, 0))
        receiver.bind((far, 0x0003))
        receiver.settimeout(0.001)
        began, sent = time.monotonic(), 0
        while (now := time.monotonic() - began) < seconds:
            while sent < now * overload * THIN_MBITS * 1e6 / 8 / size:
                sender.send(frame)
                sent += 1
            try:
                while True:
                    if receiver.recv(2048) == frame:
                        arrivals.append(time.monotonic())
            except TimeoutError:
                continue
    rate = (len(arrivals) - 1) * size * 8 / (arrivals[-1] - arrivals[0]) / 1e6
    print(f"a link of {THIN_MBITS} Mbit/s carried {rate:.3f} Mbit/s")
    assert rate == pytest.approx(THIN_MBITS, rel=0.2)
    assert lab.client.events(kind="link") == before


@pytest.mark.parametrize(
    ("document", "flags", "words"),
    [
        (scenario(satellite=501), [], "takes 501 ms; a shaped lab allows up to 500 ms"),
        (scenario(), ["--set=probe_every=0.2"], "set probe_every to 0.5 or more"),
        (
            scenario() | {"links": [link("west", "east", bandwidth=0.01)]},
            [],
            "has 0.01 Mbit/s; a shaped lab needs 0.1",
        ),
    ],
)
def test_a_link_that_would_lose_its_probes_is_refused(tmp_path, document, flags, words):
    (tmp_path / "slow.json").write_text(json.dumps(document))
    up = "lab", "up", tmp_path / "slow.json", "--dir", tmp_path / "lab", "--shape"
    done = sfc(*up, *flags, check=False)
    assert (done.returncode, words in done.stderr) == (2, True)
