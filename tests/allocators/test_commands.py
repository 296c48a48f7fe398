"""`MODULE:FUNCTION` in `sfc plan`, `sfc simulate` and `sfc serve`, and the guide's examples."""

import json
import re
import signal
from dataclasses import replace
from pathlib import Path

import pytest

from orchestrator import read_scenario, solve
from orchestrator.service.settings import Settings
from tests.support.commands import as_printed, sfc
from tests.support.placement.allocators import blocks
from tests.support.serve.process import ROOT, RUNTIMES, Controller, running_controller
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

NOISY = """
    import atexit, os
    from orchestrator import allocate
    print("importing")
    atexit.register(print, "leaving")
    def place(chain, ledger):
        print("placing")
        os.system("echo solving")
        while chain.id == "endless": pass
        if chain.id == "crash":
            os._exit(7)
        assert chain.bandwidth < 20, "too wide"
        return allocate(chain, ledger)
"""
WIDE = {**CHAIN, "id": "wide", "source": "b", "bandwidth": 20}
CAUSE = "mine:place raised AssertionError: too wide (mine.py, line 11)"


@pytest.fixture(autouse=True)
def scenario(module, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PYTHONSAFEPATH", "1")  # As in `sfc`, which has no "." on its path.
    Path("scenario.json").write_text(json.dumps({**TRIANGLE, "chains": [WIDE, CHAIN]}))


def test_the_guides_policy_runs_as_printed_and_beats_greedy(module):
    source, commands = blocks("allocators.md", "python")[0], blocks("allocators.md", "sh")[0]
    assert len(source.splitlines()) < 30
    module(source, "balance")
    printed = as_printed(commands)
    assert printed.startswith(blocks("allocators.md", "text")[0])
    *_, theirs, ours = (line.split() for line in blocks("allocators.md", "text")[0].splitlines())
    assert float(ours[4].rstrip("%")) > float(theirs[4].rstrip("%"))
    assert "Method     balance:allocate" in printed and Path("race.png").stat().st_size


def test_the_guides_allocator_without_a_search_works_from_python(module):
    module(blocks("allocators.md", "python")[1])
    plan = solve(*read_scenario("scenario.json"), method="mine:direct")
    assert [each.path for each in plan.placements] == [("b", "c"), ("a", "c")]
    assert [each.id for each in plan.instances][2:] == ["firewall-2", "monitor-2"]


def test_plan_goes_on_after_a_failure_and_keeps_prints_out_of_its_json(module):
    module(NOISY)
    run = sfc("plan", "scenario.json", "--method", "mine:place", "--json")
    plan = json.loads(run.stdout)
    assert [each["chain"] for each in plan["placements"]] == ["web"]
    assert plan["rejected"] == [{"chain": "wide", "reason": f"allocator: {CAUSE}"}]
    assert run.returncode == 1 and f"failed for 1 chain, first for wide: {CAUSE}" in run.stderr
    assert {"importing", "placing", "solving", "leaving"} <= set(run.stderr.split())


def test_simulate_counts_the_failures_and_keeps_prints_out_of_its_json(module):
    module(NOISY)
    run = sfc("simulate", "scenario.json", "--policy", "greedy,mine:place", "--load", 9, "--json")
    greedy, mine = json.loads(run.stdout)["runs"]
    assert 0 < mine["accepted"] < greedy["accepted"] == mine["arrivals"]
    assert mine["rejections"] == {"allocator": mine["arrivals"] - mine["accepted"]}
    early, total = map(int, re.findall(r"leave out (\d+) of the allocator's (\d+)", run.stderr)[0])
    assert total - early == mine["rejections"]["allocator"] and f"for {total} chains" in run.stderr
    assert run.returncode == 1 and CAUSE in run.stderr


@pytest.mark.parametrize("command", ["plan", "simulate", *RUNTIMES])
def test_a_module_that_cannot_be_imported_is_status_2(module, tmp_path, command):
    module("import math\nmath.sqrt(-1)")
    if command in ("plan", "simulate"):
        run = sfc(command, "scenario.json", "--policy", "mine:place")
        status, said = run.returncode, run.stdout + run.stderr
    else:
        with Controller(TRIANGLE, None, tmp_path, command, method="mine:place") as controller:
            status, said = controller.start(until=None).process.wait(150), controller.log()
    assert status == 2 and "Traceback" not in said and "Run 1" not in said
    assert "cannot load the allocator mine:place: ValueError" in said and "mine.py, line 2" in said


def test_the_policy_variable_is_another_name_for_the_method():
    variables = {"SFC_SCENARIO": "s", "SFC_POLICY": "mine:place"}
    assert Settings.from_environment(variables).method == "mine:place"
    assert Settings.from_environment({**variables, "SFC_METHOD": "greedy"}).method == "greedy"


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_the_controller_outlasts_its_allocator(module, tmp_path, runtime):
    module(NOISY)
    module("open('imported', 'w')", "unasked")
    arguments = "--method", "mine:place", "--allocator-timeout", "1"
    with running_controller(TRIANGLE, tmp_path, runtime, arguments) as controller:
        controller.add(CHAIN)
        for changes, cause in (
            ({}, CAUSE),
            ({"id": "endless"}, "no answer in 1 s (mine.py, line 8)"),
            ({"id": "crash"}, "ended its process with status 7"),
        ):
            status, problem = controller.call("POST", "/v1/chains", WIDE | changes)
            assert status == 502 and cause in problem["detail"]
        assert 'sfc_rejections_total{reason="allocator"} 3.0' in controller.ask("GET", "/metrics")
        for route, body in ("/v1/reoptimize", {}), ("/v1/chains", WIDE):
            assert controller.call("POST", route, body | {"method": "unasked:f"})[0] == 422

        added = {**WIDE, "id": "added", "bandwidth": 5}
        controller.scenario.write_text(json.dumps({**TRIANGLE, "chains": [added]}))
        controller.signal(signal.SIGHUP)
        wait_for(lambda: controller.switches.trace("b", "c").delivered, what="the added chain")
        trace = controller.switches.trace("a", "c")
        assert (trace.functions, trace.delivered) == (["firewall", "monitor"], ["c"])
        assert controller.ask("GET", "/v1/status")["method"] == "mine:place"
        assert controller.stop() == 0
        assert "leaving" in controller.log().split() and not Path("imported").exists()


def test_the_guides_allocator_can_reuse_instances(module):
    direct, shared = blocks("allocators.md", "python")[1:3]
    module(shared + direct.replace('f"new-{i}"', 'shared(ledger, chain, name) or f"new-{i}"'))
    network, chains = read_scenario("scenario.json")
    twins = [replace(chains[0], id=id, bandwidth=1) for id in "xy"]
    first, second = solve(network, twins, method="mine:direct").placements
    assert first.steps and first.steps == second.steps
