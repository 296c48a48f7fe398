"""Whether two versions of a chain may be in the switches together.

A packet follows one version whole, unless both use an instance from which packets come out alike:
one that keeps no label, or a kept one, which sees the same label in both. From there on a packet
may follow the other version.
"""

from collections.abc import Collection, Mapping
from itertools import pairwise

from orchestrator.model.chain import Chain
from orchestrator.model.network import Function
from orchestrator.model.plan import Placement, copies
from orchestrator.steering.flow_specs import traffic_of


def joints(
    old: Placement, new: Placement, functions: Mapping[str, Function], kept: Collection[str]
) -> dict[tuple[int, int], set[str]]:
    """Return the pairs of steps at which packets may change versions, with their instances."""
    found = {}
    for i, (before, old_copy) in enumerate(zip(old.steps, copies(old), strict=True)):
        for j, (after, new_copy) in enumerate(zip(new.steps, copies(new), strict=True)):
            if shared := {*before.instances} & {*after.instances}:
                mode = functions[after.function].effective_mode
                if mode in ("tagged", "bridge") and old_copy == new_copy:
                    shared.intersection_update(kept)
                elif mode not in ("untagged", "routed"):
                    continue
                found[i, j] = shared
    return {pair: ids for pair, ids in found.items() if ids}


def mixes_safely(
    old: Placement,
    new: Placement,
    pairs: Collection[tuple[int, int]],
    functions: Mapping[str, Function],
    is_latest: bool,
) -> bool:
    """Tell whether every packet would cross just the functions of one version or of the other.

    The joints cut both into sections. One section may differ, if both take the same packets and
    the old one is the latest. With a third version, two differences could add up.
    """
    if not pairs:
        return True
    if (old.chain.source, old.chain.destination) != (new.chain.source, new.chain.destination):
        return False
    is_routed = any(functions[new.steps[j].function].mode == "routed" for _, j in pairs)
    if is_routed and _may_change_direction(old.chain, new.chain):
        return False
    cuts, differences = [(-1, -1), *sorted(pairs), (len(old.steps), len(new.steps))], 0
    before, after = ([step.function for step in each.steps] for each in (old, new))
    for (i, j), (next_i, next_j) in pairwise(cuts):
        if next_i <= i or next_j <= j:
            return False
        differences += before[i + 1 : next_i] != after[j + 1 : next_j]
    return differences <= (is_latest and traffic_of(old.chain) == traffic_of(new.chain))


def _may_change_direction(old: Chain, new: Chain) -> bool:
    """Within one node, one form's replies may leave a router as the other's requests do."""
    has_replies = old.symmetric or new.symmetric
    return old.source == old.destination and has_replies and traffic_of(old) != traffic_of(new)
