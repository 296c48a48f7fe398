"""Checks that a network could be wired as written: no id, port or address has two owners."""

from collections.abc import Iterator

from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Prefix
from orchestrator.model.network import Network, PortName

Field = tuple[str | int, ...]


def check_wiring(network: Network) -> None:
    _check_datapath_ids(network)
    _check_ports(network)
    _check_addresses(network)


def _check_datapath_ids(network: Network) -> None:
    owners: dict[int, str] = {}
    # Defaults go first, so that the blame falls on a line that the user wrote.
    for node in sorted(network.nodes.values(), key=lambda node: node.datapath_id is not None):
        datapath_id = network.datapath_id(node.name)
        owner = owners.setdefault(datapath_id, node.name)
        if owner != node.name:
            how = " by its position" if network.nodes[owner].datapath_id is None else ""
            message = f"node {owner!r} already has the datapath id {datapath_id}{how}"
            raise BadInputError(message, ("nodes", node.name, "datapath_id"))


def _check_ports(network: Network) -> None:
    users: dict[tuple[str, PortName], str] = {}
    for node, port, user, field in _ports(network):
        if (node, port) in users:
            message = f"port {port} of node {node!r} is already used by {users[node, port]}"
            raise BadInputError(message, field)
        users[node, port] = user


def _ports(network: Network) -> Iterator[tuple[str, PortName, str, Field]]:
    for name, node in network.nodes.items():
        user = "its hosts" if node.hosts else "its default host (`hosts: []` removes it)"
        for i, host in enumerate(network.hosts(name)):
            yield name, host.port, user, ("nodes", name, "hosts", i, "port")
    for i, link in enumerate(network.links.values()):
        for side, port in enumerate(link.ports or ()):
            yield link.ends[side], port, f"link {link.id!r}", ("links", i, "ports", side)


def _check_addresses(network: Network) -> None:
    """Prefixes may nest, since the longest wins, but only one port can have each."""
    owners: dict[Prefix, tuple[str, PortName]] = {}
    for node in sorted(network.nodes.values(), key=lambda node: node.hosts is not None):
        for i, host in enumerate(network.hosts(node.name)):
            for j, prefix in enumerate(host.addresses):
                owner = owners.setdefault(prefix, (node.name, host.port))
                if owner != (node.name, host.port) and not prefix.is_link_local:
                    raise BadInputError(
                        f"{prefix} is already on {_describe(network, *owner)}",
                        ("nodes", node.name, "hosts", i, "addresses", j),
                    )


def _describe(network: Network, node: str, port: PortName) -> str:
    if network.nodes[node].hosts is None:
        return f"the default host of node {node!r} (`hosts: []` removes it)"
    return f"port {port} of node {node!r}"
