import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.real_network import guide
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab
TRAFFIC = shlex.join([sys.executable, str(Path(__file__).with_name("traffic.py"))])


def reaches(machine, address="10.1.0.20"):
    return machine.succeeds(f"ip netns exec desk ping -c 1 -W 2 {address}")


def counters(listing):
    """Return the firewall's counts of dropped telnet packets, pings and replies."""
    return [int(count) for count in re.findall(r"counter packets (\d+)", listing)]


def test_the_guide_leads_to_a_working_chain(machine):
    controller, printed = guide.bring_up(machine)
    assert printed.endswith(guide.blocks("Start it", "text")[0])
    assert not reaches(machine)

    assert "active" in guide.follow(machine, "Add the first chain")
    assert counters(guide.follow(machine, "Send traffic")) == [0, 3, 3]

    machine.start("server", f"ip netns exec server {TRAFFIC} listen 23 443")
    wait_for(lambda: "listening" in machine.log("server"))
    for address in "10.1.0.20", "fd01::20":
        wait_for(lambda address=address: reaches(machine, address))
        machine.run(f"ip netns exec desk {TRAFFIC} send {address} 443")
        assert not machine.succeeds(f"ip netns exec desk {TRAFFIC} send {address} 23")
    assert counters(machine.run("ip netns exec firewall nft list ruleset").stdout)[0] >= 2

    assert "Reloaded" in guide.follow(machine, "Change the network")
    assert reaches(machine)

    machine.signal("sfc")
    controller.communicate(timeout=30)
    assert controller.returncode == 0
    machine.run("ip -n desk neighbour flush all; ip -n server neighbour flush all")
    assert reaches(machine)
    guide.start_unit(machine)
    machine.wait_until_sound()
    wait_for(lambda: "active" in machine.run("sfc chain list").stdout, every=0.5)
    assert reaches(machine)

    machine.run("sfc chain remove to-server")
    assert not reaches(machine)

    chain = "{id: a, source: office, destination: dc, bandwidth: 1, functions: [], symetric: yes}"
    machine.run(f"echo 'chains: [{chain}]' >> etc/sfc/network.yaml")
    assert "did you mean 'symmetric'" in guide.reload_unit(machine).stderr
    machine.run("sed -i s/symetric/symmetric/ etc/sfc/network.yaml")
    assert guide.reload_unit(machine).returncode == 0
    wait_for(lambda: reaches(machine))


ROUTER = """
ip netns add branch
ip -n desk link add eth1 up type veth peer name eth0 netns branch
ip -n desk address add 10.2.0.1/24 dev eth1
ip netns exec desk sysctl -w net.ipv4.ip_forward=1
ip -n branch link set eth0 up
ip -n branch address add 10.2.0.7/24 dev eth0
ip -n branch route add default via 10.2.0.1
ip -n server route add 10.2.0.0/24 via 10.1.0.10
"""


def test_a_subnet_behind_a_router_gets_through_once_it_is_listed(machine):
    guide.bring_up(machine)
    guide.follow(machine, "Add the first chain")
    machine.run(ROUTER)
    ping = "ip netns exec branch ping -c 1 -W 2 10.1.0.20"
    assert reaches(machine) and not machine.succeeds(ping)
    machine.run("sed -i 's|10.1.0.0/28|&, 10.2.0.0/24|' etc/sfc/network.yaml; sfc reload")
    wait_for(lambda: machine.succeeds(ping))


def test_systemd_accepts_the_unit_and_the_guides_changes_to_it(tmp_path):
    unit = tmp_path / "sfc.service"
    text = guide.UNIT.read_text().replace("/opt/sfc/bin", str(Path(sys.executable).parent))
    changes = re.findall(r"```ini\n(.*?)```", guide.PAGE, re.DOTALL)
    assert changes
    for change in "", *changes:
        unit.write_text(text + change)
        done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert unit.name not in done.stderr
