import errno
import json
import os
import signal
import sys
import tempfile
from pathlib import Path

import pytest

from orchestrator.drivers.command import CommandDriver
from orchestrator.drivers.interface import DriverError
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function, Network, Node
from orchestrator.model.plan import Instance
from tests.support.waiting import wait_for

NODE = "São Paulo; $(false) '{instance}'"
INSTANCE = Instance("ids-1", NODE, "ids")
RECORD = (
    "import json, os, pathlib, sys;"
    "pathlib.Path(sys.argv[1]).write_text(json.dumps([sys.argv[2:], dict(os.environ)]));"
    "print('starting'); print('7 ids-out')"
)


def driver(**options):
    function = Function("ids", 100, 1, driver={"start": "true", "stop": "true", **options})
    return CommandDriver(function, Network([Node(NODE, 4, datapath_id=26)], [], [function]))


def test_values_arrive_whole_as_arguments_and_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("SFC_TOKEN", "secret")
    record = tmp_path / "record"
    start = [sys.executable, "-c", RECORD, str(record), "{node}", "--id={instance}", 5]
    assert driver(start=start, environment={"MODE": "x"}).start(INSTANCE) == (7, "ids-out")
    arguments, environment = json.loads(record.read_text())
    assert arguments == [NODE, "--id=ids-1", "5"]
    assert environment["MODE"] == "x"
    assert {k: v for k, v in environment.items() if k.startswith("SFC_")} == {
        "SFC_INSTANCE": "ids-1",
        "SFC_FUNCTION": "ids",
        "SFC_NODE": NODE,
        "SFC_DATAPATH_ID": "000000000000001a",
    }


def test_ports_can_be_named_ahead():
    named = driver(ports=["{instance}-in", "{instance}-out"])
    assert named.start(INSTANCE) == ("ids-1-in", "ids-1-out")


@pytest.mark.parametrize(
    "options", [{"start": "echo 3"}, {"start": "echo 3 3"}, {"ports": [3]}, {"ports": 3}]
)
def test_an_instance_may_have_one_port(options):
    assert driver(**options).start(INSTANCE) == (3, 3)


def test_the_last_words_are_those_of_start_and_then_of_its_daemon(tmp_path):
    cue = tmp_path / "cue"
    script = 'echo loading; (until [ -e "$0" ]; do sleep 0.02; done; echo no rules >&2) & echo 3 4'
    talking = driver(start=["sh", "-c", script, str(cue)])
    talking.start(INSTANCE)
    first = talking.last_words(INSTANCE)
    cue.touch()
    assert first == "loading"
    wait_for(lambda: talking.last_words(INSTANCE) == "no rules")
    talking.stop(INSTANCE)
    assert talking.last_words(INSTANCE) == ""


def test_the_check_decides_by_its_status():
    checking = driver(check="test {in_port} -lt {out_port}")
    assert checking.check(INSTANCE, (3, 4))
    assert not checking.check(INSTANCE, (4, 3))
    assert driver().check(INSTANCE, (3, 4))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("sh -c 'echo no licence >&2; exit 3'", "status 3: no licence"),
        ("/no/such/program", "cannot be run.*No such file"),
        ("echo it is ready", "must end by printing one port or two, and printed 'it is ready'"),
        ("true", "and printed ''"),
    ],
)
def test_a_failed_start_names_its_cause(start, message):
    with pytest.raises(DriverError, match=message):
        driver(start=start).start(INSTANCE)


def test_a_command_that_hangs_is_ended_with_its_children(tmp_path):
    pid = tmp_path / "pid"
    hanging = driver(stop=["sh", "-c", 'sleep 60 & echo $! > "$0"; wait', str(pid)], timeout=1)
    with pytest.raises(DriverError, match="did not end within 1 s"):
        hanging.stop(INSTANCE)
    child = Path("/proc", pid.read_text().strip(), "cwd")
    wait_for(lambda: not child.exists(), what="the child to end")


def test_a_daemon_that_start_leaves_behind_does_not_hold_it_up():
    daemon, _ = driver(start="sh -c 'sleep 60 & echo $! out'").start(INSTANCE)
    assert Path("/proc", str(daemon), "cwd").exists()
    os.kill(daemon, signal.SIGKILL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "up {nod}"}, "unknown value {nod}"),
        ({"stop": "down {in_port}"}, "unknown value {in_port}"),
        ({"start": "up 'half"}, "No closing quotation"),
        ({"start": []}, "at least 1"),
        ({"ports": [1, 2, 3]}, "at most 2"),
        ({"macs": "52:54:00"}, "not a MAC address"),
        ({"macs": "01:00:5e:00:00:01"}, "multicast"),
        ({"timeout": 0}, "greater than 0"),
        ({"chek": "true"}, "no option 'chek'"),
    ],
)
def test_wrong_options_are_bad_input(options, message):
    with pytest.raises(BadInputError, match=message) as caught:
        driver(**options)
    assert caught.value.field[:4] == ("functions", "ids", "driver", *options)


def test_a_full_temporary_folder_fails_no_start_and_no_check(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    working = driver(start=["echo", "1", "2"], check="true")
    assert working.start(INSTANCE) == (1, 2)
    assert working.check(INSTANCE, (1, 2)) is True
