"""What is allowed in a scenario, but is probably not what its author meant."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

from orchestrator.formats.scenario import Scenario
from orchestrator.model.chain import Chain
from orchestrator.model.graph import components
from orchestrator.model.match import Match
from orchestrator.model.network import Function, Link, Network, links_differ
from orchestrator.model.plan import MAX_MEMBERS
from orchestrator.steering.addresses import Addresses
from orchestrator.steering.cautions import scenario_cautions

if TYPE_CHECKING:
    from orchestrator.model.ledger import Ledger


def cautions(scenario: Scenario) -> Iterator[str]:
    network, chains = scenario
    yield from _unplaceable(scenario)
    yield from _spread_translations(scenario)
    yield from _unstated_modes(network)
    yield from _hasty_startups(network)
    yield from _unknown_cables(network)
    for chain, caution in scenario_cautions(chains, Addresses(network)):
        yield f"chain {chain.id!r}: {caution}"


def _spread_translations(scenario: Scenario) -> Iterator[str]:
    network, chains = scenario
    for chain in chains:
        if not chain.symmetric or chain.translated_source is None:
            continue
        for name in dict.fromkeys(chain.functions):
            function = network.functions[name]
            is_spread = function.scale_out and chain.load > function.rate
            if is_spread and function.effective_mode in ("routed", "untagged"):
                yield (
                    f"chain {chain.id!r}: {name!r} is spread over several instances, and a reply "
                    "to the `translated_source` may reach another than its request did, since a "
                    "NAT's two directions hash differently"
                )


def _unstated_modes(network: Network) -> Iterator[str]:
    for name, function in network.functions.items():
        if function.mode is None and function.tagged and _is_users_own(function):
            yield (
                f"function {name!r} states no `mode`, so it gets VLAN-tagged frames and must "
                "return them tagged: give `mode: bridge`, `routed` or `tap`, or confirm `tagged`"
            )


def _hasty_startups(network: Network) -> Iterator[str]:
    for name, function in network.functions.items():
        if function.startup and function.startup < 1000:
            yield (
                f"function {name!r} has a `startup` of {function.startup:g} ms: "
                f"if seconds were meant, write `{function.startup:g} s`"
            )


def _is_users_own(function: Function) -> bool:
    """Tell whether a function's instances are something other than the lab's."""
    name = function.driver.get("name")
    return "run" in function.driver if name == "namespace" else name not in (None, "lab")


def _unknown_cables(network: Network) -> Iterator[str]:
    unnamed: dict[frozenset[str], list[Link]] = {}
    for link in network.links.values():
        if link.ports is None:
            unnamed.setdefault(frozenset(link.ends), []).append(link)
    for links in filter(links_differ, unnamed.values()):
        yield (
            f"the parallel links {', '.join(repr(link.id) for link in links)} differ, and a live "
            "network cannot show which cable is which: give their `ports`"
        )


def _unplaceable(scenario: Scenario) -> Iterator[str]:
    """Yield the chains that cannot be placed even on the empty network."""
    network, chains = scenario
    part = {node: i for i, group in enumerate(components(network)) for node in group}
    homeless = {
        name
        for name, function in network.functions.items()
        if not any(
            node.cores >= function.cores and function.limit(node.name) != 0
            for node in network.nodes.values()
        )
    }
    widest = {name: _most_spread(function, network) for name, function in network.functions.items()}

    def plain_causes(chain: Chain) -> Iterator[str]:
        if part[chain.source] != part[chain.destination]:
            yield f"chain {chain.id!r}: no links join {chain.source!r} and {chain.destination!r}"
        for name in dict.fromkeys(chain.functions):
            function = network.functions[name]
            above = f"chain {chain.id!r}: its {chain.load:g} Mbit/s exceed the"
            if name in homeless:
                yield f"chain {chain.id!r}: no node can run {name!r}"
            elif chain.load > function.rate and not function.scale_out:
                yield (
                    f"{above} {function.rate:g} of one {name!r}: give the function "
                    "`scale_out: true` to spread them over several instances"
                )
            elif chain.load > (most := widest[name]) * function.rate:
                yield (
                    f"{above} {most * function.rate:g} of {most} {name!r}, the most that a step "
                    "can be spread over on any node"
                )

    by_search = _searcher(network)
    for chain in chains:
        if causes := list(plain_causes(chain)):
            yield from causes
        elif reason := by_search(replace(chain, id="", match=Match(), priority=0)):
            yield f"chain {chain.id!r} does not fit even the empty network: {reason}"


def _searcher(network: Network) -> Callable[[Chain], str | None]:
    """Return what gives the reason of a chain that never fits. Only a call loads the search."""

    @cache
    def empty() -> "Ledger":
        from orchestrator.model.ledger import Ledger

        return Ledger(network)

    @cache
    def reason(chain: Chain) -> str | None:
        from orchestrator.placement.search import why_never

        rejection = why_never(chain, empty())
        return rejection.reason if rejection else None

    return reason


def _most_spread(function: Function, network: Network) -> int:
    """Return the most instances that one step can have on the empty network."""
    most = 1
    for node in network.nodes.values() if function.scale_out else ():
        fit = node.cores // function.cores if function.cores else MAX_MEMBERS
        limit = function.limit(node.name)
        most = max(most, fit if limit is None else min(fit, limit))
    return min(most, MAX_MEMBERS)
