from pathlib import Path

import pytest

from orchestrator.model.errors import BadInputError
from orchestrator.store.location import EtcdLocation, parse_location

STATE = Path("/nowhere/state")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (None, STATE / "state.db"),
        (" ", STATE / "state.db"),
        ("/nowhere/a b.db", Path("/nowhere/a b.db")),
        ("etcd://a", EtcdLocation((("a", 2379),), "default")),
        ("ETCD://a:1, b.c:2,[::1]:3/x/", EtcdLocation((("a", 1), ("b.c", 2), ("::1", 3)), "x")),
        ("etcds://a/x?lease=10", EtcdLocation((("a", 2379),), "x", tls=True, lease=10)),
    ],
)
def test_locations_are_read(text, expected):
    assert parse_location(text, STATE) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("/", "is a folder"),
        ("postgres://me:hunter2@a/x", "give the path of a SQLite file"),
        ("etcd:/a/x", "give the path of a SQLite file"),
        ("etcd:///x", "member 1 is not HOST"),
        ("etcd://a,b:65536/x", "member 2 is not HOST"),
        ("etcd://a,http://b/x", "NAME"),
        ("etcd://a/x/y", "NAME"),
        ("etcd://me:hunter2@a/x", "a password does not belong in the address"),
        ("etcd://me:hunter2?@a/x", "option 1 is unknown"),
        ("etcd://a/x?user=me&password=hunter2", "option 2 is unknown"),
        ("etcd://a/x?user=me", "needs a password"),
        ("etcd://a/x?password_file=/nowhere", "needs the option user"),
        ("etcd://a/x?user=me&password_file=/nowhere", "cannot read /nowhere"),
        ("etcd://a/x?ca=/dev/null", "needs etcds://"),
        ("etcds://a/x?ca=/nowhere", "cannot read /nowhere"),
        ("etcds://a/x?cert=/dev/null", "cert and key go together"),
        ("etcd://a/x?lease=1", "from 2 to 3600"),
        ("etcd://a/x?lease=2&lease=3", "exactly one value"),
    ],
)
def test_a_bad_location_names_its_fault_and_repeats_no_password(text, message, monkeypatch):
    monkeypatch.delenv("SFC_ETCD_PASSWORD", raising=False)
    with pytest.raises(BadInputError, match=message) as error:
        parse_location(text, STATE)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", "\n", "\r\n", "\n  \n"])
def test_a_password_file_is_read_as_editors_save_it(tmp_path, encoding, ending):
    (tmp_path / "password").write_bytes(f" hunter2é{ending}".encode(encoding))
    location = parse_location(f"etcd://a/x?user=me&password_file={tmp_path}/password", STATE)
    assert location.password == " hunter2é"
    assert "hunter2" not in f"{location} {location!r}"
