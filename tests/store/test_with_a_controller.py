"""The store's faults and commands as an operator meets them: under `sfc serve`."""

import resource
import sqlite3
from contextlib import closing

import pytest

from tests.support.lab import checked as lab
from tests.support.lab.scenarios import chain, diamond
from tests.support.serve.process import Controller, running_controller
from tests.support.stores.failover import carries
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

WEB = chain("web", "west", "east", ["firewall", "monitor"], port=80)
MAIL = chain("mail", "west", "east", ["firewall"], port=25)


def limit_files(controller, size):
    resource.prlimit(controller.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def ids(controller):
    return [listed["id"] for listed in controller.ask("GET", "/v1/chains")]


def test_a_full_disk_fails_each_write_with_its_cause_and_nothing_else(tmp_path):
    path = chain("path", "west", "east", port=22)
    with running_controller(diamond(WEB, path), tmp_path) as controller:
        switches = controller.switches
        controller.log_path.rename(tmp_path / "cut-short.log")  # The log is on that disk too.
        limit_files(controller, 1)
        for request in (
            ("POST", "/v1/chains", MAIL),
            ("PUT", "/v1/chains/web", WEB | {"bandwidth": 30}),
            ("DELETE", "/v1/chains/web"),
            ("PUT", "/v1/nodes/north/drain"),
        ):
            status, answer = controller.call(*request)
            assert status == 503 and "disk" in answer["detail"], (request, answer)
        assert carries(switches, WEB) and not carries(switches, MAIL)
        switches.cut("west", "north")
        wait_for(lambda: carries(switches, path) and carries(switches, WEB), what="the repairs")
        limit_files(controller, resource.RLIM_INFINITY)
        controller.add(MAIL)
        controller.kill()
        assert sorted(ids(controller.start())) == ["mail", "path", "web"]
        assert controller.settled("web")["bandwidth"] == WEB["bandwidth"]


def test_a_store_in_use_damaged_or_newer_stops_the_start_and_a_backup_mends_it(tmp_path):
    with running_controller(diamond(), tmp_path) as controller:
        switches, store = controller.switches, controller.state_dir / "state.db"
        controller.add(WEB)
        lab.sfc("store", "backup", tmp_path / "backup.db", "--store", store)
        controller.add(MAIL)
        changes = switches.changes

        def assert_refused(complaint):
            with Controller(controller.scenario, switches, tmp_path) as other:
                assert other.start(until=None).process.wait(150) == 1
                assert complaint in other.log() and "Traceback" not in other.log()
            assert switches.changes == changes

        assert_refused("in use by another process")
        controller.stop()
        with closing(sqlite3.connect(store)) as database:
            database.execute("PRAGMA user_version = 2")
        newer = store.read_bytes()
        assert_refused("newer version")
        assert store.read_bytes() == newer
        store.write_bytes(damaged := bytes(100) + newer[100:])
        assert_refused("is damaged")
        assert store.read_bytes() == damaged

        lab.sfc("store", "restore", tmp_path / "backup.db", "--store", store, "--replace")
        assert ids(controller.start()) == ["web"]
        assert carries(switches, WEB) and not carries(switches, MAIL)


def test_moving_to_etcd_and_back_rewrites_no_rule(tmp_path, etcd_location):
    with running_controller(diamond(WEB), tmp_path) as controller:
        controller.add(MAIL)
        plan, changes = controller.ask("GET", "/v1/plan"), controller.switches.changes
        source = controller.state_dir / "state.db"
        for target in etcd_location, tmp_path / "back.db":
            assert controller.stop() == 0
            lab.sfc("store", "copy", source, target)
            source = controller.settings["store"] = target
            assert controller.start().ask("GET", "/v1/plan")["placements"] == plan["placements"]
            assert controller.switches.changes == changes
