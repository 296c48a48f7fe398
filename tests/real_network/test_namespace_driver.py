"""The `namespace` driver on the deploy guide's network, where nothing of the lab runs."""

import signal

import pytest
import yaml

from tests.real_network import guide
from tests.real_network.test_guide import TRAFFIC
from tests.support.lab.functions import FUNCTIONS
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

TRACES = """
ls /run /run/netns /sys/class/net
ovs-vsctl list-ports dc
ps -eo stat,comm | grep -v ^Z | grep -o tcpdump || true
"""


def test_instances_outlive_a_controller_and_the_next_leaves_nothing(machine):
    controller, _ = guide.bring_up(machine)
    file = machine.home / "etc/sfc/network.yaml"
    scenario = yaml.safe_load(file.read_text())
    for name in "recorder", "filter", "nat":
        scenario["functions"][name] = {**FUNCTIONS[name], "cores": 0, "nodes": ["dc"]}
    file.write_text(yaml.safe_dump(scenario))
    machine.run("sfc reload")
    machine.run("ip -n server route add 203.0.113.9 dev eth0")
    machine.start("server", f"ip netns exec server {TRAFFIC} listen 443")
    before = machine.run(TRACES).stdout

    machine.run(
        "sfc chain add --id out --source office --destination dc --bandwidth 1 --symmetric"
        " --functions recorder,filter,nat --translated-source 203.0.113.9"
    )
    running = machine.run(TRACES).stdout
    assert "tcpdump" in running
    machine.signal("sfc", signal.SIGKILL)
    controller.communicate(timeout=30)
    for address in "10.1.0.20", "fd01::20":
        machine.run(f"ip netns exec desk {TRAFFIC} send {address} 443")

    guide.start_unit(machine)
    machine.wait_until_sound()
    assert machine.run(TRACES).stdout == running
    machine.run("sfc chain remove out")
    wait_for(lambda: machine.run(TRACES).stdout == before, what="the instances to go", every=0.5)
    machine.signal("sfc")
    machine.signal("server")
