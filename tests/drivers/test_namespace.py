"""The life of a `namespace` instance, beside an Open vSwitch that is no lab's."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from orchestrator.drivers.interface import DriverError
from orchestrator.drivers.namespace import linux, supervisor
from orchestrator.model.errors import FailedError
from orchestrator.model.plan import Instance
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

INSTANCE = Instance("f-1", "a", "f")


def script(text, *arguments):
    return {"run": ["sh", "-ec", text, *map(str, arguments)]}


def traces(ovs, port):
    """Return all that bears the name of the instance with this port."""
    tag = port.removesuffix("-w")
    names = [n for folder in ("/run", "/run/netns", "/sys/class/net") for n in os.listdir(folder)]
    names += ovs.vsctl("--bare", "--columns=name", "list", "Port").split()
    return [name for name in names if tag in name]


def test_a_program_gets_its_values_and_two_silent_devices(namespace_driver, ovs, tmp_path):
    text = 'echo "$1 $SFC_NODE $MODE" > "$0/values"; touch "$2/x"; ip -json address > "$0/devices"'
    options = script(text, tmp_path, "{instance}", "{directory}") | {"environment": {"MODE": "x"}}
    ports = namespace_driver(options, mode="bridge").start(INSTANCE)
    assert (tmp_path / "values").read_text() == "f-1 a x\n"
    devices = {each["ifname"]: each for each in json.loads((tmp_path / "devices").read_text())}
    for side in "inside", "outside":
        assert "UP" in devices[side]["flags"] and not devices[side]["addr_info"]
    assert set(ovs.vsctl("list-ports", "br1").split()) == set(ports)


@pytest.mark.parametrize("keys", [{"mode": "tap"}, {"mode": "routed", "ports": 1}, {"ports": 1}])
def test_an_instance_with_one_port_has_only_inside(namespace_driver, ovs, keys):
    driver = namespace_driver(script("echo $(ls /sys/class/net | grep side)"), **keys)
    first, second = driver.start(INSTANCE)
    assert [first] == [second] == ovs.vsctl("list-ports", "br1").split()
    assert driver.last_words(INSTANCE) == "inside"


def test_the_next_controller_adopts_it_and_leaves_nothing(namespace_driver, ovs, tmp_path):
    pids = tmp_path / "pids"
    stubborn = "trap '' TERM; setsid unshare --net sleep 600 & echo $! >> $0"
    options = script(f"({stubborn}); echo $$ >> $0; echo listening; exec sleep 600", pids)
    ports = namespace_driver(options).start(INSTANCE)
    successor = namespace_driver(options)
    assert successor.check(INSTANCE, ports)
    assert successor.start(INSTANCE) == ports
    assert successor.last_words(INSTANCE) == "listening"
    started = list(map(int, pids.read_text().split()))
    assert len(started) == 2 and all(map(linux.process, started)) and traces(ovs, ports[0])
    for _ in range(2):
        successor.stop(INSTANCE)
        assert not any(map(linux.process, started)) and not traces(ovs, ports[0])
    assert not successor.check(INSTANCE, ports)


def test_two_may_stop_it_at_once(namespace_driver, ovs):
    """As do `sfc lab instance kill` and the controller that sees its ports go."""
    options = script("trap '' TERM; exec sleep 600")  # Both must wait for it, and so they meet.
    drivers = [namespace_driver(options) for _ in range(2)]
    port, _ = drivers[0].start(INSTANCE)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda driver: driver.stop(INSTANCE), drivers))
    assert not traces(ovs, port)


def test_a_namespace_that_stays_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(linux, "NAMESPACES", tmp_path)  # Where `ip` does not look.
    (tmp_path / "sfc-stays").touch()
    with pytest.raises(FailedError, match="sfc-stays"):
        linux.remove_namespaces(["sfc-stays"])


def test_a_oneshot_is_plugged_in_only_once_it_has_ended(namespace_driver, ovs, tmp_path):
    options = script("sleep 1.5; touch $0/loaded", tmp_path) | {"oneshot": True}
    with pytest.raises(DriverError, match=r"has not ended within 0\.2 s"):
        namespace_driver(options, mode="routed", startup=200).start(INSTANCE)
    assert ovs.vsctl("list-ports", "br1").split() == []
    namespace_driver(options, mode="routed").start(INSTANCE)
    assert (tmp_path / "loaded").exists()


def test_two_networks_may_use_the_same_names(namespace_driver, ovs):
    one, other = (namespace_driver({"kind": "pass"}, datapath_id=n) for n in (1, 2))
    ports, others = one.start(INSTANCE), other.start(INSTANCE)
    assert set(ovs.vsctl("list-ports", "br2").split()) == set(others)
    for _ in range(2):
        other.stop(INSTANCE)
    assert one.check(INSTANCE, ports)


def test_an_instance_is_stopped_after_its_datapath_id_is_changed(
    namespace_driver, ovs, monkeypatch
):
    monkeypatch.setenv("SFC_STATE_DIR", str(ovs.home))
    port, _ = namespace_driver({"kind": "pass"}).start(INSTANCE)
    namespace_driver({"kind": "pass"}, datapath_id=2).stop(INSTANCE)
    assert not traces(ovs, port)


def test_a_namesake_with_another_program_is_replaced(namespace_driver):
    namespace_driver({"run": "echo old"}).start(INSTANCE)
    driver = namespace_driver({"run": "echo new"})
    driver.start(INSTANCE)
    assert driver.last_words(INSTANCE) == "new"


@pytest.mark.parametrize(
    ("run", "datapath_id", "message"),
    [
        ("/no/such/program", 1, "'/no/such/program' cannot be run.*No such file"),
        ("sh -c 'sleep 600 & echo no licence >&2; exit 3'", 1, "status 3: no licence$"),
        ("iptables -A FORWARD --nonsense", 1, 'status 2: .*unknown option "--nonsense"$'),
        ("sh -c 'kill -KILL $$'", 1, r"killed by signal 9 \(Killed\)$"),
        ("true", 3, "no bridge has the datapath id 0000000000000003"),
    ],
)
def test_a_failed_start_names_its_cause_and_leaves_nothing(
    namespace_driver, ovs, run, datapath_id, message
):
    working = namespace_driver({"kind": "pass"})
    port, _ = working.start(INSTANCE)
    working.stop(INSTANCE)
    with pytest.raises(DriverError, match=message):
        namespace_driver({"run": run}, datapath_id).start(INSTANCE)
    assert not traces(ovs, port)


def test_a_program_that_fails_later_closes_its_ports_and_tells_why(namespace_driver, tmp_path):
    os.mkfifo(cue := tmp_path / "cue")
    options = script('read -r words < "$0"; echo "$words"; exit 4', cue)
    ports = namespace_driver(options).start(INSTANCE)
    cue.write_text("out of memory\n")
    successor = namespace_driver(options)
    wait_for(lambda: not successor.check(INSTANCE, ports))
    assert successor.last_words(INSTANCE) == "the run command ended with status 4: out of memory"
    wait_for(lambda: Path("/sys/class/net", ports[0], "carrier").read_text() == "0\n")


def test_a_program_without_its_supervisor_does_not_count_as_running(namespace_driver):
    driver = namespace_driver(script("echo $PPID; exec sleep 600"))
    ports = driver.start(INSTANCE)
    os.kill(int(driver.last_words(INSTANCE)), signal.SIGKILL)
    wait_for(lambda: not driver.check(INSTANCE, ports))
    assert "lost its supervisor" in driver.last_words(INSTANCE)


def test_a_start_waits_for_a_busy_program_and_bounds_its_log(namespace_driver):
    driver = namespace_driver(script("seq 1000000; echo $SFC_DIRECTORY; exec sleep 600"))
    driver.start(INSTANCE)
    log = Path(driver.last_words(INSTANCE)).with_name("log")
    assert 0 < log.stat().st_size <= supervisor.LOG_BYTES
