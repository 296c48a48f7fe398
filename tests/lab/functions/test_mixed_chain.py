"""One chain through a tap, a bridge and a NAT, each a real program."""

import subprocess

import pytest

from orchestrator.drivers.namespace import linux
from tests.support.lab import operator
from tests.support.lab.checked import RUNTIMES, running_checked_lab
from tests.support.lab.functions import CHAINS, FUNCTIONS, datagrams_pass, in_instance, steps
from tests.support.lab.scenarios import chain, link
from tests.support.waiting import wait_for

pytestmark = pytest.mark.lab

PUBLIC = CHAINS["translated"]["translated_source"]
SCENARIO = {
    "functions": FUNCTIONS,
    "nodes": {"a": {"cores": 1}, "b": {"cores": 2}, "c": {"cores": 0}},
    "links": [link("a", "b"), link("b", "c")],
    "chains": [chain("out", "a", "c", ["recorder", "filter", "nat"], translated_source=PUBLIC)],
}


def assert_works(lab, port):
    assert lab.transfer("a", "c", port) == PUBLIC
    assert lab.transfer("a", "c", port, version=6) == lab.address("a", 6)
    for version in 4, 6:
        assert datagrams_pass(lab, "a", "c", port, b"EICAR", b"ok", version=version) == [b"ok"]


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_it_outlives_the_controller_and_ends_with_the_lab(tmp_path, runtime):
    with running_checked_lab(SCENARIO, tmp_path, runtime=runtime) as lab:
        recorder, _, nat = before = steps(lab.wait_for_chain("out"))
        assert_works(lab, 8080)
        lab.kill_controller()
        lab.forget_neighbours("a", "c")
        in_instance(lab, nat, "ip", "neighbour", "flush", "all")
        assert_works(lab, 8081)
        command = "tcpdump", "-nr", *tmp_path.glob(f"{recorder}.*.pcap"), "tcp src port 8081"
        wait_for(lambda: subprocess.run(command, capture_output=True).stdout, what="the copies")
        lab.command("start-controller")
        assert steps(lab.wait_for_chain("out")) == before
        assert_works(lab, 8082)
        assert operator.doctor(lab) == (0, set())
        folder = lab.folder
        programs = linux.tenants([folder.home.sandbox(recorder).namespace])
    assert programs and not any(map(linux.process, programs))
    assert not folder.namespaces() and not folder.run.exists()
