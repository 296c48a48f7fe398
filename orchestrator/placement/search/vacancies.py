"""Which instances have room for one chain's steps, under the practical rules."""

import math
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import TOLERANCE, Ledger, members_for
from orchestrator.model.sharing import shares_freely
from orchestrator.placement.search.arrays import Floats
from orchestrator.placement.search.network_arrays import arrays_of


class Vacancies:
    """The ledger's instances as one chain sees them, less what its steps have taken so far."""

    def __init__(self, chain: Chain, ledger: Ledger, plain: set[str] | None = None) -> None:
        self._chain, self._ledger = chain, ledger
        self._changed: dict[tuple[str, str], Mapping[str, float]] = {}
        self._conflicts: dict[str, Mapping[str, str]] = {}
        self.opened: dict[str, tuple[str, str]] = {}
        """The node and function of each new instance that was chosen."""
        self.plain = _plain_functions(chain, ledger) if plain is None else plain
        """Those that the chain crosses once, on one instance that any other chain may share."""

    def at(self, node: str, function: str) -> Mapping[str, float]:
        """Return the Mbit/s left on a site's instances. -inf is one that the chain cannot use."""
        if (changed := self._changed.get((node, function))) is not None:
            return changed
        chain, ledger = self._chain, self._ledger
        if function in self.plain:
            return ledger.rooms(node, function)
        if chain.is_dedicated(function, ledger.network):
            # The chain's own instance counts as empty, since a packet follows only one version.
            own = ledger.rooms(node, function, chain.id)
            rate = ledger.network.functions[function].rate
            return {id: room if room == -math.inf else rate for id, room in own.items()}
        rooms = ledger.rooms(node, function)
        if conflicts := self.conflicts(function):
            return {id: -math.inf if id in conflicts else room for id, room in rooms.items()}
        return rooms

    def conflicts(self, function: str) -> Mapping[str, str]:
        if function not in self._conflicts:
            self._conflicts[function] = self._ledger.conflicts(self._chain, function)
        return self._conflicts[function]

    def take(self, node: str, function: str, instance: str, share: float) -> None:
        """Put a share of one step on an instance."""
        rooms = self.at(node, function)
        room = rooms.get(instance, self._ledger.network.functions[function].rate)
        left = -math.inf if self._serves_one_step(function) else room - share
        self._changed[node, function] = {**rooms, instance: left}

    def choose(self, node: str, function: str, share: float, besides: Collection[str] = ()) -> str:
        """Take the fullest instance that has room for a share, or else a new one."""
        chosen, least, need = None, math.inf, share - TOLERANCE
        for id, room in self.at(node, function).items():
            if need <= room < least and id not in besides:
                chosen, least = id, room
        if chosen is None:
            chosen = next(id for id in self._ledger.new_ids(function) if id not in self.opened)
            self.opened[chosen] = node, function
        if function not in self.plain:  # Else no other step would notice.
            self.take(node, function, chosen, share)
        return chosen

    def counts_instances(self, function: str) -> bool:
        """Tell whether room is counted in instances, of which each takes one share of the chain.

        That holds for a spread step too, whose shares are each above half the rate.
        """
        chain, network = self._chain, self._ledger.network
        return (
            chain.is_dedicated(function, network)
            or members_for(chain, network.functions[function]) > 1
            or (self._serves_one_step(function) and chain.functions.count(function) > 1)
        )

    def room(self, function: str) -> Floats | None:
        """Return a function's column of `Residual.room`, or None if the ledger's own will do."""
        if self.counts_instances(function) or self._chain.functions.count(function) > 1:
            return self._room_for_shares(function)
        if not (conflicts := self.conflicts(function)):
            return None
        ledger, network = self._ledger, self._ledger.network
        room: Floats = ledger.room[:, network.function_index[function]].copy()
        for node in {ledger.instances[id].node for id in conflicts}:
            room[network.node_index[node]] = max([0.0, *self.at(node, function).values()])
        return room

    def _room_for_shares(self, function: str) -> Floats:
        """Return, by node, the room for whole shares: in instances if those count, else Mbit/s."""
        chain, ledger, network = self._chain, self._ledger, self._ledger.network
        if chain.is_dedicated(function, network):
            nodes = [each.node for each in ledger.owned_by(chain.id) if each.function == function]
        else:
            names, column = arrays_of(network).nodes, network.function_index[function]
            nodes = [names[i] for i in np.flatnonzero(ledger.room[:, column]).tolist()]
        nodes += (node for node, name in self._changed if name == function)
        share = chain.load / members_for(chain, network.functions[function])
        room, counted = np.zeros(len(network.nodes)), self.counts_instances(function)
        for node in nodes:
            fits = [(r + TOLERANCE) // share for r in self.at(node, function).values() if r > 0]
            room[network.node_index[node]] = sum(map(bool, fits)) if counted else share * sum(fits)
        return room

    def opened_by_site(self) -> Counter[tuple[str, str]]:
        return Counter(self.opened.values())

    def copy(self) -> "Vacancies":
        twin = Vacancies(self._chain, self._ledger, self.plain)
        twin._changed, twin._conflicts = dict(self._changed), self._conflicts
        twin.opened = dict(self.opened)
        return twin

    def _serves_one_step(self, function: str) -> bool:
        network = self._ledger.network
        return self._chain.is_dedicated(function, network) or not shares_freely(
            network.functions[function]
        )


def _plain_functions(chain: Chain, ledger: Ledger) -> set[str]:
    names, functions = chain.functions, ledger.network.functions
    return {
        name
        for name in names
        if (function := functions[name]).tagged
        and shares_freely(function)
        and not (function.scale_out or name in chain.dedicated or names.count(name) > 1)
    }
