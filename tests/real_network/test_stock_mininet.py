import re

import pytest

from tests.real_network import guide
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab
POOL = """\
functions:
  firewall:
    rate: 1G
    cost: 1
    cores: 0
    driver: {name: pool, appliances: [{node: s2, ports: [fw-in, fw-out]}]}
"""


def test_chains_run_on_stock_mininet_with_a_remote_controller(machine):
    write_scenario, commands = guide.blocks("With stock Mininet")
    serve, mn = commands.splitlines()
    machine.run(write_scenario)
    machine.start("sfc", serve)
    options = mn.removeprefix("mn").replace("--switch ovs", "--switch ovs,datapath=user")
    machine.start_mininet(options)

    machine.wait_until_sound()
    wait_for(lambda: "active" in machine.run("sfc chain list").stdout, every=0.5)
    assert (machine.ping("h1", "h3"), machine.ping("h1", "h2")) == (2, 0)

    guide.follow(machine, "Stand-ins on one machine")
    machine.run("for p in fw-in fw-out; do ovs-vsctl add-port s2 $p; ip link set $p up; done")
    with (machine.home / "linear.yaml").open("a") as scenario:
        scenario.write(POOL)
    machine.run("sfc reload")
    machine.wait_until_sound()
    machine.run(
        "sfc chain add --id guarded --source s1 --destination s2 --bandwidth 10 "
        "--functions firewall --symmetric"
    )
    assert (machine.ping("h1", "h3"), machine.ping("h1", "h2"), machine.ping("h3", "h2")) == (
        2,
        2,
        0,
    )
    listing = machine.run("ip netns exec firewall nft list ruleset").stdout
    assert re.findall(r"icmp counter packets (\d+)", listing) == ["2", "2"]
