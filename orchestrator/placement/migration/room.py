"""Making room for an arrival that does not fit, by moving a few running chains.

The one-chain search runs as if full links, instances and nodes had room, at a price for each move
that this is likely to take. `Clearing` then looks for those moves. If it fails, what was in its way
gets dearer, and the search runs again. If no attempt works, all are repeated as ejection chains of
depth two: a chain that is in the way, and has nowhere to go, has room made for it likewise.
"""

import math
from collections import Counter
from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace
from statistics import fmean

import numpy as np

from orchestrator.model.chain import Chain
from orchestrator.model.ledger import TOLERANCE, Ledger, Pool, Resource
from orchestrator.model.plan import Placement, Step
from orchestrator.model.verifier import placement_faults
from orchestrator.placement.migration.clearing import Clearing, Held, Relax
from orchestrator.placement.migration.instance_ids import InstanceIds
from orchestrator.placement.migration.params import PARAMS
from orchestrator.placement.migration.sequence import MoveSequence
from orchestrator.placement.search.arrays import FOUND
from orchestrator.placement.search.query import Query


def make_room(
    chain: Chain, ledger: Ledger, movable: Collection[str], max_moves: int
) -> MoveSequence | None:
    """Return a few moves after which a chain fits, if some are found. Changes nothing."""
    if not movable or max_moves < 1:
        return None
    sequence, most = MoveSequence(ledger), min(max_moves, PARAMS.max_cleared)
    clearing = Clearing(sequence.ledger, movable)

    def relax(other: Chain) -> Placement | None:
        return _Relaxation(other, clearing, most).cheapest()

    is_made = any(_clear_for(chain, sequence, clearing, most, each) for each in (None, relax))
    return sequence if is_made else None


def _clear_for(
    chain: Chain, sequence: MoveSequence, clearing: Clearing, most: int, relax: Relax | None
) -> bool:
    scratch, known = sequence.ledger, set(sequence.ledger.instances)
    relaxation = _Relaxation(chain, clearing, most)
    for _ in range(PARAMS.room_attempts):
        if (wanted := relaxation.cheapest()) is None:
            break
        if moves := clearing.moves_for(wanted, most, relax):
            ids = InstanceIds(known, scratch)
            is_made = all(sequence.move(each, ids) for each in moves)
            if is_made and not placement_faults(ids.rename(wanted), scratch):
                return True
            sequence.roll_back(0)
        relaxation.failures[clearing.obstacle] += 1
    return False


class _Relaxation:
    """One chain's search, in which what is full has a price. It owns the failures so far."""

    def __init__(self, chain: Chain, clearing: Clearing, most: int) -> None:
        self.chain, self.clearing, self.ledger, self.most = chain, clearing, clearing.ledger, most
        self.failures = Counter[Held | Resource | None]()
        network, running = self.ledger.network, self.ledger.newest(PARAMS.clearing_searches)
        self._typical = fmean(each.chain.load for each in running)
        self._move = chain.load * sum(link.cost for link in network.links.values()) + 1
        self._move += sum(network.functions[name].cost for name in chain.functions)
        """The price of one move: more than any route, so that fewer moves come first."""

    def cheapest(self) -> Placement | None:
        query = Query.of(self.chain, self.ledger)
        relaxed = query._replace(residual=deepcopy(query.residual), prices=deepcopy(query.prices))
        self._relax_links(relaxed)
        self._relax_nodes(relaxed)
        crowded = self._relax_instances(relaxed, query)
        route = relaxed.search(PARAMS.work_limit)
        if route.status != FOUND:
            return None
        found = query.placement(route)
        steps = (
            Step(step.function, step.hop, crowded[site]) if site in crowded else step
            for step in found.steps
            for site in [(found.path[step.hop], step.function)]
        )
        return replace(found, steps=tuple(steps))

    def _price(self, resource: Held | Resource, moves: float) -> float:
        return self._move * moves * PARAMS.refusal_penalty ** self.failures[resource]

    def _relax_links(self, query: Query) -> None:
        left, need = query.residual.bandwidth, self.chain.bandwidth
        for arc in np.flatnonzero((left > -TOLERANCE) & (left + TOLERANCE < need)).tolist():
            if left[arc] + self.ledger.load(arc) + TOLERANCE >= need:
                moves = 1 + (need - left[arc]) / self._typical
                query.prices.arc[arc] += self._price(arc, moves) / need
                left[arc] = need

    def _relax_instances(self, query: Query, strict: Query) -> dict[tuple[str, str], str | None]:
        """Offer each full site's roomiest instance, unless a new one takes fewer moves."""
        chain, network = self.chain, self.ledger.network
        crowded: dict[tuple[str, str], str | None] = {}
        _, cores, supply, room, _ = query.residual
        for name in dict.fromkeys(chain.functions):
            function, column = network.functions[name], network.function_index[name]
            is_plain = (
                not query.vacancies.counts_instances(name) and chain.functions.count(name) == 1
            )
            is_full = (room[:, column] >= 0) & (room[:, column] + TOLERANCE < chain.load)
            is_full &= (strict.residual.cores < function.cores) | (supply[:, column] <= 0)
            for row in np.flatnonzero(is_full & is_plain).tolist():
                node = query.arrays.nodes[row]
                rooms = query.vacancies.at(node, name)
                if max(rooms.values(), default=-math.inf) == -math.inf:
                    continue
                offers: dict[str | None, tuple[Held, float]]
                if self.ledger.rule_set.pooled:
                    offers = {None: (Pool(node, name, None), room[row, column])}
                else:
                    offers = {id: (id, left) for id, left in rooms.items()}
                prices = {
                    id: self._price(held, 1 + (chain.load - left) / self._typical)
                    for id, (held, left) in offers.items()
                }
                id, price = min(prices.items(), key=lambda offer: offer[1])
                may_open = cores[row] >= function.cores and supply[row, column] > 0
                if may_open and query.prices.opening[row, column] < price:
                    continue
                query.prices.use[row, column] = price / chain.load
                room[row, column], crowded[node, name] = chain.load, id
        return crowded

    def _relax_nodes(self, query: Query) -> None:
        """Offer the cores of each node's idlest instances, as far as the moves could free them."""
        network, cores = self.ledger.network, query.residual.cores
        sizes = np.array([function.cores for function in network.functions.values()])
        need = sum(network.functions[name].cores for name in self.chain.functions)
        for row in np.flatnonzero(cores < need).tolist():
            node, moves = query.arrays.nodes[row], 0
            for idle in sorted(self.clearing.closable(node), key=self.clearing.tenants):
                if moves + self.clearing.tenants(idle) > self.most or cores[row] >= need:
                    break
                price = self._price(Resource("compute", node), self.clearing.tenants(idle))
                query.prices.opening[row, sizes > cores[row]] += price
                moves += self.clearing.tenants(idle)
                cores[row] += network.functions[idle.function].cores
