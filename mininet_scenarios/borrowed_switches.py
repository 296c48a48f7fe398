"""Open vSwitch bridges that someone else built, lent to our controller for a while."""

import contextlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

from orchestrator.drivers.namespace import linux
from orchestrator.drivers.namespace.sandbox import Home
from orchestrator.model.errors import FailedError

_RECONNECT_MS = 1000
_SETTINGS = "name", "controller", "fail_mode", "protocols", "datapath_id", "datapath_type"


class BorrowedSwitches:
    """Remembers how the bridges were set up, in order to `give_back` what `take` changes."""

    def __init__(self, names: Iterable[str]) -> None:
        bridges = {row["name"]: row for row in _rows("Bridge", *_SETTINGS)}
        try:
            self._before = {name: bridges[name] for name in names}
        except KeyError as error:
            raise FailedError(
                f"Open vSwitch has no bridge {error}; the switches must be of the class "
                "OVSSwitch, and net.start() must come first"
            ) from None
        self._targets = {
            row["_uuid"]: row["target"] for row in _rows("Controller", "_uuid", "target")
        }
        self._taken: list[str] = []
        self.rebuilt = [name for name, row in self._before.items() if not row["datapath_id"]]
        """Those that the kernel could not make, and that `take` moves to userspace."""
        self.userspace = [
            name
            for name, row in self._before.items()
            if row["datapath_type"] == "netdev" or name in self.rebuilt
        ]

    def take(self, port: int, datapath_ids: Mapping[str, int]) -> None:
        """Give the bridges to a controller on this machine, with no rule that goes around it."""
        for name, row in self._before.items():
            self._taken.append(name)
            listeners = [target for target in self._controllers(name) if target.startswith("p")]
            settings = ["fail_mode=secure", f"other_config:datapath-id={datapath_ids[name]:016x}"]
            _vsctl(
                ["set-controller", name, *listeners],
                ["set", "Bridge", name, *settings],
                ["set", "Bridge", name, "datapath_type=netdev"] if name in self.rebuilt else [],
                # An empty list allows every version.
                ["add", "Bridge", name, "protocols", "OpenFlow13"] if row["protocols"] else [],
            )
            _clear(name)
        ours = f'target="tcp:127.0.0.1:{port}"', f"max_backoff={_RECONNECT_MS}"
        for name in self._taken:
            _vsctl(
                ["--id=@ours", "create", "Controller", *ours],
                ["add", "Bridge", name, "controller", "@ours"],
            )

    def give_back(self) -> None:
        """Remove our rules, and restore the bridges that still exist."""
        for name in self._taken:
            row = self._before[name]
            with contextlib.suppress(FailedError):
                _clear(name)
            with contextlib.suppress(FailedError):
                settings = (f"{k}=[{','.join(_many(row[k]))}]" for k in ("fail_mode", "protocols"))
                _vsctl(
                    ["set-controller", name, *self._controllers(name)],
                    ["set", "Bridge", name, *settings],
                )

    def _controllers(self, name: str) -> list[str]:
        return [self._targets[uuid] for uuid in _many(self._before[name]["controller"])]


def port_numbers() -> dict[str, int]:
    """Return the OpenFlow port of each device that has one."""
    rows = _rows("Interface", "name", "ofport")
    return {row["name"]: row["ofport"] for row in rows if row["ofport"] and row["ofport"] > 0}


def _vsctl(*commands: list[str]) -> str:
    return Home().vsctl(*(word for each in commands if each for word in ("--", *each)))


def _clear(bridge: str) -> None:
    ofctl = "ovs-ofctl", "--protocols=OpenFlow13"
    linux.run(*ofctl, "del-flows", bridge)
    for command in "del-groups", "del-meters":
        with contextlib.suppress(FailedError):  # A datapath may lack them.
            linux.run(*ofctl, command, bridge)


def _rows(table: str, *columns: str) -> list[dict[str, Any]]:
    query = "--format=json", f"--columns={','.join(columns)}", "list", table
    listing = json.loads(Home().vsctl(*query))
    return [dict(zip(listing["headings"], map(_plain, r), strict=True)) for r in listing["data"]]


def _plain(cell: Any) -> Any:
    """Unwrap OVSDB's `["set", […]]` and `["uuid", …]`. A set of one is written as its member."""
    if not isinstance(cell, list):
        return cell
    return list(map(_plain, cell[1])) if cell[0] == "set" else cell[1]


def _many(value: Any) -> list[str]:
    return value if isinstance(value, list) else [value]
