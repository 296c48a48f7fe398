"""Ready-made functions: those that the `namespace` driver runs with nothing more to install."""

from collections.abc import Iterable, Mapping
from typing import Any

from orchestrator.formats.networks import FunctionDocument
from orchestrator.formats.scenario import MAX_FUNCTION_KINDS, Scenario
from orchestrator.formats.validation import validate
from orchestrator.formats.values import show, to_name
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Function, Network

READY_MADE: Mapping[str, Mapping[str, Any]] = {
    "firewall": {"driver": {"name": "namespace", "kind": "firewall"}},
    "monitor": {"driver": {"name": "namespace", "kind": "pass"}},
    "marker": {"driver": {"name": "namespace", "kind": "marker"}},
    "conntrack": {
        "mode": "bridge",
        "stateful": True,
        "driver": {"name": "namespace", "kind": "conntrack"},
    },
}
"""Each one's entry in a scenario's `functions`, but for `rate` and `cost`."""

FLAG_HELP = (
    f"Add a ready-made function: {', '.join(READY_MADE)}. fw=firewall adds one under another "
    "name. May be repeated."
)


def with_ready_made(
    scenario: Scenario, names: Iterable[str], rate: float = 5000.0, cost: float = 200.0
) -> Scenario:
    """Return the scenario with these functions, in place of any that have the same names.

    Each is given as `KIND`, or as `NAME=KIND`.
    """
    functions = []
    for text in names:
        name, _, kind = (part.strip() for part in text.rpartition("="))
        if kind not in READY_MADE:
            known = ", ".join(READY_MADE)
            raise BadInputError(f"--function: {show(kind)} is not ready-made; there are {known}")
        document = {"rate": rate, "cost": cost, **READY_MADE[kind]}
        functions.append(validate(FunctionDocument, document).to_function(to_name(name or kind)))
    return with_functions(scenario, functions)


def with_functions(scenario: Scenario, functions: Iterable[Function]) -> Scenario:
    network = scenario.network
    by_name = {**network.functions, **{function.name: function for function in functions}}
    if len(by_name) > MAX_FUNCTION_KINDS:
        raise BadInputError(f"{len(by_name)} functions; the limit is {MAX_FUNCTION_KINDS}")
    parts = network.nodes.values(), network.links.values(), by_name.values()
    return Scenario(Network(*parts, network.anti_affinity), scenario.chains)
