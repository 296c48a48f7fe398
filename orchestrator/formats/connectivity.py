"""Which nodes can reach each other."""

from orchestrator.model.network import Network


def components(network: Network) -> list[list[str]]:
    """Return the groups of nodes that links join."""
    groups: list[list[str]] = []
    seen: set[str] = set()
    for start in network.nodes:
        if start in seen:
            continue
        seen.add(start)
        groups.append(group := [start])
        for node in group:
            for link in network.incident[node]:
                if (neighbour := link.other_end(node)) not in seen:
                    seen.add(neighbour)
                    group.append(neighbour)
    return groups
