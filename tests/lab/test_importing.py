"""Mininet's topologies as scenarios. tests/real_network compares them with what `mn` builds."""

import textwrap
from pathlib import Path

import pytest

import mininet_scenarios
from mininet_scenarios import importing, launcher
from orchestrator.formats.scenario import scenario_to_document
from orchestrator.formats.topologies import Defaults
from orchestrator.model.errors import BadInputError, FailedError
from tests.support.commands import sfc

pytestmark = pytest.mark.lab
PACKAGE = Path(mininet_scenarios.__file__).parent
TEMPLATE = """\
from mininet.link import TCLink
from mininet.node import Host, OVSBridge
from mininet.nodelib import NAT, LinuxBridge
from mininet.topo import Topo
class Mine(Topo):
    def build(self):
        s1, s2 = self.addSwitch("s1"), self.addSwitch("s2")
{}
topos = {{"mine": Mine}}
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def imported(topo, *custom):
    scenario, notes = importing.import_topo(topo, custom, Defaults(3, 77, 9, 2))
    return scenario_to_document(*scenario), "\n".join(notes)


def mine(build):
    Path("mine.py").write_text(TEMPLATE.format(textwrap.indent(textwrap.dedent(build), " " * 8)))
    return imported("mine", "mine.py")


def hosts(document):
    return {
        host["name"]: (name, host["port"], *(a.removesuffix("/32") for a in host["addresses"]))
        for name, node in document["nodes"].items()
        for host in node["hosts"]
    }


@pytest.mark.parametrize(
    ("topo", "sizes", "name", "place"),
    [
        ("minimal", (1, 0, 2), "h2", ("s1", 2, "10.0.0.2")),
        ("single,300", (1, 0, 300), "h300", ("s1", 300, "10.0.1.44")),
        ("reversed,k=3", (1, 0, 3), "h1", ("s1", 3, "10.0.0.1")),
        ("linear,3,2", (3, 2, 6), "h2s1", ("s1", 2, "10.0.0.4")),
        ("tree,fanout=3,depth=2", (4, 3, 9), "h4", ("s3", 1, "10.0.0.4")),
        ("torus,3,4", (12, 24, 12), "h2x1", ("s2x1", 1, "10.0.0.5")),
        ("fattree,4", (20, 32, 16), "h16", ("edge8", 2, "10.0.0.16")),
    ],
)
def test_ready_topologies(topo, sizes, name, place):
    document, _ = imported(topo, str(PACKAGE / "fat_tree.py"))
    assert (len(document["nodes"]), len(document["links"]), len(hosts(document))) == sizes
    assert hosts(document)[name] == place


def test_bw_and_delay_are_read_as_tc_reads_them():
    document, notes = mine("""
        self.addLink(s1, s2)
        self.addLink(s1, s2, bw=10, delay="5ms", loss=1)
        self.addLink(s1, s2, cls=TCLink, bw=0.5, delay="0.25s")
        self.addLink(s1, s2, bw=10000, delay="750USEC")
        self.addLink(s1, s2, bw=0, delay=2000)
        self.addLink(s1, s2, delay="10ms 2ms")
        self.addLink(s1, s2, params1=dict(bw=4, delay="1ms"), params2=dict(bw=8, delay="3ms"))
        self.addLink(self.addHost("h1"), s1, bw=1)
    """)
    assert [(link["bandwidth"], link["latency"]) for link in document["links"]] == [
        (77, 9), (10, 5), (0.5, 250), (10000, 0.75), (77, 2), (77, 10), (4, 3),
    ]  # fmt: skip
    assert [link["ports"] for link in document["links"]] == [[n, n] for n in range(1, 8)]
    for note in (
        "2 nodes: assumed 3 cores",
        "3 links: assumed a bandwidth of 77",
        "1 link: assumed a latency of 9",
        "in microseconds",
        "directions differ",
        "above 1000",
        "h1: a scenario has no place",
        "--link tc",
    ):
        assert note in notes


def test_what_is_no_switch_becomes_a_host_or_is_named_in_a_note():
    document, notes = mine("""
        class Router(Host):
            def config(self, **_):
                open("ran", "w")

        router = self.addNode("r0", cls=Router, ip="192.168.1.1/24")
        self.addLink(s2, router, port2=1, params2={"ip": "172.16.0.1/12"})
        self.addLink(s1, router, port2=0)
        self.addLink(s1, router, port2=2)
        self.addLink(self.addHost("far", ip="10.7.0.1"), router, port2=3)
        self.addLink(self.addNode("nat0", cls=NAT, ip="10.0.0.254", inNamespace=False), s2)
        self.addLink(self.addHost("twin", ip="10.0.0.254"), s2)
        self.addLink(self.addHost("dhcp", ip="0.0.0.0"), s2)
        self.addLink(self.addHost("unplugged"), s2, port2=0)
        self.addLink(s1, s1, 20, 21)
        hub, inner = self.addSwitch("b1", cls=LinuxBridge), self.addSwitch("b2", cls=OVSBridge)
        self.addLink(hub, s1, port2=9)
        self.addLink(hub, inner)
        self.addLink(self.addHost("x", ip="10.5.0.1"), hub)
        self.addLink(self.addHost("y", ip="10.5.0.2"), inner)
        self.addSwitch("b3", cls=OVSBridge)
        self.addSwitch("s0", failMode="standalone", protocols="OpenFlow10")
    """)
    assert hosts(document) == {
        "r0": ("s1", 1, "192.168.1.1"),
        "r0-eth1": ("s2", 1, "172.16.0.1"),
        "nat0": ("s2", 2, "10.0.0.254"),
        "b1": ("s1", 9, "10.5.0.1", "10.5.0.2"),
    }
    assert {name: node["datapath_id"] for name, node in document["nodes"].items()} == {
        "s0": 3, "s1": 1, "s2": 2,
    }  # fmt: skip
    assert not Path("ran").exists()
    for note in (
        "did not run Router",
        "far--r0: left out",
        "nat0: add 0.0.0.0/0",
        "twin-eth0: another host already has 10.0.0.254",
        "dhcp-eth0",
        "r0-eth2",
        "unplugged--s2: left out",
        "s1--s1: left out",
        "b3: left out",
        "s0: failMode is standalone",
        "s0: cannot connect under `mn` until its protocols include OpenFlow13",
        "dpid='3'",
        "in 3 parts",
    ):
        assert note in notes


def test_only_a_mac_that_the_host_will_have_is_stated():
    document, _ = mine("""
        self.addLink(self.addHost("h1", mac="00:00:00:00:00:0A"), s1)
        self.addLink(self.addHost("h2", mac="01:00:00:00:00:01"), s1)
        self.addLink(self.addHost("h3"), s1, addr1="02:00:00:00:00:03")
    """)
    macs = [host.get("mac") for host in document["nodes"]["s1"]["hosts"]]
    assert macs == ["00:00:00:00:00:0a", None, None]


def test_custom_files_are_taken_as_mn_takes_them():
    single = "from mininet.topo import SingleSwitchTopo as S\n"
    Path("a.py").write_text(single + "topos = {'a': lambda n: S(n), 'tree': S}")
    Path("b,c.py").write_text(single + "TOPOS = {'b': S}\nif __name__ == '__main__': 1 / 0")
    Path("d.py").write_bytes(b"\xef\xbb\xbffrom mininet.node import *\r\nc = Controller('c0')\r\n")
    assert len(hosts(imported("a,5", "a.py,d.py")[0])) == 5
    assert len(hosts(imported("tree,3", "a.py", "b,c.py")[0])) == 3
    assert len(hosts(imported("b", "b,c.py")[0])) == 2


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\ndef f(:\n", "bad.py, line 2: SyntaxError"),
        ("import no_such\n", "bad.py, line 1: ModuleNotFoundError: No module named 'no_such'"),
        ("def f():\n  {}['k']\ntopos = {'t': f}", "bad.py, line 2: KeyError: 'k'"),
        ("import sys\nsys.exit(0)", "bad.py, line 2: the file called exit(0)"),
        ("import os; os._exit(0)", "bad.py: Python ended before the topology was built"),
        ("input()", "bad.py, line 1: EOFError"),
        ("raise OSError('a\\n\\x1b[2J')", r"bad.py, line 1: OSError: a\n\x1b[2J"),
        ("\0", "bad.py"),
        ("", "no topology is named 't'; there are linear, "),
        ("topos = 3", "`topos` in bad.py must map names"),
        ("\ntopos = {'t': lambda n: 1}", "bad.py, line 2: t: TypeError"),
        ("topos = {'t': lambda: None}", "bad.py, line 1: t: expected a Topo"),
        (
            "from mininet.topo import Topo\ntopos = {'t': Topo}",
            "bad.py: t: the network has no Open",
        ),
        ("from mininet.net import Mininet\nMininet().start()", "line 2: the file runs Mininet"),
    ],
)
def test_a_file_that_fails_is_bad_input_with_its_place_and_cause(source, message):
    Path("bad.py").write_text(source)
    with pytest.raises(BadInputError) as caught:
        imported("t", "bad.py")
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        ("self.addSwitch('core1')", "the switches core1 and s1 both have the datapath id 1"),
        ("self.addSwitch('core')", "switch 'core': Unable to derive default datapath ID"),
        ("self.addSwitch('s3', dpid=3)", "switch 's3': dpid must be text"),
        ("self.addHost(5)", "a node's name must be text"),
        ("self.addLink(s1, s2, 2); self.addLink(s1, s2)", "two links use port 2 of s1"),
        ("self.addLink(s1, s2, 70000)", "s1 has the port 70000"),
        ("self.addLink(s1, s2, delay='soon')", "the delay of the link s1--s2: expected a time"),
        ("self.addLink(s1, s2, bw=-1)", "the bw of the link s1--s2"),
    ],
)
def test_a_network_that_could_not_work_is_refused(build, message):
    with pytest.raises(BadInputError, match=f"^mine.py.*{message}"):
        mine(build)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tree,10,10"], "more hosts than the limit of 100000"),
        (["linear,1000000000"], "more switches than the limit of 20000"),
        (["tree,x"], "tree,x: TypeError"),
        (["tree", "gone.py"], "--custom gone.py: no such file"),
    ],
)
def test_bad_values_are_refused(arguments, message):
    with pytest.raises(BadInputError, match=message):
        imported(*arguments)


def test_a_file_that_never_ends_is_stopped(monkeypatch):
    monkeypatch.setattr(importing, "BUILD_SECONDS", 1)
    Path("slow.py").write_text("import time\ntime.sleep(600)")
    with pytest.raises(BadInputError, match=r"slow\.py, line 2: still running after 1 s"):
        imported("t", "slow.py")


def test_the_lack_of_mininet_is_not_bad_input(monkeypatch):
    monkeypatch.setattr(launcher, "mininet_python", lambda: "/bin/false")
    with pytest.raises(FailedError, match="apt-get install mininet"):
        imported("tree")


def test_what_a_file_prints_stays_out_of_the_scenario():
    Path("loud.py").write_text("import os\nprint('hello')\nos.system('echo there')")
    done = sfc("import", "--mininet", "minimal", "--custom", "loud.py", "--json")
    assert (done.returncode, done.stdout[0], done.stderr.split()[:2]) == (
        0,
        "{",
        ["hello", "there"],
    )
    Path("loud.py").write_text("1 / 0")
    done = sfc("import", "--mininet", "minimal", "--custom", "loud.py")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "sfc import: loud.py, line 1: ZeroDivisionError: division by zero\n"


def test_a_script_gets_its_arguments_its_neighbours_and_its_exit_status():
    Path("beside.py").write_text("STATUS = 7")
    Path("mine.py").write_text(
        "import sys, beside, mininet, mininet_scenarios.script\n"
        "print(__name__, *sys.argv)\nsys.exit(beside.STATUS)"
    )
    done = sfc("mininet", "mine.py", "--help", "-k", "4")
    assert (done.returncode, done.stdout) == (7, "__main__ mine.py --help -k 4\n")
    assert sfc("mininet", "gone.py").returncode == 2
