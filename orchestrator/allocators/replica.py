"""Keeping a ledger in another process equal to this one, by sending only what has changed."""

from typing import Any, NamedTuple

import numpy as np

from orchestrator.model.ledger import Ledger
from orchestrator.model.tenants import Tenants


class Patch(NamedTuple):
    """From one dictionary to another, in the same order. A value may be a patch itself."""

    removed: list[Any]
    updated: dict[Any, Any]


def patch_between(old: Ledger | Tenants, new: Ledger | Tenants) -> Patch:
    """Return what turns the attributes of an earlier copy into those of the present one."""
    before, updated = vars(old), dict[str, Any]()
    for name, value in vars(new).items():
        if isinstance(value, dict):
            updated[name] = _between_tables(before[name], value)
        elif isinstance(value, Tenants):
            updated[name] = patch_between(before[name], value)
        elif isinstance(value, np.ndarray):
            if not np.array_equal(before[name], value):
                updated[name] = value
        elif value is not before[name]:
            updated[name] = value
    return Patch([], updated)


def apply_patch(patch: Patch, target: Any) -> None:
    table = target if isinstance(target, dict) else vars(target)
    for key in patch.removed:
        del table[key]
    for key, value in patch.updated.items():
        if isinstance(value, Patch):
            apply_patch(value, table[key])
        else:
            table[key] = value


def _between_tables(old: dict[Any, Any], new: dict[Any, Any]) -> Patch:
    """Keys stay in place as far as they keep their order. The rest are appended again."""
    keys, known = list(new), list(old)
    if keys[: len(known)] == known:  # As after any arrival, and far quicker to find out.
        in_place, removed, before = len(known), [], list(old.values())
    else:
        remaining = iter(known)
        in_place = next((i for i, key in enumerate(keys) if key not in remaining), len(keys))
        removed, before = list(old.keys() - keys[:in_place]), [old[k] for k in keys[:in_place]]
    triples = zip(keys, before, new.values(), strict=False)
    changed = [key for key, was, now in triples if was is not now and was != now]
    return Patch(removed, {key: new[key] for key in changed + keys[in_place:]})
