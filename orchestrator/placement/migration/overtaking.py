"""Which moves of a sequence may begin ahead of their turn.

As in the banker's algorithm, a move may take room only if enough is left for all earlier moves
that still wait. So the first can always begin once those under way have ended.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from orchestrator.model.ledger import TOLERANCE, Ledger
from orchestrator.model.plan import Placement
from orchestrator.placement.migration.instance_ids import InstanceIds


class _Claim(NamedTuple):
    """What one move takes beyond what its chain holds. Instances have their planned ids."""

    chain: str
    loads: dict[int | str, float]
    """Mbit/s by arc and by instance."""
    sites: dict[str, tuple[str, str]]
    """The node and function of each instance that it needs."""


class Overtaking:
    """Owns the moves that have not begun, by their place in the sequence."""

    def __init__(
        self, ledger: Ledger, ids: InstanceIds, moves: Sequence[tuple[Placement, Placement]]
    ) -> None:
        self._ledger, self._ids = ledger, ids
        self.waiting = {i: self._claim(old, new) for i, (old, new) in enumerate(moves)}

    def remove(self, move: int) -> None:
        del self.waiting[move]

    def may_begin(self) -> Iterator[int]:
        """Yield those moves in turn. The caller begins and removes each before it asks for more."""
        claimed: Counter[int | str | tuple[str, ...]] = Counter()
        opening, chains = set[str](), set[str]()
        for move, claim in list(self.waiting.items()):
            unopened = {id: at for id, at in claim.sites.items() if not self._ids.running(id)}
            new = {id: at for id, at in unopened.items() if id not in opening}
            needs = Counter(self._needs(claim, new))
            scarce = {*needs, *self._needs(claim, unopened)} if unopened else needs
            fits = all(claimed[r] + needs[r] <= self._left(r, claim) + TOLERANCE for r in scarce)
            if not chains or (fits and claim.chain not in chains):
                yield move
            if move in self.waiting:
                claimed.update(needs)
                opening.update(new)
                chains.add(claim.chain)

    def _needs(
        self, claim: _Claim, opened: dict[str, tuple[str, str]]
    ) -> dict[int | str | tuple[str, ...], float]:
        """Return the loads, the cores by (node,), and the supply by (node, function)."""
        needs: dict[int | str | tuple[str, ...], float] = dict(claim.loads.items())
        for node, function in opened.values():
            cores = self._ledger.network.functions[function].cores
            needs[node,] = needs.get((node,), 0) + cores
            needs[node, function] = needs.get((node, function), 0) + 1
        return needs

    def _left(self, resource: int | str | tuple[str, ...], claim: _Claim) -> float:
        ledger, network = self._ledger, self._ledger.network
        if isinstance(resource, int):
            return float(ledger.bandwidth_left[resource])
        if isinstance(resource, str):
            rate = network.functions[claim.sites[resource][1]].rate
            return rate - ledger.load(self._ids.running(resource) or "")
        node = network.node_index[resource[0]]
        if resource[1:]:
            return float(ledger.supply_left[node, network.function_index[resource[1]]])
        return float(ledger.cores_left[node])

    def _claim(self, old: Placement, new: Placement) -> _Claim:
        held, needed = self._loads(old), self._loads(new)
        loads = {r: load - held[r] for r, load in needed.items() if load > held[r]}
        sites = {id: (new.path[s.hop], s.function) for s in new.steps for id in s.instances}
        return _Claim(new.chain.id, loads, sites)

    def _loads(self, placement: Placement) -> defaultdict[int | str, float]:
        chain, loads = placement.chain, defaultdict[int | str, float](float)
        for arc in map(self._ledger.network.arc, placement.links, placement.path):
            for way in (arc, arc ^ 1)[: 1 + chain.symmetric]:
                loads[way] += chain.bandwidth
        for step in placement.steps:
            for id in step.instances:
                loads[id] += chain.load / len(step.instances)
        return loads
