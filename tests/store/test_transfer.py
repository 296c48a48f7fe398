"""`sfc store backup`, `restore` and `copy`."""

import json
import threading

import pytest
from typer.testing import CliRunner

from orchestrator.cli.store import app
from orchestrator.model.errors import BadInputError
from orchestrator.store.etcd.keys import EtcdKeys
from orchestrator.store.interface import StoreError
from tests.support.lab import checked as lab
from tests.support.stores.candidate import Candidate, fill, stored

pytestmark = pytest.mark.slow

RECORDS = {f"chain/{n} é\n": {"n": n} for n in range(300)} | {"event/1": {"kind": "added"}}


def sfc_store(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def backup(tmp_path):
    fill(tmp_path / "origin.db", RECORDS)
    sfc_store("backup", tmp_path / "backup.db", "--store", tmp_path / "origin.db")
    return tmp_path / "backup.db"


def test_a_store_goes_to_etcd_and_back_whole(backup, etcd_location, tmp_path):
    answer = json.loads(sfc_store("copy", backup, etcd_location, "--json"))
    assert (answer["records"], answer["chains"]) == (301, 300)
    with Candidate(etcd_location) as candidate:
        assert candidate.leading().records == RECORDS
        candidate.commit({"on etcd": {}})
    sfc_store("copy", etcd_location, tmp_path / "new" / "back.db")
    assert stored(tmp_path / "new" / "back.db") == RECORDS | {"on etcd": {}}


def test_a_backup_of_a_busy_store_is_of_one_moment(location, tmp_path):
    done = threading.Event()

    def write():
        while not done.is_set():
            record = {"n": candidate.records["a"]["n"] + 1}
            candidate.commit({"a": record, "z": record})

    with Candidate(location) as candidate:
        filler = {f"m{n}": {} for n in range(2500)}
        candidate.leading().commit({"a": {"n": 0}, "z": {"n": 0}} | filler)
        writer = threading.Thread(target=write)
        writer.start()
        try:
            sfc_store("backup", tmp_path / "backup.db", "--store", location)
        finally:
            done.set()
            writer.join()
    records = stored(tmp_path / "backup.db")
    assert len(records) == 2502
    assert records["a"] == records["z"]


def test_restore_overwrites_only_when_told_to(location, backup):
    fill(location, {"present": {}})
    with pytest.raises(StoreError, match="exists; --replace"):
        sfc_store("restore", backup, "--store", location)
    assert stored(location) == {"present": {}}
    sfc_store("restore", backup, "--store", location, "--replace")
    assert stored(location) == RECORDS


def test_a_store_in_use_is_neither_overwritten_nor_moved(location, backup, tmp_path):
    impatient = location.replace("lease=60", "lease=2")
    with Candidate(location) as candidate:
        candidate.leading().commit({"present": {}})
        with pytest.raises(StoreError, match="in use"):
            sfc_store("restore", backup, "--store", impatient, "--replace")
        with pytest.raises(StoreError, match="in use"):
            sfc_store("copy", impatient, tmp_path / "moved.db")
    assert stored(location) == {"present": {}}


def test_a_backup_does_not_overwrite_a_store_in_use(backup, tmp_path):
    with Candidate(tmp_path / "live.db"), pytest.raises(StoreError, match="in use"):
        sfc_store("backup", tmp_path / "live.db", "--store", backup, "--replace")


def test_restore_keeps_the_damaged_file_that_it_replaces(backup, tmp_path):
    (tmp_path / "state.db").write_bytes(b"damaged")
    sfc_store("restore", backup, "--state-dir", tmp_path, "--replace")
    assert stored(tmp_path / "state.db") == RECORDS
    assert (tmp_path / "state.db.replaced-1").read_bytes() == b"damaged"


def test_a_damaged_backup_changes_nothing(location, backup):
    fill(location, {"present": {}})
    backup.write_bytes(backup.read_bytes()[:5000])
    with pytest.raises(StoreError, match="damaged"):
        sfc_store("restore", backup, "--store", location, "--replace")
    assert stored(location) == {"present": {}}


def test_no_controller_starts_on_half_a_restore(backup, etcd_location, monkeypatch):
    def cut_short(keys, changes, batches=EtcdKeys.batches):
        yield next(batches(keys, changes))
        raise StoreError("cut short")

    with monkeypatch.context() as patch, pytest.raises(StoreError, match="cut short"):
        patch.setattr(EtcdKeys, "batches", cut_short)
        sfc_store("restore", backup, "--store", etcd_location)
    with pytest.raises(StoreError, match="has not finished"):
        Candidate(etcd_location)
    sfc_store("restore", backup, "--store", etcd_location)
    assert stored(etcd_location) == RECORDS


def test_a_mistyped_source_is_not_taken_for_an_empty_store(location, tmp_path):
    with pytest.raises((BadInputError, StoreError), match="there is no store at"):
        sfc_store("backup", tmp_path / "backup.db", "--store", location)
    assert not list(tmp_path.iterdir())


def test_exit_statuses(backup, tmp_path):
    for status, message, *arguments in (
        (0, "", "restore", backup, "--state-dir", tmp_path / "state"),
        (1, "exists", "backup", backup, "--state-dir", tmp_path / "state"),
        (2, "both the source and the target", "copy", backup, backup, "--replace"),
    ):
        done = lab.sfc("store", *arguments, check=False)
        assert done.returncode == status
        assert message in done.stderr
        assert "Traceback" not in done.stderr
