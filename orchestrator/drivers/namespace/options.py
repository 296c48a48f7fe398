"""The driver's options, and the recipe that they make together with a function's mode."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import Field, IPvAnyAddress, field_validator

from orchestrator.drivers import templates
from orchestrator.drivers.namespace import kinds
from orchestrator.drivers.namespace.kinds import Kind
from orchestrator.drivers.namespace.recipe import SIDES, Address, Recipe, router
from orchestrator.drivers.options import ONE_OR_MANY, Options, bad_option
from orchestrator.model.network import Function

ONESHOT_LIMIT = 20_000
"""In ms, for a function that states no `startup`."""

_TransportPort = Annotated[int, Field(ge=1, le=65535)]
_KIND_BY_NAME: dict[str, Kind] = {"firewall": "firewall", "marker": "marker"}
_KIND_OF_OPTION = {"block": "firewall", "dscp": "marker", "address": "nat"}


class NamespaceOptions(Options):
    run: templates.Command | None = None
    oneshot: bool = False
    environment: Mapping[str, str] = {}
    address: Annotated[tuple[IPvAnyAddress, ...], ONE_OR_MANY] = ()
    kind: Kind | None = None
    block: tuple[_TransportPort, ...] = Field(default=(kinds.TELNET,), min_length=1)
    dscp: int = Field(default=46, ge=0, le=63)

    @field_validator("address")
    @classmethod
    def _without_zones(cls, addresses: tuple[Address, ...]) -> tuple[Address, ...]:
        if any("%" in str(address) for address in addresses):  # A zone may be any text.
            raise ValueError("an address with a zone is not a valid IP address here")
        return addresses


def recipe(function: Function, options: NamespaceOptions, macs: Sequence[str] = ()) -> Recipe:
    """Return how to make a function's instances. With no `run` or `kind`, its name decides."""
    mode = function.effective_mode
    sides = SIDES[: 1 if mode == "tap" else function.ports]
    kind = None if options.run else options.kind or _KIND_BY_NAME.get(function.name, "pass")
    if kind is None:
        _check_program(function, options)
    else:
        _check_kind(function, options, kind)
    base = router(sides, options.address, macs) if mode == "routed" else Recipe(sides)
    match kind:
        case None:
            limit = (function.startup or ONESHOT_LIMIT) / 1000 if options.oneshot else None
            return replace(kinds.counting(base), run=options.run or (), ends_within=limit)
        case "firewall":
            return kinds.stateless(base, mode, kinds.firewall_rules(options.block))
        case "marker":
            return kinds.stateless(base, mode, kinds.marker_rules(options.dscp))
        case "conntrack":
            return kinds.conntrack(base, mode)
        case "nat":
            return kinds.nat(base, mode, options.address)
    return kinds.stateless(base, mode, "")


def _check_program(function: Function, options: NamespaceOptions) -> None:
    templates.check_placeholders(function, "run", options.run, (*templates.VALUES, "directory"))
    given = function.driver.get("run")
    if isinstance(given, str) and (operator := _shell_operator(given)):
        message = f"no shell runs this, so {operator} would be an argument; write [sh, -ec, SCRIPT]"
        raise bad_option(function, message, "run")
    for option in "kind", "block", "dscp":
        if option in options.model_fields_set:
            raise bad_option(function, "this option cannot go with `run`", option)
    if options.address and function.mode != "routed":
        raise bad_option(function, "only an instance in `mode: routed` has addresses", "address")


def _shell_operator(command: str) -> str | None:
    """Return what only a shell would understand. Ignored, it could leave a firewall open."""
    bare = re.sub(r"\\.|'[^']*'|\"(?:\\.|[^\"\\])*\"", "x", command.strip(), flags=re.DOTALL)
    found = re.search(r"&&|\|\||[;|\n]|(?<=\s)[&<>]", bare)
    return found and repr(found[0])


def _check_kind(function: Function, options: NamespaceOptions, kind: Kind) -> None:
    mode = function.effective_mode
    for option, needed in _KIND_OF_OPTION.items():
        if option in options.model_fields_set and kind != needed:
            raise bad_option(function, f"this option needs `kind: {needed}`", option)
    for option in "environment", "oneshot":
        if getattr(options, option):
            raise bad_option(function, "this option needs `run`", option)
    if mode not in kinds.MODES[kind]:
        keys = ("`tagged: false`" if m == "untagged" else f"`mode: {m}`" for m in kinds.MODES[kind])
        message = f"a {kind} function cannot be in {mode} mode, so it needs {' or '.join(keys)}"
        raise bad_option(function, message, "kind")
    if kind in ("conntrack", "nat") and function.ports == 1:
        raise bad_option(function, f"a {kind} function needs two ports", "kind")
    if kind != "nat":
        return
    versions = [address.version for address in options.address]
    if not versions:
        raise bad_option(function, "a nat needs the `address` to translate to", "kind")
    if len(set(versions)) < len(versions):
        raise bad_option(function, "a nat takes one address for each IP version", "address")
    if 6 in versions and mode != "routed":
        raise bad_option(function, "a nat translates IPv6 only in `mode: routed`", "address")
