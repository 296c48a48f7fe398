"""The `sfc_lab` fixture, as users' own test runs meet it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_scenarios import running_lab
from mininet_scenarios.folder import Folder
from orchestrator import BadInputError, FailedError, UnavailableError
from tests.support.lab.checked import TRIANGLE
from tests.support.lab.scenarios import chain, diamond, link
from tests.support.waiting import SLOWDOWN, wait_for

PLUGIN = "mininet_scenarios.pytest_plugin"
NOTES_ITS_LABS = f"""
import json, pathlib, time

def note(*labs):
    summaries = [lab.directory / "lab.json" for lab in labs]
    found = {{str(path.parent): json.loads(path.read_text()) for path in summaries}}
    pathlib.Path("draft").write_text(json.dumps(found))
    pathlib.Path("draft").rename("labs.json")

TRIANGLE = {str(TRIANGLE)!r}
"""


def users_pytest(folder, source, **variables):
    (folder / "test_mine.py").write_text(source)
    variables = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "CI": "", **variables}
    return subprocess.Popen(
        [sys.executable, "-m", "pytest", "-p", PLUGIN, "-rs", "-W", "error"],
        cwd=folder,
        env=variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def is_all_gone(folder):
    def is_gone(directory, summary):
        lab, pid = Folder(Path(directory)), summary["controllers"][0]["pid"]
        left = lab.directory, lab.run, Path(f"/proc/{pid}/cwd")
        return not lab.namespaces() and not any(path.exists() for path in left)

    return all(is_gone(*each) for each in json.loads((folder / "labs.json").read_text()).items())


@pytest.mark.lab
def test_two_labs_end_with_a_test_that_fails_and_the_report_says_what_died(tmp_path):
    source = """
def test_mine(sfc_lab):
    one, other = sfc_lab(TRIANGLE), sfc_lab({"nodes": {"alone": {"cores": 1}}})
    note(one, other)
    other.kill_controller()
    assert not one.ping("lyon", "turin")
"""
    output = users_pytest(tmp_path, NOTES_ITS_LABS + source).communicate()[0]
    assert "1 failed in" in output
    assert "OpenFlow listens" in output
    assert "controller-1 ended (killed by signal 9, SIGKILL" in output
    assert is_all_gone(tmp_path)


@pytest.mark.lab
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_a_lab_ends_with_a_run_that_is_cut_short(tmp_path, how):
    source = "def test_mine(sfc_lab):\n    note(sfc_lab(TRIANGLE))\n    time.sleep(600)\n"
    with users_pytest(tmp_path, NOTES_ITS_LABS + source) as run:
        try:
            wait_for((tmp_path / "labs.json").exists, 240, "the lab")
        finally:
            run.send_signal(how)
        run.communicate(timeout=60 * SLOWDOWN)
    wait_for(lambda: is_all_gone(tmp_path), what="the lab to go")


@pytest.mark.parametrize(("ci", "outcome"), [("", "1 skipped"), ("true", "1 failed")])
def test_without_root_it_skips_except_in_ci(tmp_path, ci, outcome):
    source = """
def test_mine(sfc_lab, monkeypatch):
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    sfc_lab("never-read.yaml")
"""
    output = users_pytest(tmp_path, source, CI=ci).communicate()[0]
    assert outcome in output
    assert "the lab needs root" in output


def test_the_plugin_loads_nothing_else_of_ours():
    ours = "name.startswith(('mininet', 'orchestrator'))"
    program = f"import sys, {PLUGIN}; print(*sorted(name for name in sys.modules if {ours}))"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert loaded.split() == ["mininet_scenarios", PLUGIN]


@pytest.mark.parametrize(
    ("scenario", "options", "words"),
    [
        ({"nodes": {}}, {}, "at least one node"),
        ({"nodes": {"a": {"cores": {1}}}}, {}, "holds a set"),
        ("nonesuch.yaml", {}, "nonesuch.yaml"),
        (TRIANGLE, {"runtime": "pox"}, "os-ken or ryu, not 'pox'"),
        (TRIANGLE, {"controllers": 0}, "1 to 9 controllers"),
        (TRIANGLE, {"timeout": float("nan")}, "a number of seconds"),
        (TRIANGLE, {"settings": {"probe_every": 0}}, "SFC_PROBE_EVERY"),
    ],
)
def test_a_mistake_is_named_before_anything_starts(tmp_path, scenario, options, words):
    with pytest.raises(BadInputError, match=words), running_lab(scenario, tmp_path, **options):
        pass
    assert list(tmp_path.iterdir()) == []


@pytest.mark.lab
def test_hosts_go_by_name_and_faults_are_waited_for(checked_lab, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text("from orchestrator import allocate as place\n")
    monkeypatch.chdir(tmp_path)
    scenario = diamond(chain("web", "pc", "east", ["firewall"]))
    scenario["links"].append(link("west", "north", id="twin"))
    scenario["nodes"]["west"]["hosts"] = [
        {"name": name, "port": port, "addresses": [f"10.1.0.{port}"]}
        for port, name in enumerate(["printer", "pc"], 1)
    ]
    lab = checked_lab(scenario, settings={"policy": "mine:place"})
    assert lab.client.status()["method"] == "mine:place"
    assert lab.transfer("pc", "east") == lab.address("pc") == lab.summary["hosts"]["pc"]["ip"]
    assert not lab.ping("printer", "east", wait=0)
    assert 0 < lab.round_trip("pc", "east") < 1000
    assert "10.1.0.2/" in lab.command("exec", "pc", "--", "ip", "address").stdout
    assert "10.1.0.1/" in lab.exec("west", "ip", "address").stdout
    assert "10.1.0.2/" in lab.exec("pc", ["ip", "-br", "address"]).stdout
    with lab.popen("pc", "cat", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as cat:
        assert cat.communicate(b"there")[0] == b"there"
    with pytest.raises(BadInputError, match="unknown node or host 'laptop'"):
        lab.ping("laptop", "east")
    with pytest.raises(BadInputError, match="'pc' has no IPv6 address"):
        lab.address("pc", 6)
    with pytest.raises(FailedError, match="already runs"), running_lab(TRIANGLE, lab.directory):
        pass

    for via in "north", "south":
        lab.cut_link("west", "north")
        assert lab.client.chain("web")["placement"]["path"] == ["west", via, "east"]
    lab.cut_link("south", "east")
    assert lab.client.chain("web")["state"] == "down"
    lab.restore_link("west", "north")
    lab.wait_for_chain("web")

    lab.kill_controller()
    lab.restore_link("south", "east")
    with pytest.raises(UnavailableError, match=r"controller-1 ended \(killed by signal 9"):
        lab.client.status()
    lab.start_controllers()
    assert lab.ping("pc", "east")
