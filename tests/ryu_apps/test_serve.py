"""`sfc serve` as a process: its errors, its signals, and other apps beside it."""

import json
import re
import signal
import socket
import subprocess
import sys
import urllib.request

import pytest

from orchestrator.formats.scenario import scenario_from_document
from orchestrator.service.settings import Settings
from orchestrator.steering.rules import Action, Rule, fields
from tests.support.serve.process import (
    ROOT,
    RUNTIMES,
    Controller,
    free_port,
    needs_ryu,
    running_controller,
)
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.switches.simulated import SimulatedNetwork
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow


def refusal(controller):
    """Run a controller that must not start, and return its exit status and its last line."""
    controller.start(until=None).process.wait(150)
    assert "Traceback" not in controller.log(), controller.log()
    return controller.process.returncode, controller.log().splitlines()[-1]


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_it_serves_reloads_and_stops(tmp_path, runtime):
    with running_controller(TRIANGLE, tmp_path, runtime) as controller:
        switches = controller.switches
        controller.add(CHAIN)
        trace = switches.trace("a", "c")
        assert (trace.functions, trace.delivered) == (["firewall", "monitor"], ["c"])

        with Controller(controller.scenario, None, tmp_path, runtime) as second:
            status, line = refusal(second)
        assert status == 1 and "in use" in line

        controller.scenario.write_text("{broken")
        controller.signal(signal.SIGHUP)
        wait_for(lambda: "not reloaded" in controller.log(), what="the reload to be refused")
        added = {**CHAIN, "id": "added", "source": "b"}
        controller.scenario.write_text(json.dumps({**TRIANGLE, "chains": [added]}))
        controller.signal(signal.SIGHUP)
        wait_for(lambda: switches.trace("b", "c").delivered, what="the added chain")
        controller.settled("added")

        rules = switches.rules()
        assert controller.stop() == 0
        assert switches.rules() == rules and switches.trace("a", "c") == trace

        controller.start()
        controller.signal(signal.SIGINT)
        assert controller.process.wait(30) == 0
        assert switches.rules() == rules and switches.errors == []


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_a_switch_cannot_connect_before_the_controller_can_answer_it(tmp_path, runtime):
    def connected():
        with socket.socket() as switch:
            return switch.connect_ex(("127.0.0.1", controller.openflow_port)) == 0

    with Controller(TRIANGLE, None, tmp_path, runtime) as controller:
        controller.start(until=None)
        wait_for(connected, 150, every=0.005)
        assert controller.ask("GET", "/v1/status")["role"] == "leader"


@needs_ryu
def test_a_stock_app_runs_beside_it_in_ryus_manager(tmp_path):
    rest_port = free_port()

    def rest(path, body=None):
        data = body and json.dumps(body).encode()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{rest_port}/stats/{path}", data, 30) as answer:
            return json.loads(answer.read() or "null")

    with (
        SimulatedNetwork(scenario_from_document(TRIANGLE).network) as switches,
        Controller(TRIANGLE, switches, tmp_path, reconcile_every=0.2) as controller,
    ):
        # The manager's own option gives the port, and variables give the rest.
        controller.settings["scenario"] = controller.scenario
        port = controller.settings.pop("openflow_port")
        controller.command = [sys.executable, "-m", "ryu_apps.manager"]
        controller.command += [f"--ofp-tcp-listen-port={port}", f"--wsapi-port={rest_port}"]
        controller.command += [f"--log-file={tmp_path / 'ryu.log'}"]
        controller.command += ["ryu.app.ofctl_rest", "ryu_apps.sfc_controller"]
        controller.start().add(CHAIN)
        assert sorted(rest("switches")) == [1, 2, 3]
        wait_for(lambda: len(rest("flow/1").get("1", ())) == len(switches.rules()["a"]))

        output = [{"type": "OUTPUT", "port": 9}]
        rest("flowentry/add", {"dpid": 1, "cookie": 7, "match": {"in_port": 99}, "actions": output})
        theirs = Rule(0, 0, fields(in_port=99), (Action("output", 9),), cookie=7)
        wait_for(lambda: theirs in switches.rules()["a"], what="the other app's rule")
        ours = max(switches.rules()["a"] - {theirs}, key=lambda rule: rule.priority)
        del switches.switches["a"].table.rules[ours.key]
        wait_for(lambda: ours in switches.rules()["a"], what="a repair")
        assert theirs in switches.rules()["a"]
        assert controller.stop() == 0
    assert "Traceback" not in controller.log()
    assert f"http://127.0.0.1:{rest_port}" in (tmp_path / "ryu.log").read_text()


def test_a_users_app_runs_beside_it_on_os_ken(tmp_path):
    (tmp_path / "greeter.py").write_text(
        "from os_ken.base.app_manager import OSKenApp\n"
        "from os_ken.controller import handler, ofp_event\n"
        "class Greeter(OSKenApp):\n"
        "    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, handler.MAIN_DISPATCHER)\n"
        "    def greet(self, event):\n"
        "        self.logger.info('a frame from switch %d', event.msg.datapath.id)\n"
    )
    arguments = "--app", str(tmp_path / "greeter.py")
    with running_controller(TRIANGLE, tmp_path, arguments=arguments) as controller:
        wait_for(lambda: "a frame from switch 2" in controller.log(), what="the app to log")
        assert controller.stop() == 0


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_a_bad_scenario_is_bad_input(tmp_path, runtime):
    scenario = {**TRIANGLE, "chains": [{**CHAIN, "source": "nowhere"}]}
    with Controller(scenario, None, tmp_path, runtime) as controller:
        status, line = refusal(controller)
    assert status == 2 and "nowhere" in line


@pytest.mark.parametrize(
    ("runtime", "setting"),
    [("os-ken", "openflow_port"), pytest.param("ryu", "api_port", marks=needs_ryu)],
)
def test_a_port_in_use_is_a_failure(tmp_path, runtime, setting):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with Controller(TRIANGLE, None, tmp_path, runtime, **{setting: port}) as controller:
            status, line = refusal(controller)
    assert status == 1 and f"port {port}: Address already in use" in line


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--api-port", "99999"], "--api-port: Input should be less than or equal to 65535"),
        (["--probe-every", "nan"], "--probe-every: Input should be a finite number"),
        (["--app", "ryu.app.ofctl_rest"], "needs --runtime ryu"),
        (["--app", "no.such.app"], "cannot load the app no.such.app"),
        (["--app", "json"], "json holds no app"),
        pytest.param(["--runtime", "ryu", "--app", "absent"], "the app absent", marks=needs_ryu),
    ],
)
def test_a_bad_flag_is_named(tmp_path, arguments, complaint):
    with Controller(TRIANGLE, None, tmp_path, arguments=arguments) as controller:
        status, line = refusal(controller)
    assert status == 2 and complaint in line


def test_without_ryu_it_says_how_to_get_it():
    program = "import sys; sys.modules['ryu'] = None; import orchestrator.cli.main as m; m.main()"
    command = [sys.executable, "-c", program, "serve", "any.yaml", "--runtime", "ryu"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 1 and "Ryu is not installed" in done.stderr


def test_every_setting_is_a_flag_with_help_and_is_documented():
    command = [sys.executable, "-m", "orchestrator", "serve", "--help"]
    usage = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True).stdout
    page = (ROOT / "docs/reference/commands.md").read_text()
    for name in Settings.model_fields.keys() - {"scenario"}:
        flag = f"--{name.replace('_', '-')}"
        assert re.search(rf"{flag}(?:, --\S+)? \S+(?: --\S+)?\s+[A-Z]", usage), flag
        assert f"`{flag}`" in page
