"""A command in a driver's options, and the values that it gets as arguments and as variables.

No shell is involved. A command is split into arguments before any value is filled in, so a value
stays within its argument whatever it holds.
"""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import BeforeValidator, Field

from orchestrator.drivers.options import bad_option
from orchestrator.model.network import Function, Network
from orchestrator.model.plan import Instance

VALUES = ("instance", "function", "node", "datapath_id")

_PLACEHOLDER = re.compile(r"(?<![$%])\{([a-z_]+)\}")


def _split(command: object) -> object:
    return shlex.split(command) if isinstance(command, str) else command


Command = Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(_split)]


def check_placeholders(
    function: Function, option: str, templates: Sequence[str] | None, known: Sequence[str]
) -> None:
    for name in _PLACEHOLDER.findall(" ".join(templates or ())):
        if name not in known:
            message = f"unknown value {{{name}}}; there are {', '.join(known)}"
            raise bad_option(function, message, option)


def values_of(instance: Instance, network: Network) -> dict[str, str]:
    # A reload can remove a node whose instances have yet to be stopped.
    known = instance.node in network.nodes
    return {
        "instance": instance.id,
        "function": instance.function,
        "node": instance.node,
        "datapath_id": f"{network.datapath_id(instance.node):016x}" if known else "",
    }


def fill(templates: Sequence[str], values: Mapping[str, str]) -> list[str]:
    return [_PLACEHOLDER.sub(lambda found: values[found[1]], text) for text in templates]


def environment(
    inherited: Mapping[str, str], given: Mapping[str, str], values: Mapping[str, str]
) -> dict[str, str]:
    # The controller's own SFC_ variables can hold its secrets.
    kept = {name: value for name, value in inherited.items() if not name.startswith("SFC_")}
    return {**kept, **given, **{f"SFC_{name.upper()}": value for name, value in values.items()}}
