"""Ready-made functions: those that the `namespace` driver runs with nothing more to install."""

from collections.abc import Iterable, Mapping
from typing import Any

from orchestrator.formats.networks import FunctionDocument
from orchestrator.formats.scenario import Scenario
from orchestrator.formats.validation import validate
from orchestrator.formats.values import show
from orchestrator.model.errors import BadInputError
from orchestrator.model.network import Network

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

FLAG_HELP = f"Add a ready-made function: {', '.join(READY_MADE)}. May be repeated."


def with_ready_made(
    scenario: Scenario, names: Iterable[str], rate: float = 5000.0, cost: float = 200.0
) -> Scenario:
    """Return the scenario with these functions, in place of any that have the same names."""
    network = scenario.network
    functions = dict(network.functions)
    for name in names:
        if name not in READY_MADE:
            known = ", ".join(READY_MADE)
            raise BadInputError(f"--function: {show(name)} is not ready-made; there are {known}")
        document = {"rate": rate, "cost": cost, **READY_MADE[name]}
        functions[name] = validate(FunctionDocument, document).to_function(name)
    parts = network.nodes.values(), network.links.values(), functions.values()
    return Scenario(Network(*parts, network.anti_affinity), scenario.chains)
