"""The lab's instances: each is a network namespace with two cables to its node's switch."""

import contextlib
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mininet_scenarios import ovs, processes, system
from mininet_scenarios.folder import Folder, write_json
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.plan import Instance

if TYPE_CHECKING:
    from mininet_scenarios.functions import Recipe
    from mininet_scenarios.wiring import Port

_SIDES = "west", "east"


class Counters(NamedTuple):
    """Packets that entered an instance each way, and those of them that it dropped."""

    forward: int
    reverse: int
    dropped: int


def start(
    folder: Folder, instance: Instance, recipe: "Recipe", ports: Sequence["Port"] = ()
) -> None:
    """Start an instance, on the given ports or on new ones. The leavings of an earlier try go."""
    if is_running(folder, instance):
        return
    stop(folder, instance.id)
    home = _namespace(folder, instance.id)
    outer = [port["device"] for port in ports] or devices(instance.id)
    system.run("ip", "netns", "add", home)
    cables = [
        f"link add name {device} up type veth peer name {side} netns {home}"
        for device, side in zip(outer, _SIDES, strict=True)
    ]
    system.ip(folder.fabric, cables)
    system.run(*system.inside(home), "nft", "--file", "-", input=recipe.rules)
    if recipe.sysctls:
        system.run(*system.inside(home), "sysctl", "--write", *recipe.sysctls)
    # Without an IPv6 address the instance sends nothing of its own.
    up = [f"link set {side} {change}" for change in ("addrgenmode none", "up") for side in _SIDES]
    system.ip(home, [*up, *recipe.ip_commands])
    bridge = folder.switch(instance.node)["bridge"]
    changes = [word for device in outer for word in ("--", "add-port", bridge, device)]
    for port in ports:
        changes += ["--", "set", "Interface", port["device"], f"ofport_request={port['number']}"]
    ovs.vsctl(folder, *changes)
    write_json(_record(folder, instance.id), instance[:3])


def stop(folder: Folder, id: str) -> None:
    home = _namespace(folder, id)
    _record(folder, id).unlink(missing_ok=True)
    if not (system.NAMESPACES / home).exists():
        return
    ovs.vsctl(folder, *(w for d in devices(id) for w in ("--", "--if-exists", "del-port", d)))
    # The kernel would remove the cables with the namespace, but later, and their names may be
    # needed again at once.
    for side in _SIDES:
        with contextlib.suppress(FailedError):  # A start that was cut short made fewer.
            system.ip(home, [f"link delete {side}"])
    processes.remove_namespaces([home])


def is_running(folder: Folder, instance: Instance) -> bool:
    return (
        _read(_record(folder, instance.id)) == instance._replace(owner=None)
        and (system.NAMESPACES / _namespace(folder, instance.id)).exists()
    )


def running(folder: Folder) -> list[Instance]:
    return sorted(filter(None, map(_read, folder.run.glob("instances/f*"))))


def devices(id: str) -> tuple[str, str]:
    """Return the names of the instance's ports on its switch."""
    return f"{_tag(id)}-w", f"{_tag(id)}-e"


def namespace(folder: Folder, id: str) -> str:
    """Return the namespace of an instance that runs."""
    if not _record(folder, id).exists():
        raise BadInputError(f"no instance {id!r} runs; `sfc lab counters` lists those that do")
    return _namespace(folder, id)


def counters(folder: Folder) -> dict[Instance, Counters]:
    found = {}
    for instance in running(folder):
        home = _namespace(folder, instance.id)
        try:
            listing = system.run(*system.inside(home), "nft", "--json", "list", "counters")
        except FailedError:
            if is_running(folder, instance):
                raise
            continue
        named = [item["counter"] for item in json.loads(listing)["nftables"] if "counter" in item]
        found[instance] = Counters._make(
            sum(counter["packets"] for counter in named if counter["name"] == name)
            for name in ("forwarded", "reversed", "dropped")
        )
    return found


def _tag(id: str) -> str:
    return "f" + hashlib.sha256(id.encode()).hexdigest()[:12]


def _namespace(folder: Folder, id: str) -> str:
    return folder.namespace(_tag(id))


def _record(folder: Folder, id: str) -> Path:
    return folder.run / "instances" / _tag(id)


def _read(record: Path) -> Instance | None:
    try:
        return Instance(*json.loads(record.read_bytes()))
    except FileNotFoundError:
        return None
