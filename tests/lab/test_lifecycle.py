"""Labs come and go without touching each other or the machine."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_scenarios import fabric, ovs, processes, system
from orchestrator.cli.demo import demo
from orchestrator.model.errors import FailedError
from tests.support.lab.checked import TRIANGLE, CheckedLab, running_checked_lab, sfc
from tests.support.lab.scenarios import chain, diamond
from tests.support.serve.prometheus import query
from tests.support.stores.etcd import require_programs
from tests.support.waiting import wait_for


def is_alive(pid):
    return Path(f"/proc/{pid}/cwd").exists()


def assert_gone(folder, pids):
    wait_for(lambda: not any(map(is_alive, pids)), what="the lab's processes to end")
    assert folder.namespaces() == []
    assert not folder.run.exists()
    assert not folder.summary.exists()
    assert not folder.files.exists()


@pytest.mark.lab
def test_down_cleans_up_after_a_crash_and_spares_the_lab_beside_it(tmp_path):
    (tmp_path / "lab").mkdir()
    notes = tmp_path / "lab" / "notes.txt"
    notes.write_text("mine")
    with (
        running_checked_lab(TRIANGLE, tmp_path) as crashing,
        running_checked_lab(TRIANGLE, tmp_path / "beside") as other,
    ):
        assert crashing.ping("lyon", "turin")
        again = crashing.command("up", TRIANGLE, check=False)
        assert (again.returncode, "already runs" in again.stderr) == (1, True)
        folder = crashing.folder
        left = crashing.command("exec", "lyon", "--", "sh", "-c", "sleep 300 >&- 2>&- & echo $!")
        pids = [int(left.stdout), *(daemon.pid for daemon in folder.daemons())]
        for name in "ovsdb-server", "ovs-vswitchd", "controller-1":
            os.kill(folder.daemon(name).pid, signal.SIGKILL)
        os.kill(folder.daemon("relay").pid, signal.SIGSTOP)
        crashing.command("down")
        assert_gone(folder, pids)
        assert list(crashing.directory.iterdir()) == [notes]
        assert other.ping("lyon", "turin")
    assert not other.directory.exists()


def test_a_dead_daemon_s_children_are_ended_too(tmp_path):
    daemon = processes.Daemon(tmp_path / "record", tmp_path / "log")
    daemon.start(["sh", "-c", "sleep 300 & echo $!"], system.environment())
    child = int(wait_for(lambda: not daemon.is_alive() and daemon.last_words()))
    # Another lab's record of the same id, as after the id was used again.
    shutil.copy(tmp_path / "record", tmp_path / "stale")
    processes.stop([processes.Daemon(tmp_path / "stale", tmp_path / "log")])
    assert is_alive(child)
    processes.stop([daemon])
    wait_for(lambda: not is_alive(child), what="the child to end")


@pytest.mark.lab
def test_three_controllers_keep_their_places_and_all_services_stay_on_loopback(tmp_path):
    require_programs("etcd", "prometheus")

    def leads():
        return sorted(value for _, value in query(lab.summary["prometheus"], "sfc_leader"))

    with running_checked_lab(TRIANGLE, tmp_path, controllers=3, prometheus=True) as lab:
        wait_for(lambda: leads() == [0, 0, 1], what="Prometheus to see one leader")
        old, before = lab.leader(), lab.summary["controllers"]
        lab.kill_controller(old)
        assert lab.summary["controllers"] == before
        new = lab.leader()
        assert before[new]["api"] in sfc("status", "--dir", lab.directory).stdout
        lab.command("start-controller")
        after = lab.summary["controllers"]
        assert [each["api"] for each in after] == [each["api"] for each in before]
        assert [i for i in range(3) if after[i] != before[i]] == [old]
        assert before[new]["api"] in lab.call("GET", "/metrics", controller=old)[1]
        assert lab.leader() == new
        assert lab.ping("lyon", "turin")
        folder = lab.folder
        pids = [daemon.pid for daemon in folder.daemons()]
        listening = re.findall(r"(\S+):\d+ .*pid=(\d+),", system.run("ss", "-Hltnp"))
        assert {host for host, pid in listening if int(pid) in pids} == {"127.0.0.1"}
    assert_gone(folder, pids)


@pytest.mark.lab
def test_up_names_a_rejected_chain_and_a_restart_needs_no_scenario_file(tmp_path):
    scenario, lab = tmp_path / "scenario.json", CheckedLab(tmp_path / "lab")
    twins = [chain(id, "west", "east", ["firewall"]) for id in ("first", "second")]
    scenario.write_text(json.dumps(diamond(*twins)))
    try:
        done = lab.command("up", scenario, "--json")
        assert json.loads(done.stdout)["hosts"] == lab.summary["hosts"]
        assert "Chain second is down: match" in done.stderr
        assert lab.client.chain("first")["state"] == "active"
        scenario.unlink()
        lab.kill_controller()
        death = "ended (killed by signal 9, SIGKILL: Killed)"
        assert f"controller-1 {death}" in sfc("status", "--dir", lab.directory, check=False).stderr
        said = lab.command("start-controller").stderr
        assert "is gone" in said
        assert f"controller-1 had {death}" in said
        lab.client.remove_chain("first")
        lab.wait_for_chain("second")
        assert lab.ping("west", "east")
    finally:
        lab.command("down")


@pytest.mark.lab
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_start_leaves_nothing(tmp_path, how):
    lab = CheckedLab(tmp_path / "lab")
    folder = lab.folder
    command = [sys.executable, "-m", "orchestrator", "lab", "up", TRIANGLE, "--dir", lab.directory]
    with subprocess.Popen(command) as starting:
        try:
            wait_for(lambda: folder.daemon("controller-1").pid, 120, "the controller", every=0.01)
            pids = [daemon.pid for daemon in folder.daemons()]
        finally:
            starting.send_signal(how)
    if how == signal.SIGKILL:
        shutil.rmtree(lab.directory)
        lab.command("down")
    assert_gone(folder, pids)


@pytest.mark.lab
def test_a_controller_that_cannot_start_says_why_and_leaves_nothing(tmp_path):
    lab = CheckedLab(tmp_path / "lab")
    done = lab.command("up", TRIANGLE, "--set", "default_driver=nonesuch", check=False)
    assert done.returncode == 2
    assert "unknown driver 'nonesuch'" in done.stderr
    assert_gone(lab.folder, [])


@pytest.mark.lab
@pytest.mark.parametrize(
    ("death", "outcome"),
    [
        ("os._exit(3)", "exit status 3"),
        ("os.kill(os.getpid(), 4)", "killed by signal 4, SIGILL: Illegal instruction"),
    ],
)
def test_a_controller_that_dies_without_a_word_is_reported_with_its_status(
    tmp_path, death, outcome
):
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, sys\nif 'serve' in sys.orig_argv: {death}\n"
    )
    variables = system.environment(PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]))
    done = CheckedLab(tmp_path / "lab").command("up", TRIANGLE, check=False, env=variables)
    assert done.returncode == 1
    assert f"controller-1 did not start ({outcome}), and logged nothing" in done.stderr


def test_any_later_command_learns_how_a_daemon_ended(tmp_path):
    daemon, found_later = (processes.Daemon(tmp_path / "relay", tmp_path / "log") for _ in range(2))
    daemon.start(["sh", "-c", "echo busy; exec sleep 300"], system.environment())
    try:
        wait_for(daemon.last_words)
        assert str(daemon.failure("did not start")) == "relay did not start (still running):\nbusy"
    finally:
        processes.stop([daemon])
    assert found_later.outcome() == "killed by signal 9, SIGKILL: Killed"
    (tmp_path / "log.exit").unlink()
    assert found_later.outcome() == "exit status unknown"


@pytest.mark.lab
@pytest.mark.parametrize(
    ("stuck", "seconds", "awaited"),
    [("serve", 15, "controller-1"), ("ovsdb-tool", 3, "Open vSwitch")],
)
def test_the_timeout_covers_every_stage(tmp_path, stuck, seconds, awaited):
    """Without the timeout, the stuck program would outlast the limit that `sfc` is run with."""
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys, time\nif {stuck!r} in sys.orig_argv: time.sleep(900)\n"
    )
    (tmp_path / stuck).write_text("#!/bin/sh\nexec sleep 900\n")
    (tmp_path / stuck).chmod(0o755)
    variables = system.environment(PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]))
    variables["PATH"] = f"{tmp_path}:{variables['PATH']}"
    lab = CheckedLab(tmp_path / "lab")
    done = lab.command("up", TRIANGLE, "--timeout", seconds, check=False, env=variables, timeout=90)
    assert done.returncode == 1
    assert f"within its timeout of {seconds} s, and was waiting for {awaited}" in done.stderr
    assert_gone(lab.folder, [])


@pytest.mark.lab
def test_a_directory_that_is_not_a_lab_is_left_alone(tmp_path):
    (tmp_path / "lab.json").write_text("mine")
    lab = CheckedLab(tmp_path)
    assert lab.command("up", TRIANGLE, check=False).returncode == 2
    assert lab.command("exec", "lyon", "--", "true", check=False).returncode == 2
    lab.command("down")
    assert (tmp_path / "lab.json").read_text() == "mine"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("method=magic", "SFC_METHOD"),
        ("methd=greedy", "no such setting"),
        ("api_host=0.0.0.0", "the lab chooses"),
        ("method", "NAME=VALUE"),
    ],
)
def test_a_wrong_setting_is_refused_before_anything_starts(tmp_path, setting, message):
    done = sfc("lab", "up", TRIANGLE, "--dir", tmp_path / "lab", "--set", setting, check=False)
    assert done.returncode == 2
    assert message in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_pipe_is_refused_as_the_scenario(tmp_path):
    text = TRIANGLE.read_text()
    done = sfc("lab", "up", "/dev/stdin", "--dir", tmp_path / "lab", input=text, check=False)
    assert (done.returncode, "is a pipe" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("platform", "user", "message"), [("darwin", 0, "needs Linux"), ("linux", 1000, "needs root")]
)
def test_the_demo_says_what_is_missing_and_points_to_plan(monkeypatch, platform, user, message):
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(os, "geteuid", lambda: user)
    with pytest.raises(FailedError, match=f"{message}.*`sfc plan"):
        demo()


@pytest.mark.parametrize(
    ("platform", "message"), [("Darwin", "needs Linux"), ("Linux", "needs root")]
)
def test_the_demo_script_says_what_is_missing_and_points_to_plan(tmp_path, platform, message):
    for name, script in ("uname", f"echo {platform}"), ("id", "echo 1000"), ("sudo", "exit 1"):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    done = subprocess.run(
        [Path(__file__).parents[2] / "scripts/demo"],
        env={"PATH": f"{tmp_path}:{os.defpath}"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert message in done.stderr
    assert "sfc plan" in done.stderr


@pytest.mark.parametrize(
    ("demo_status", "datapath", "test", "status", "verdict"),
    [
        (0, "system@ovs-system", "pass", 0, "Passed on the kernel datapath"),
        (3, "system@ovs-system", "pass", 3, "sfc demo ended with status 3"),
        (0, "system@ovs-system", "assert False", 1, "pytest ended with status 1"),
        (0, "system@ovs-system", "pytest.skip()", 1, "a test was skipped"),
        (0, "netdev@ovs-netdev", "pass", 1, "pytest ran a lab on the userspace datapath"),
        (0, "", "pass", 1, "pytest started no lab"),
    ],
)
def test_the_kernel_checks_pass_only_if_all_ran_on_the_kernel_datapath(
    tmp_path, demo_status, datapath, test, status, verdict
):
    log = f'"${fabric.DATAPATH_LOG_VARIABLE}"'
    for name, script in {
        "modprobe": "true",
        "sfc": f"echo system@ovs-system >>{log}; exit {demo_status}",
        "pytest": f"printf '{datapath}' >>{log}; exec '{sys.executable}' -m pytest \"$@\"",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "test_one.py").write_text(f"import pytest\ndef test_one(): {test}\n")
    done = subprocess.run(
        [Path(__file__).parents[2] / "scripts/kernel-checks", "test_one.py"],
        env={"PATH": f"{tmp_path}:{os.defpath}"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == status
    assert verdict in done.stdout + done.stderr


@pytest.mark.lab
def test_a_lab_records_the_datapath_that_its_bridges_are_on(tmp_path, checked_lab, monkeypatch):
    log = tmp_path / "datapaths"
    monkeypatch.setenv(fabric.DATAPATH_LOG_VARIABLE, str(log))
    kind = ovs.vsctl(checked_lab(TRIANGLE).folder, "get", "Bridge", "s1", "datapath_type").strip()
    assert log.read_text() == ("netdev@ovs-netdev\n" if kind == "netdev" else "system@ovs-system\n")
