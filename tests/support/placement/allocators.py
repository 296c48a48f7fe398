"""Users' allocators for tests, and the examples in the guides."""

import random
import re
from dataclasses import replace
from pathlib import Path

from orchestrator import (
    Ledger,
    Placement,
    Rejection,
    Step,
    allocate,
    cheapest_placement,
    default_prices,
)
from orchestrator.allocators.checking import CheckedAllocator

GUIDES = Path(__file__).parents[3] / "docs/guides"


def blocks(guide, language):
    return re.findall(rf"```{language}\n(.*?)```", (GUIDES / guide).read_text("utf-8"), re.DOTALL)


def using(function):
    """Return the controller's options for a function as its method."""
    return {"method": "mine:place", "allocator": CheckedAllocator("mine:place", function)}


def erratic_allocator(seed):
    """Return one that answers with odd placements, wrong ones, rejections and exceptions."""
    rng = random.Random(seed)

    def at_random_prices(chain, ledger):
        prices = default_prices(ledger.network)
        for array in prices:
            array.flat = [rng.choice((0, 1, 100)) for _ in array.flat]
        return cheapest_placement(chain, ledger, prices)

    def dawdling(chain, ledger):
        """Go along the last link, back, and along it again."""
        found = allocate(chain, ledger)
        if isinstance(found, Rejection) or not found.links:
            return found
        path, links = found.path + found.path[-2:], found.links + found.links[-1:] * 2
        return replace(found, path=path, links=links)

    def on_any_instances(chain, ledger):
        found, ids = allocate(chain, ledger), [*ledger.instances, "new", "newer", "newest"]
        steps = [Step(step.function, step.hop, rng.choice(ids)) for step in found.steps]
        return replace(found, steps=steps)

    ways = [
        *[at_random_prices] * 6,
        *[dawdling, on_any_instances] * 2,
        lambda chain, ledger: allocate(chain, Ledger(ledger.network)),
        lambda chain, ledger: replace(allocate(chain, ledger), steps=()),
        lambda chain, ledger: allocate(replace(chain, functions=(), order=None), ledger),
        lambda chain, ledger: ledger.add(Placement(chain, (chain.source,), (), ())),
        lambda chain, ledger: ledger.barred.clear() or allocate(chain, ledger),
        lambda chain, ledger: Rejection(chain, "capacity: not today"),
    ]
    return lambda chain, ledger: rng.choice(ways)(chain, ledger)
