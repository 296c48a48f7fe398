"""Finds the steps that a planner cannot put on just any instance with room."""

from collections.abc import Collection

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import Ledger, members_for
from orchestrator.model.sharing import shares_freely
from orchestrator.model.tenants import Tenancy, Tenants


def contested(chains: Collection[Chain], ledger: Ledger) -> set[tuple[str, str]]:
    """Return the chain id and the function of each step that may not share with some other.

    The other is a step of these chains or of the ledger's. All steps not named share freely.
    """
    network, newcomers = ledger.network, Tenants()
    guarded = {name for name, function in network.functions.items() if not shares_freely(function)}
    if ledger.rule_set.pooled or not guarded:
        return set()
    steps = {
        chain.id: [f for f in guarded & {*chain.functions} if not chain.is_dedicated(f, network)]
        for chain in chains
    }
    for chain in chains:
        if not ledger.placements_of(chain.id):
            newcomers.record(chain.id, (Tenancy(chain, name, "") for name in steps[chain.id]))
    return {
        (chain.id, name)
        for chain in chains
        for name in steps[chain.id]
        if chain.functions.count(name) > 1
        or ledger.conflicts(chain, name)
        or newcomers.conflicts(chain, network.functions[name])
    }


def is_spread(chain: Chain, ledger: Ledger) -> bool:
    """Tell whether some step of a chain needs several instances."""
    functions = (ledger.network.functions[name] for name in chain.functions)
    return not ledger.rule_set.pooled and any(members_for(chain, f) > 1 for f in functions)
