"""An index of the chains on instances that not all chains may share."""

from collections.abc import Iterable
from typing import NamedTuple

from orchestrator.model.chain import Chain
from orchestrator.model.network import Function
from orchestrator.model.sharing import can_share

_Key = tuple[str, str]
"""A function, and a chain's destination."""


class Tenancy(NamedTuple):
    """One version of a chain on one instance."""

    chain: Chain
    function: str
    instance: str


class Tenants:
    """Tenancies by function and destination, since chains that end elsewhere never conflict."""

    def __init__(self) -> None:
        self._index: dict[_Key, dict[str, tuple[Tenancy, ...]]] = {}
        self._keys: dict[str, frozenset[_Key]] = {}

    def record(self, chain: str, tenancies: Iterable[Tenancy]) -> None:
        """Replace all that is known of one chain."""
        for key in self._keys.pop(chain, ()):
            del self._index[key][chain]
        keys = set()
        for tenancy in tenancies:
            keys.add(key := (tenancy.function, tenancy.chain.destination))
            chains = self._index.setdefault(key, {})
            chains[chain] = (*chains.get(chain, ()), tenancy)
        if keys:
            self._keys[chain] = frozenset(keys)

    def conflicts(self, chain: Chain, function: Function) -> dict[str, str]:
        """Return the instances that a chain may not share, each with a tenant that is why."""
        return {
            instance: id
            for end in dict.fromkeys((chain.destination, chain.source))
            for id, tenancies in self._index.get((function.name, end), {}).items()
            if id != chain.id
            for other, _, instance in tenancies
            if not can_share(function, chain, other)
        }

    def copy(self) -> "Tenants":
        twin = Tenants()
        twin._index = {key: dict(chains) for key, chains in self._index.items()}
        twin._keys = dict(self._keys)
        return twin
