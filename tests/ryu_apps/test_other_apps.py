"""Other apps in the controller's manager: what they can ask and hear, and cannot hold up."""

import json
import re
import subprocess
import sys

import pytest

from orchestrator.steering.frames import LLDP
from orchestrator.steering.rules import IN_PORT, OWNER, Action, Rule
from ryu_apps.relay import is_for_apps
from ryu_apps.rule_codec import encode_match
from tests.real_network.guide import blocks
from tests.support.serve.process import ROOT, RUNTIMES, Controller, needs_ryu, running_controller
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.stores.failover import Deployment
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

HEAD = f"""
import json, threading, types
from ryu_apps import api
from ryu_apps.events import EventChainChanged
from ryu_apps.runtime import App, handler, hub, ofp_event
CHAIN = {CHAIN!r}

def report(what, call, *arguments):
    try:
        answer = call(*arguments)
    except Exception as error:
        answer = [type(error).__name__, getattr(error, "status", None), str(error)]
    print("\\nREPORT " + json.dumps([what, answer]) + "\\n", end="", flush=True)
"""
EAGER = """
class Eager(App):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        report("made", api.get_chains, self)
        hub.spawn(report, "thread", api.add_chain, self, {**CHAIN, "id": "a/b", "source": "b"})

    def start(self):
        super().start()
        report("start", api.add_chain, self, types.MappingProxyType(CHAIN))
        report("malformed", api.add_chain, self, {**CHAIN, "bandwith": 1})
        report("no mapping", api.add_chain, self, object())
        report("clash", api.add_chain, self, {**CHAIN, "id": "again"})
        report("absent", api.remove_chain, self, "absent")
        report("listed", api.get_chains, self)

    @handler.set_ev_cls(EventChainChanged)
    def changed(self, event):
        report(f"{event.chain} {event.kind}", str, event.message)
        if (event.chain, event.kind) == ("a/b", "placed"):
            report("handler", api.remove_chain, self, event.chain)
"""
HUB = """
class Hub(App):
    @handler.set_ev_cls(ofp_event.EventOFPPacketIn)
    def pass_on(self, event):
        switch, frame = event.msg.datapath, event.msg.data
        ofp, parser = switch.ofproto, switch.ofproto_parser
        for port in set(switch.ports) - {event.msg.match["in_port"]}:
            actions = [parser.OFPActionOutput(port)]
            out = parser.OFPPacketOut(
                switch, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, frame
            )
            report(f"{switch.id} passed {frame[12:14].hex()}", lambda: [switch.send_msg(out)])
"""
STUCK = """
class Stuck(App):
    def start(self):
        super().start()
        threading.Event().wait()

    @handler.set_ev_cls(
        [EventChainChanged, ofp_event.EventOFPPacketIn, ofp_event.EventOFPStateChange]
    )
    def block(self, event):
        threading.Event().wait()
"""
FAILING = """
class Failing(App):
    def start(self):
        super().start()
        raise KeyError("at the start")

    @handler.set_ev_cls(EventChainChanged)
    def fail(self, event):
        report(f"{event.chain} {event.kind}", str, "")
        raise KeyError("in a handler")
"""
ASKING_ONCE = """
class AskingOnce(App):
    def start(self):
        super().start()
        report("added", api.add_chain, self, {**CHAIN, "id": "mine", "source": "b"})
        report("listed", api.get_chains, self)
"""
PLAIN_MANAGER = "from os_ken.base.app_manager import AppManager; AppManager.run_apps([{!r}])"


def app_file(folder, source):
    path = folder / f"{re.search(r'class (.+?)[(]', source)[1].lower()}.py"
    path.write_text(HEAD + source)
    return str(path)


def reported(controller, what):
    def reports():
        return dict(map(json.loads, re.findall(r"REPORT (\[.*\])\n", controller.log())))

    wait_for(lambda: what in reports(), 60, f"the report {what!r}")
    return reports()[what]


@pytest.mark.parametrize(
    ("runtime", "also"),
    [
        ("os-ken", []),
        pytest.param("ryu", [], marks=needs_ryu),
        pytest.param("ryu", [str(ROOT / "ryu_apps/sfc_controller.py")], marks=needs_ryu),
    ],
)
def test_an_app_that_is_loaded_first_gets_the_controller_and_its_answers(
    tmp_path, switches, runtime, also
):
    app = app_file(tmp_path, EAGER)
    with Controller(TRIANGLE, switches, tmp_path) as controller:
        controller.settings["scenario"] = controller.scenario
        arguments = {
            "ryu": ["-m", "ryu_apps.manager", app, *also],
            "os-ken": ["-c", PLAIN_MANAGER.format(app)],
        }
        controller.command = [sys.executable, *arguments[runtime]]
        controller.start()
        assert reported(controller, "made")[0] == "FailedError"
        added, shown = reported(controller, "start"), controller.settled("web")
        assert added["state"] == "active" and added["placement"] == shown["placement"]
        assert switches.trace("a", "c").functions == ["firewall", "monitor"]
        for what, chain, error in [
            ("malformed", {**CHAIN, "bandwith": 1}, ["BadInputError", None]),
            ("clash", {**CHAIN, "id": "again"}, ["RefusedError", 409]),
        ]:
            _, problem = controller.call("POST", "/v1/chains", chain)
            assert reported(controller, what) == [*error, problem["detail"]]
        assert reported(controller, "no mapping")[0] == "BadInputError"
        assert reported(controller, "absent")[:2] == ["RefusedError", 404]
        assert "web" in [chain["id"] for chain in reported(controller, "listed")]
        assert reported(controller, "thread")["id"] == "a/b"
        assert reported(controller, "handler") is None
        for event in "a/b removed", "again rejected":
            assert reported(controller, event)
        switches.cut(*shown["placement"]["path"][:2])
        assert "now along a > " in reported(controller, "web moved")
        assert controller.stop() == 0
    assert "Traceback" not in controller.log()


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_an_app_hears_link_probes_and_cannot_pass_them_on(tmp_path, switches, runtime):
    apps = "--app", app_file(tmp_path, HUB)
    with Controller(TRIANGLE, switches, tmp_path, runtime, apps) as controller:
        controller.start()
        for datapath_id in 1, 2:  # Each link is probed from its first end.
            assert reported(controller, f"{datapath_id} passed 88cc") == [False]
        switches.packet_in("a", 1, bytes(60))
        assert reported(controller, "1 passed 0000") == [True]
        assert controller.add(CHAIN)["state"] == "active"
        assert not controller.ask("GET", "/v1/doctor")


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_stuck_and_failing_apps_hold_nothing_up(tmp_path, switches, runtime):
    apps = "--app", app_file(tmp_path, FAILING), "--app", app_file(tmp_path, STUCK)
    with Controller(TRIANGLE, switches, tmp_path, runtime, apps) as controller:
        controller.start()
        switches.packet_in("a", 1, bytes(60), copies=5300)
        wait_for(lambda: "Stuck does not keep up" in controller.log(), 60)
        controller.add(CHAIN)
        switches.power("b", False)
        switches.power("b", True)
        controller.ask("DELETE", "/v1/chains/web")
        reported(controller, "web removed")
        wait_for(lambda: not controller.ask("GET", "/v1/doctor"), 60, every=0.5)
        assert controller.stop() == 0
    assert "Failing failed to start" in controller.log() and "in a handler" in controller.log()
    if runtime == "os-ken":  # Ryu's exit cuts a stuck `start` short.
        assert "the app Stuck has not stopped" in controller.log()


@needs_ryu
def test_an_app_whose_handler_holds_up_the_stop_is_named(tmp_path):
    app = app_file(tmp_path, STUCK.replace("def start", "def unused"))
    with running_controller(TRIANGLE, tmp_path, "ryu", ["--app", app]) as controller:
        assert controller.stop() == 0
    assert "the app Stuck has not stopped" in controller.log()


def test_an_app_that_cannot_be_made_is_bad_input(tmp_path):
    app = app_file(tmp_path, "class Broken(App):\n    def __init__(self, **_): 1 / 0")
    with Controller(TRIANGLE, None, tmp_path, arguments=["--app", app]) as controller:
        assert controller.start(until=None).process.wait(150) == 2
    assert re.search(r"Broken: ZeroDivisionError.*broken.py, line \d+\)\n$", controller.log())


def test_on_a_standby_an_app_reads_and_is_told_the_leader(tmp_path):
    with Deployment({**TRIANGLE, "chains": [CHAIN]}, tmp_path, ["os-ken"] * 2) as deployment:
        leader = deployment.leader()
        leader.settled("web")
        standby = deployment.standby(leader)
        standby.stop()
        standby.command += ["--app", app_file(tmp_path, ASKING_ONCE)]
        standby.start(until="/healthz")
        kind, status, message = reported(standby, "added")
        assert (kind, status) == ("RefusedError", 307) and leader.api in message
        assert [chain["id"] for chain in reported(standby, "listed")] == ["web"]


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_the_example_app_runs_as_printed(tmp_path, monkeypatch, runtime):
    page = (ROOT / "docs/guides/ryu.md").read_text()
    (source,), (commands,) = (blocks("An example app", kind, page) for kind in ("python", "sh"))
    assert source == (ROOT / "ryu_apps/quarantine.py").read_text()
    serve, add, alarm, show = commands.splitlines()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quarantine.py").write_text(source)

    def node(*numbers):
        hosts = [{"name": f"h{n}", "port": n, "addresses": f"10.0.0.{n}"} for n in numbers]
        return {"cores": 2, "hosts": hosts}

    def run(command):
        access = {"SFC_API": controller.api, "SFC_TOKEN": controller.token}
        script = f'sfc() {{ {sys.executable} -m orchestrator "$@"; }}; {command}'
        variables = controller.environment | access
        return subprocess.check_output(script, shell=True, env=variables, text=True)

    def functions():
        return {chain["id"]: chain["functions"] for chain in controller.client.chains()}

    scenario = {**TRIANGLE, "nodes": {"a": node(2, 1), "b": node(4), "c": node(3)}}
    scenario["chains"] = [
        {**CHAIN, "id": "strict", "source": "h4", "destination": "h2", "functions": ["monitor"]},
        {**CHAIN, "id": "other", "source": "h1", "functions": []},
    ]
    with running_controller(scenario, tmp_path, runtime, serve.split()[3:]) as controller:
        run(add)
        assert controller.switches.trace("a", "c").functions == []
        run(f"{alarm}; {alarm}; printf 'nobody\\nh' >> alarms.log")
        wait_for(lambda: "nobody is an end of 0" in controller.log(), what="the alarms")
        wait_for(lambda: "plain is moved" in controller.log(), what="the app's event")
        controller.settled("plain")
        assert "firewall" in run(show)
        trace = controller.switches.trace("a", "c")
        assert (trace.functions, trace.delivered) == (["firewall"], ["c"])
        assert functions() == {
            "plain": ["firewall"],
            "strict": ["firewall", "monitor"],
            "other": [],
        }
        run("echo 1 >> alarms.log")  # The rest of a line.
        wait_for(lambda: functions()["other"] == ["firewall"], what="the alarm about h1")
        assert controller.stop() == 0
    assert "not stopped" not in controller.log()


@needs_ryu
def test_the_plain_ryu_app_runs_as_printed(tmp_path, monkeypatch):
    page = (ROOT / "docs/guides/ryu.md").read_text()
    source, command = re.search(r"Ryu app\n+```python(.*?)```\s+```sh(.*?)```", page, re.S).groups()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "watcher.py").write_text(source)
    with running_controller(TRIANGLE, tmp_path, arguments=command.split()[3:]) as controller:
        controller.add(CHAIN)
        wait_for(lambda: "web is placed; chains: 1" in controller.log(), what="the app's event")


@pytest.mark.parametrize(
    ("runtime", "source", "other"),
    [
        ("os-ken", "from ryu.base import app_manager", "ryu"),
        ("os-ken", "from ryu.lib import hub", "ryu"),
        ("os-ken", "import ryu.app.wsgi", "ryu"),
        pytest.param("ryu", "import os_ken.base.app_manager", "os-ken", marks=needs_ryu),
    ],
)
def test_an_app_for_the_other_runtime_is_told_so(tmp_path, runtime, source, other):
    (tmp_path / "mine.py").write_text(source)
    arguments = "--app", str(tmp_path / "mine.py")
    with Controller(TRIANGLE, None, tmp_path, runtime, arguments) as controller:
        assert controller.start(until=None).process.wait(150) == 2
    (line,) = controller.log().splitlines()
    assert f"needs --runtime {other}" in line


@pytest.mark.parametrize(
    ("cookie", "frame", "expected"),
    [
        (0, "ffffffffffff 020000000001 0806", True),
        (OWNER, "ffffffffffff 020000000001 0806", False),
        (OWNER | 7, "020000000002 020000000001 0800", False),
        (OWNER, "0180c200000e 020000000001 88cc", True),
        (0, "0180c200000e 025fc0000000 88cc", True),
        (OWNER, "0180c200000e 025fc0000000 88cc", True),
        (OWNER, "025fc0000002 020000000001 88cc", True),
        (2**64 - 1, "025fc0000003 025fc0000000 88b5", False),
        (0x5FC1 << 48, "0180c200000e 020000000001 88cc", False),
    ],
)
def test_apps_get_nothing_from_our_rules_but_lldp(cookie, frame, expected):
    head = bytes(8) + cookie.to_bytes(8) + encode_match((("in_port", 1),)) + bytes(2)
    assert is_for_apps(head + bytes.fromhex(frame) + bytes(46)) == expected


@pytest.mark.parametrize(
    ("runtime", "package"), [("os-ken", "os_ken"), pytest.param("ryu", "ryu", marks=needs_ryu)]
)
def test_doctor_lets_the_stock_link_discovery_be_and_names_a_real_leak(tmp_path, runtime, package):
    nodes = {name: {"cores": 4, "datapath_id": 0xFE00 + i} for i, name in enumerate("abc")}
    arguments = "--app", f"{package}.topology.switches", "--manager-option=--observe-links"
    with running_controller(
        {**TRIANGLE, "nodes": nodes}, tmp_path, runtime, arguments
    ) as controller:
        switches = controller.switches
        controller.add(CHAIN)

        def has_theirs(rules):
            return any(not r.is_ours and ("eth_type", LLDP) in r.match for r in rules)

        wait_for(lambda: all(map(has_theirs, switches.rules().values())), what="the LLDP rules")
        assert controller.ask("GET", "/v1/doctor") == []
        back = Rule(0, 0xFFFE, (("in_port", 1),), (Action("output", IN_PORT),), cookie=0)
        switches.switches["a"].table.rules[back.key] = back
        found = [finding["message"] for finding in controller.ask("GET", "/v1/doctor")]
        assert any("1 in all, the highest in table 0 at priority 65534" in each for each in found)
        assert any("still has to cross firewall" in each for each in found)
        assert controller.stop() == 0
    assert "not stopped" not in controller.log()
