"""Labs come and go without touching each other or the machine."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_scenarios import system
from orchestrator.cli.demo import demo
from orchestrator.model.errors import FailedError
from tests.support.lab import Lab, running_lab, sfc
from tests.support.waiting import wait_for

TRIANGLE = Path(system.__file__).with_name("triangle.yaml")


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
        running_lab(TRIANGLE, tmp_path) as crashing,
        running_lab(TRIANGLE, tmp_path / "beside") as other,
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


@pytest.mark.lab
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_start_leaves_nothing(tmp_path, how):
    lab = Lab(tmp_path / "lab")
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
    lab = Lab(tmp_path / "lab")
    done = lab.command("up", TRIANGLE, "--set", "default_driver=nonesuch", check=False)
    assert done.returncode != 0
    assert "unknown driver 'nonesuch'" in done.stderr
    assert_gone(lab.folder, [])


@pytest.mark.lab
def test_a_directory_that_is_not_a_lab_is_left_alone(tmp_path):
    (tmp_path / "lab.json").write_text("mine")
    lab = Lab(tmp_path)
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


@pytest.mark.parametrize(
    ("platform", "user", "message"), [("darwin", 0, "needs Linux"), ("linux", 1000, "needs root")]
)
def test_the_demo_says_what_is_missing_and_points_to_plan(monkeypatch, platform, user, message):
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(os, "geteuid", lambda: user)
    with pytest.raises(FailedError, match=f"{message}.*`sfc plan"):
        demo()
