"""The network as a plain graph: what is connected, the fewest hops, and distances.

Only the compiled search has shortest paths of its own, since it cannot call SciPy.
"""

from collections import deque
from collections.abc import Callable, Iterable
from functools import cache
from math import inf
from typing import TYPE_CHECKING

from orchestrator.model.network import Link, Network

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


def _reached_from(network: Network, root: str) -> list[str]:
    """Return the nodes in breadth-first order."""
    reached, queue = {root: None}, deque([root])
    while queue:
        node = queue.popleft()
        for link in network.incident[node]:
            far = link.other_end(node)
            if far not in reached:
                reached[far] = None
                queue.append(far)
    return list(reached)


def components(network: Network) -> list[list[str]]:
    """Return the groups of nodes that links join."""
    groups: list[list[str]] = []
    seen: set[str] = set()
    for start in network.nodes:
        if start not in seen:
            groups.append(_reached_from(network, start))
            seen.update(groups[-1])
    return groups


def by_arc(network: Network, length: Callable[[Link], float]) -> list[float]:
    """Return a length for each arc: that of its link."""
    return [length(link) for link in network.links.values() for _ in range(2)]


def distances(network: Network, lengths: Iterable[float]) -> "Callable[[int], NDArray[np.float64]]":
    """Return a function that gives the distances from one node to all, by Dijkstra's algorithm.

    `lengths` is by arc, and infinity bars one. Nodes are numbered as in `Network.node_index`.
    Each node's distances are worked out once, and the array is shared: do not change it.
    """
    import numpy as np  # These are slow to import, and reading a scenario needs neither.
    from scipy.sparse import csgraph, csr_array

    index, shortest = network.node_index, dict[tuple[int, int], float]()
    arcs = (ends for link in network.links.values() for ends in (link.ends, link.ends[::-1]))
    for (tail, head), length in zip(arcs, lengths, strict=True):
        if length < shortest.get((index[tail], index[head]), inf):
            shortest[index[tail], index[head]] = length
    ends = np.array(list(shortest), np.int32).reshape(-1, 2).T
    weights = np.array(list(shortest.values()), np.float64)
    graph = csr_array((weights, tuple(ends)), shape=(len(index), len(index)))
    return cache(lambda node: csgraph.dijkstra(graph, True, node))
