"""Breaking a lab on purpose, and mending it."""

import contextlib
import json
from collections.abc import Collection
from typing import Literal

from mininet_scenarios import instances, ovs, system
from mininet_scenarios.folder import Folder, write_json
from orchestrator.model.errors import BadInputError, FailedError

_NOBODY_LISTENS = "tcp:127.0.0.1:1"


def links_between(folder: Folder, one: str, other: str) -> list[str]:
    folder.switch(one)
    folder.switch(other)
    links = folder.setup["wiring"]["links"]
    found = [id for id, link in links.items() if set(link["ends"]) == {one, other}]
    if not found:
        raise BadInputError(f"no link joins {one!r} and {other!r}")
    return found


def cut_links(folder: Folder) -> set[str]:
    return _broken(folder, "links")


def link_works(folder: Folder, id: str) -> bool:
    ends = folder.setup["wiring"]["links"][id]["ends"]
    return id not in cut_links(folder) and _broken(folder, "switches").isdisjoint(ends)


def set_links(folder: Folder, ids: Collection[str], *, up: bool) -> None:
    _note(folder, "links", ids, broken=not up)
    _apply(folder, ids)


def set_switch(folder: Folder, node: str, state: Literal["down", "disconnected", "up"]) -> None:
    """A switch that is down loses its links and rules. One that is disconnected still forwards."""
    bridge = folder.switch(node)["bridge"]
    # Open vSwitch wipes the rules when its last controller is removed, so one is always set.
    targets = [f"tcp:127.0.0.1:{ports['openflow']}" for ports in folder.setup["controllers"]]
    changes, rows = [], []
    for i, target in enumerate(targets if state == "up" else [_NOBODY_LISTENS]):
        rows.append(f"@c{i}")
        changes += ["--", f"--id={rows[-1]}", "create", "Controller", f'target="{target}"']
        changes.append("max_backoff=1000")
    ovs.vsctl(folder, *changes, "--", "set", "Bridge", bridge, f"controller={','.join(rows)}")
    _note(folder, "switches", [node], broken=state == "down")
    _apply(folder, [id for id, k in folder.setup["wiring"]["links"].items() if node in k["ends"]])
    if state == "down":
        ovs.ofctl(folder, "del-flows", node)
        ovs.ofctl(folder, "del-meters", node)


def silence_instance(folder: Folder, id: str) -> None:
    """Make an instance drop everything, probes too, while its ports stay up."""
    restore_instance(folder, id)  # A hook cannot be added twice.
    home = system.inside(instances.namespace(folder, id))
    links = json.loads(system.run(*home, "ip", "-json", "link", "show"))
    sides = ", ".join(link["ifname"] for link in links if "link_netnsid" in link)

    def drop_at(hook: str) -> None:
        chain = f"type filter hook {hook} devices = {{ {sides} }} priority -1; policy drop;"
        _in_instance(folder, id, f"add chain netdev silence at_{hook} {{ {chain} }}")

    drop_at("ingress")
    # A program with a packet socket reads before that hook. This one came with Linux 5.16.
    with contextlib.suppress(FailedError):
        drop_at("egress")


def restore_instance(folder: Folder, id: str) -> None:
    """Undo `silence_instance`."""
    _in_instance(folder, id, "delete table netdev silence")


def kill_instance(folder: Folder, id: str) -> None:
    instances.namespace(folder, id)
    instances.stop(folder, id)


def _in_instance(folder: Folder, id: str, change: str) -> None:
    home = system.inside(instances.namespace(folder, id))
    system.run(*home, "nft", "--file", "-", input=f"add table netdev silence\n{change}\n")


def _apply(folder: Folder, ids: Collection[str]) -> None:
    commands = []
    for id in ids:
        state = "up" if link_works(folder, id) else "down"
        ports = folder.setup["wiring"]["links"][id]["ports"]
        commands += [f"link set dev {port['device']} {state}" for port in ports]
    system.ip(folder.fabric, commands)


def _broken(folder: Folder, kind: str) -> set[str]:
    record = folder.run / f"broken-{kind}.json"
    return set(json.loads(record.read_bytes())) if record.exists() else set()


def _note(folder: Folder, kind: str, names: Collection[str], *, broken: bool) -> None:
    before = _broken(folder, kind)
    after = before.union(names) if broken else before.difference(names)
    write_json(folder.run / f"broken-{kind}.json", sorted(after))
