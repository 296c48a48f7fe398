import json
import signal
import subprocess
import sys

from orchestrator.control.messages.commands import Drain, Drained
from tests.support.serve.api import Script, scripted_api
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.waiting import wait_for


def test_a_drain_and_a_reoptimization_report_their_moves(sfc, controller):
    controller.add(CHAIN)
    assert sfc("drain link c a") == (0, "a--c is drained: 1 chain moved.\n  moved web\n", "")
    assert "links drained  a--c" in sfc("status").out
    assert sfc("drain link a--c --undo").out == "a--c takes chains again.\n"
    assert sfc("reoptimize").out == "Nothing to move: the cost stays 40.\n"
    preview = sfc("reoptimize --reroute --dry-run").out
    assert "Would move 1 chain: the cost goes from 40 to 30, 25.00% less.\nProven gap" in preview
    assert sfc("reoptimize --reroute --json").json["moved"] == ["web"]
    assert sfc("reoptimize --time-limit nan").status == 2


def test_a_drain_that_leaves_a_chain_behind_fails(sfc, controller):
    controller.add(CHAIN)
    status, out, err = sfc("drain node a")
    assert (status, err) == (1, "sfc drain: 'a' still carries 1 chain\n")
    assert "still there: web: " in out
    assert sfc("drain link a z") == (2, "", "sfc drain: no link joins 'a' and 'z'\n")


def test_status_shows_the_load_and_what_is_down(sfc, controller):
    controller.add({**CHAIN, "bandwidth": 500})
    assert sfc("compute b down") == (0, "The compute at b is down.\n", "")
    lines = {" ".join(line.split()) for line in sfc("status").out.splitlines()}
    assert lines >= {
        "controller leader, ready",
        "switches 3 of 3 connected, 3 in step",
        "chains 1 active, 0 installing, 0 down",
        "cost 520 (routing 500, functions 20)",
        "fullest links a--c 50%",
        "compute down b",
    }
    assert sfc("status --json").json == controller.ask("GET", "/v1/status")


def test_reload_lists_the_difference_and_a_broken_file_is_bad_input(sfc, controller):
    try:
        controller.scenario.write_text(json.dumps({**TRIANGLE, "chains": [CHAIN]}))
        assert sfc("reload").out == "Reloaded.\n  added web\n"
        huge = {**CHAIN, "id": "huge", "bandwidth": 1e6, "priority": 7}
        controller.scenario.write_text(json.dumps({**TRIANGLE, "chains": [CHAIN, huge]}))
        assert sfc("reload").out.startswith("Reloaded.\n  added huge, which is down: ")
        controller.scenario.write_text(json.dumps({**TRIANGLE, "chains": [CHAIN]}))
        assert sfc("reload").out == "Reloaded.\n  removed huge\n"
        controller.scenario.write_text("nodes: [")
        status, _, err = sfc("reload")
        assert (status, "scenario.json, line 1" in err) == (2, True)
    finally:
        controller.scenario.write_text(json.dumps(TRIANGLE))
    assert sfc("reload --json").json["removed"] == ["web"]


def test_doctor_names_a_switch_that_is_missing(sfc, controller):
    assert sfc("doctor") == (0, "The connected network matches the scenario.\n", "")
    controller.switches.reachable("b", False)
    try:
        wait_for(lambda: sfc("doctor").status == 1, what="an error")
        assert sfc("doctor").out.startswith("error: ")
        assert any("b" in finding["subject"].split() for finding in sfc("doctor --json").json)
    finally:
        controller.switches.reachable("b", True)
        wait_for(lambda: sfc("doctor").status == 0, what="the switch")
        controller.wait_until("/readyz")


def test_events_are_followed_until_ctrl_c(controller):
    controller.add({**CHAIN, "id": "followed"})
    command = [sys.executable, "-m", "orchestrator", "events", "--chain", "followed"]
    with subprocess.Popen(
        [*command, "--follow", "--json"],
        stdout=subprocess.PIPE,
    ) as follower:
        try:
            seen = [json.loads(follower.stdout.readline())]
            controller.ask("DELETE", "/v1/chains/followed")
            expected = controller.ask("GET", "/v1/events?chain=followed")
            seen += [json.loads(follower.stdout.readline()) for _ in expected[1:]]
        finally:
            follower.send_signal(signal.SIGINT)
    assert len(seen) > 1
    assert (seen, follower.returncode) == (expected, 0)


def test_a_forced_drain_says_so_and_still_lists_what_remains(sfc, tmp_path, monkeypatch):
    script = Script(Drained(("web",), (("voice", "it begins there"),)))
    with scripted_api(script, tmp_path) as api:
        monkeypatch.setenv("SFC_API", api.api)
        monkeypatch.setenv("SFC_TOKEN", api.token)
        for words in "node a", "link a--c":
            status, out, _ = sfc(f"drain {words} --force")
            assert status == 1 and "still there: voice: it begins there" in out
        assert sfc("drain node a --force --undo").status == 2
    assert script.commands == [Drain("node", "a", force=True), Drain("link", "a--c", force=True)]
