"""A ledger that can be read and not changed, made in a time that does not grow with the chains."""

import copy
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np

from orchestrator.model.ledger import Ledger
from orchestrator.model.network import Network

ADVICE = "try things out on ledger.copy()"


class ReadOnlyError(TypeError):
    """An allocator tried to change the ledger that it was given."""


class ReadOnlyLedger(Ledger):
    """A view of a ledger's large tables, with copies of its arrays and sets.

    The arrays stay writable, since Numba would compile the search again for read-only ones.
    `changed` tells afterwards whether they were written to.
    """

    _original: Ledger

    def __init__(self, ledger: Ledger, network: Network) -> None:
        """`network` is a copy of the ledger's."""
        for name, value in vars(ledger).items():
            if isinstance(value, dict):
                value = MappingProxyType(value)
            elif isinstance(value, set | np.ndarray):
                value = value.copy()
            vars(self)[name] = value
        vars(self).update(network=network, _original=ledger)

    def changed(self) -> str | None:
        """Return the name of an array or set that is no longer as in the ledger."""
        for name, value in vars(self._original).items():
            if isinstance(value, np.ndarray) and value.tobytes() != vars(self)[name].tobytes():
                return name
            if isinstance(value, set) and value != vars(self)[name]:
                return name
        return None

    def rooms(self, node: str, function: str, owner: str | None = None) -> Mapping[str, float]:
        return MappingProxyType(super().rooms(node, function, owner))

    def without(self, chain: str) -> AbstractContextManager[None]:  # type: ignore[override]
        """The chain that is being placed has been taken out already."""
        return self._refuse() if self.placements_of(chain) else nullcontext()

    def copy(self) -> Ledger:
        twin = self._original.copy()
        twin.network = self.network
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self.copy(),)

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ReadOnlyError(f"an allocator may not change its ledger; {ADVICE}")

    add = remove = hold = release_hold = open = close = bar = _refuse
    __setattr__ = __delattr__ = _refuse
