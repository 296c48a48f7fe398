"""What a controller knows of the network, for the one that takes its place at a reload."""

from dataclasses import dataclass

from orchestrator.model.network import Link, Network, Node
from orchestrator.placement.online.allowance import MoveAllowance

LinkWithEnds = tuple[Link, Node, Node]
"""A link with all that the scenario says of its ends. An edit to any of it may bring it up."""


@dataclass(frozen=True)
class Handover:
    """Switches are given by datapath id, since a reload may give a node another."""

    connected: frozenset[int]
    forwarding: frozenset[int]
    """They have been in step and are not known to be dead, with a control channel or without."""
    missing_switches: frozenset[int]
    unseen_links: tuple[LinkWithEnds, ...]
    """These two were waited for in vain, so the new controller need not wait for them again."""
    allowance: MoveAllowance | None = None

    def out_of_reach(self, network: Network) -> set[str]:
        return {node for node in network.nodes if network.datapath_id(node) not in self.connected}

    def missing_nodes(self, network: Network) -> set[str]:
        missing = self.missing_switches
        return {node for node in network.nodes if network.datapath_id(node) in missing}

    def missing_links(self, network: Network) -> set[str]:
        missing = {each[0].id: each for each in self.unseen_links}
        return {
            id for id, link in network.links.items() if missing.get(id) == with_ends(link, network)
        }


def with_ends(link: Link, network: Network) -> LinkWithEnds:
    return link, network.nodes[link.ends[0]], network.nodes[link.ends[1]]
