"""Discovery's logic on a model of switches, for what real ones cannot be made to do on cue."""

import json
import socket
import subprocess
import sys
from ipaddress import IPv4Address, ip_network

import pytest

from orchestrator.control.messages.openflow import (
    FrameReceived,
    Port,
    PortChanged,
    Program,
    Programmed,
    ReadTables,
    SendFrame,
    SwitchDown,
    SwitchUp,
    TablesRead,
)
from orchestrator.discovery.explorer import ROUND_SECONDS, Explorer
from orchestrator.discovery.frames import COOKIE, Frames, may_hide_probes
from orchestrator.discovery.scenario import Assumed, Description, Draft
from orchestrator.formats.scenario import scenario_from_document
from orchestrator.steering.pipeline import fixed_rules
from orchestrator.steering.rules import CONTROLLER, FOREIGN, Action, Rule, fields
from tests.support.serve.process import ROOT, free_port
from tests.support.switches.ovs import certificates, needs_ovs, running_ovs


def arp_reply(address, mac):
    sender = mac.to_bytes(6) + address.packed
    return (
        bytes(6) + mac.to_bytes(6) + bytes.fromhex("0806 0001 0800 0604 0002") + sender + bytes(10)
    )


class Wires:
    """`cables` says where each port's frames arrive, and `hosts` who answers on it."""

    def __init__(self, cables=(), hosts=None, **options):
        self.explorer, self.now = Explorer(bytes(32), **options), 0.0
        self.cables = dict(cables) | {far: near for near, far in cables}
        self.hosts = {end: set(map(IPv4Address, each)) for end, each in (hosts or {}).items()}
        self.asked, self.errors = [], ()

    def tell(self, event):
        self.obey(self.explorer.handle(event, self.now))

    def connect(self, *ids, ports=(1, 2)):
        for id in ids:
            self.tell(SwitchUp(id, tuple(Port(n, f"p{n}", True) for n in ports)))
        return self

    def obey(self, orders):
        for order in orders:
            match order:
                case ReadTables(id, message_id):
                    self.tell(TablesRead(id, message_id, (), ()))
                case Program(id, message_id, changes):
                    self.tell(Programmed(id, message_id, self.errors if changes else ()))
                case SendFrame(id, port, frame) if (id, port) in self.cables:
                    self.tell(FrameReceived(*self.cables[id, port], frame))
                case SendFrame(id, port, frame) if frame[12:14] == b"\x08\x06":
                    assert frame[28:32] == bytes(4)
                    self.asked.append(wanted := IPv4Address(frame[38:42]))
                    if wanted in self.hosts.get((id, port), ()):
                        self.tell(FrameReceived(id, port, arp_reply(wanted, id << 16 | port)))

    def finish(self, names=None, speeds=None):
        while not self.explorer.is_done:
            assert self.now < 60
            self.now += ROUND_SECONDS * 1.01
            self.obey(self.explorer.step(self.now))
        descriptions = {
            id: Description((names or {}).get(id), (speeds or {}).get(id, {}))
            for id in self.explorer.switches
        }
        draft = Draft(self.explorer, descriptions, Assumed(2, 1000, 1, 1))
        return scenario_from_document(draft.document).network, "\n".join(draft.notes)


def test_a_late_switch_corrects_what_it_seemed_to_be_while_it_only_forwarded():
    wires = Wires([((1, 1), (3, 1))], {(1, 2): ["10.0.0.2"]}).connect(1, 3)
    assert list(wires.finish()[0].links) == ["s1:1--s3:1"]
    wires.cables = Wires([((1, 1), (2, 1)), ((2, 2), (3, 1)), ((1, 2), (2, 3))]).cables
    network, _ = wires.connect(2, ports=(1, 2, 3)).finish()
    assert list(network.links) == ["s1:1--s2:1", "s1:2--s2:3", "s2:2--s3:1"]
    assert not network.host_nodes


def test_a_switch_that_leaves_and_a_port_that_goes_down_are_left_out():
    wires = Wires([((1, 1), (2, 1)), ((2, 2), (3, 1))], {(1, 2): ["10.0.0.1"]}).connect(1, 2, 3)
    assert list(wires.finish()[0].host_nodes) == ["h1"]
    wires.tell(SwitchDown(3))
    wires.tell(PortChanged(1, Port(2, "p2", False)))
    network, notes = wires.finish()
    assert (list(network.nodes), list(network.links)) == (["s1", "s2"], ["s1:1--s2:1"])
    assert not network.host_nodes and "s1:2: down" in notes and "03 disconnected" in notes


def test_names_never_repeat_and_hold_no_odd_text():
    wires = Wires(hosts={(3, 1): ["10.0.0.1"]}).connect(1, 2, 3, 4, 1 << 40)
    network, notes = wires.finish({1: "br0", 2: "br0", 3: "h1", 4: "\x1b[2J", 1 << 40: "local"})
    assert list(network.nodes) == ["br0@1", "br0@2", "h1", "s4", "s10000000000"]
    assert network.host_nodes == {"h1-host": "h1"} and "in 5 parts" in notes


def test_a_link_has_its_slower_ports_speed_or_else_the_assumed_one():
    wires = Wires([((1, n), (2, n)) for n in (1, 2, 3)]).connect(1, 2, ports=(1, 2, 3))
    network, notes = wires.finish(speeds={1: {1: 100, 2: 40}, 2: {1: 10}})
    assert [link.bandwidth for link in network.links.values()] == [10, 40, 1000]
    assert "s1:3--s2:3: no port speed" in notes


def test_hosts_are_numbered_past_the_first_256_as_mininet_does():
    hosts = {(1, n): [IPv4Address("10.0.0.253") + n] for n in range(1, 6)}
    network, _ = Wires(hosts=hosts).connect(1, ports=range(1, 6)).finish()
    assert list(network.host_nodes) == ["h254", "h255", "h256", "h257", "h258"]


def test_a_machine_that_answers_on_two_ports_gets_each_address_once():
    both = ["10.0.0.1", "10.0.0.2"]
    network, notes = Wires(hosts={(1, 1): both, (1, 2): both}).connect(1).finish()
    assert [len(host.addresses) for host in network.hosts("s1")] == [1, 1]
    assert "s1:1, s1:2: each answers for 10.0.0.1" in notes


def test_without_guesses_only_the_named_subnets_are_asked_for():
    subnet = ip_network("192.0.2.0/28")
    wires = Wires(hosts={(1, 1): ["192.0.2.5", "192.0.2.99"]}, subnets=[subnet], guess=False)
    assert list(wires.connect(1).finish()[0].host_nodes) == ["host-192.0.2.5"]
    assert set(wires.asked) - set(subnet) == {IPv4Address("198.19.95.192")}


def test_a_host_cannot_make_up_a_link_and_a_full_table_is_named():
    wires = Wires().connect(1, 2)
    wires.errors = ((None, "OFPFMFC_TABLE_FULL"),)
    wires.finish()
    for end in (1, 1), (2, 1):
        for frame in (*Frames(bytes(32)).probes(bytes(12)), b"", bytes(13)):
            wires.tell(FrameReceived(*end, frame))
    network, notes = wires.finish()
    assert not network.links and "s1: it refused a rule (OFPFMFC_TABLE_FULL)" in notes


UP, FLOOD = (Action("output", CONTROLLER),), (Action("output", 0xFFFFFFFB),)


@pytest.mark.parametrize(
    ("present", "priority"),
    [
        ([], 0),
        ([Rule(0, 9, ())], 10),
        (list(fixed_rules("a", {}, None)), 2),
        ([Rule(0, 0, fields(eth_type=0x0806), UP, cookie=COOKIE)], 0),
        ([Rule(0, 0, fields(eth_type=0x0806), FLOOD)], None),
        ([Rule(0, 9, ()), Rule(0, 10, fields(in_port=1), FLOOD)], None),
        ([Rule(0, 0, (), FLOOD)], None),
        ([Rule(0, 0, (), goto=1)], None),
        ([Rule(0, 0, (), (FOREIGN,))], None),
        ([Rule(0, 0xFFFF, ())], None),
    ],
)
def test_hosts_are_overheard_only_where_that_takes_nothing_from_a_rule(present, priority):
    added = Frames(bytes(32)).rules(present)
    assert {rule.priority for rule in added} - {0xFFFF} == {priority} - {None}
    assert all(rule.actions == UP and rule.goto is None for rule in added)
    assert may_hide_probes(present) == (present == [Rule(0, 0xFFFF, ())])


def discover(*arguments):
    command = [sys.executable, "-m", "orchestrator", "discover", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=120)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["--seconds", "0.1"], 1, "no switch connected to 127.0.0.1"),
        (["--seconds", "nan"], 2, "--seconds: "),
        (["--subnet", "10.0.0.0/8"], 2, "the limit is 65536"),
        (["--function", "dpi"], 2, "not ready-made"),
        (["--openflow-cert", "a.pem"], 2, "also needs --openflow-key and --openflow-ca"),
    ],
)
def test_a_failure_prints_no_scenario_and_says_why(arguments, status, complaint):
    done = discover("--openflow-port", free_port(), *arguments)
    assert (done.returncode, done.stdout) == (status, "") and complaint in done.stderr


@pytest.mark.slow
def test_a_port_in_use_is_a_failure():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = discover("--openflow-port", taken.getsockname()[1])
    assert done.returncode == 1 and "Address already in use" in done.stderr


@pytest.mark.slow
@needs_ovs
def test_it_speaks_tls(tmp_path):
    keys, port = certificates(tmp_path / "keys", "controller", "switch"), free_port()
    with running_ovs() as ovs:
        ovs.vsctl("set-ssl", keys / "switch.key", keys / "switch.pem", keys / "ca.pem")
        ovs.add_bridge(f"ssl:127.0.0.1:{port}", datapath_id=7, ports=())
        done = discover(
            *("--openflow-port", port, "--json", "--openflow-ca", keys / "ca.pem"),
            *(
                "--openflow-cert",
                keys / "controller.pem",
                "--openflow-key",
                keys / "controller.key",
            ),
        )
    assert json.loads(done.stdout)["nodes"] == {"br0": {"cores": 20, "datapath_id": 7, "hosts": []}}
