"""Neighbour routes as branches of one tree for each destination.

Routes that end alike share their labels and transit rules from where they meet. What a label means
never changes while a route holds it, so each route still moves by make before break.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from hashlib import blake2b

from orchestrator.control.network.ports import End
from orchestrator.control.network.switches import RuleRef, Switches
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.steering.labels import Label
from orchestrator.steering.paths import RenderedPath, Segment, label_rule
from orchestrator.steering.rules import ROUTES

Hop = tuple[str, int, str, int]
"""The node and port at each end of a link."""
NextHops = dict[str, tuple[str, str]]
"""Each node's next link and node toward a root."""


@dataclass(eq=False, slots=True)
class _Branch:
    """A labelled segment, and all that follows it."""

    segment: Segment
    rest: "_Branch | None"
    rule: RuleRef
    users: int = 0

    @property
    def fork(self) -> "tuple[_Branch | None, str, int, int]":
        return self.rest, self.segment.node, self.segment.out_port, self.segment.in_port


@dataclass(eq=False)
class RouteTrees:
    """Owns the branches. Each holds its label once, however many routes take it."""

    _switches: Switches
    _take: Callable[[End], int]
    _retain: Callable[[list[Label]], None]
    _release: Callable[[list[Label]], None]

    def __post_init__(self) -> None:
        self._branches: dict[Segment, tuple[_Branch, ...]] = {}
        """By first segment. Only a label that a stored route was left with can have several."""
        self._forks: dict[tuple[_Branch | None, str, int, int], _Branch] = {}
        """The branch that new routes take: by what follows, and a link's first node and ports."""

    def grow(self, start: str, hops: list[Hop]) -> RenderedPath:
        """Label a route's hops, or raise FailedError and hold nothing."""
        branches: list[_Branch] = []
        branch = None
        try:
            for hop in reversed(hops):
                rest, branch = branch, self._forks.get((branch, hop[0], hop[1], hop[3]))
                if branch is None or branch.segment.to != hop[2]:
                    branch = self._add(Segment(*hop, self._take((hop[2], hop[3]))), rest)
                branch.users += 1
                branches.append(branch)
        except FailedError:
            self._leave(branches)
            raise
        return RenderedPath(start, tuple([branch.segment for branch in reversed(branches)]))

    def hold(self, path: RenderedPath) -> None:
        """Take up a stored route."""
        rest = None
        for segment in reversed(path.segments):
            if (branch := self._find(segment, rest)) is None:
                self._retain([(segment.pool, segment.label)])
                branch = self._add(segment, rest)
            branch.users += 1
            rest = branch

    def give_back(self, path: RenderedPath) -> None:
        self._leave(list(self._along(path)))

    def rules(self, path: RenderedPath) -> list[RuleRef]:
        """Return a route's transit rules, from the egress backwards."""
        return [branch.rule for branch in self._along(path)]

    def _find(self, segment: Segment, rest: _Branch | None) -> _Branch | None:
        for branch in self._branches.get(segment, ()):
            if branch.rest is rest:
                return branch
        return None

    def _along(self, path: RenderedPath) -> Iterator[_Branch]:
        branch = None
        for segment in reversed(path.segments):
            branch = self._find(segment, branch)
            assert branch is not None
            yield branch

    def _add(self, segment: Segment, rest: _Branch | None) -> _Branch:
        rule = label_rule(segment, rest.segment if rest else None, ROUTES)
        branch = _Branch(segment, rest, (self._switches.by_node[segment.to], rule))
        self._branches[segment] = (*self._branches.get(segment, ()), branch)
        self._forks[branch.fork] = branch
        return branch

    def _leave(self, branches: list[_Branch]) -> None:
        for branch in branches:
            branch.users -= 1
            if not branch.users:
                segment = branch.segment
                if others := tuple(b for b in self._branches.pop(segment) if b is not branch):
                    self._branches[segment] = others
                if self._forks.get(branch.fork) is branch:
                    del self._forks[branch.fork]
                self._release([(segment.pool, segment.label)])


class ShortestRoutes:
    """The routes with the fewest hops. Ties are broken alike from both ends, so they form trees."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._trees = ledger, dict[str, NextHops]()
        self._neighbours: dict[str, list[tuple[str, int, tuple[str, str]]]] = {}

    def forget(self) -> None:
        """Call it when a node or link has been barred, or let back."""
        self._trees, self._neighbours = {}, {}

    def toward(self, root: str) -> NextHops:
        if root not in self._trees:
            self._trees[root] = self._tree(root)
        return self._trees[root]

    def _tree(self, root: str) -> NextHops:
        """Search breadth first. A node that routes may not cross can still be the start of one."""
        barred, toward, level = self._ledger.barred, {root: ("", root)}, {root: 0}
        while level:
            reached: dict[str, int] = {}
            for node, length in level.items():
                if node == root or not (barred and Resource("node", node) in barred):
                    for far, weight, hop in self._neighbours.get(node) or self._look_around(node):
                        if far not in toward or length + weight < reached.get(far, 0):
                            toward[far], reached[far] = hop, length + weight
            level = reached
        return toward

    def _look_around(self, node: str) -> list[tuple[str, int, tuple[str, str]]]:
        self._neighbours[node] = [
            (link.other_end(node), _tie_breaker(link.id), (link.id, node))
            for link in self._ledger.network.incident[node]
            if Resource("link", link.id) not in self._ledger.barred
        ]
        return self._neighbours[node]


def _tie_breaker(link: str) -> int:
    return int.from_bytes(blake2b(link.encode(errors="replace"), digest_size=3).digest())
