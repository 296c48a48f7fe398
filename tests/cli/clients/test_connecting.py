"""Finding the controller that leads, and the token."""

import json
import socket
from pathlib import Path

import pytest

from orchestrator.client import transport
from orchestrator.control.messages.commands import Done, Refusal
from tests.support.serve.api import Script, loopback_certificate, scripted_api
from tests.support.serve.process import free_port
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.stores.failover import Deployment

STATE = Path("sfc-state")
REMOVED = (0, "web: removed\n", "")


@pytest.fixture
def leader(sfc):
    with scripted_api(Script(Done()), STATE) as api:
        yield api


def standby(leader=None, **settings):
    script = Script(Refusal("standby", "no quorum"), leader=leader, not_ready="standby")
    return scripted_api(script, STATE, **settings)


def test_a_standby_is_followed_to_the_leader(sfc, leader):
    with standby(leader.api) as first:
        assert sfc("chain remove web --api", first.api) == REMOVED
    assert len(leader.script.commands) == 1


def test_dead_frozen_and_leaderless_addresses_are_passed_over(sfc, leader):
    with socket.create_server(("127.0.0.1", 0)) as frozen, standby() as lost:
        ports = free_port(), frozen.getsockname()[1], lost.port, leader.port
        assert sfc("chain remove web --api", ",".join(f"127.0.0.1:{p}" for p in ports)) == REMOVED


def test_when_nobody_leads_each_cause_is_given(sfc):
    dead = f"http://127.0.0.1:{free_port()}"
    with standby() as lost:
        status, _, err = sfc("chain remove web --api", f"{dead},{lost.api}")
    causes = f"{lost.api}: no quorum; no controller at {dead}: Connection refused"
    assert (status, err) == (1, f"sfc chain: {causes}\n")


@pytest.mark.parametrize("frozen", [False, True], ids=["dead", "frozen"])
def test_a_write_waits_for_the_standby_to_notice_that_its_leader_is_gone(sfc, frozen):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        gone = f"http://127.0.0.1:{silent.getsockname()[1] if frozen else free_port()}"
        with standby(gone) as heir:
            heir.script.answer = iter([heir.script.answer, Done()]).__next__
            assert sfc("chain remove web --api", heir.api) == REMOVED


def test_a_real_standby_sends_on_what_only_the_leader_can_do(sfc, tmp_path, monkeypatch):
    with Deployment(TRIANGLE, tmp_path, lease=5) as deployment:
        leader = deployment.leader()
        other = deployment.standby(leader)
        monkeypatch.setenv("SFC_API", other.api)
        monkeypatch.setenv("SFC_TOKEN", other.token)
        Path("web.json").write_text(json.dumps(CHAIN))
        assert sfc("chain add web.json --json").json == leader.ask("GET", "/v1/chains/web")
        assert sfc("chain trace web --json").json == leader.ask("GET", "/v1/chains/web/trace")
        assert sfc("doctor").status == 0
        status = sfc("status").out
        assert status.split()[:4] == ["controller", "standby", "leader", leader.api]
        assert "connected" not in status


def test_standbys_that_point_at_each_other_end_in_a_message(sfc, monkeypatch):
    monkeypatch.setattr(transport, "TAKEOVER_SECONDS", 0.3)
    port = free_port()
    with standby(f"http://127.0.0.1:{port}", api_port=port) as confused:
        status, _, err = sfc("chain remove web --api", confused.api)
    assert (status, "agree on who leads" in err) == (1, True)


def test_tls_is_verified_and_never_given_up(sfc, leader, tmp_path):
    certificate = loopback_certificate(tmp_path)
    with scripted_api(Script(Done()), STATE, **certificate) as secure:
        assert "cannot trust" in sfc("chain remove web --api", secure.api).err
        assert sfc("chain remove web --ca nothing.pem --api", secure.api).status == 2
        assert secure.script.commands == []
        assert sfc("chain remove web --ca api.pem --api", secure.api) == REMOVED
    with standby(leader.api, **certificate) as first:
        assert "without TLS" in sfc("chain remove web --ca api.pem --api", first.api).err
    assert leader.script.commands == []


def test_a_flag_wins_over_the_lab_and_the_lab_over_the_environment(sfc, leader, monkeypatch):
    monkeypatch.setenv("SFC_API", leader.api)
    monkeypatch.setenv("SFC_TOKEN", "wrong")
    assert sfc("chain remove web") == (1, "", "sfc chain: the token is wrong\n")
    monkeypatch.setenv("SFC_API", f"127.0.0.1:{free_port()}")
    lab = {"token": leader.token, "controllers": [{"api": leader.api, "pid": 1}]}
    Path("lab.json").write_text(json.dumps(lab))
    assert sfc("chain remove web --dir .") == REMOVED
    assert "only read" in sfc("chain remove web --dir . --token-file sfc-state/read.token").err


def test_an_unconfirmed_change_is_said_to_be_so(sfc):
    with scripted_api(Script(None), STATE) as slow:
        flags = "--id web --source a --destination b --bandwidth 1 --functions"
        added = sfc(f"chain add --api {slow.api} {flags}", "")
        assert added.out.startswith("web: installing (the switches have yet to confirm)")
        assert sfc("drain node a --api", slow.api).status == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "no token"),
        ("--token-file nothing", "cannot read the token in nothing"),
        ("--dir nowhere", "no lab is up in nowhere"),
        ("--dir .", "does not name a lab's controllers"),
        ("--token-file lab.json --api ftp://127.0.0.1", "is not an address"),
        ("--token-file lab.json --api 127.0.0.1:http", "is not an address"),
    ],
)
def test_bad_options_exit_with_2(sfc, options, words):
    Path("lab.json").write_text("{}")
    status, out, err = sfc(f"status {options}")
    assert (status, out) == (2, "")
    assert words in err
