"""A service function chaining orchestrator for OpenFlow networks.

The names here are the public Python interface. Everything in the subpackages is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from orchestrator.client import Client, RefusedError, UnavailableError
    from orchestrator.drivers.interface import Driver, DriverError
    from orchestrator.formats.scenario import read_scenario
    from orchestrator.model.chain import Chain
    from orchestrator.model.errors import BadInputError, FailedError
    from orchestrator.model.ledger import Ledger
    from orchestrator.model.network import Function, Link, Network, Node
    from orchestrator.model.plan import Instance, Placement, Plan, Rejection, SpreadStep, Step
    from orchestrator.model.verifier import placement_faults
    from orchestrator.placement.online.greedy import allocate
    from orchestrator.placement.online.priced import cheapest_placement, default_prices
    from orchestrator.placement.search import Prices
    from orchestrator.planning import solve

__all__ = [
    "BadInputError",
    "Chain",
    "Client",
    "Driver",
    "DriverError",
    "FailedError",
    "Function",
    "Instance",
    "Ledger",
    "Link",
    "Network",
    "Node",
    "Placement",
    "Plan",
    "Prices",
    "RefusedError",
    "Rejection",
    "SpreadStep",
    "Step",
    "UnavailableError",
    "allocate",
    "cheapest_placement",
    "default_prices",
    "placement_faults",
    "read_scenario",
    "solve",
]

# Imported on first use and lightest first, so that client commands load no compiler or solver.
_HOMES = (
    "model.errors",
    "model.network",
    "model.chain",
    "model.plan",
    "drivers.interface",
    "client",
    "model.ledger",
    "model.verifier",
    "formats.scenario",
    "placement.online.greedy",
    "placement.online.priced",
    "planning",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if found := getattr(importlib.import_module(f"{__name__}.{home}"), name, None):
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
