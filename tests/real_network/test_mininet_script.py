"""`Orchestrator` in users' own Mininet scripts, under the system's Python."""

import json
import signal
import sys

import pytest

from tests.real_network import mininet_guide as guide
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

TRACES = """
ls /run/netns 2>/dev/null || true
ls -d /run/sfc-* "$TMPDIR"/* 2>/dev/null || true
ps -eo stat,args | grep -v ^Z | grep -e 'script_servic[e]' -e 'orchestrator serv[e]' || true
"""
BRIDGES = """
for s in $(ovs-vsctl list-br); do
    ovs-vsctl list-ports $s -- get-controller $s -- get-fail-mode $s -- get Bridge $s protocols
done
"""
SCRIPT = """\
import json, os, subprocess, sys, time
sys.path.append({root!r})
from mininet.net import Mininet
from mininet.node import RemoteController
from mininet_scenarios.script import Orchestrator

def say(name, value=None):
    print("@" + json.dumps([name, value]), flush=True)

def failure(action):
    try:
        action()
    except Exception as error:
        return f"{{type(error).__name__}}: {{error}}"

def shell(script):
    return subprocess.check_output(script, shell=True, text=True)

net = Mininet(controller=RemoteController)
net.addController("c0", port=6699)
a, b = net.addHost("a"), net.addHost("b")
s0 = net.addSwitch("s0", datapath="user", protocols="OpenFlow10")
s1 = net.addSwitch("s1", datapath="user", failMode="standalone")
for ends in (a, s0), (s0, s1), (s1, b):
    net.addLink(*ends)
say("too early", failure(Orchestrator(net).__enter__))
net.start()
b.cmd("ip address add 10.9.9.9/8 dev b-eth0")
for switch in s0, s1:
    switch.dpctl("add-flow", "priority=65535,actions=normal")
say("before", shell({bridges!r}))
CHAIN = dict(id="c", source=a, destination="b", bandwidth=5, functions=["firewall"], symmetric=True)
"""


@pytest.fixture
def machine(machine):
    guide.spare_the_kernel(machine)
    (machine.home / "sfc.log").touch()
    (machine.home / "tmp").mkdir()
    machine.environment |= {"TMPDIR": str(machine.home / "tmp"), "SFCLAB_PYTHON": sys.executable}
    return machine


def start(machine, rest):
    script = SCRIPT.format(root=str(guide.ROOT), bridges=BRIDGES) + rest
    (machine.home / "mine.py").write_text(script)
    return machine.start("mine", "/usr/bin/python3 mine.py")


def said(machine):
    lines = machine.log("mine").splitlines(keepends=True)
    return dict(json.loads(line[1:]) for line in lines if line[0] == "@" and line[-1] == "\n")


def wait_until_said(machine, name):
    def has_said():
        assert machine.started["mine"].poll() is None or name in said(machine), machine.log("mine")
        return name in said(machine)

    wait_for(has_said, 300, name, every=0.25)


def test_the_example_runs_as_printed_and_leaves_nothing(machine):
    heading = "In your own script"
    source = (guide.ROOT / "mininet_scenarios/example_script.py").read_text()
    assert source.endswith(guide.blocks(heading, "python")[0])
    del machine.environment["SFCLAB_PYTHON"]
    assert machine.run(guide.blocks(heading)[0]).stdout == guide.blocks(heading, "text")[0]
    assert machine.run(TRACES + BRIDGES).stdout == ""


def test_a_script_gets_clear_errors_and_its_switches_back_after_ctrl_c(machine):
    process = start(
        machine,
        f"""
say("bad function", failure(Orchestrator(net, {{"dpi": {{"rate": "fast"}}}}).__enter__))
say("no driver", failure(Orchestrator(net, {{"dpi": {{}}}}).__enter__))
blocking = {{"driver": {{"block": [80]}}}}
say("bad driver", failure(Orchestrator(net, {{"marker": blocking}}).__enter__))
say("bad option", failure(Orchestrator(net, options=["--no-such"]).__enter__))
say("kept", s0.dpctl("dump-flows"))
sfc = Orchestrator(net, {{"firewall": {{"cost": 7, **blocking}}}})
try:
    with sfc:
        say("without a chain", a.pexec("ping -c 1 -W 1 10.0.0.2")[2])
        say("bad chain", failure(lambda: sfc.add_chain({{**CHAIN, "source": "nobody"}})))
        say("state", sfc.add_chain(CHAIN)["state"])
        say("twice", failure(lambda: sfc.add_chain({{**CHAIN, "id": "d"}})))
        say("with a chain", a.pexec("ping -c 1 -w 10 10.9.9.9")[2])
        say("ports", [a.pexec(f"timeout 3 telnet 10.9.9.9 {{port}}")[2] for port in (80, 23)])
        say("errors", [each for each in sfc.doctor() if each["severity"] == "error"])
        say("cost", sfc.status()["cost"]["functions"])
        say("command", shell("sfc chain list"))
        say("waiting")
        sfc.wait_for_chain("c", "down", timeout=600)
except KeyboardInterrupt:
    say("after", shell({BRIDGES!r}))
    say("rules", shell("ovs-ofctl dump-flows s0; ovs-ofctl dump-flows s1"))
    say("traces", shell({TRACES!r}) + os.environ.get("SFC_TOKEN", ""))
    say("too late", failure(sfc.chains))
net.stop()
""",
    )
    wait_until_said(machine, "waiting")
    assert "sfc-f" in machine.run(TRACES).stdout
    machine.signal("mine", signal.SIGINT)
    assert process.wait(120) == 0, machine.log("mine")
    seen = said(machine)
    assert "net.start() must come first" in seen["too early"]
    assert seen["bad function"].startswith("ValueError: functions.dpi.rate")
    assert seen["no driver"].startswith("ValueError: functions.dpi: it is not ready-made")
    assert seen["bad driver"].startswith("ValueError: functions.marker.driver.block")
    assert seen["ports"] == [124, 1]  # Dropped, and refused by the host.
    assert "exit status 2" in seen["bad option"] and "--no-such" in seen["bad option"]
    assert "NORMAL" in seen["kept"]
    assert seen["bad chain"].startswith("ValueError") and "nobody" in seen["bad chain"]
    assert seen["twice"].startswith("RuntimeError")
    assert (seen["without a chain"], seen["state"], seen["with a chain"]) == (1, "active", 0)
    assert (seen["errors"], seen["cost"]) == ([], 7)
    assert "active" in seen["command"]
    assert (seen["after"], seen["traces"]) == (seen["before"], "")
    assert "0x5fc0" not in seen["rules"]
    assert "inside its `with` block" in seen["too late"]
    assert "Traceback" not in machine.log("mine")


def test_a_killed_script_leaves_nothing_of_ours(machine):
    start(
        machine,
        """
with Orchestrator(net) as sfc:
    sfc.add_chain(CHAIN)
    say("waiting")
    time.sleep(600)
""",
    )
    wait_until_said(machine, "waiting")
    machine.signal("mine", signal.SIGKILL)
    wait_for(lambda: machine.run(TRACES).stdout == "", what="the clean-up", every=0.5)
    assert machine.run(BRIDGES).stdout == said(machine)["before"]
