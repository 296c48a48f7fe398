"""Neighbour routes as branches of one tree for each destination.

Routes that end alike share their labels and transit rules from where they meet. What a label means
never changes while a route holds it, so each route still moves by make before break.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from hashlib import blake2b

from orchestrator.control.network.ports import End
from orchestrator.model.errors import FailedError
from orchestrator.model.ledger import Ledger, Resource
from orchestrator.steering.label_rules import LabelRule, label_rule
from orchestrator.steering.labels import Label
from orchestrator.steering.paths import RenderedPath, Segment, plain_segment
from orchestrator.steering.rules import ROUTES

Hop = tuple[str, int, str, int]
"""The node and port at each end of a link."""
NextHops = list[tuple[str, str] | None]
"""By a node's number, its next link and node toward a root."""


@dataclass(eq=False, slots=True)
class Branch:
    """A labelled segment, and all that follows it. It stands for their rules too."""

    segment: Segment
    rest: "Branch | None"
    feeders: tuple["Branch", ...] = ()
    """The branches that lead into it, newest first."""
    users: int = 0
    claimants: int = 0
    """The routes that begin with it and want its rule, and the feeders that have claimants."""

    def onward(self) -> Iterator["Branch"]:
        branch: Branch | None = self
        while branch:
            yield branch
            branch = branch.rest

    def rules(self) -> list[LabelRule]:
        return [branch._rule() for branch in self.onward()][::-1]

    def count_claim(self, change: int) -> list[LabelRule]:
        found = []
        for branch in self.onward():
            branch.claimants += change
            if branch.claimants != (change > 0):
                break
            found.append(branch._rule())
        return found[::-1]

    def _rule(self) -> LabelRule:
        return label_rule(self.segment, self.rest.segment if self.rest else None, ROUTES)


@dataclass(eq=False)
class RouteTrees:
    """Owns the branches. Each holds its label once, however many routes take it."""

    _take: Callable[[End], int]
    _retain: Callable[[list[Label]], None]
    _release: Callable[[list[Label]], None]

    def __post_init__(self) -> None:
        self._last: dict[str, tuple[Branch, ...]] = {}
        """The branches that end at each node, newest first."""

    def grow(self, start: str, hops: list[Hop]) -> RenderedPath:
        """Label a route's hops, or raise FailedError and hold nothing."""
        rest = None
        try:
            for hop in reversed(hops):
                for branch in self._feeders(rest, hop[2]):
                    if branch.segment[:4] == hop:
                        break
                else:
                    branch = self._add(plain_segment(*hop, self._take((hop[2], hop[3]))), rest)
                branch.users += 1
                rest = branch
        except FailedError:
            self._leave(rest)
            raise
        return RenderedPath(start, tuple([b.segment for b in rest.onward()]) if rest else ())

    def hold(self, path: RenderedPath) -> None:
        """Take up a stored route."""
        rest, missing = self._follow(path)
        for segment in reversed(path.segments[:missing]):
            self._retain([(segment.pool, segment.label)])
            rest = self._add(segment, rest)
        while rest:
            rest.users += 1
            rest = rest.rest

    def give_back(self, path: RenderedPath) -> None:
        if path.segments:
            self._leave(self.first_branch(path))

    def first_branch(self, path: RenderedPath) -> Branch:
        """Return it for a route that is held, and has a hop."""
        branch, missing = self._follow(path)
        assert branch is not None and not missing
        return branch

    def _feeders(self, rest: Branch | None, node: str) -> tuple[Branch, ...]:
        return rest.feeders if rest else self._last.get(node, ())

    def _set_feeders(self, rest: Branch | None, node: str, feeders: tuple[Branch, ...]) -> None:
        if rest:
            rest.feeders = feeders
        else:
            self._last[node] = feeders

    def _follow(self, path: RenderedPath) -> tuple[Branch | None, int]:
        """Return the branch for as much of a path's end as has one, and the segments before it."""
        rest, missing = None, len(path.segments)
        feeders = self._last.get(path.segments[-1].to, ()) if missing else ()
        for segment in reversed(path.segments):
            for branch in feeders:
                if branch.segment is segment or branch.segment == segment:
                    rest, feeders, missing = branch, branch.feeders, missing - 1
                    break
            else:
                break
        return rest, missing

    def _add(self, segment: Segment, rest: Branch | None) -> Branch:
        branch = Branch(segment, rest)
        self._set_feeders(rest, segment.to, (branch, *self._feeders(rest, segment.to)))
        return branch

    def _leave(self, first: Branch | None) -> None:
        for branch in first.onward() if first else ():
            branch.users -= 1
            if not branch.users:
                rest, segment = branch.rest, branch.segment
                others = (each for each in self._feeders(rest, segment.to) if each is not branch)
                self._set_feeders(rest, segment.to, tuple(others))
                self._release([(segment.pool, segment.label)])


class ShortestRoutes:
    """The routes with the fewest hops. Ties are broken alike from both ends, so they form trees."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._trees = ledger, dict[str, NextHops]()
        self._neighbours: dict[str, list[tuple[str, int, tuple[str, str]]]] = {}

    def forget(self) -> None:
        """Call it when a node or link has been barred, or let back."""
        self._trees, self._neighbours = {}, {}

    def between(self, start: str, root: str) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
        """Return a route's nodes and links, if there is one."""
        if root not in self._trees:
            self._trees[root] = self._tree(root)
        toward, number = self._trees[root], self._ledger.network.node_index
        path, links = [start], []
        while path[-1] != root:
            if (hop := toward[number[path[-1]]]) is None:
                return None
            links.append(hop[0])
            path.append(hop[1])
        return tuple(path), tuple(links)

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
        return list(map(toward.get, self._ledger.network.nodes))

    def _look_around(self, node: str) -> list[tuple[str, int, tuple[str, str]]]:
        self._neighbours[node] = [
            (link.other_end(node), _tie_breaker(link.id), (link.id, node))
            for link in self._ledger.network.incident[node]
            if Resource("link", link.id) not in self._ledger.barred
        ]
        return self._neighbours[node]


def _tie_breaker(link: str) -> int:
    return int.from_bytes(blake2b(link.encode(errors="replace"), digest_size=3).digest())
