"""The real process, on simulated switches."""

import json
import os
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.serve.process import RUNTIMES, running_controller
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

DECLARED = {**CHAIN, "id": "declared", "source": "b"}


@pytest.fixture(scope="module", params=RUNTIMES)
def controller(request, tmp_path_factory):
    scenario = {**TRIANGLE, "chains": [DECLARED]}
    with running_controller(scenario, tmp_path_factory.mktemp("run"), request.param) as running:
        running.add(CHAIN)
        yield running


def rewrite(controller, **sections):
    controller.scenario.write_text(json.dumps({**TRIANGLE, "chains": [DECLARED], **sections}))


def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]


def test_a_reload_applies_only_the_difference(controller):
    switches = controller.switches
    before, instances = switches.rules(), set(switches.instances)
    rewrite(controller, nodes={node: {"cores": 8} for node in "abc"})
    changes = switches.changes
    assert controller.ask("POST", "/v1/reload") == {"added": [], "changed": [], "removed": []}
    assert (switches.changes, controller.settled("web")["state"]) == (changes, "active")
    assert {node["cores"] for node in controller.ask("GET", "/v1/topology")["nodes"]} == {8}

    rewrite(controller, chains=[DECLARED, {**CHAIN, "id": "new", "destination": "b"}])
    assert controller.ask("POST", "/v1/reload")["added"] == ["new"]
    controller.settled("new")
    assert switches.trace("a", "b").functions == CHAIN["functions"]
    rewrite(controller)
    assert controller.ask("POST", "/v1/reload")["removed"] == ["new"]
    wait_for(lambda: switches.rules() == before, what="the rules to be as before")
    assert set(switches.instances) == instances


def test_a_reload_that_waits_for_a_slow_start_stalls_no_other_change(controller, tmp_path):
    gate = tmp_path / "gate"
    start = ["sh", "-c", 'until [ -e "$0" ]; do sleep 0.1; done; exit 1', str(gate)]
    slow = {"rate": 100, "cost": 1, "driver": {"name": "command", "start": start, "stop": "true"}}
    rewrite(controller, functions={**TRIANGLE["functions"], "slow": slow})
    controller.ask("POST", "/v1/reload")
    stuck, quick = ({**CHAIN, "id": id, "source": "c", "destination": id} for id in "ab")
    with ThreadPoolExecutor(2) as pool:
        adding = pool.submit(controller.call, "POST", "/v1/chains", stuck | {"functions": ["slow"]})
        wait_for(lambda: controller.call("GET", "/v1/chains/a")[0] == 200)
        rewrite(controller, functions={**TRIANGLE["functions"], "slow": slow | {"cost": 2}})
        reloading = pool.submit(controller.call, "POST", "/v1/reload")
        try:
            assert controller.call("POST", "/v1/chains", quick)[0] == 201
            assert controller.call("DELETE", "/v1/chains/b")[0] == 204
            assert not reloading.done()
        finally:
            gate.touch()
        adding.result()
        assert reloading.result()[0] == 200
    controller.call("DELETE", "/v1/chains/a")
    rewrite(controller)
    controller.ask("POST", "/v1/reload")


def test_a_reload_that_would_break_a_live_chain_is_refused(controller):
    rewrite(controller, functions={}, chains=[])
    status, problem = controller.call("POST", "/v1/reload")
    rewrite(controller)
    assert status == 422 and "live chain 'web'" in problem["detail"]
    assert controller.switches.trace("b", "c").delivered == ["c"]


@pytest.mark.parametrize("driver", ["absent", "absent:Driver"])
def test_a_reload_names_the_field_of_a_bad_driver_once(controller, driver):
    functions = {**TRIANGLE["functions"], "new": {"rate": 1, "cost": 1, "driver": {"name": driver}}}
    rewrite(controller, functions=functions)
    status, problem = controller.call("POST", "/v1/reload")
    rewrite(controller)
    assert (status, problem["field"]) == (422, "functions.new.driver.name")
    assert problem["detail"].count("functions.new.driver.name: ") == 1


def test_a_solver_that_dies_fails_only_its_request(controller):
    with ThreadPoolExecutor() as pool:
        request = pool.submit(controller.call, "POST", "/v1/reoptimize", {})
        [solver] = wait_for(lambda: children(controller.process.pid), every=0.005)
        os.kill(solver, signal.SIGKILL)
        status, problem = request.result()
    assert status == 502 and "solver's process died" in problem["detail"]
    answer = controller.ask("POST", "/v1/reoptimize", {"dry_run": True})
    assert answer["cost_after"] <= answer["cost_before"]


def test_a_start_on_the_wrong_scenario_or_a_damaged_record_touches_nothing(tmp_path):
    with running_controller(TRIANGLE, tmp_path) as controller:
        controller.add(CHAIN)
        controller.stop()
        changes = controller.switches.changes

        rewrite(controller, functions={}, chains=[])
        assert controller.start(until=None).process.wait(150) == 2
        last = controller.log().splitlines()[-1]
        assert "does not suit the live chain 'web'" in last
        assert str(controller.state_dir / "state.db") in last and "--state-dir" in last

        rewrite(controller, chains=[])
        with closing(sqlite3.connect(controller.state_dir / "state.db")) as database, database:
            damage = "UPDATE records SET value = ? WHERE key = ?"
            assert database.execute(damage, (b"{}", b"chain/web")).rowcount == 1
        assert controller.start(until=None).process.wait(150) == 1
        assert "damaged" in controller.log()
        assert controller.switches.changes == changes
        assert controller.switches.trace("a", "c").delivered == ["c"]
