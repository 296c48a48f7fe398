"""The lab's instances, which are the `namespace` driver's, and its stand-ins for appliances."""

import json
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from mininet_scenarios import system
from mininet_scenarios.folder import Folder
from orchestrator.drivers.namespace import sandbox
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.network import Function
from orchestrator.model.plan import Instance

if TYPE_CHECKING:
    from mininet_scenarios.wiring import Appliance


class Counters(NamedTuple):
    """Packets that entered an instance each way, and those of them that its `kind` dropped."""

    forward: int
    reverse: int
    dropped: int


def stand_in(appliance: "Appliance") -> Instance:
    node, function = appliance["node"], appliance["function"]
    return Instance(f"{function}@{node}:{appliance['ports'][0]['number']}", node, function)


def start_stand_in(folder: Folder, appliance: "Appliance", function: Function) -> None:
    """Start the function that an appliance's name implies, on its ports and in its mode."""
    from orchestrator.drivers.namespace.options import NamespaceOptions, recipe

    instance, ports = stand_in(appliance), appliance["ports"]
    made = recipe(replace(function, ports=len(ports)), NamespaceOptions(), appliance["macs"])
    numbers = {port["device"]: port["number"] for port in ports[: len(made.sides)]}
    folder.home.sandbox(instance.id).start(instance, made, ports[0]["bridge"], ports=numbers)


def stop(folder: Folder, id: str) -> None:
    folder.home.sandbox(id).stop()


def running(folder: Folder) -> list[Instance]:
    return sorted(filter(None, (each.instance for each in folder.home.sandboxes())))


def devices(id: str) -> tuple[str, str]:
    """Return the names of the instance's ports on its switch."""
    return sandbox.devices(sandbox.tag(id))


def namespace(folder: Folder, id: str) -> str:
    """Return the namespace of an instance that runs."""
    found = folder.home.sandbox(id)
    if found.instance is None:
        raise BadInputError(f"no instance {id!r} runs; `sfc lab counters` lists those that do")
    return found.namespace


def counters(folder: Folder) -> dict[Instance, Counters]:
    found = {}
    for instance in running(folder):
        each = folder.home.sandbox(instance.id)
        try:
            listing = system.run(
                *system.inside(each.namespace), "nft", "--json", "list", "counters"
            )
        except FailedError:
            if each.runs(instance):
                raise
            continue
        items = (item.get("counter", {}) for item in json.loads(listing)["nftables"])
        ours = [counter for counter in items if counter.get("table") == "sfc"]
        found[instance] = Counters._make(
            sum(counter["packets"] for counter in ours if counter["name"] == name)
            for name in ("forwarded", "reversed", "dropped")
        )
    return found
