"""Making a lab's links and functions as slow as its scenario says, with Linux traffic control.

Each direction of a link is a netem qdisc, which holds the packets that are on the wire, and under
it a token bucket filter, which holds those that wait for their turn.
"""

import math

from mininet_scenarios import instances, ovs, system
from mininet_scenarios.folder import Folder
from orchestrator.drivers.namespace.traffic_control import netem, tc
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.network import Link, Network

MAX_DELAY = 500.0
"""In ms. A starting controller waits 3 s for a link, whose probes must cross it three times."""
MIN_BANDWIDTH = 0.1
"""In Mbit/s. On a slower link, a few full-size frames hold up the probes for seconds."""

_MAX_BANDWIDTH = 100_000.0
"""In Mbit/s. No lab carries that much, and the kernel's counts of bytes have 32 bits."""
_QUEUE_SECONDS = 0.1
_BURST_SECONDS = 0.002
_FRAME_BYTES = 1518
_PROBE_BYTES = 512
"""What stays free in a queue of full-size frames, so that an overloaded link is not found dead."""


def require() -> None:
    """Raise MissingError unless this kernel can delay and shape a link."""
    system.require({"tc": "iproute2"})
    trial = _commands("lo", Link("trial", ("a", "b"), bandwidth=1, latency=1, cost=0))
    for qdisc, count in ("netem", 1), ("tbf", 2):
        try:
            system.run("unshare", "--net", "tc", "-batch", "-", input="\n".join(trial[:count]))
        except system.TimeLimitError:
            raise
        except FailedError:
            raise system.MissingError(
                f"cannot delay and shape links: this kernel has no {qdisc} (the module "
                f"sch_{qdisc}). Without `shape`, the lab runs with links as fast as the machine"
            ) from None


def check(network: Network, probe_every: float) -> None:
    """Refuse a scenario whose links or functions would lose the controller's probes."""
    delays = {f"link {link.id!r}": link.latency for link in network.links.values()}
    delays |= {f"function {f.name!r}": f.delay for f in network.functions.values()}
    for subject, delay in delays.items():
        if delay > MAX_DELAY:
            raise BadInputError(
                f"{subject} takes {delay:g} ms; a shaped lab allows up to {MAX_DELAY:g} ms"
            )
        if delay > 1000 * probe_every:
            raise BadInputError(
                f"{subject} takes {delay:g} ms, so its probes would count as lost; "
                f"set probe_every to {delay / 1000:g} or more"
            )
    for link in network.links.values():
        if link.bandwidth < MIN_BANDWIDTH:
            raise BadInputError(
                f"link {link.id!r} has {link.bandwidth:g} Mbit/s; "
                f"a shaped lab needs {MIN_BANDWIDTH:g} Mbit/s or more"
            )


def protect(folder: Folder) -> None:
    """Tell Open vSwitch to leave the links' qdiscs alone. It would take them for its own."""
    changes = ["--", "--id=@none", "create", "QoS", "type=linux-noop"]
    for cable in folder.setup["wiring"]["links"].values():
        for port in cable["ports"]:
            changes += ["--", "set", "Port", port["device"], "qos=@none"]
    ovs.vsctl(folder, *changes)


def apply(folder: Folder, network: Network) -> None:
    """Give the lab's links and running instances the values of a network. No packet is lost."""
    commands = [
        command
        for id, cable in folder.setup["wiring"]["links"].items()
        if id in network.links
        for port in cable["ports"]
        for command in _commands(port["device"], network.links[id])
    ]
    tc(folder.fabric, commands)
    for instance in instances.running(folder):
        sandbox, function = (
            folder.home.sandbox(instance.id),
            network.functions.get(instance.function),
        )
        try:
            sandbox.delay(function.delay if function else 0)
        except FailedError:
            if sandbox.runs(instance):
                raise


def _commands(device: str, link: Link) -> list[str]:
    bits = min(link.bandwidth, _MAX_BANDWIDTH) * 1e6

    def frames(seconds: float, least: int) -> int:
        return max(least, math.ceil(bits / 8 * seconds / _FRAME_BYTES)) * _FRAME_BYTES

    burst, queue = frames(_BURST_SECONDS, 2), frames(_QUEUE_SECONDS, 4) + _PROBE_BYTES
    return [
        netem(device, link.latency),
        f"qdisc replace dev {device} parent 1:1 handle 2: "
        f"tbf rate {bits:.0f}bit burst {burst} limit {queue}",
    ]
