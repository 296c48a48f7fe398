import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jsonschema_rs
import pytest
import yaml

from orchestrator.formats.plans import plan_from_document, plan_to_document
from orchestrator.formats.scenario import read_scenario, scenario_schema
from orchestrator.planning import solve
from tests.support import topology_files as files

DOCS = Path(__file__).parents[2] / "docs"
PARALLEL = """\
functions: {firewall: {rate: 100, cost: 7}}
nodes: {a: {cores: 1}, b: {cores: 1}, island: {cores: 1}}
links:
  - {ends: [a, b], bandwidth: 100, latency: 1, cost: 5}
  - {ends: [a, b], bandwidth: 100, latency: 1, cost: 2}
chains:
  - {id: web, source: a, destination: b, bandwidth: 10, functions: [firewall]}
  - {id: lost, source: a, destination: island, bandwidth: 10, functions: []}
"""


@pytest.fixture
def plan(save):
    scenario = read_scenario(save(PARALLEL))
    return plan_to_document(solve(*scenario, method="greedy"), scenario.network)


def test_a_plan_names_parallel_links_and_reads_back(save, plan):
    assert plan["cost"] == {"total": 27, "routing": 20, "functions": 7}
    assert plan["placements"][0]["links"] == ["a--b--2"]
    scenario = read_scenario(save(PARALLEL))
    assert plan_to_document(plan_from_document(plan, *scenario), scenario.network) == plan


def test_check_counts_and_warns(sfc, save):
    run = sfc("check", save(PARALLEL))
    assert run.status == 0
    assert run.out == "the scenario is valid: 3 nodes, 2 links, 1 function, 2 chains\n"
    assert run.err == "warning: chain 'lost': no links join 'a' and 'island'\n"


def test_check_asks_for_the_ports_of_parallel_links_that_differ(sfc, save):
    run = sfc("check", save(PARALLEL.replace("bandwidth: 100,", "bandwidth: 1000,", 1)))
    assert "'a--b', 'a--b--2' differ" in run.err and "give their `ports`" in run.err


def test_check_refuses_bad_input(sfc, save):
    run = sfc("check", save(PARALLEL.replace("cost: 5", "cots: 5")), "--json")
    assert (run.status, run.out) == (2, "")
    assert "line 4: links[0].cots: unknown key; did you mean 'cost'?" in run.err


@pytest.mark.parametrize(
    ("spoil", "status", "message"),
    [
        (lambda plan: None, 0, "the plan holds"),
        (lambda plan: plan["cost"].update(total=1), 1, "add up to 27.00, not 1.00"),
        (lambda plan: plan["placements"][0].update(steps=[]), 1, "not the chain's functions"),
        (lambda plan: plan["placements"][0].update(links=["a--b"]), 1, "routing cost is 50.00"),
        (lambda plan: plan["placements"][0].pop("links"), 2, "2 links join 'a' and 'b'"),
        (lambda plan: plan["rejected"].clear(), 1, "lost: placed or rejected 0 times"),
        (lambda plan: plan["rejected"][0].update(chain="x"), 2, "the scenario has no chain 'x'"),
        (lambda plan: plan.update(rules="mine"), 2, "rules: expected 'practical' or 'paper'"),
    ],
)
def test_check_judges_a_plan(sfc, save, plan, spoil, status, message):
    spoil(plan)
    run = sfc("check", save(PARALLEL), "--plan", save(json.dumps(plan), "plan.json"))
    assert run.status == status
    assert message in run.out + run.err


def test_import_prints_only_the_scenario_and_notes_go_to_standard_error(sfc, save):
    path = save(files.sndlib_native(4), "RING.TXT")
    run = sfc("import", path, "--json", "--cores", "3")
    assert json.loads(run.out) == yaml.safe_load(sfc("import", path, "--cores", "3").out)
    assert [chain["bandwidth"] for chain in json.loads(run.out)["chains"]] == [25.5] * 4
    assert "note: 4 nodes: assumed 3 cores (--cores)" in run.err


def test_demands_follow_the_mix(sfc, save):
    mix = ["import", save(files.sndlib_native(400)), "--json", "--scale", "2"]
    mix += ["--service", "web=nat,firewall:75%", "--service", "voip=nat,monitor,nat:25:100ms"]
    drawn = json.loads(sfc(*mix).out)
    assert list(drawn["functions"]) == ["nat", "firewall", "monitor"]
    # A quarter of 400 draws is 100, with a standard deviation of 8.7.
    assert 70 < sum("max_latency" in chain for chain in drawn["chains"]) < 130
    split = json.loads(sfc(*mix, "--split").out)["chains"]
    assert [(c["id"], c["bandwidth"]) for c in split[:2]] == [("D0-web", 38.25), ("D0-voip", 12.75)]


@pytest.mark.parametrize(
    "arguments",
    ["import geant --service web", "import geant --bandwidth 1,500", "import geant --unit 5",
     "generate --demand 1-5G", "generate --length 2-x", "generate --keep-functions"],
)  # fmt: skip
def test_a_wrong_flag_is_named(sfc, arguments):
    run = sfc(*arguments.split())
    assert (run.status, run.out) == (2, "")
    assert re.search(r"--[\w-]+", arguments)[0] in run.err


@pytest.mark.parametrize(
    ("flags", "note"),
    [
        ("--data-centres 1", "chains need two nodes, and only one has cores"),
        ("--utilization 80", "not 80"),
    ],
)
def test_generate_says_when_a_workload_is_not_what_was_meant(sfc, flags, note):
    assert note in sfc("generate", "--chains", "20", *flags.split()).err
    assert sfc("generate", "--data-centres", "4", "--utilization", "0.6").err == ""


def test_generate_says_when_links_are_too_narrow_for_its_chains(sfc, save):
    path = save(files.gml(4).replace("1e10", "2e6", 3))
    assert "no chain fits on 3 of 4 links" in sfc("generate", path).err
    assert sfc("generate", path, "--demand", "1-2").err == ""


def test_the_commands_work_in_a_pipe_whatever_its_encoding(save):
    data = files.gml(5).replace("City", "東京").encode()
    for command in "import", "generate", "check":
        data = subprocess.run(
            [sys.executable, "-m", "orchestrator", command, "-"],
            input=data,
            capture_output=True,
            check=True,
            env={"PYTHONIOENCODING": "ascii"},
        ).stdout
    assert data == b"the scenario is valid: 5 nodes, 5 links, 10 functions, 100 chains\n"


def test_the_published_schema_is_current(sfc):
    published = json.loads((DOCS / "scenario.schema.json").read_text())
    assert published == json.loads(sfc("schema").out), "run: sfc schema > docs/scenario.schema.json"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_schema_agrees_with_the_reader(save):
    schema = jsonschema_rs.validator_for(scenario_schema())
    for text in (
        PARALLEL,
        files.SCENARIOS["scenario YAML"](3),
        *blocks("reference/scenario.md", "yaml"),
    ):
        read_scenario(save(text))
        schema.validate(yaml.safe_load(text))
    for old, new in ("cost: 5", "cots: 5"), ("cores: 1", "cores: -1"), ("id: web, ", ""):
        assert not schema.is_valid(yaml.safe_load(PARALLEL.replace(old, new)))


def test_the_reference_names_every_key():
    page, schema = (DOCS / "reference/scenario.md").read_text(), scenario_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert {key for key in keys if f"`{key}`" not in page} == set()


def test_the_commands_of_the_import_page_run(sfc, save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(files.graphml(6), "backbone.graphml")
    save(files.sndlib_xml(6), "network.xml")
    save(files.sndlib_native(6), "matrix.txt")
    save(
        files.gml(6)
        .replace("label", "slots 4 label")
        .replace("target", "qos [ one_way 2 ] target"),
        "substrate.gml",
    )
    for name, text in zip(
        ("links.csv", "chains.csv"), blocks("reference/tables.md", "csv"), strict=False
    ):
        save(text, name)
    commands = "".join(blocks("guides/import.md", "sh")).replace("\\\n", " ").splitlines()
    assert len(commands) > 4
    for command in commands:
        assert sfc(*shlex.split(command, comments=True)[1:]).status == 0, command


LIVE = """
functions: {firewall: {rate: 100, cost: 1}, monitor: {rate: 100, cost: 1}}
nodes: {a: {cores: 4}, b: {cores: 4}}
links: [{ends: [a, b], bandwidth: 100, latency: 1, cost: 1}]
x-chain: &chain {source: a, destination: b, bandwidth: 1, functions: [firewall]}
chains:
  - {<<: *chain, id: dns, priority: 1, match: {protocol: udp, destination_port: 53}}
  - {<<: *chain, id: other, %s}
"""


@pytest.mark.parametrize(
    ("other", "warning"),
    [
        ("priority: 0", None),
        ("priority: 1", "first give chain dns `priority: 2`"),
        ("functions: [monitor]", "UDP and IPv6 fragments that enter at a are dropped"),
        ("match: {protocol: ah}", "cannot match protocol 51 over IPv6"),
        ("match: {protocol: ah, ip_version: 4}", None),
        ("match: {source_prefix: 192.0.2.0/24}", "no packet from the hosts of a"),
        ("match: {protocol: tcp, source_port: 1-65534, destination_port: 1-65534}", None),
    ],
)
def test_check_warns_of_what_a_live_network_will_not_carry(sfc, save, other, warning):
    run = sfc("check", save(LIVE % other))
    assert run.status == 0
    assert warning in " ".join(run.err.split()) if warning else run.err == ""
