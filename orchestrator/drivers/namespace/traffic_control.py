"""Delaying what leaves a device, for a lab that is shaped."""

from collections.abc import Iterable

from orchestrator.drivers.namespace import linux

_MAX_PACKETS = 1_000_000
"""What netem may hold: 500 ms of full-size frames at 24 Gbit/s. Its default of 1,000 would drop
packets wherever the product of bandwidth and delay is larger."""


def netem(device: str, delay: float) -> str:
    """Return the command of `tc` that delays a device's packets by so many ms."""
    return (
        f"qdisc replace dev {device} root handle 1: "
        f"netem delay {delay * 1000:.0f}us limit {_MAX_PACKETS}"
    )


def tc(namespace: str, commands: Iterable[str]) -> None:
    linux.run(*linux.inside(namespace), "tc", "-batch", "-", input="\n".join(commands) + "\n")
